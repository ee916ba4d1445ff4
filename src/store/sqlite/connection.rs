//! One connection to the file, and transactions that keep to the room on its disk.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::config::DbConfig::{
    SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, SQLITE_DBCONFIG_WRITABLE_SCHEMA,
};
use rusqlite::types::FromSql;
use rusqlite::{Connection, OpenFlags, Transaction, TransactionBehavior, params_from_iter};

use super::files::Files;
use crate::store::error::{Result, StoreError};
use crate::store::sql::{Param, Row, params};

/// How long an operation may wait for the store.
pub const DEADLINE: Duration = Duration::from_secs(5);
/// "HKVT", so that another program's database is never written to.
pub(super) const APPLICATION_ID: i64 = 0x484b_5654;
/// The schema's version is the number of these that have run. A released one never changes.
pub(super) const MIGRATIONS: &[&str] = &[
    include_str!("schema-1.sql"),
    include_str!("schema-2.sql"),
    include_str!("schema-3.sql"),
];
/// What intake leaves for the notes and records that draining adds.
const SLACK: u64 = 64 << 10;
/// Free pages that are not worth giving back to the disk, since they are reused at once.
const KEPT_FREE: u64 = 16 << 20;

/// What the journal leaves free on the disk.
const LEFT_FOR_HOLDING: u64 = 256 << 20;

/// A connection to the file.
pub struct File {
    /// Declared first, so that it closes before the files do.
    pub connection: Connection,
    pub files: Arc<Files>,
}

/// Why something is written, which decides who gets the last room on a disk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// To move on or remove what is stored.
    Upkeep,
    /// To store what no sender has been promised.
    Record,
    /// To hold something new.
    Intake,
}

impl File {
    /// Opens a store for reading what can be read, even if the file has been cut short.
    pub fn open_damaged(path: &Path) -> Result<Option<Self>> {
        if !Files::exist(path)? {
            return Ok(None);
        }
        let database = Self::attach(Arc::new(Files::open(path)?))?;
        database
            .connection
            .set_db_config(SQLITE_DBCONFIG_WRITABLE_SCHEMA, true)?;
        database.version()?;
        Ok(Some(database))
    }

    pub fn connect(files: Arc<Files>) -> Result<Self> {
        match Self::connect_once(files.clone()) {
            // Even reading needs room, for the index of the log.
            Err(error) if error.may_be_lack_of_space() && files.give_up_reserve()? => {
                Self::connect_once(files)
            }
            connected => connected,
        }
    }

    fn connect_once(files: Arc<Files>) -> Result<Self> {
        let database = Self::attach(files)?;
        database
            .connection
            .execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216")?;
        database.version()?;
        Ok(database)
    }

