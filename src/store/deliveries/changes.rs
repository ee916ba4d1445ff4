//! How a held delivery verifies and leaves. Each of these runs inside a transaction.

use crate::store::sql::params;
use jiff::Timestamp;

use super::record::read_marks;
use super::{Event, Held, HeldState};

use crate::secret::KeyId;
use crate::store::Database;
use crate::store::error::Result;
use crate::store::journal::{Outcome, pack_signers};
use crate::store::ledger::Marks;

use crate::verify::Verified;

/// The note on a delivery that has died because its secret may have leaked.
pub const REVOKED: &str = "its secret has been revoked";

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
    /// The most deliveries to change in one transaction. SQLite's has to fit in the log on a full
    /// disk. In PostgreSQL each takes several round trips, during which no replica can hold a
    /// delivery.
    pub fn batch_size(&self) -> u32 {
        if self.file().is_some() { 200 } else { 20 }
    }

    pub(super) fn record_signers(&self, id: i64, route: &str, signers: &[KeyId]) -> Result<()> {
        self.execute(
            "UPDATE deliveries SET signed_by = ? WHERE id = ?",
            params![pack_signers(signers), id],
        )?;
        let sql = "INSERT INTO signers VALUES (?, ?, ?) ON CONFLICT DO NOTHING";
        signers
            .iter()
            .try_for_each(|key| self.execute(sql, params![id, route, key.0]).map(drop))
    }

    /// Moves on a delivery that has verified since it arrived, if it is still there.
    pub fn promote(&self, held: &Held, verdict: &Verdict, expires_at: Timestamp) -> Result<()> {
        let sql = "UPDATE deliveries SET state = 'released', secret_id = ?, expires_at = ?, note \
                   = 'verified after it arrived',
                     outcome = 'held', reason = NULL, identity = ?, signatures = ?, \
                     replayable_until = ?, is_inherited = FALSE
                   WHERE id = ? AND state = 'unverified'";
        let Verdict { secret_id, marks } = verdict;
        if self.execute(
            sql,
            params![
                secret_id,
                expires_at,
                marks.event,
                marks.pack_signatures(),
                marks.replayable_until,
                held.id
            ],
        )? > 0
        {
            self.record_signers(held.id, &held.route, &marks.signers)?;
            self.index_again(held.id)?;
        }
        Ok(())
    }

    /// Another replica, which has a newer secret, may have verified it meanwhile.
    pub fn discard_if_unverified(&self, id: i64) -> Result<()> {
        match self.held(id)? {
            Some(held) if held.state == HeldState::Unverified => {
                self.remove(&held, Event::Discarded)
            }
            _ => Ok(()),
        }
    }

    pub fn remove(&self, held: &Held, event: Event) -> Result<()> {
        let outcome = match event {
            _ if held.state == HeldState::Unverified => Outcome::Rejected,
            Event::Released => Outcome::Forwarded,
            _another_attempt_was_taken => Outcome::Duplicate,
        };
        if self.stop_holding(held.id, outcome)? {
            self.count(&held.route, event, 1)?;
        }
        Ok(())
    }

    /// Gives up on a delivery, and says whether it was still waiting.
    pub(super) fn mark_dead(&self, held: &Held, note: &str) -> Result<bool> {
        let was_waiting = self.retract_if_waiting(held.id)?;
        if was_waiting {
            let sql =
                "UPDATE deliveries SET state = 'dead', has_passed = FALSE, note = ? WHERE id = ?";
            self.execute(sql, params![note, held.id])?;
            self.count(&held.route, Event::Dead, 1)?;
        }
        Ok(was_waiting)
    }

    /// In the transaction that ends the waiting, so that no crash or outage can come between the
    /// two.
    pub(super) fn retract_if_waiting(&self, id: i64) -> Result<bool> {
        let sql = "INSERT INTO retractions
                   SELECT id, route, identity, signatures, replayable_until, is_inherited FROM \
                   deliveries
                   WHERE id = ? AND state IN ('released', 'undelivered')
                   ON CONFLICT (id) DO UPDATE SET identity = excluded.identity, signatures = \
                   excluded.signatures";
        Ok(self.execute(sql, params![id])? > 0)
    }

    pub fn retractions(&self) -> Result<Vec<Retraction>> {
        self.rows(
            "SELECT * FROM retractions LIMIT ?",
            params![self.batch_size()],
            |row| {
                Ok(Retraction {
                    id: row.get("id")?,
                    route: row.get("route")?,
                    marks: read_marks(row)?,
                    is_inherited: row.get("is_inherited")?,
                })
            },
        )
    }

    pub fn finish_retraction(&self, id: i64) -> Result<()> {
        self.execute("DELETE FROM retractions WHERE id = ?", params![id])
            .map(drop)
    }

    pub(super) fn count(&self, route: &str, event: Event, count: usize) -> Result<()> {
        let sql = "INSERT INTO events VALUES (?1, ?2, ?3) ON CONFLICT (route, event) DO UPDATE \
                   SET count = events.count + ?3";
        self.execute(sql, params![route, event.name(), count])
            .map(drop)
    }

    /// Deals with one batch of what has run out of time, and returns it as it was.
    pub fn expire(&self, now: Timestamp) -> Result<Vec<Held>> {
        let sql = "SELECT * FROM deliveries INDEXED BY by_expiry
                   WHERE state != 'kept' AND state != 'dead' AND expires_at <= ? LIMIT ?";
        let overdue = self.rows(
            sql,
            params![now.as_millisecond(), self.batch_size()],
            Held::read,
        )?;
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
