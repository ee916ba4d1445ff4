//! What is read from the store.

use std::collections::BTreeMap;

use crate::store::sql::params;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Held, HeldState};
use crate::input::{Scalar, choice};
use crate::store::Database;
use crate::store::error::Result;

choice! {
    /// What can become of a held delivery.
    Event {
        /// Reached the app.
        Released = "released",
        /// Never verified.
        Expired = "expired",
        /// Made room for a newer unverified one.
        Evicted = "evicted",
        Dead = "dead",
        /// Another attempt at it had been taken, or its secret is retired or revoked.
        Discarded = "discarded",
    }
}

/// What one route has in the store, and what has become of the rest.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figures {
    pub states: BTreeMap<HeldState, Depth>,
    pub events: BTreeMap<Event, i64>,
}

/// The deliveries of one route in one state.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Depth {
    pub count: i64,
    pub bytes: i64,
    pub oldest: Option<Timestamp>,
}

impl Figures {
    pub fn depth(&self, state: HeldState) -> Depth {
        self.states.get(&state).copied().unwrap_or_default()
    }

    pub fn total(&self) -> i64 {
        self.states.values().map(|depth| depth.count).sum()
    }
}

/// Which deliveries to list.
#[derive(Clone, Default)]
pub struct Filter {
    pub route: Option<String>,
    pub state: Option<HeldState>,
    /// Only ids above this.
    pub after: i64,
}

impl Database {
    /// In order of arrival.
    pub fn list(&self, filter: &Filter, limit: u32) -> Result<Vec<Held>> {
        let sql = match filter {
            Filter {
                route: Some(_),
                state: Some(_),
                ..
            } => {
                "SELECT * FROM deliveries INDEXED BY by_arrival
                 WHERE route = ?1 AND state = ?2 AND state != 'kept' AND id > ?3 ORDER BY id \
                 LIMIT ?4"
            }
            _ => {
                "SELECT * FROM deliveries WHERE id IN (SELECT id FROM deliveries INDEXED BY \
                 by_arrival
                   WHERE route = coalesce(?1, route) AND state = coalesce(?2, state) AND state != \
                   'kept' AND id > ?3
                   ORDER BY id LIMIT ?4)
                 ORDER BY id"
            }
        };
        self.rows(
            sql,
            params![
                filter.route,
                filter.state.map(HeldState::name),
                filter.after,
                limit
            ],
            Held::read,
        )
    }

    pub fn held(&self, id: i64) -> Result<Option<Held>> {
        Ok(self
            .rows(
                "SELECT * FROM deliveries WHERE id = ? AND state != 'kept'",
                params![id],
                Held::read,
            )?
            .pop())
    }

    /// The states in which each route has anything.
    pub fn occupied(&self) -> Result<Vec<(String, HeldState)>> {
        self.rows(
            "SELECT route, state FROM totals WHERE count > 0 ORDER BY route",
            params![],
            |row| Ok((row.get(0)?, row.get(1)?)),
        )
    }

    pub fn figures(&self) -> Result<BTreeMap<String, Figures>> {
        let mut all = BTreeMap::<String, Figures>::new();
        let sql = "SELECT route, state, count, bytes,
                     (SELECT arrived_at FROM deliveries INDEXED BY by_arrival
                      WHERE route = totals.route AND state = totals.state AND state != 'kept' \
                      ORDER BY id LIMIT 1)
                   FROM totals";
        self.rows(sql, params![], |row| {
            let oldest = row
                .get::<Option<i64>>(4)?
                .and_then(|millis| Timestamp::from_millisecond(millis).ok());
            let depth = Depth {
                count: row.get(2)?,
                bytes: row.get(3)?,
                oldest,
            };
            Ok(all
                .entry(row.get(0)?)
                .or_default()
                .states
                .insert(row.get(1)?, depth))
        })?;
        self.rows("SELECT route, event, count FROM events", params![], |row| {
            let (event, count) = (Event::parse(&row.get::<String>(1)?), row.get(2)?);
            all.entry(row.get(0)?)
                .or_default()
                .events
                .extend(event.map(|event| (event, count)));
            Ok(())
        })?;
        Ok(all)
    }
}
