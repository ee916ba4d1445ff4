//! Puts deliveries into the journal. Each of these runs inside a transaction.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use crate::store::sql::{Value, params, values};
use jiff::Timestamp;
use rusqlite::Connection;

use super::index::{Kind, Member};
use super::parcel::{Draft, PURPOSE, Parcel, Row};
use super::{Entry, Fate, Outcome};
use crate::input::Span;
use crate::secret::KeyId;
use crate::store::error::Result;
use crate::store::{Database, StoredRequest};

const COLUMNS: &str = "deliveries (id, state, arrived_at, delivery_id, bytes, route, outcome, \
                       reason, app_status, attempts, secret_id, signed_by, is_test)";
/// Rows that one of SQLite's statements adds: most of a statement's cost is in starting and ending
/// it.
const AT_ONCE: usize = 32;
/// The parameters that all of a statement's rows share, and those that each has of its own.
const SHARED: usize = 9;
const OWN: usize = 3;

static INSERT_MANY: LazyLock<String> = LazyLock::new(|| insert_statement(AT_ONCE));
static INSERT_ONE: LazyLock<String> = LazyLock::new(|| insert_statement(1));

fn insert_statement(rows: usize) -> String {
    let row = |place| {
        let [a, b, c] = [1, 2, 3].map(|own| SHARED + OWN * place + own);
        format!("(?1 + {place}, 'kept', ?{a}, ?{b}, ?{c}, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)")
    };
    // With OR ROLLBACK, SQLite need not keep what it would take to undo this statement alone.
    format!(
        "INSERT OR ROLLBACK INTO {COLUMNS} VALUES {}",
        (0..rows).map(row).collect::<Vec<_>>().join(", ")
    )
}

fn insert_quickly(
    connection: &Connection,
    mut id: i64,
    shared: &[Value],
    parcel: &Parcel,
    rows: &[Row],
) -> Result<()> {
    let (many, rest) = rows.as_chunks::<AT_ONCE>();
    let statements = many.iter().map(|rows| (&*INSERT_MANY, &rows[..]));
    for (sql, rows) in statements.chain(rest.chunks(1).map(|row| (&*INSERT_ONE, row))) {
        let mut insert = connection.prepare_cached(sql)?;
        insert.raw_bind_parameter(1, id)?;
        for (number, value) in (2..).zip(shared) {
            insert.raw_bind_parameter(number, value)?;
        }
        for (number, row) in (SHARED + 1..).step_by(OWN).zip(rows) {
            insert.raw_bind_parameter(number, row.arrived_at.as_millisecond())?;
            insert.raw_bind_parameter(number + 1, parcel.delivery_id(row))?;
            insert.raw_bind_parameter(number + 2, row.bytes as i64)?;
        }
        id += insert.raw_execute()? as i64;
    }
    Ok(())
}

impl Database {
    pub(super) fn add_parcel(&self, parcel: &Parcel, now: Timestamp) -> Result<()> {
        self.add_parcel_at(self.take_ids(parcel.rows.len())?, parcel, now)
    }

    fn add_parcel_at(&self, first_id: i64, parcel: &Parcel, now: Timestamp) -> Result<()> {
        let (mut next_id, mut rest) = (first_id, &parcel.rows[..]);
        for (fate, count) in &parcel.fates {
            let run = rest.split_off(..*count).unwrap_or_default();
            self.add_rows(next_id, parcel, fate, run)?;
            next_id += run.len() as i64;
        }
        let sealed = self.cipher.seal(PURPOSE, &parcel.requests)?;
        let values = params![
            next_id - 1,
            first_id,
            &*parcel.route,
            parcel.is_verified,
            now.as_millisecond(),
            parcel.keep.0.as_millis() as i64,
            parcel.bytes,
            sealed.key_id,
            &*sealed.bytes
        ];
        self.execute(
            "INSERT INTO parcels VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            values,
        )
        .map(drop)
    }