    fn attach(files: Arc<Files>) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(&files.path, flags)?;
        // Looking at a file, which may be damaged or another's, must leave it and its log as they
        // are.
        connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.busy_timeout(DEADLINE)?;
        connection.set_prepared_statement_cache_capacity(128);
        Ok(Self { connection, files })
    }

    /// Zero for a file with nothing in it yet.
    pub fn version(&self) -> Result<usize> {
        let is_ours = self.value::<i64>("PRAGMA application_id")? == APPLICATION_ID;
        if !is_ours && self.value::<i64>("SELECT count(*) FROM sqlite_schema")? > 0 {
            let message = "this is another program's database; give hold.path a file of its own";
            return Err(StoreError::Unusable(message.into()));
        }
        match usize::try_from(self.value::<i64>("PRAGMA user_version")?) {
            Ok(version) if version <= MIGRATIONS.len() => Ok(version),
            _ => Err(StoreError::Unusable(
                "a newer hookvet wrote this hold store; upgrade hookvet".into(),
            )),
        }
    }

    /// On disk when it returns `Ok`, and otherwise not to be relied on. `work` may run more than
    /// once.
    pub fn transaction<T>(
        &self,
        purpose: Purpose,
        mut work: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        if purpose != Purpose::Upkeep {
            self.files.check()?;
            if !self.files.has_reserve()? {
                self.files.make_reserve()?;
            }
        }
        let lacks_space =
            |result: &Result<T>| result.as_ref().is_err_and(StoreError::may_be_lack_of_space);
        let mut result = self.commit(purpose, &mut work);
        // The log starts over after a checkpoint, in the room that it has.
        if lacks_space(&result) && self.checkpoint("RESTART").is_ok() {
            result = self.commit(purpose, &mut work);
        }
        if lacks_space(&result) && purpose == Purpose::Upkeep && self.files.give_up_reserve()? {
            return self.transaction(purpose, work);
        }
        if purpose != Purpose::Upkeep {
            self.files.check()?;
        }
        result
    }

    fn commit<T>(&self, purpose: Purpose, work: &mut impl FnMut() -> Result<T>) -> Result<T> {
        let transaction =
            Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)?;
        let before = self.bytes("page_count")?;
        let value = work()?;
        let after = self.bytes("page_count")?;
        match purpose {
            Purpose::Intake | Purpose::Record => self.files.allocate(after + SLACK)?,
            Purpose::Upkeep if after > before => self.files.allocate(after)?,
            Purpose::Upkeep => {}
        }
        transaction.commit()?;
        Ok(value)
    }

    /// At a proxy's start. The checkpoint gives the file the header by which a backup copied over
    /// it is told.
    pub fn settle_in(&self) -> Result<()> {
        let settled = self.checkpoint("PASSIVE").and_then(|()| self.files.check());
        if !self.files.has_reserve()? {
            self.files.make_reserve()?;
        }
        settled
    }

    /// Leaves everything in the one file, ready to be copied.
    pub fn empty_log(&self) -> Result<()> {
        match self.checkpoint("TRUNCATE") {
            Err(error) if error.may_be_lack_of_space() && self.files.give_up_reserve()? => {
                self.empty_log()
            }
            emptied => emptied.and_then(|()| Ok(self.files.allocate_log()?)),
        }
    }

    pub fn checkpoint(&self, mode: &str) -> Result<()> {
        let was_kept_waiting: bool = self.value(&format!("PRAGMA wal_checkpoint({mode})"))?;
        if was_kept_waiting {
            Err(StoreError::Locked)
        } else {
            Ok(())
        }
    }

    /// Gives a drained backlog's room back to the disk, and renews the reserve from it if need be.
    pub fn reclaim_space(&self) -> Result<()> {
        let has_reserve = self.files.has_reserve()?;
        let kept = if has_reserve { KEPT_FREE } else { 0 };
        // In small steps, each of which fits in the log.
        for _ in 0..16 {
            if self.bytes("freelist_count")? > kept {
                let vacuum = || self.rows("PRAGMA incremental_vacuum(32)", params![], |_| Ok(()));
                self.transaction(Purpose::Upkeep, vacuum)?;
            }
        }
        if has_reserve {
            return Ok(());
        }
        // The file shrinks at a checkpoint. The log's room is given up only if that will be enough.
        self.checkpoint("RESTART")?;
        if self
            .files
            .free_space()?
            .saturating_add(self.files.wal_size()?)
            < 2 * self.files.reserve_size()?
        {
            return Err(StoreError::Full);
        }
        self.empty_log()?;
        Ok(self.files.make_reserve()?)
    }

    /// Whether there is more than a little room for new deliveries, on the disk or within the file.
    pub fn has_room(&self) -> Result<bool> {
        let room = self
            .files
            .free_space()?
            .saturating_add(self.bytes("freelist_count")?);
        Ok(self.files.has_reserve()? && room >= 2 * self.files.reserve_size()?)
    }

    /// Whether there are `wanted` bytes beyond what is left for holding, which comes before any
    /// record.
    pub fn has_room_to_spare(&self, wanted: usize) -> Result<bool> {
        let growth = self.files.room_to_grow(self.bytes("page_count")?)?;
        let room = growth.saturating_add(self.bytes("freelist_count")?);
        Ok(self.files.has_reserve()?
            && room >= wanted as u64 + self.files.share_of_disk(4, LEFT_FOR_HOLDING)?)
    }

    /// The size of the pages that a pragma counts.
    fn bytes(&self, pages: &str) -> Result<u64> {
        let number = |name| self.value::<u32>(&format!("PRAGMA {name}")).map(u64::from);
        Ok(number(pages)? * number("page_size")?)
    }

    pub fn execute(&self, sql: &str, params: &[impl Param]) -> Result<usize> {
        let params = params_from_iter(params.iter().map(Param::value));
        Ok(self.connection.prepare_cached(sql)?.execute(params)?)
    }

    /// The first column of a query's one row.
    pub fn value<T: FromSql>(&self, sql: &str) -> Result<T> {
        Ok(self
            .connection
            .prepare_cached(sql)?
            .query_row([], |row| row.get(0))?)
    }

    pub fn rows<T>(
        &self,
        sql: &str,
        params: &[impl Param],
        mut read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let params = params_from_iter(params.iter().map(Param::value));
        statement
            .query_and_then(params, |row| read(&Row::Sqlite(row)))?
            .collect()
    }
}
