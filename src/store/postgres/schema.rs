//! Makes the tables, however many replicas start at once.

use std::time::Duration;

use super::session::{Lock, Session};
use crate::store::error::{Result, StoreError};
use crate::store::sql::params;

/// The schema's version is the number of these that have run. A released one never changes.
const MIGRATIONS: &[&str] = &[include_str!("schema-1.sql")];
const MIGRATION_PATIENCE: Duration = Duration::from_secs(60);

impl Session {
    /// Zero for a database with nothing of hookvet's in it yet.
    pub fn version(&self) -> Result<usize> {
        let sql =
            "SELECT 1 FROM pg_tables WHERE tablename = 'hookvet' AND schemaname = current_schema()";
        if self.rows(sql, params![], |_| Ok(()))?.is_empty() {
            return Ok(0);
        }
        match self.rows("SELECT format FROM hookvet", params![], |row| {
            row.get::<u32>(0)
        })?[..]
        {
            [version] if version as usize <= MIGRATIONS.len() => Ok(version as usize),
            _ => Err(StoreError::Unusable(
                "a newer hookvet wrote this store; upgrade hookvet".into(),
            )),
        }
    }

    pub fn is_up_to_date(&self) -> Result<bool> {
        Ok(self.version()? == MIGRATIONS.len())
    }

    /// Whole or not at all.
    pub fn migrate(&self) -> Result<()> {
        if self.is_up_to_date()? {
            return Ok(());
        }
        let sql = "SELECT current_setting('server_encoding') IN ('UTF8', 'SQL_ASCII') AND \
                   current_setting('server_version_num')::int >= 130000";
        if self.rows(sql, params![], |row| row.get::<bool>(0))? != [true] {
            return Err(StoreError::Unusable(
                "this needs PostgreSQL 13 or later, and a database whose encoding is UTF8".into(),
            ));
        }
        let usual = self.patience.replace(MIGRATION_PATIENCE);
        let migrated = self.transaction(Lock::Store, || {
            // Another replica may have done it while this one waited for the lock.
            MIGRATIONS[self.version()?..]
                .iter()
                .try_for_each(|step| self.script(step))?;
            self.execute("UPDATE hookvet SET format = ?", params![MIGRATIONS.len()])
                .map(drop)
        });
        self.patience.set(usual);
        migrated.map_err(|error| match error {
            StoreError::Postgres(cause) => StoreError::Unusable(format!(
                "the tables cannot be made ({cause}); give hookvet's user an empty database or \
                 schema that it owns"
            )),
            other => other,
        })
    }
}
