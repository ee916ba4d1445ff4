//! Orders to resend, and the queue from which the proxy works them off.

use std::fmt;

use crate::input::tenant;
use crate::store::sql::within;
use crate::store::sql::{Row, params, values};
use jiff::Timestamp;
use serde::Serialize;

use super::{Attempt, Obstacle, Outcome, Record, Revocations};
use crate::config::RouteSettings;
use crate::store::Database;
use crate::store::deliveries::{Event, Retry};
use crate::store::error::Result;
use crate::verify::Delivery;

/// Orders that have ended and are still listed.
const MAX_ENDED: i64 = 1000;

/// One order, for one route, and how far it has come.
#[derive(Clone, PartialEq, Serialize)]
pub struct Resend {
    pub id: i64,
    #[serde(flatten, serialize_with = "tenant::serialize_apart")]
    pub route: String,
    pub who: String,
    pub selection: String,
    pub ordered_at: Timestamp,
    pub total: i64,
    pub waiting: i64,
    pub delivered: i64,
    pub failed: i64,
    /// The last thing that went wrong.
    pub note: Option<String>,
}

/// A queued delivery whose turn has come.
pub struct Turn {
    /// Or why it cannot be sent any more.
    pub found: std::result::Result<(Record, Delivery), &'static str>,
    /// It is held, and on its way to the app for that reason.
    pub is_waiting: bool,
    pub attempts: u32,
    pub failures: u32,
    pub timeouts: u32,
    pub expires_at: Timestamp,
}

/// How one turn has ended.
#[derive(Clone)]
pub enum Ended {
    Delivered(Attempt),
    Retry(Retry),
    /// It was not tried.
    Postponed(Timestamp),
    Failed(Option<Attempt>, String),
}

impl Database {
    /// The most ids to queue in one transaction, during which nothing can be held.
    pub const QUEUED_AT_ONCE: usize = 5000;

    /// Returns the order's id. Its deliveries are to follow with [`Self::queue_resend`].
    pub fn order_resend(
        &self,
        route: &RouteSettings,
        who: &str,
        selection: &str,
        total: usize,
    ) -> Result<i64> {
        let now = Timestamp::now();
        let sql = "INSERT INTO resends (route, who, selection, ordered_at, expires_at, total) \
                   VALUES (?, ?, ?, ?, ?, ?) RETURNING id";
        let expires_at = route.retry_window().after(now).as_millisecond();
        let id: i64 = self.one(
            sql,
            params![
                route.name,
                who,
                selection,
                now.as_millisecond(),
                expires_at,
                total as i64
            ],
        )?;

        self.execute(
            "DELETE FROM resends WHERE id <= ? AND waiting = 0",
            params![id - MAX_ENDED],
        )?;
        Ok(id)
    }

    pub fn queue_resend(&self, resend: i64, ids: &[i64]) -> Result<()> {
        let Some(order) = self.resend(resend)? else {
            return Ok(());
        };
        let rows: Vec<_> = ids
            .iter()
            .map(|&id| values![id, resend, &order.route, order.ordered_at])
            .collect();
        let into = "resend_queue (delivery, resend, route, next_attempt_at)";
        let queued = self.insert_all(into, &rows, "ON CONFLICT DO NOTHING")?;
        self.execute(
            "UPDATE resends SET waiting = waiting + ? WHERE id = ?",
            params![queued as i64, resend],
        )
        .map(drop)
    }

    /// Takes one batch out of the queue, and returns how many.
    pub fn cancel_resend(&self, resend: i64) -> Result<usize> {
        let sql = "DELETE FROM resend_queue WHERE delivery IN (SELECT delivery FROM resend_queue \
                   WHERE resend = ? LIMIT ?)";
        let count = self.execute(sql, params![resend, Self::QUEUED_AT_ONCE as i64])?;
        let sql = "UPDATE resends SET waiting = waiting - ?1, note = 'cancelled' WHERE id = ?2 \
                   AND ?1 > 0";
        self.execute(sql, params![count as i64, resend])
            .map(|_| count)
    }

    pub fn resend(&self, id: i64) -> Result<Option<Resend>> {
        Ok(self
            .rows(
                "SELECT * FROM resends WHERE id = ?",
                params![id],
                Resend::read,
            )?
            .pop())
    }

    /// Those that are running, and then the latest.
    pub fn resends(&self, route: Option<&str>, limit: u32) -> Result<Vec<Resend>> {
        let sql = format!(
            "SELECT * FROM resends WHERE {} ORDER BY waiting > 0 DESC, id DESC LIMIT ?2",
            within("?1")
        );
        self.rows(&sql, params![route, limit], Resend::read)
    }

    pub fn running_resends(&self) -> Result<Vec<Resend>> {
        self.rows(
            "SELECT * FROM resends WHERE waiting > 0",
            params![],
            Resend::read,
        )
    }

    /// Each one's id and size, oldest first.
    pub fn due_resends(&self, route: &str, now: Timestamp, limit: u32) -> Result<Vec<(i64, i64)>> {
        let sql = "SELECT delivery, coalesce((SELECT bytes FROM deliveries WHERE id = delivery), \
                   0) FROM resend_queue
                   WHERE route = ? AND next_attempt_at <= ? ORDER BY next_attempt_at, delivery \
                   LIMIT ?";
        self.rows(sql, params![route, now.as_millisecond(), limit], |row| {
            Ok((row.get(0)?, row.get(1)?))
        })
    }

