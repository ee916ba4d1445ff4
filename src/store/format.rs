//! Brings the store's format up to date, and checks that it is sound.

use super::database::{Database, Engine};
use super::error::{Result, StoreError};
use super::sql::params;
use super::sqlite::{File, Lock};

const TRUE_TOTALS: &str = "SELECT route, state, count(*), sum(bytes) FROM deliveries WHERE state \
                           != 'kept' GROUP BY route, state";
const KEPT_TOTALS: &str = "SELECT * FROM totals WHERE count != 0 OR bytes != 0";

impl Database {
    pub(super) fn exists(&self) -> Result<bool> {
        Ok(match &self.engine {
            Engine::Sqlite(file) => file.version()? > 0,
            Engine::Postgres(session) => session.version()? > 0,
        })
    }

    pub fn is_up_to_date(&self) -> Result<bool> {
        match &self.engine {
            Engine::Sqlite(file) => file.is_up_to_date(),
            Engine::Postgres(session) => session.is_up_to_date(),
        }
    }

    /// For a command that is about to write.
    pub fn bring_up_to_date(&self) -> Result<()> {
        match &self.engine {
            Engine::Postgres(session) => session.migrate(),
            Engine::Sqlite(file) if file.is_up_to_date()? => Ok(()),
            Engine::Sqlite(file) => {
                let message = "an older hookvet is running on this hold store; restart it as this \
                               version first";
                let lock =
                    Lock::take(&file.files.path)?.ok_or(StoreError::Unusable(message.into()))?;
                file.check()?;
                self.migrate_file(file, &lock)
            }
        }
    }

    pub(super) fn migrate_file(&self, file: &File, lock: &Lock) -> Result<()> {
        file.migrate(lock, || self.index_what_is_held())
    }

    /// That it is not damaged, and that `store.key` opens all of it.
    pub fn check(&self) -> Result<()> {
        self.file().map_or(Ok(()), File::check)?;
        if self.is_up_to_date()? {
            self.check_keys()
        } else {
            Ok(())
        }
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
        self.execute("DELETE FROM totals", params![])?;
        self.execute(&format!("INSERT INTO totals {TRUE_TOTALS}"), params![])
            .map(drop)
    }
}
