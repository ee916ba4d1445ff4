//! The store as the running proxy uses it: every operation has a deadline, and reports its failure.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, oneshot};
use tokio::time::timeout;

use super::error::{Result, StoreError};
use super::health::{Failures, Health};
use super::sqlite::{DEADLINE, Files, Lock, Purpose};
use super::writer::{Reply, Writer};
use super::{Database, Location, Presence};
use crate::config::StoreAccess;
use crate::scheme::random_bytes;

/// For each statement of what is done apart: all of it is quick, and senders may be waiting.
const SHORT_PATIENCE: Duration = Duration::from_secs(2);

/// The store, open in a proxy that delivers from it.
pub struct Store {
    pub location: Arc<Location>,
    /// This run's name in a fleet. `None` for a store that no other proxy shares.
    pub replica: Option<i64>,
    /// Apart, so that neither a request nor a lease waits behind a long read. Waiting for one takes
    /// no thread.
    for_requests: Arc<Mutex<Database>>,
    for_leases: Arc<Mutex<Database>>,
    for_background: Arc<Mutex<Database>>,
    writer: Writer,
    health: Arc<Health>,
}

impl Store {
    /// Creates the store, or checks it and brings it up to date.
    pub fn open(location: Arc<Location>) -> Result<Arc<Self>> {
        let health = Arc::<Health>::default();
        let lock = location.path().map(|path| lock(path)).transpose()?;
        let database = location.connect()?;
        match database.file().zip(lock.as_ref()) {
            Some((file, lock)) => {
                file.check()?;
                database.migrate_file(file, lock)?;
                database.check_keys()?;
                if database.totals_are_off()? {
                    database.transaction(Purpose::Upkeep, Database::mend_totals)?;
                    tracing::warn!("the hold store's totals were off, and have been counted anew");
                }
                file.files.remember_companions()?;
                file.files.allocate_log()?;
                // A full disk must not keep the proxy from starting.
                if let Err(error) = file.settle_in() {
                    health.failed(&error);
                }
            }
            None => database
                .bring_up_to_date()
                .and_then(|()| database.check_keys())?,
        }
        let connect = || {
            location
                .connect()
                .map(|database| Arc::new(Mutex::new(database)))
        };
        Ok(Arc::new(Self {
            replica: lock
                .is_none()
                .then(|| i64::from_ne_bytes(random_bytes()) & i64::MAX | 1),
            for_requests: connect()?,
            for_leases: connect()?,
            for_background: connect()?,
            writer: Writer::start(database, lock, health.clone())?,
            health,
            location,
        }))
    }

    /// Says that this replica is here, before it takes a delivery. Returns the ids of the others
    /// that are.
    pub fn join(&self, id: i64) -> Result<Vec<i64>> {
        self.read_now(|database| {
            // Without a name it is not listed, so a start that fails leaves nothing to worry about.
            let pulse = database.beat(&Presence {
                id,
                name: String::new(),
                keyring_version: None,
            })?;
            database.transaction(Purpose::Upkeep, |it| it.inherit_evidence(id))?;
            Ok(pulse.live)
        })
    }

    pub fn configure(&self, access: &StoreAccess) {
        if let Err(error) = self.location.configure(access) {
            self.health.failed(&error);
        }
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
        let checked = |database: &Database| {
            database.file().map_or(Ok(()), |file| file.files.check())?;
            query(database)
        };
        self.read_on(self.for_requests.clone(), checked).await
    }

    /// Blocks, and so is for start-up only.
    pub fn read_now<T>(&self, query: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        query(
            &*self
                .for_background
                .try_lock()
                .or(Err(StoreError::Stalled))?,
        )
    }

    async fn read_on<T: Send + 'static>(
        &self,
        connection: Arc<Mutex<Database>>,
        query: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.in_time(connection.lock_owned(), move |database| query(&database))
            .await
    }

    /// For taking or ending a lease, which any number of routes may want at once.
    pub async fn lease<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.read_on(self.for_leases.clone(), work).await
    }

    /// In PostgreSQL, on a connection of its own, so that it waits behind nothing.
    pub async fn apart<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.location.connect()?;
        database.session()?.patience.set(SHORT_PATIENCE);
        self.in_time(async { database }, move |database| work(&database))
            .await
    }

    async fn in_time<C: Send + 'static, T: Send + 'static>(
        &self,
        connection: impl Future<Output = C>,
        work: impl FnOnce(C) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let working = async {
            let connection = connection.await;
            tokio::task::spawn_blocking(move || work(connection)).await
        };
        let ended = match timeout(DEADLINE, working).await {
            Ok(joined) => joined.unwrap_or_else(|panic| Err(StoreError::Io(panic.to_string()))),
            Err(_elapsed) => Err(StoreError::Stalled),
        };
        ended.inspect_err(|error| self.health.failed(error))
    }

    /// Durable when it returns `Ok`.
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

    /// Finds out which keys the records need, and encrypts one batch anew. Says whether there may
    /// be more.
    pub async fn tend_keys(&self) -> Result<bool> {
        let is_due = self
            .read(|database| {
                database
                    .check_keys()
                    .and_then(|()| database.needs_resealing())
            })
            .await?;
        self.health
            .recovered_if(|error| *error == StoreError::WrongKey);
        if is_due {
            self.write(Purpose::Upkeep, Database::reseal).await?;
        }
        Ok(is_due)
    }

    /// Whether what it holds can no longer be counted on.
    pub(in crate::store) fn is_lost(&self) -> bool {
        matches!(
            self.failures().present,
            Some(StoreError::Unusable(_) | StoreError::Damaged)
        )
    }
}

fn lock(path: &std::path::Path) -> Result<Lock> {
    std::fs::create_dir_all(path.parent().unwrap_or("".as_ref()))?;
    let in_use = "another hookvet is using this hold store; give each replica its own, or have \
                  them share `store.postgres`";
    let lock = Lock::take(path)?.ok_or(StoreError::Unusable(in_use.into()))?;
    Files::exist(path).map(|_| lock)
}
