//! One connection to the store, in SQLite or in PostgreSQL.
//!
//! Statements are written once, in SQLite's dialect. Transactions that write run one at a time on
//! both, so ids are in the order of their commits and a quota needs no more than a look.

use std::sync::Arc;

use rusqlite::types::FromSql;

use super::cipher::{Cipher, PLAIN};
use super::error::{Result, StoreError};
use super::postgres::{Lock, Session};
use super::sql::{Param, Row, Value, params};
use super::sqlite::{File, Purpose};

/// A connection to the store.
pub struct Database {
    pub(super) engine: Engine,
    pub(super) cipher: Arc<Cipher>,
}

/// The two back ends.
pub(super) enum Engine {
    Sqlite(File),
    Postgres(Session),
}

impl Database {
    /// Durable when it returns `Ok`, and otherwise not to be relied on. `work` may run more than
    /// once.
    pub fn transaction<T>(
        &self,
        purpose: Purpose,
        mut work: impl FnMut(&Self) -> Result<T>,
    ) -> Result<T> {
        match &self.engine {
            Engine::Sqlite(file) => {
                // Or what was there before it was encrypted would stay in the file's free pages.
                if self.cipher.encrypting_id() != PLAIN {
                    file.value::<i64>("PRAGMA secure_delete = ON")?;
                }
                file.transaction(purpose, || work(self))
            }
            Engine::Postgres(session) => session.transaction(Lock::Store, || work(self)),
        }
    }

    /// Leaves everything in the one file, ready to be copied.
    pub fn empty_log(&self) -> Result<()> {
        self.file().map_or(Ok(()), File::empty_log)
    }

    /// Whether there are `wanted` bytes beyond what is left for holding, which comes before any
    /// record. PostgreSQL does not say, so there only the quotas count.
    pub(super) fn has_room_to_spare(&self, wanted: usize) -> Result<bool> {
        self.file()
            .map_or(Ok(true), |file| file.has_room_to_spare(wanted))
    }

    pub(super) fn file(&self) -> Option<&File> {
        match &self.engine {
            Engine::Sqlite(file) => Some(file),
            Engine::Postgres(_) => None,
        }
    }

    pub(super) fn session(&self) -> Result<&Session> {
        match &self.engine {
            Engine::Postgres(session) => Ok(session),
            Engine::Sqlite(_) => Err(StoreError::Refused("this needs `store.postgres`".into())),
        }
    }

    /// The highest id that a delivery has been given.
    pub fn newest_id(&self) -> Result<i64> {
        self.value(match self.engine {
            Engine::Sqlite(_) => {
                "SELECT coalesce((SELECT seq FROM sqlite_sequence WHERE name = 'deliveries'), 0)"
            }
            Engine::Postgres(_) => "SELECT newest_id FROM hookvet",
        })
    }

    /// The first of `count` ids, which must be used before more are asked for.
    pub(super) fn take_ids(&self, count: usize) -> Result<i64> {
        if self.file().is_some() {
            return Ok(self.newest_id()? + 1);
        }
        let sql = "UPDATE hookvet SET newest_id = newest_id + ?1 RETURNING newest_id - ?1 + 1";
        self.one(sql, params![count])
    }

    /// Returns how many rows it has changed.
    pub(super) fn execute(&self, sql: &str, params: &[impl Param]) -> Result<usize> {
        match &self.engine {
            Engine::Sqlite(file) => file.execute(sql, params),
            Engine::Postgres(session) => session.execute(sql, params),
        }
    }

    /// `into` is a table with its columns, and `on_conflict` a clause or nothing. PostgreSQL gets
    /// all of the rows in one statement.
    pub(super) fn insert_all<const N: usize>(
        &self,
        into: &str,
        rows: &[[Value; N]],
        on_conflict: &str,
    ) -> Result<usize> {
        match &self.engine {
            _ if rows.is_empty() => Ok(0),
            Engine::Postgres(session) => session.insert_all(into, rows, on_conflict),
            Engine::Sqlite(file) => {
                let sql = format!(
                    "INSERT INTO {into} VALUES ({}) {on_conflict}",
                    ["?"; N].join(", ")
                );
                rows.iter().map(|row| file.execute(&sql, row)).sum()
            }
        }
    }

    pub(super) fn rows<T>(
        &self,
        sql: &str,
        params: &[impl Param],
        read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        match &self.engine {
            Engine::Sqlite(file) => file.rows(sql, params, read),
            Engine::Postgres(session) => session.rows(sql, params, read),
        }
    }

    /// The first column of a query's one row.
    pub(super) fn one<T: FromSql>(&self, sql: &str, params: &[impl Param]) -> Result<T> {
        let found = self.rows(sql, params, |row| row.get(0))?.pop();
        found.ok_or_else(|| StoreError::Io("a row is missing".into()))
    }

    /// The same, of a query without parameters.
    pub(super) fn value<T: FromSql>(&self, sql: &str) -> Result<T> {
        self.one(sql, params![])
    }
}
