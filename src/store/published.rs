//! The keys that each sender has last published, so that a restart in an outage finds them.

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::Database;
use super::error::Result;
use super::sql::params;

impl Database {
    pub fn published_keys(&self, source: &str) -> Result<Option<String>> {
        let sql = "SELECT keys FROM published_keys WHERE source = ?";
        Ok(self
            .rows(sql, params![hashed(source)], |row| row.get(0))?
            .pop())
    }

    pub fn save_published_keys(&self, source: &str, keys: &str, now: Timestamp) -> Result<()> {
        let sql = "INSERT INTO published_keys VALUES (?1, ?2, ?3) ON CONFLICT (source) DO UPDATE SET \
             keys = ?2, saved_at = ?3";
        self.execute(sql, params![hashed(source), keys, now.as_millisecond()])
            .map(drop)
    }
}

/// A source's URL may have a token in it.
fn hashed(source: &str) -> String {
    hex::encode(Sha256::digest(source))
}
