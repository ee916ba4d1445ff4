//! How a delivery enters the store, verifies and leaves. Each of these runs inside a transaction.

use jiff::Timestamp;
use rusqlite::params;

use super::record::read_marks;
use super::{Event, Held, HeldState};
use crate::input::Span;
use crate::secret::KeyId;
use crate::store::Database;
use crate::store::error::Result;
use crate::store::journal::{Outcome, pack_signers};
use crate::store::ledger::Marks;
use crate::store::request::StoredRequest;
use crate::verify::Verified;

/// The note on a delivery that has died because its secret may have leaked.
pub const REVOKED: &str = "its secret has been revoked";
/// The most deliveries to change in one transaction, which has to fit in the log on a full disk.
pub const BATCH: u32 = 200;

/// A delivery on its way into the store.
pub(super) struct Arrival {
    pub route: String,
    pub arrived_at: Timestamp,
    pub expires_at: Timestamp,
    pub next_attempt_at: Timestamp,
    pub attempts: u32,
    /// Safe to print.
    pub delivery_id: Option<String>,
    pub note: String,
    pub peer: String,
    /// These two are for the journal.
    pub reason: Option<String>,
    pub keep: Option<Span>,
    pub request: StoredRequest,
}

/// What the store keeps of a delivery's verification.
#[derive(Clone)]
pub struct Verdict {
    pub secret_id: String,

    pub marks: Marks,
}

/// A delivery that died or was dropped, and whose records the ledger may still have.
pub struct Retraction {
    pub id: i64,
    pub route: String,
    pub marks: Marks,
    pub is_inherited: bool,
}

impl Verdict {
    pub fn new(verified: &Verified, marks: Marks) -> Self {
        Self {
            secret_id: verified.secret().id.clone(),
            marks,
        }
    }
}

impl Database {
    /// `secret_id` is given for exactly those that have verified. Returns the new id.
    pub(super) fn insert(
        &self,
        arrival: &Arrival,
        state: HeldState,
        secret_id: Option<&str>,
    ) -> Result<i64> {
        let sql = "INSERT INTO deliveries (route, state, arrived_at, expires_at, next_attempt_at, \
                   attempts, bytes,
                     peer, delivery_id, secret_id, was_unverified, note, outcome, reason, keep)
                   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let outcome = secret_id.map_or(Outcome::Rejected, |_| Outcome::Held);
        let values = params![
            arrival.route,
            state.name(),
            arrival.arrived_at.as_millisecond(),
            arrival.expires_at.as_millisecond(),
            arrival.next_attempt_at.as_millisecond(),
            arrival.attempts,
            arrival.request.bytes as i64,
            arrival.peer,
            arrival.delivery_id,
            secret_id,
            secret_id.is_none(),
            arrival.note,
            outcome.name(),
            arrival.reason,
            arrival.keep.map(|keep| keep.0.as_millis() as i64),
        ];
        self.execute(sql, values)?;
        let id = self.last_id();
        arrival.request.insert(self, id)?;
        self.index_new(id)?;
        Ok(id)
    }

    pub(super) fn record_verdict(&self, id: i64, route: &str, verdict: &Verdict) -> Result<()> {
        let Marks {
            event,
            replayable_until,
            ..
        } = verdict.marks;
        let sql = "UPDATE deliveries SET identity = ?, signatures = ?, replayable_until = ?, \
                   is_inherited = 0
                   WHERE id = ?";
        self.execute(
            sql,
            params![
                event,
                verdict.marks.pack_signatures(),
                replayable_until.as_millisecond(),
                id
            ],
        )?;
        self.record_signers(id, route, &verdict.marks.signers)
    }

    pub(super) fn record_signers(&self, id: i64, route: &str, signers: &[KeyId]) -> Result<()> {
        self.execute(
            "UPDATE deliveries SET signed_by = ? WHERE id = ?",
            params![pack_signers(signers), id],
        )?;
        let sql = "INSERT OR IGNORE INTO signers VALUES (?, ?, ?)";
        signers
            .iter()
            .try_for_each(|key| self.execute(sql, params![id, route, key.0]).map(drop))
    }

    /// Moves on a delivery that has verified since it arrived, if it is still there.
    pub fn promote(&self, held: &Held, verdict: &Verdict, expires_at: Timestamp) -> Result<()> {
        let sql = "UPDATE deliveries SET state = 'released', secret_id = ?, expires_at = ?,
                     note = 'verified after it arrived', outcome = 'held', reason = NULL
                   WHERE id = ? AND state = 'unverified'";
        if self.execute(
            sql,
            params![verdict.secret_id, expires_at.as_millisecond(), held.id],
        )? > 0
        {
            self.record_verdict(held.id, &held.route, verdict)?;
            self.index_again(held.id)?;
        }
        Ok(())
    }

    pub fn remove(&self, held: &Held, event: Event) -> Result<()> {
        let outcome = match event {
            _ if held.state == HeldState::Unverified => Outcome::Rejected,
            Event::Released => Outcome::Forwarded,
            _another_attempt_was_taken => Outcome::Duplicate,
        };
        if self.stop_holding(held.id, outcome)? {
            self.count(&held.route, event)?;
        }
        Ok(())
    }

    /// Gives up on a delivery, and says whether it was still waiting.
    pub(super) fn mark_dead(&self, held: &Held, note: &str) -> Result<bool> {
        let was_waiting = self.retract_if_waiting(held.id)?;
        if was_waiting {
            let sql = "UPDATE deliveries SET state = 'dead', has_passed = 0, note = ? WHERE id = ?";
            self.execute(sql, params![note, held.id])?;
            self.count(&held.route, Event::Dead)?;
        }
        Ok(was_waiting)
    }

    /// In the transaction that ends the waiting, so that no crash or outage can come between the
    /// two.
    pub(super) fn retract_if_waiting(&self, id: i64) -> Result<bool> {
        let sql = "INSERT OR REPLACE INTO retractions
                   SELECT id, route, identity, signatures, replayable_until, is_inherited FROM \
                   deliveries
                   WHERE id = ? AND state IN ('released', 'undelivered')";
        Ok(self.execute(sql, [id])? > 0)
    }

    pub fn retractions(&self) -> Result<Vec<Retraction>> {
        self.rows("SELECT * FROM retractions LIMIT ?", [BATCH], |row| {
            Ok(Retraction {
                id: row.get("id")?,
                route: row.get("route")?,
                marks: read_marks(row)?,
                is_inherited: row.get("is_inherited")?,
            })
        })
    }

    pub fn finish_retraction(&self, id: i64) -> Result<()> {
        self.execute("DELETE FROM retractions WHERE id = ?", [id])
            .map(drop)
    }

    pub(super) fn count(&self, route: &str, event: Event) -> Result<()> {
        let sql = "INSERT INTO events VALUES (?, ?, 1) ON CONFLICT DO UPDATE SET count = count + 1";
        self.execute(sql, [route, event.name()]).map(drop)
    }

    /// Deals with one batch of what has run out of time, and returns it as it was.
    pub fn expire(&self, now: Timestamp) -> Result<Vec<Held>> {
        let sql = "SELECT * FROM deliveries INDEXED BY by_expiry
                   WHERE state != 'kept' AND state != 'dead' AND expires_at <= ? LIMIT ?";
        let overdue = self.rows(sql, params![now.as_millisecond(), BATCH], Held::read)?;
        for held in &overdue {
            if held.state == HeldState::Unverified {
                self.remove(held, Event::Expired)?;
            } else {
                self.mark_dead(held, &format!("out of time; last: {}", held.note))?;
            }
        }
        Ok(overdue)
    }
}
