//! What the store says before an attempt at a held delivery, and is told after it.

use crate::store::sql::params;
use jiff::Timestamp;
use std::time::Duration;

use super::record::read_marks;
use super::{Event, Held, HeldState};
use crate::input::Span;
use crate::secret::KeyId;
use crate::store::Database;
use crate::store::error::Result;
use crate::store::journal::Attempt;
use crate::store::ledger::Marks;
use crate::verify::Delivery;

const IF_WAITING: &str = "SELECT * FROM deliveries WHERE id = ? AND state IN ('released', \
                          'undelivered')";

/// A verified delivery whose turn has come.
pub struct Waiting {
    pub held: Held,
    /// `None` if the store has lost or garbled it.
    pub delivery: Option<Delivery>,
    pub marks: Marks,

    pub is_revoked: bool,
    /// An operator has released it in spite of that.
    pub vouched: bool,
    /// See `schema-2.sql` for these four.
    pub is_inherited: bool,
    pub has_passed: bool,
    pub failures: u32,
    pub timeouts: u32,
}

/// The end of one attempt at a held delivery.
#[derive(Clone)]
pub enum Ending {
    Delivered(Attempt),
    /// The app has its event from another attempt.
    Duplicate,
    Retry(Retry),
    /// The ledger did not let it try.
    Postponed {
        until: Timestamp,
        note: String,
    },
    Dead(Option<Attempt>, String),
}

/// An attempt that failed, and when the next is due.
#[derive(Clone)]
pub struct Retry {
    pub at: Timestamp,
    pub note: String,
    /// `None` if the app was not called.
    pub attempt: Option<Attempt>,
    pub reached_the_app: bool,
    pub timed_out: bool,
    /// Whether a released delivery goes on holding back those behind it.
    pub keeps_place: bool,
    /// The attempt has yet to end, and is counted then.
    pub is_under_way: bool,
}

impl Retry {
    /// In case this process does not live to see the end of an attempt that may take `timeout`.
    pub fn after_one_under_way(timeout: Duration) -> Self {
        Self {
            at: Span(timeout + Duration::from_secs(5)).after(Timestamp::now()),
            note: "the app is still working on it".into(),
            attempt: None,
            reached_the_app: false,
            timed_out: false,
            keeps_place: false,
            is_under_way: true,
        }
    }
}

impl Database {
    /// What to send next: the first released delivery, to keep their order, and then the others.
    pub fn due(&self, route: &str, now: Timestamp, limit: u32) -> Result<Vec<Held>> {
        let sql = "SELECT * FROM deliveries INDEXED BY by_arrival
                   WHERE route = ? AND state = 'released' AND state != 'kept' ORDER BY id LIMIT 1";
        let mut due = self.rows(sql, params![route], Held::read)?;
        due.retain(|first| first.next_attempt_at <= now);
        let sql = "SELECT * FROM deliveries INDEXED BY by_attempt
                   WHERE route = ? AND state = 'undelivered' AND next_attempt_at <= ?
                   ORDER BY next_attempt_at, id LIMIT ?";
        due.extend(self.rows(sql, params![route, now.as_millisecond(), limit], Held::read)?);
        Ok(due)
    }

    pub fn waiting(&self, id: i64) -> Result<Option<Waiting>> {
        // The keys go first: a revocation takes one out only together with marking the delivery.
        let signers = self.signers(id)?;
        let mut delivery = self.delivery(id)?;
        let mut found = self.rows(IF_WAITING, params![id], |row| {
            Ok(Waiting {
                held: Held::read(row)?,
                delivery: delivery.take(),
                marks: Marks {
                    signers: signers.clone(),
                    ..read_marks(row)?
                },
                is_revoked: row.get("is_revoked")?,
                vouched: row.get("vouched")?,
                is_inherited: row.get("is_inherited")?,
                has_passed: row.get("has_passed")?,
                failures: row.get("failures")?,
                timeouts: row.get("timeouts")?,
            })
        })?;
        Ok(found.pop())
    }

    pub(in crate::store) fn marks_if_waiting(&self, id: i64) -> Result<Option<Marks>> {
        let signers = self.signers(id)?;
        Ok(self
            .rows(IF_WAITING, params![id], read_marks)?
            .pop()
            .map(|marks| Marks { signers, ..marks }))
    }

