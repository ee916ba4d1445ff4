//! Brings the file's format up to date, and checks that it is not damaged.

use super::connection::{APPLICATION_ID, File, MIGRATIONS, Purpose};
use super::files::Lock;
use crate::store::error::{Result, StoreError};
use crate::store::sql::params;

impl File {
    pub fn is_up_to_date(&self) -> Result<bool> {
        Ok(self.version()? == MIGRATIONS.len())
    }

    /// Whole or not at all, with `finish`.
    pub fn migrate(&self, _: &Lock, finish: impl Fn() -> Result<()>) -> Result<()> {
        if self.version()? == 0 {
            self.connection
                .execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
        }
        // A salvaged or restored file may be in another mode.
        self.connection.execute_batch("PRAGMA journal_mode = WAL")?;
        if self.is_up_to_date()? {
            return Ok(());
        }
        if let from @ 1.. = self.version()? {
            tracing::info!(
                from,
                to = MIGRATIONS.len(),
                "migrating the hold store's format"
            );
        }
        self.transaction(Purpose::Upkeep, || {
            let version = MIGRATIONS.len();
            let stamp = format!(
                "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version}"
            );
            let mut steps = MIGRATIONS[self.version()?..]
                .iter()
                .copied()
                .chain([stamp.as_str()]);
            steps.try_for_each(|step| self.connection.execute_batch(step))?;
            finish()
        })
    }

    /// Reading the journal's requests would hold up each start, and damage there harms only them.
    pub fn check(&self) -> Result<()> {
        let has_journal =
            self.is_up_to_date()? && self.value("SELECT EXISTS (SELECT 1 FROM parcels)")?;
        let scopes: Vec<String> = if has_journal {
            let others =
                "SELECT quote(name) FROM sqlite_schema WHERE type = 'table' AND name != 'parcels'";
            self.rows(others, params![], |row| row.get(0))?
        } else {
            vec!["1".into()]
        };
        for scope in scopes {
            if self.value::<String>(&format!("PRAGMA quick_check({scope})"))? != "ok" {
                return Err(StoreError::Damaged);
            }
        }
        Ok(())
    }
}
