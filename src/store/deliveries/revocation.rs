//! Takes a revoked key to the held deliveries that it signed, under whatever id.

use crate::store::sql::params;

use super::Held;
use super::changes::REVOKED;
use crate::secret::KeyId;
use crate::store::Database;
use crate::store::error::Result;

impl Database {
    /// Whether [`Self::revoke`] has anything to do.
    pub fn has_signed(&self, route: &str, key: KeyId) -> Result<bool> {
        let sql = "SELECT 1 FROM signers WHERE route = ? AND key = ? LIMIT 1";
        Ok(!self
            .rows(sql, params![route, key.0], |_| Ok(()))?
            .is_empty())
    }

    /// Strikes the key from one batch of deliveries, and returns those that have died of it. One
    /// that another key signed too is no forgery, and stays.
    pub fn revoke(&self, route: &str, key: KeyId) -> Result<Vec<Held>> {
        let strike = "DELETE FROM signers WHERE (id, key) IN
                        (SELECT id, key FROM signers WHERE route = ? AND key = ? LIMIT ?)
                      RETURNING id";
        let mark = "UPDATE deliveries SET is_revoked = TRUE
                    WHERE id = ?1 AND NOT vouched AND NOT EXISTS (SELECT 1 FROM signers WHERE id \
                    = ?1)
                    RETURNING *";
        let mut dead = Vec::new();
        for id in self.rows(strike, params![route, key.0, self.batch_size()], |row| {
            row.get::<i64>(0)
        })? {
            if let Some(held) = self.rows(mark, params![id], Held::read)?.pop()
                && self.mark_dead(&held, REVOKED)?
            {
                dead.push(held);
            }
        }
        Ok(dead)
    }
}