    fn signers(&self, id: i64) -> Result<Vec<KeyId>> {
        self.rows("SELECT key FROM signers WHERE id = ?", params![id], |row| {
            row.get(0).map(KeyId)
        })
    }

    /// Says whether the delivery was still waiting. It may have died or been dropped meanwhile.
    /// `keep` is its route's, which may have been set since it arrived.
    pub fn record_outcome(
        &self,
        held: &Held,
        outcome: &Ending,
        keep: Option<Span>,
    ) -> Result<bool> {
        if let Some(keep) = keep {
            let sql =
                "UPDATE deliveries SET keep = ? WHERE id = ? AND state != 'kept' AND keep IS NULL";
            self.execute(sql, params![keep.0.as_millis() as i64, held.id])?;
        }
        match outcome {
            Ending::Delivered(attempt) => {
                self.add_attempt(held.id, attempt)?;
                self.remove(held, Event::Released).map(|()| true)
            }
            Ending::Duplicate => self.remove(held, Event::Discarded).map(|()| true),
            Ending::Retry(retry) => self.schedule(held.id, retry),
            Ending::Postponed { until, note } => {
                let sql = "UPDATE deliveries SET next_attempt_at = ?, note = ?
                           WHERE id = ? AND state IN ('released', 'undelivered')";
                Ok(self.execute(sql, params![until.as_millisecond(), note, held.id])? > 0)
            }
            Ending::Dead(attempt, note) => {
                attempt
                    .iter()
                    .try_for_each(|attempt| self.add_attempt(held.id, attempt))?;
                self.mark_dead(held, note)
            }
        }
    }

    pub(super) fn schedule(&self, id: i64, retry: &Retry) -> Result<bool> {
        let Retry {
            at,
            note,
            attempt,
            reached_the_app,
            timed_out,
            keeps_place,
            ..
        } = retry;
        attempt
            .iter()
            .try_for_each(|attempt| self.add_attempt(id, attempt))?;
        let sql =
            "UPDATE deliveries SET state = iif(?, state, 'undelivered'), attempts = attempts + ?,
                     failures = failures + ?, timeouts = timeouts + ?, has_passed = TRUE, \
                     next_attempt_at = ?, note = ?
                   WHERE id = ? AND state IN ('released', 'undelivered')";
        let values = params![
            keeps_place,
            u32::from(attempt.is_none()),
            u32::from(*reached_the_app),
            u32::from(*timed_out),
            at.as_millisecond(),
            note,
            id
        ];
        Ok(self.execute(sql, values)? > 0)
    }

    /// After a restart, nothing waits out its back-off. Does one batch, and says whether there may
    /// be more.
    pub fn hasten(&self, started_at: Timestamp) -> Result<bool> {
        let mut changed = 0;
        for (route, state) in self.occupied()? {
            let waiting = match state {
                // Only the first of these is ever tried.
                HeldState::Released => {
                    "SELECT min(id) FROM deliveries INDEXED BY by_arrival
                                        WHERE route = ?1 AND state = 'released' AND state != \
                                        'kept' LIMIT ?3"
                }
                HeldState::Undelivered => {
                    "SELECT id FROM deliveries INDEXED BY by_attempt
                                           WHERE route = ?1 AND state = 'undelivered' AND \
                                           next_attempt_at > ?2 LIMIT ?3"
                }
                HeldState::Unverified | HeldState::Dead => continue,
            };
            let sql = format!(
                "UPDATE deliveries SET next_attempt_at = min(arrived_at, ?2) WHERE \
                 next_attempt_at > ?2 AND id IN ({waiting})"
            );
            changed += self.execute(
                &sql,
                params![
                    route,
                    started_at.as_millisecond(),
                    self.batch_size() - changed
                ],
            )? as u32;
            if changed >= self.batch_size() {
                return Ok(true);
            }
        }
        let sql = "UPDATE resend_queue SET next_attempt_at = ?1 WHERE delivery IN
                     (SELECT delivery FROM resend_queue WHERE next_attempt_at > ?1 AND attempts > \
                     0 LIMIT ?2)";
        Ok(
            self.execute(sql, params![started_at.as_millisecond(), self.batch_size()])?
                == self.batch_size() as usize,
        )
    }
}
