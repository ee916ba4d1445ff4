//! What is read from the store.

use std::collections::BTreeMap;

use crate::config::Settings;
use crate::store::sql::params;
use crate::store::sql::within;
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

    pub fn add(&mut self, other: &Self) {
        for (state, theirs) in &other.states {
            let own = self.states.entry(*state).or_default();
            own.count += theirs.count;
            own.bytes += theirs.bytes;
            own.oldest = own.oldest.into_iter().chain(theirs.oldest).min();
        }
        for (event, count) in &other.events {
            *self.events.entry(*event).or_default() += count;
        }
    }

    pub fn total(&self) -> i64 {
        self.states.values().map(|depth| depth.count).sum()
    }
}

/// Which deliveries to list.
#[derive(Clone, Default)]
pub struct Filter {
    pub route: Option<String>,
    /// The route has tenants, and theirs are meant too.
    pub with_tenants: bool,
    pub state: Option<HeldState>,
    /// Only ids above this.
    pub after: i64,
}

impl Filter {
    /// From the start, and with the route's tenants.
    pub fn new(route: Option<String>, state: Option<HeldState>, settings: &Settings) -> Self {
        // A route that has left the config may have had some.
        let with_tenants = route.as_ref().is_some_and(|name| {
            !name.contains('/') && settings.declared(name).is_none_or(|it| it.has_tenants())
        });
        Self {
            route,
            with_tenants,
            state,
            after: 0,
        }
    }
}

impl Database {
    /// In order of arrival.
    pub fn list(&self, filter: &Filter, limit: u32) -> Result<Vec<Held>> {
        let sql = if filter.route.is_some() && filter.state.is_some() && !filter.with_tenants {
            "SELECT * FROM deliveries INDEXED BY by_arrival WHERE route = ?1 AND state = ?2 AND \
             state != 'kept' AND id > ?3 ORDER BY id LIMIT ?4"
                .into()
        } else {
            format!(
                "SELECT * FROM deliveries WHERE id IN (SELECT id FROM deliveries INDEXED BY \
                 by_arrival WHERE {} AND state = coalesce(?2, state) AND state != 'kept' AND id \
                 > ?3 ORDER BY id LIMIT ?4) ORDER BY id",
                within("?1")
            )
        };
        self.rows(
            &sql,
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

    /// The same, without tenants.
    pub fn occupied_routes(&self) -> Result<Vec<(String, HeldState)>> {
        let sql = "SELECT route, state FROM totals WHERE count > 0 AND route NOT LIKE '%/%' ORDER BY \
             route";
        self.rows(sql, params![], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// Each route and tenant that has unverified deliveries, with the id of its newest.
    pub fn newest_unverified(&self) -> Result<Vec<(String, Option<i64>)>> {
        let sql = "SELECT route, (SELECT max(id) FROM deliveries INDEXED BY by_arrival
                     WHERE route = totals.route AND state = 'unverified' AND state != 'kept')
                   FROM totals WHERE state = 'unverified' AND count > 0";
        self.rows(sql, params![], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// Those that have a held or resent delivery whose turn has come.
    pub fn tenants_due(&self, now: Timestamp) -> Result<Vec<String>> {
        let sql = "SELECT route FROM totals WHERE count > 0 AND route LIKE '%/%' AND CASE state
                     WHEN 'undelivered' THEN (SELECT min(next_attempt_at) FROM deliveries INDEXED BY by_attempt
                       WHERE route = totals.route AND state = 'undelivered')
                     WHEN 'released' THEN (SELECT next_attempt_at FROM deliveries INDEXED BY by_arrival
                       WHERE route = totals.route AND state = 'released' AND state != 'kept' ORDER BY id LIMIT 1)
                     END <= ?1
                   UNION SELECT route FROM resends WHERE waiting > 0 AND route LIKE '%/%'
                     AND (SELECT min(next_attempt_at) FROM resend_queue WHERE route = resends.route) <= ?1";
        self.rows(sql, params![now.as_millisecond()], |row| row.get(0))
    }

    /// Or each look for what is due would take as long as after the worst outage.
    pub fn forget_empty_totals(&self) -> Result<()> {
        self.execute(
            "DELETE FROM totals WHERE count = 0 AND route LIKE '%/%'",
            params![],
        )
        .map(drop)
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
