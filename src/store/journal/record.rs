//! A delivery, kept or held, as the journal lists it.

use crate::input::tenant;
use crate::store::sql::{Row, params};
use jiff::Timestamp;
use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use serde::Serialize;

use super::parcel::{PURPOSE, unpack};
use super::{Attempt, Outcome};
use crate::input::Scalar;
use crate::secret::KeyId;
use crate::store::Database;
use crate::store::deliveries::HeldState;
use crate::store::error::Result;
use crate::verify::Delivery;

/// All about a delivery but its request and its attempts.
#[derive(Clone, Serialize)]
pub struct Record {
    pub id: i64,
    #[serde(flatten, serialize_with = "tenant::serialize_apart")]
    pub route: String,
    /// Safe to print.
    pub delivery_id: Option<String>,
    pub arrived_at: Timestamp,
    pub secret: Option<String>,
    pub outcome: Outcome,
    pub reason: Option<String>,
    pub app_status: Option<u16>,
    pub attempts: u32,
    /// `None` unless it is held.
    #[serde(skip)]
    pub held: Option<HeldState>,
    #[serde(skip)]
    pub signers: Vec<KeyId>,
    #[serde(skip)]
    pub is_revoked: bool,
    #[serde(skip)]
    pub is_test: bool,
}

impl FromSql for Outcome {
    fn column_result(value: ValueRef) -> FromSqlResult<Self> {
        Self::parse(value.as_str()?).map_err(|fault| FromSqlError::Other(fault.into()))
    }
}

impl Record {
    /// What [`Self::read`] needs, in its order.
    pub(super) const COLUMNS: &str = "id, route, delivery_id, arrived_at, secret_id, outcome, \
                                      iif(state = 'dead', 'dead', reason), app_status, attempts, \
                                      nullif(state, 'kept'), signed_by, is_revoked, is_test";

    pub(super) fn read(row: &Row) -> Result<Self> {
        let signed_by = row.bytes(10)?;
        Ok(Self {
            id: row.get(0)?,
            route: row.get(1)?,
            delivery_id: row.get(2)?,
            arrived_at: row.time(3)?,
            secret: row.get(4)?,
            outcome: row.get(5)?,
            reason: row.get(6)?,
            app_status: row.get(7)?,
            attempts: row.get(8)?,
            held: row.get(9)?,
            signers: signed_by.as_chunks().0.iter().copied().map(KeyId).collect(),
            is_revoked: row.get(11)?,
            is_test: row.get(12)?,
        })
    }
}

impl Database {
    pub fn record(&self, id: i64) -> Result<Option<Record>> {
        let sql = format!("SELECT {} FROM deliveries WHERE id = ?", Record::COLUMNS);
        Ok(self.rows(&sql, params![id], Record::read)?.pop())
    }

    /// A kept or held delivery's request, and its attempts, oldest first.
    pub(super) fn contents(&self, id: i64) -> Result<Option<(Delivery, Vec<Attempt>)>> {
        let sql = "SELECT first_id, key_id, requests FROM parcels
                   WHERE last_id = (SELECT min(last_id) FROM parcels WHERE last_id >= ?1) AND \
                   first_id <= ?1";
        let read = |row: &Row| {
            let place = id - row.get::<i64>(0)?;
            let requests = self.cipher.open(PURPOSE, row.get(1)?, row.bytes(2)?)?;
            Ok(requests.and_then(|requests| unpack(&requests, place)))
        };
        // In this order, one that moves from held to kept meanwhile is found all the same.
        let found = match self.delivery(id)? {
            Some(held) => Some((held, Vec::new())),
            None => self.rows(sql, params![id], read)?.pop().flatten(),
        };
        let sql = "SELECT attempt FROM attempts WHERE delivery = ? ORDER BY number";
        let later = self.rows(sql, params![id], |row| {
            Ok(Attempt::unpack(&mut row.bytes(0)?))
        })?;
        Ok(found.map(|(request, mut attempts)| {
            attempts.extend(later.into_iter().flatten());
            (request, attempts)
        }))
    }
}
