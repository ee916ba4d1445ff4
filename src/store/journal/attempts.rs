//! Adds an attempt to a delivery that is in the store already.

use crate::store::sql::{params, values};

use super::Attempt;
use crate::store::Database;
use crate::store::error::Result;

/// For each delivery: its first, and the latest of the others.
const MAX_ATTEMPTS: u32 = 20;

impl Attempt {
    fn packed(&self) -> Vec<u8> {
        let mut packed = Vec::new();
        self.pack(&mut packed);
        packed
    }
}

impl Database {
    /// For deliveries that are entering the store, whose rows count these already.
    pub(in crate::store) fn insert_first_attempts<'a>(
        &self,
        attempts: impl Iterator<Item = (i64, &'a Attempt)>,
    ) -> Result<()> {
        let rows: Vec<_> = attempts
            .map(|(id, attempt)| values![id, 1_u32, attempt.packed()])
            .collect();
        if !rows.is_empty() && self.has_room_to_spare(0)? {
            self.insert_all("attempts", &rows, "")?;
        }
        Ok(())
    }

    pub(in crate::store) fn add_attempt(&self, id: i64, attempt: &Attempt) -> Result<()> {
        let sql =
            "UPDATE deliveries SET attempts = attempts + 1, app_status = coalesce(?1, app_status),
                     reason = iif(outcome = 'rejected' OR ?1 IS NULL AND app_status < 300, \
                     reason, ?2)
                   WHERE id = ?3 RETURNING attempts";
        let numbers = self.rows(sql, params![attempt.status, attempt.reason, id], |row| {
            row.get::<u32>(0)
        })?;
        let [number] = numbers[..] else { return Ok(()) };
        self.index_again(id)?;
        // On a full disk, what is held must still drain.
        if !self.has_room_to_spare(attempt.reply.len())? {
            return Ok(());
        }
        let replace = "ON CONFLICT (delivery, number) DO UPDATE SET attempt = excluded.attempt";
        self.insert_all(
            "attempts",
            &[values![id, number, attempt.packed()]],
            replace,
        )?;
        if number <= MAX_ATTEMPTS {
            return Ok(());
        }
        let sql = "DELETE FROM attempts WHERE delivery = ? AND number BETWEEN 2 AND ?";
        self.execute(sql, params![id, number + 1 - MAX_ATTEMPTS])
            .map(drop)
    }
}
