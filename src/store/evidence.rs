//! What each route has seen, kept across a restart. The store does not look into it.

use std::collections::HashMap;

use jiff::Timestamp;
use rusqlite::params;

use super::Database;
use super::error::Result;
use crate::input::Span;

/// For a route that has left the config.
const KEPT_FOR: Span = Span::seconds(30 * 86_400);

impl Database {
    /// By route.
    pub fn evidence(&self) -> Result<HashMap<String, Vec<u8>>> {
        let all = self.rows("SELECT route, state FROM evidence", [], |row| {
            Ok((row.get(0)?, row.get(1)?))
        })?;
        Ok(all.into_iter().collect())
    }

    /// On a disk that is nearly full it does nothing, and the next start counts the time since the
    /// last save as unwatched.
    pub fn save_evidence(&self, routes: &[(String, Vec<u8>)], now: Timestamp) -> Result<()> {
        if !self.has_room_to_spare(0)? {
            return Ok(());
        }
        let now = now.as_millisecond();
        for (route, state) in routes {
            self.execute(
                "INSERT OR REPLACE INTO evidence VALUES (?, ?, ?)",
                params![route, now, state],
            )?;
        }
        let too_old = now - KEPT_FOR.0.as_millis() as i64;
        self.execute("DELETE FROM evidence WHERE saved_at < ?", [too_old])
            .map(drop)
    }
}