    /// `None` if it has left the queue. A revocation since the order counts.
    pub fn turn(&self, id: i64, revoked: &Revocations) -> Result<Option<Turn>> {
        let record = self.record(id)?;
        let barred = self.barred(revoked)?;
        let obstacle = record.as_ref().and_then(|record| barred.obstacle(record));
        let mut found = Some(match (record, obstacle) {
            (None, _) => Err("it is no longer kept"),
            (_, Some(obstacle)) => Err(obstacle.explain()),
            (Some(record), None) => self
                .contents(id)?
                .map(|(request, _)| (record, request))
                .ok_or("the stored request cannot be read"),
        });
        let sql = "SELECT attempts, failures, timeouts, expires_at FROM resend_queue JOIN resends \
                   ON id = resend WHERE delivery = ?";
        let turns = self.rows(sql, params![id], |row| {
            let (attempts, failures, timeouts, expires_at) =
                (row.get(0)?, row.get(1)?, row.get(2)?, row.time(3)?);
            let is_waiting = obstacle == Some(Obstacle::Waiting);
            Ok(found.take().map(|found| Turn {
                found,
                is_waiting,
                attempts,
                failures,
                timeouts,
                expires_at,
            }))
        });
        Ok(turns?.pop().flatten())
    }

    /// An attempt is recorded even if its order has been cancelled meanwhile.
    pub fn end_turn(&self, id: i64, ended: &Ended) -> Result<()> {
        let (delivered, failed, note) = match ended {
            Ended::Delivered(attempt) => {
                self.add_resend_attempt(id, attempt)?;
                if let Some(dead) = self.held(id)? {
                    self.remove(&dead, Event::Released)?;
                }
                (1_u32, 0_u32, None)
            }
            Ended::Failed(attempt, why) => {
                attempt
                    .iter()
                    .try_for_each(|attempt| self.add_resend_attempt(id, attempt))?;
                (0, 1, Some(why))
            }
            Ended::Retry(retry) => {
                retry
                    .attempt
                    .iter()
                    .try_for_each(|attempt| self.add_resend_attempt(id, attempt))?;
                let sql = "UPDATE resend_queue SET next_attempt_at = ?, attempts = attempts + 1,
                             failures = failures + ?, timeouts = timeouts + ? WHERE delivery = ?";
                self.execute(
                    sql,
                    params![
                        retry.at.as_millisecond(),
                        u32::from(retry.reached_the_app),
                        u32::from(retry.timed_out),
                        id
                    ],
                )?;
                (0, 0, Some(&retry.note))
            }
            Ended::Postponed(until) => {
                let sql = "UPDATE resend_queue SET next_attempt_at = ? WHERE delivery = ?";
                return self
                    .execute(sql, params![until.as_millisecond(), id])
                    .map(drop);
            }
        };
        let sql = "UPDATE resends SET delivered = delivered + ?1, failed = failed + ?2, waiting = \
                   waiting - ?1 - ?2,
                     note = iif(?1 > 0 AND failed = 0, NULL, coalesce(?3, note))
                   WHERE id = (SELECT resend FROM resend_queue WHERE delivery = ?4)";
        self.execute(sql, params![delivered, failed, note, id])?;
        if delivered + failed > 0 {
            self.execute("DELETE FROM resend_queue WHERE delivery = ?", params![id])?;
        }
        Ok(())
    }

    /// Once the app has answered, a kept delivery counts as forwarded. One that was rejected does
    /// only once the app has taken it, since that lets ranges include it.
    fn add_resend_attempt(&self, id: i64, attempt: &Attempt) -> Result<()> {
        let sql = "UPDATE deliveries SET outcome = ? WHERE id = ? AND state = 'kept' AND ? < \
                   iif(outcome = 'rejected', 300, 1000)";
        self.execute(sql, params![Outcome::Forwarded.name(), id, attempt.status])?;
        self.add_attempt(id, attempt)
    }
}

impl Resend {
    fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            route: row.get("route")?,
            who: row.get("who")?,
            selection: row.get("selection")?,
            ordered_at: row.time("ordered_at")?,
            total: row.get("total")?,
            waiting: row.get("waiting")?,
            delivered: row.get("delivered")?,
            failed: row.get("failed")?,
            note: row.get("note")?,
        })
    }

    /// For the audit trail.
    pub fn cancellation(&self) -> String {
        format!(
            "resend {} is cancelled, with {} of {} not sent",
            self.id,
            self.not_sent(),
            self.total
        )
    }

    /// Those of an order that was cancelled, or cut short while it was given.
    pub fn not_sent(&self) -> i64 {
        self.total - self.waiting - self.delivered - self.failed
    }
}

/// Its progress.
impl fmt::Display for Resend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the app has taken {} of {}", self.delivered, self.total)?;
        for (count, what) in [
            (self.waiting, "waiting"),
            (self.failed, "failed"),
            (self.not_sent(), "not sent"),
        ] {
            if count > 0 {
                write!(f, ", {count} {what}")?;
            }
        }
        self.note.iter().try_for_each(|note| write!(f, " ({note})"))
    }
}
