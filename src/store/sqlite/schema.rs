//! Brings the store's format up to date, and checks that it is sound.

use super::database::{APPLICATION_ID, MIGRATIONS};
use super::files::Lock;
use super::{Database, Purpose};
use crate::store::error::{Result, StoreError};

const TRUE_TOTALS: &str = "SELECT route, state, count(*), sum(bytes) FROM deliveries WHERE state \
                           != 'kept' GROUP BY route, state";
const KEPT_TOTALS: &str = "SELECT * FROM totals WHERE count != 0 OR bytes != 0";

impl Database {
    pub fn is_up_to_date(&self) -> Result<bool> {
        Ok(self.version()? == MIGRATIONS.len())
    }

    /// For a command that is about to write.
    pub fn bring_up_to_date(&self) -> Result<()> {
        if self.is_up_to_date()? {
            return Ok(());
        }
        let message =
            "an older hookvet is running on this hold store; restart it as this version first";
        let lock = Lock::take(&self.files.path)?.ok_or(StoreError::Unusable(message.into()))?;
        self.check()?;
        self.migrate(&lock)
    }

    /// Whole or not at all.
    pub(super) fn migrate(&self, _: &Lock) -> Result<()> {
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
        self.transaction(Purpose::Upkeep, |database| {
            let version = MIGRATIONS.len();
            let stamp = format!(
                "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version}"
            );
            let mut steps = MIGRATIONS[database.version()?..]
                .iter()
                .copied()
                .chain([stamp.as_str()]);
            steps.try_for_each(|step| database.connection.execute_batch(step))?;
            database.index_what_is_held()
        })
    }

    /// Reading the journal's requests would hold up each start, and damage there harms only them.
    pub fn check(&self) -> Result<()> {
        let has_journal =
            self.is_up_to_date()? && self.value("SELECT EXISTS (SELECT 1 FROM parcels)")?;
        let scopes: Vec<String> = if has_journal {
            let others =
                "SELECT quote(name) FROM sqlite_schema WHERE type = 'table' AND name != 'parcels'";
            self.rows(others, [], |row| row.get(0))?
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

    /// Quotas and the choice of what to deliver go by the totals, which a salvage or an edit by
    /// hand can leave wrong.
    pub fn totals_are_off(&self) -> Result<bool> {
        self.value(&format!(
            "SELECT EXISTS ({TRUE_TOTALS} EXCEPT {KEPT_TOTALS}) OR EXISTS ({KEPT_TOTALS} EXCEPT \
             {TRUE_TOTALS})"
        ))
    }

    pub(super) fn mend_totals(&self) -> Result<()> {
        self.execute("DELETE FROM totals", [])?;
        self.execute(&format!("INSERT INTO totals {TRUE_TOTALS}"), [])
            .map(drop)
    }
}
