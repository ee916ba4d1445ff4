//! What each route has seen at each replica, kept across a restart. The store does not look into
//! it.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::Database;
use super::error::Result;
use super::sql::{Row, params, values};
use crate::input::Span;

/// For a route that has left the config.
const KEPT_FOR: Span = Span::seconds(30 * 86_400);
/// For a replica that has gone. The others have taken in its evidence, and its charts cover a day.
const DEPARTED_KEPT_FOR: Span = Span::seconds(25 * 3600);

/// What one replica has saved of one route.
pub struct SavedEvidence {
    pub route: String,
    /// Zero in a store that one proxy has to itself.
    pub replica: i64,
    pub state: Vec<u8>,
}

/// A route and a replica, with when that last saved it.
pub type Saving = (String, i64, i64);

impl Database {
    /// Of one route or tenant, or of all routes.
    pub fn evidence(&self, route: Option<&str>) -> Result<Vec<SavedEvidence>> {
        match route {
            Some(route) => self.rows(
                "SELECT * FROM evidence WHERE route = ?",
                params![route],
                read,
            ),
            None => self.rows(
                "SELECT * FROM evidence WHERE route NOT LIKE '%/%'",
                params![],
                read,
            ),
        }
    }

    /// Of some of the tenants that come after this one, in their order.
    pub fn evidence_of_tenants(&self, after: &str) -> Result<Vec<SavedEvidence>> {
        let sql = "SELECT * FROM evidence
                   WHERE route > ?1 AND route LIKE '%/%' AND route <= (
                     SELECT max(route) FROM (
                       SELECT route FROM evidence WHERE route > ?1 AND route LIKE '%/%'
                       ORDER BY route LIMIT 1000) AS page)
                   ORDER BY route";
        self.rows(sql, params![after], read)
    }

    /// What other replicas have saved that is not among the `known`, and all that they have saved.
    /// A tenant's is read only when it is needed.
    pub fn news_of_others(
        &self,
        own: i64,
        known: &[Saving],
    ) -> Result<(Vec<SavedEvidence>, Vec<Saving>)> {
        let sql = "SELECT route, replica, saved_at FROM evidence WHERE replica != ? AND route NOT LIKE \
             '%/%'";
        let mut all: Vec<Saving> = self.rows(sql, params![own], |row| {
            Ok((row.get(0)?, row.get(1)?, row.get(2)?))
        })?;
        all.sort_unstable();
        let new = all
            .iter()
            .filter(|saving| known.binary_search(saving).is_err());
        let sql =
            "SELECT * FROM evidence WHERE replica != ? AND saved_at >= ? AND route NOT LIKE '%/%'";
        let news = match new.map(|(.., saved_at)| *saved_at).min() {
            Some(since) => self.rows(sql, params![own, since], read)?,
            None => Vec::new(),
        };
        Ok((news, all))
    }

    /// A replica that starts carries on from one that has stopped, if there is one.
    pub fn inherit_evidence(&self, own: i64) -> Result<()> {
        let sql = "UPDATE evidence SET replica = ? WHERE replica = (
                     SELECT replica FROM evidence
                     WHERE route NOT LIKE '%/%' AND replica NOT IN (SELECT id FROM replicas)
                     ORDER BY saved_at DESC LIMIT 1)";
        self.execute(sql, params![own]).map(drop)
    }

    /// On a disk that is nearly full it does nothing, and the next start counts the time since the
    /// last save as unwatched.
    pub fn save_evidence(
        &self,
        replica: i64,
        routes: &[(String, Vec<u8>)],
        now: Timestamp,
    ) -> Result<()> {
        if !self.has_room_to_spare(0)? {
            return Ok(());
        }
        // A tenant whose secrets have changed may be there twice.
        let latest: BTreeMap<_, _> = routes.iter().map(|(route, state)| (route, state)).collect();
        let rows: Vec<_> = latest
            .into_iter()
            .map(|(route, state)| values![route, replica, now, state])
            .collect();
        let replace = "ON CONFLICT (route, replica) DO UPDATE SET saved_at = excluded.saved_at, \
                       state = excluded.state";
        self.insert_all("evidence", &rows, replace).map(drop)
    }

    pub fn forget_old_evidence(&self, now: Timestamp) -> Result<()> {
        let ago = |span: Span| now.as_millisecond() - span.0.as_millis() as i64;
        let sql = "DELETE FROM evidence WHERE saved_at < ?1 OR saved_at < ?2 AND route NOT LIKE '%/%' AND EXISTS
                     (SELECT 1 FROM evidence AS newer WHERE route = evidence.route AND saved_at \
                     >= ?2)";
        self.execute(sql, params![ago(KEPT_FOR), ago(DEPARTED_KEPT_FOR)])
            .map(drop)
    }
}

fn read(row: &Row) -> Result<SavedEvidence> {
    Ok(SavedEvidence {
        route: row.get("route")?,
        replica: row.get("replica")?,
        state: row.get("state")?,
    })
}
