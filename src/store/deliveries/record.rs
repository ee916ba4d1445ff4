//! A held delivery as a row of the store.

use crate::input::tenant;
use crate::store::error::Result;
use crate::store::sql::Row;
use jiff::Timestamp;
use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use serde::Serialize;

use crate::input::{Scalar, choice};
use crate::store::RequestView;
use crate::store::ledger::Marks;

choice! {
    /// Where a held delivery stands.
    HeldState {
        /// Matches no secret yet. Nothing but verifying moves it on.
        Unverified = "unverified",
        /// Has verified since it arrived, and waits for its turn.
        Released = "released",
        /// Verified, and the app could not take it.
        Undelivered = "undelivered",
        /// Verified, and given up on until someone releases or drops it.
        Dead = "dead",
    }
}

impl HeldState {
    /// Whether it is on its way to the app.
    pub fn is_waiting(self) -> bool {
        matches!(self, Self::Released | Self::Undelivered)
    }
}

impl FromSql for HeldState {
    fn column_result(value: ValueRef) -> FromSqlResult<Self> {
        Self::parse(value.as_str()?).map_err(|fault| FromSqlError::Other(fault.into()))
    }
}

/// All about a held delivery but the request itself.
#[derive(Clone, Serialize)]
pub struct Held {
    pub id: i64,
    #[serde(flatten, serialize_with = "tenant::serialize_apart")]
    pub route: String,
    pub state: HeldState,
    pub arrived_at: Timestamp,
    pub expires_at: Timestamp,
    pub next_attempt_at: Timestamp,
    pub attempts: u32,
    pub bytes: i64,
    pub peer: String,
    /// Safe to print.
    pub delivery_id: Option<String>,
    pub secret_id: Option<String>,
    #[serde(skip)]
    pub was_unverified: bool,
    /// Why it is in this state.
    pub note: String,
}

/// What `held show`, the dashboard and the API show of a delivery.
#[derive(Serialize)]
pub struct HeldView {
    #[serde(flatten)]
    pub held: Held,
    #[serde(flatten)]
    pub request: RequestView,
}

impl Held {
    pub(super) fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            route: row.get("route")?,
            state: row.get("state")?,
            arrived_at: row.time("arrived_at")?,
            expires_at: row.time("expires_at")?,
            next_attempt_at: row.time("next_attempt_at")?,
            attempts: row.get("attempts")?,
            bytes: row.get("bytes")?,
            peer: row.get("peer")?,
            delivery_id: row.get("delivery_id")?,
            secret_id: row.get("secret_id")?,

            was_unverified: row.get("was_unverified")?,

            note: row.get("note")?,
        })
    }
}

/// Without the signers, which have a table of their own.
pub(super) fn read_marks(row: &Row) -> Result<Marks> {
    let packed: Option<Vec<u8>> = row.get("signatures")?;
    Ok(Marks {
        event: row.get("identity")?,
        signatures: packed
            .as_deref()
            .map(Marks::unpack_signatures)
            .unwrap_or_default(),
        replayable_until: row.time("replayable_until")?,
        signers: Vec::new(),
    })
}
