//! Puts deliveries into the journal. Each of these runs inside a transaction.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::Timestamp;
use rusqlite::params;

use super::index::{Kind, Member};
use super::parcel::{Draft, Parcel, Row};
use super::{Entry, Fate, Outcome};
use crate::input::Span;
use crate::secret::KeyId;
use crate::store::error::Result;
use crate::store::{Database, StoredRequest};

/// Rows that one statement adds: most of a statement's cost is in starting and ending it.
const AT_ONCE: usize = 32;
/// The parameters that all of a statement's rows share, and those that each has of its own.
const SHARED: usize = 9;
const OWN: usize = 3;

static INSERT_MANY: LazyLock<String> = LazyLock::new(|| insert_statement(AT_ONCE));
static INSERT_ONE: LazyLock<String> = LazyLock::new(|| insert_statement(1));

fn insert_statement(rows: usize) -> String {
    let row = |place| {
        let [a, b, c] = [1, 2, 3].map(|own| SHARED + OWN * place + own);
        format!("(?1 + {place}, 'kept', ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?{a}, ?{b}, ?{c})")
    };
    // With OR ROLLBACK, SQLite need not keep what it would take to undo this statement alone.
    format!(
        "INSERT OR ROLLBACK INTO deliveries (id, state, route, outcome, reason, app_status, \
         attempts, secret_id, signed_by, is_test, arrived_at, delivery_id, bytes) VALUES {}",
        (0..rows).map(row).collect::<Vec<_>>().join(", ")
    )
}

impl Database {
    pub(super) fn add_parcel(&self, parcel: &Parcel, now: Timestamp) -> Result<()> {
        self.add_parcel_at(self.newest_id()? + 1, parcel, now)
    }

    fn add_parcel_at(&self, first_id: i64, parcel: &Parcel, now: Timestamp) -> Result<()> {
        let (mut next_id, mut rest) = (first_id, &parcel.rows[..]);
        for (fate, count) in &parcel.fates {
            let run = rest.split_off(..*count).unwrap_or_default();
            self.add_rows(next_id, &parcel.route, fate, run)?;
            next_id += run.len() as i64;
        }
        let values = params![
            next_id - 1,
            first_id,
            &*parcel.route,
            parcel.is_verified,
            now.as_millisecond(),
            parcel.keep.0.as_millis() as i64,
            parcel.bytes as i64,
            parcel.requests,
        ];
        self.execute(
            "INSERT OR ROLLBACK INTO parcels VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            values,
        )
        .map(drop)
    }

    fn add_rows(&self, first_id: i64, route: &str, fate: &Fate, rows: &[Row]) -> Result<()> {
        let (many, rest) = rows.as_chunks::<AT_ONCE>();
        let statements = many.iter().map(|rows| (&*INSERT_MANY, &rows[..]));
        let mut id = first_id;
        for (sql, rows) in statements.chain(rest.chunks(1).map(|row| (&*INSERT_ONE, row))) {
            let mut insert = self.prepare(sql)?;
            let Fate {
                outcome,
                reason,
                secret_id,
                signers,
                is_test,
                app_status,
                attempts,
            } = fate;
            let (outcome, signers) = (outcome.name(), pack_signers(signers));
            let shared = params![
                id, route, outcome, reason, app_status, attempts, secret_id, signers, is_test
            ];
            for (number, value) in (1..).zip(shared) {
                insert.raw_bind_parameter(number, value)?;
            }
            for (number, row) in (SHARED + 1..).step_by(OWN).zip(rows) {
                insert.raw_bind_parameter(number, row.arrived_at.as_millisecond())?;
                insert.raw_bind_parameter(number + 1, &row.delivery_id)?;
                insert.raw_bind_parameter(number + 2, row.bytes as i64)?;
            }
            id += insert.raw_execute()? as i64;
        }
        let members = (first_id..).zip(rows).map(|(id, row)| Member {
            id,
            arrived_at: row.arrived_at,
            delivery_id: row.delivery_id.as_deref(),
        });
        let kind = Kind {
            route,
            outcome: fate.outcome,
            app_status: fate.app_status,
        };
        self.index(&kind, &members.collect::<Vec<_>>())
    }

    /// Ends the holding of a delivery. It moves into the journal under the same id if its route
    /// keeps deliveries and the disk allows. Says whether it was held.
    pub(in crate::store) fn stop_holding(&self, id: i64, outcome: Outcome) -> Result<bool> {
        let entry = self.as_entry(id, outcome)?;
        let was_held = self.execute(
            "DELETE FROM deliveries WHERE id = ? AND state != 'kept'",
            [id],
        )? > 0;
        if let Some(entry) = entry {
            self.add_parcel_at(id, &Draft::new(entry).finish(), Timestamp::now())?;
        }
        Ok(was_held)
    }

    fn as_entry(&self, id: i64, outcome: Outcome) -> Result<Option<Entry>> {
        let sql = "SELECT keep FROM deliveries WHERE id = ? AND keep IS NOT NULL";
        let Some(millis) = self.rows(sql, [id], |row| row.get::<_, i64>(0))?.pop() else {
            return Ok(None);
        };
        let Some((record, (request, attempts))) = self.record(id)?.zip(self.contents(id)?) else {
            return Ok(None);
        };
        let fate = Fate {
            outcome,
            reason: record.reason.filter(|_| outcome == Outcome::Rejected),
            secret_id: record.secret,
            signers: if record.is_revoked {
                Vec::new()
            } else {
                record.signers
            },
            is_test: false,
            app_status: record.app_status,
            attempts: record.attempts,
        };
        Ok(self.has_room_to_spare(request.body.len())?.then(|| Entry {
            route: Arc::from(record.route),
            keep: Span(Duration::from_millis(millis.unsigned_abs())),
            arrived_at: record.arrived_at,
            delivery_id: record.delivery_id,
            fate,
            request: StoredRequest::new(&request),
            attempts,
        }))
    }
}

pub(in crate::store) fn pack_signers(signers: &[KeyId]) -> Option<Vec<u8>> {
    (!signers.is_empty()).then(|| signers.iter().flat_map(|key| key.0).collect())
}
