//! The store as the running proxy uses it: every operation has a deadline, and reports its failure.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::database::DEADLINE;
use super::files::{Files, Lock};
use super::health::{Failures, Health};
use super::writer::{Reply, Writer};
use super::{Database, Purpose};
use crate::store::error::{Result, StoreError};

/// The hold store, open in the one proxy that delivers from it.
pub struct Store {
    /// Apart, so that a request never waits behind a long read.
    for_requests: Arc<Mutex<Database>>,
    for_background: Arc<Mutex<Database>>,
    writer: Writer,
    health: Arc<Health>,
    files: Arc<Files>,
}

impl Store {
    /// Creates the store, or checks it and brings it up to date.
    pub fn open(path: &Path) -> Result<Arc<Self>> {
        std::fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
        let in_use = "another hookvet is using this hold store; give each replica its own";
        let lock = Lock::take(path)?.ok_or(StoreError::Unusable(in_use.into()))?;
        Files::exist(path)?;
        let files = Arc::new(Files::open(path)?);
        let database = Database::connect(files.clone())?;
        database.check()?;
        database.migrate(&lock)?;
        if database.totals_are_off()? {
            database.transaction(Purpose::Upkeep, Database::mend_totals)?;
            tracing::warn!("the hold store's totals were off, and have been counted anew");
        }
        files.remember_companions()?;
        files.allocate_log()?;
        let connect =
            || Database::connect(files.clone()).map(|database| Arc::new(Mutex::new(database)));
        let health = Arc::<Health>::default();
        // The checkpoint gives the file the header by which a backup copied over it is told.
        let settled = database.checkpoint("PASSIVE").and_then(|()| files.check());
        let reserved = if files.has_reserve()? {
            Ok(())
        } else {
            files.make_reserve().map_err(Into::into)
        };
        // A full disk must not keep the proxy from starting.
        if let Err(error) = settled.and(reserved) {
            health.failed(&error);
        }

        Ok(Arc::new(Self {
            for_requests: connect()?,
            for_background: connect()?,
            writer: Writer::start(database, lock, health.clone())?,

            health,
            files,
        }))
    }

    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.read_on(self.for_background.clone(), query).await
    }

    /// For a short look-up that a sender waits for. What a file that is gone holds is no proof of
    /// anything.
    pub async fn look_up<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let checked = |database: &Database| database.files.check().and_then(|()| query(database));
        self.read_on(self.for_requests.clone(), checked).await
    }

    /// Blocks, and so is for start-up only.
    pub fn read_now<T>(&self, query: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        query(&self.for_background.lock())
    }

    async fn read_on<T: Send + 'static>(
        &self,
        connection: Arc<Mutex<Database>>,
        query: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let reading = tokio::task::spawn_blocking(move || {
            query(
                &*connection
                    .try_lock_for(DEADLINE)
                    .ok_or(StoreError::Stalled)?,
            )
        });
        let read = match timeout(DEADLINE, reading).await {
            Ok(joined) => joined.unwrap_or_else(|panic| Err(StoreError::Io(panic.to_string()))),
            Err(_elapsed) => Err(StoreError::Stalled),
        };
        read.inspect_err(|error| self.health.failed(error))
    }

    /// On disk when it returns `Ok`.
    pub async fn write<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl FnMut(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.writer.queue(purpose, work, Reply::Awaited(reply));
        self.wait(result).await
    }

    /// Queues work that no answer depends on.
    pub fn write_soon(
        &self,
        purpose: Purpose,
        work: impl FnMut(&Database) -> Result<()> + Send + 'static,
        on_failure: impl FnOnce() + Send + 'static,
    ) {
        self.writer
            .queue(purpose, work, Reply::OnFailure(Box::new(on_failure)));
    }

    /// Finishes the queued writes, and leaves everything in the one file.
    pub async fn close(&self) -> Result<()> {
        let (reply, result) = oneshot::channel();
        self.writer.close(reply);
        self.wait(result).await
    }

    async fn wait<T>(&self, result: oneshot::Receiver<Result<T>>) -> Result<T> {
        if let Ok(Ok(result)) = timeout(DEADLINE, result).await {
            return result;
        }
        self.health.failed(&StoreError::Stalled);
        Err(StoreError::Stalled)
    }

    pub fn failures(&self) -> Failures {
        self.health.get()
    }

    pub fn path(&self) -> PathBuf {
        std::path::absolute(&self.files.path).unwrap_or_else(|_no_folder| self.files.path.clone())
    }

    /// Whether what it holds can no longer be counted on.
    pub(in crate::store) fn is_lost(&self) -> bool {
        matches!(
            self.failures().present,
            Some(StoreError::Unusable(_) | StoreError::Damaged)
        )
    }
}