    fn add_rows(&self, first_id: i64, parcel: &Parcel, fate: &Fate, rows: &[Row]) -> Result<()> {
        let route = &*parcel.route;
        let signers = pack_signers(&fate.signers);
        let shared = values![
            route,
            fate.outcome.name(),
            fate.reason.as_deref(),
            fate.app_status,
            fate.attempts,
            fate.secret_id.as_deref(),
            signers.as_deref(),
            fate.is_test
        ];
        match self.file() {
            Some(file) => insert_quickly(&file.connection, first_id, &shared, parcel, rows)?,
            None => {
                let whole = (first_id..).zip(rows).map(|(id, row)| {
                    let own = values![
                        id,
                        "kept",
                        row.arrived_at,
                        parcel.delivery_id(row),
                        row.bytes
                    ];
                    let mut values = own.into_iter().chain(shared.clone());
                    std::array::from_fn::<_, 13, _>(|_| values.next().unwrap_or(Value::Null))
                });
                self.insert_all(COLUMNS, &whole.collect::<Vec<_>>(), "")?;
            }
        }
        let members = (first_id..).zip(rows).map(|(id, row)| Member {
            id,
            arrived_at: row.arrived_at,
            delivery_id: parcel.delivery_id(row),
        });
        let kind = Kind {
            route,
            outcome: fate.outcome,
            app_status: fate.app_status,
        };
        self.index(&kind, &members.collect::<Vec<_>>())
    }

    /// Copies a parcel of another store's, under this store's key and for the ids from `first_id`
    /// on.
    pub(in crate::store) fn copy_parcel(
        &self,
        from: &Self,
        last_id: i64,
        first_id: i64,
    ) -> Result<()> {
        from.rows(
            "SELECT * FROM parcels WHERE last_id = ?",
            params![last_id],
            |row| {
                let plain = from
                    .cipher
                    .open(PURPOSE, row.get("key_id")?, row.bytes("requests")?)?
                    .unwrap_or_default();
                let sealed = self.cipher.seal(PURPOSE, &plain)?;
                let copy = values![
                    first_id + last_id - row.get::<i64>("first_id")?,
                    first_id,
                    row.value("route")?,
                    row.get::<bool>("is_verified")?,
                    row.value("ended_at")?,
                    row.value("keep")?,
                    row.value("bytes")?,
                    sealed.key_id,
                    &*sealed.bytes
                ];
                self.insert_all("parcels", &[copy], "")
            },
        )
        .map(drop)
    }

    /// Encrypts one parcel anew that has this key, and returns its size.
    pub(in crate::store) fn reseal_parcel(&self, key_id: i64) -> Result<Option<usize>> {
        let sql = "SELECT last_id, requests FROM parcels WHERE key_id = ? LIMIT 1";
        let found = self.rows(sql, params![key_id], |row| {
            Ok((row.get::<i64>(0)?, row.get::<Vec<u8>>(1)?))
        })?;
        let Some((last_id, stored)) = found.first() else {
            return Ok(None);
        };
        let sealed = self.cipher.reseal(PURPOSE, key_id, stored)?;
        let sql = "UPDATE parcels SET key_id = ?, requests = ? WHERE last_id = ?";
        self.execute(sql, params![sealed.key_id, &*sealed.bytes, last_id])?;
        Ok(Some(stored.len()))
    }

    /// Ends the holding of a delivery. It moves into the journal under the same id if its route
    /// keeps deliveries and the disk allows. Says whether it was held.
    pub(in crate::store) fn stop_holding(&self, id: i64, outcome: Outcome) -> Result<bool> {
        let entry = self.as_entry(id, outcome)?;
        let was_held = self.execute(
            "DELETE FROM deliveries WHERE id = ? AND state != 'kept'",
            params![id],
        )? > 0;
        if let Some(entry) = entry {
            self.add_parcel_at(id, &Draft::new(entry).finish(), Timestamp::now())?;
        }
        Ok(was_held)
    }

    fn as_entry(&self, id: i64, outcome: Outcome) -> Result<Option<Entry>> {
        let sql = "SELECT keep FROM deliveries WHERE id = ? AND keep IS NOT NULL";
        let Some(millis) = self.rows(sql, params![id], |row| row.get::<i64>(0))?.pop() else {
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
