//! Adds an attempt to a delivery that is in the store already.

use rusqlite::params;

use super::Attempt;
use crate::store::Database;
use crate::store::error::Result;

/// For each delivery: its first, and the latest of the others.
const MAX_ATTEMPTS: u32 = 20;

impl Database {
    pub(in crate::store) fn add_attempt(&self, id: i64, attempt: &Attempt) -> Result<()> {
        let sql =
            "UPDATE deliveries SET attempts = attempts + 1, app_status = coalesce(?1, app_status),
                     reason = iif(outcome = 'rejected' OR ?1 IS NULL AND app_status < 300, \
                     reason, ?2)
                   WHERE id = ?3 RETURNING attempts";
        let numbers = self.rows(sql, params![attempt.status, attempt.reason, id], |row| {
            row.get::<_, u32>(0)
        })?;
        let [number] = numbers[..] else { return Ok(()) };
        self.index_again(id)?;
        // On a full disk, what is held must still drain.
        if !self.has_room_to_spare(attempt.reply.len())? {
            return Ok(());
        }
        let mut packed = Vec::new();
        attempt.pack(&mut packed);
        self.execute(
            "INSERT OR REPLACE INTO attempts VALUES (?, ?, ?)",
            params![id, number, packed],
        )?;
        let sql = "DELETE FROM attempts WHERE delivery = ? AND number BETWEEN 2 AND ?";
        self.execute(sql, params![id, (number + 1).saturating_sub(MAX_ATTEMPTS)])
            .map(drop)
    }
}
