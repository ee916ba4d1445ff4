//! What each route has seen at each replica, kept across a restart. The store does not look into
//! it.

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
    /// Of one route, or of all.
    pub fn evidence(&self, route: Option<&str>) -> Result<Vec<SavedEvidence>> {
        self.rows(
            "SELECT * FROM evidence WHERE route = coalesce(?, route)",
            params![route],
            read,
        )
    }

    /// What other replicas have saved that is not among the `known`, and all that they have saved.
    pub fn news_of_others(
        &self,
        own: i64,
        known: &[Saving],
    ) -> Result<(Vec<SavedEvidence>, Vec<Saving>)> {
        let sql = "SELECT route, replica, saved_at FROM evidence WHERE replica != ?";
        let mut all: Vec<Saving> = self.rows(sql, params![own], |row| {
            Ok((row.get(0)?, row.get(1)?, row.get(2)?))
        })?;
        all.sort_unstable();
        let new = all
            .iter()
            .filter(|saving| known.binary_search(saving).is_err());
        let sql = "SELECT * FROM evidence WHERE replica != ? AND saved_at >= ?";
        let news = match new.map(|(.., saved_at)| *saved_at).min() {
            Some(since) => self.rows(sql, params![own, since], read)?,
            None => Vec::new(),
        };
        Ok((news, all))
    }

    /// A replica that starts carries on from one that has stopped, if there is one.
    pub fn inherit_evidence(&self, own: i64) -> Result<()> {
        let sql = "UPDATE evidence SET replica = ? WHERE replica = (SELECT replica FROM evidence
                     WHERE replica NOT IN (SELECT id FROM replicas) ORDER BY saved_at DESC \
                     LIMIT 1)";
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
        let rows: Vec<_> = routes
            .iter()
            .map(|(route, state)| values![route, replica, now, state])
            .collect();
        let replace = "ON CONFLICT (route, replica) DO UPDATE SET saved_at = excluded.saved_at, \
                       state = excluded.state";
        self.insert_all("evidence", &rows, replace)?;
        let ago = |span: Span| now.as_millisecond() - span.0.as_millis() as i64;
        let sql = "DELETE FROM evidence WHERE saved_at < ?1 OR saved_at < ?2 AND EXISTS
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
