//! Finds out which keys the store's records need, and encrypts them anew with the current one.

use super::Database;
use super::cipher::PLAIN;
use super::error::Result;
use super::sql::params;

/// What one transaction encrypts anew, about.
const MAX_BYTES: usize = 4 << 20;
const MAX_RECORDS: usize = 100;

impl Database {
    /// Tells the cipher, and fails if it lacks one. Nothing is changed.
    pub fn check_keys(&self) -> Result<()> {
        self.cipher.set_keys_in_use(self.keys_in_use()?)
    }

    /// Whether [`Self::reseal`] has anything to do.
    pub fn needs_resealing(&self) -> Result<bool> {
        let current = self.cipher.encrypting_id();
        Ok(current != PLAIN && self.keys_in_use()?.iter().any(|id| *id != current))
    }

    /// Does one batch.
    pub fn reseal(&self) -> Result<()> {
        let current = self.cipher.encrypting_id();
        let (mut bytes, mut records) = (0, 0);
        for old in self.keys_in_use()?.into_iter().filter(|id| *id != current) {
            for reseal_one in [
                Self::reseal_keyring,
                Self::reseal_request,
                Self::reseal_parcel,
            ] {
                while bytes < MAX_BYTES
                    && records < MAX_RECORDS
                    && let Some(size) = reseal_one(self, old)?
                {
                    (bytes, records) = (bytes + size, records + 1);
                }
            }
        }
        Ok(())
    }

    /// It hops from one to the next in the indexes, and so is quick in a store of any size.
    fn keys_in_use(&self) -> Result<Vec<i64>> {
        let sql = "SELECT min(key_id) FROM (
                     SELECT min(key_id) AS key_id FROM keyrings WHERE key_id > max(?1, 0) UNION ALL
                     SELECT min(key_id) FROM requests WHERE key_id > ?1 UNION ALL
                     SELECT min(key_id) FROM parcels WHERE key_id > ?1) AS each_table";
        let mut ids = Vec::new();
        while let Some(next) = self.one(sql, params![ids.last().copied().unwrap_or(PLAIN - 1)])? {
            ids.push(next);
        }
        Ok(ids)
    }
}
