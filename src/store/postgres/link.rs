//! The pool of connections, and what is known of whether the database is there.

use std::error::Error as _;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use deadpool_postgres::{Manager, Object, Pool, PoolError};
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::config::PostgresUrl;
use crate::input::text::printable;
use crate::input::{Disk, Place};
use crate::store::error::{Result, StoreError};

/// One for each of a proxy's users of the store, which are that few.
const MAX_CONNECTIONS: usize = 8;
const PROBE_PATIENCE: Duration = Duration::from_secs(2);
const PROBE_PAUSE: Duration = Duration::from_millis(200);

/// The store's callers block, some of them on a runtime's only thread, so its connections have
/// their own.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(1)
        .thread_name("postgres")
        .enable_all()
        .build()
});

/// The way to one database.
pub struct Link {
    pool: Mutex<(PostgresUrl, Pool)>,
    /// While this is set, every operation fails at once.
    absence: Mutex<Option<StoreError>>,
    is_probing: AtomicBool,
}

/// A connection out of the pool. It goes back only if it is known to be idle.
pub struct Lent {
    object: Option<Object>,
    pub is_idle: bool,
}

impl Link {
    /// Connects only when it is first used.
    pub fn new(url: &PostgresUrl) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            pool: Mutex::new((url.clone(), pool(url)?)),
            absence: Mutex::default(),
            is_probing: AtomicBool::new(false),
        }))
    }

    /// What is under way ends on the connections that it has.
    pub fn set_url(&self, url: &PostgresUrl) -> Result<()> {
        if self.pool.lock().0 != *url {
            *self.pool.lock() = (url.clone(), pool(url)?);
        }
        Ok(())
    }

    /// Blocks until `work` has ended, on `lent` or else on any connection, which is left there.
    pub fn run<T: Send + 'static, F: Future<Output = (Lent, Result<T>)> + Send + 'static>(
        self: &Arc<Self>,
        lent: &mut Option<Lent>,
        patience: Duration,
        work: impl FnOnce(Lent) -> F + Send + 'static,
    ) -> Result<T> {
        if let Some(absence) = self.absence.lock().clone() {
            return Err(absence);
        }
        let (link, own, (done, ending)) = (self.clone(), lent.take(), std::sync::mpsc::channel());
        runtime()?.spawn(async move {
            let worked = async {
                let mut own = match own {
                    Some(own) => own,
                    None => link.lend().await?,
                };
                own.is_idle = false;
                Ok(work(own).await)
            };
            done.send(
                tokio::time::timeout(patience, worked)
                    .await
                    .unwrap_or(Err(StoreError::Stalled)),
            )
            .is_ok()
        });
        let ended = ending.recv().unwrap_or(Err(StoreError::Stalled));
        let result = ended.and_then(|(own, result)| {
            *lent = Some(own);
            result
        });
        if let Err(error @ (StoreError::Away(_) | StoreError::Stalled)) = &result {
            *lent = None;
            self.suspect(error)?;
        }
        result
    }

    async fn lend(&self) -> Result<Lent> {
        let pool = self.pool.lock().1.clone();
        let object = pool.get().await.map_err(|error| match error {
            PoolError::Backend(error) => StoreError::Away(cause(&error)),
            other => StoreError::Away(other.to_string()),
        })?;
        Ok(Lent {
            object: Some(object),
            is_idle: false,
        })
    }

    /// Looks for the database until it is there. A slow statement alone does not make it absent.
    fn suspect(self: &Arc<Self>, error: &StoreError) -> Result<()> {
        if self.is_probing.swap(true, Relaxed) {
            return Ok(());
        }
        *self.absence.lock() = Some(error.clone()).filter(|error| *error != StoreError::Stalled);
        // They may lead to a server that has gone, or is no longer the primary.
        self.pool.lock().1.retain(|_, _| false);
        let link = Arc::downgrade(self);
        runtime()?.spawn(async move {
            while let Some(link) = link.upgrade() {
                let probed = tokio::time::timeout(PROBE_PATIENCE, link.probe()).await;
                let silent = |_elapsed| Err(StoreError::Away("it does not answer".into()));
                let absence = probed.unwrap_or_else(silent).err();
                link.absence.lock().clone_from(&absence);
                if absence.is_none() {
                    return link.is_probing.store(false, Relaxed);
                }
                tokio::time::sleep(PROBE_PAUSE).await;
            }
        });
        Ok(())
    }

    async fn probe(&self) -> Result<()> {
        let mut lent = self.lend().await?;
        let writable = lent
            .client()?
            .batch_execute("BEGIN READ WRITE; ROLLBACK")
            .await;
        lent.is_idle = writable.is_ok();
        writable.map_err(|error| StoreError::Away(cause(&error)))
    }
}

impl Lent {
    pub fn client(&self) -> Result<&Client> {
        Ok(self.object.as_ref().ok_or(StoreError::Stalled)?)
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        drop(self.object.take_if(|_| !self.is_idle).map(Object::take));
    }
}

fn runtime() -> Result<&'static Runtime> {
    RUNTIME
        .as_ref()
        .map_err(|error| StoreError::Io(error.to_string()))
}

fn pool(url: &PostgresUrl) -> Result<Pool> {
    let manager = if url.uses_tls() {
        let tls = crate::config::tls::client(
            &mut Disk::default(),
            url.root_certificates.as_deref(),
            &Place::default(),
        );
        let tls = tls.map_err(|problem| {
            StoreError::Unusable(format!("`sslrootcert`: {}", problem.message))
        })?;
        Manager::new(url.config.clone(), MakeRustlsConnect::new((*tls).clone()))
    } else {
        Manager::new(url.config.clone(), NoTls)
    };
    let pool = Pool::builder(manager).max_size(MAX_CONNECTIONS).build();
    pool.map_err(|error| StoreError::Io(error.to_string()))
}

/// Without the server's detail, which may quote a row.
fn cause(error: &tokio_postgres::Error) -> String {
    let text = match (error.as_db_error(), error.source()) {
        (Some(servers), _) => servers.message().to_owned(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    };
    printable(text.as_bytes(), 300)
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.code() {
            Some(&SqlState::LOCK_NOT_AVAILABLE | &SqlState::QUERY_CANCELED) => Self::Stalled,
            Some(&SqlState::DISK_FULL) => Self::Full,
            // The others are about the connection, the transaction's state, or a shutdown.
            Some(state) if !["08", "25", "57"].contains(&&state.code()[..2]) => {
                Self::Postgres(cause(&error))
            }
            _ => Self::Away(cause(&error)),
        }
    }
}
