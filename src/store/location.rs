//! Where the store is and what opens it. All of a process's connections to one store come from
//! here.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::cipher::Cipher;
use super::database::{Database, Engine};
use super::error::{Result, StoreError};
use super::postgres::{Link, Session};
use super::sqlite::{File, Files};
use crate::config::{HoldSettings, StoreAccess};

/// For one statement. It is under the deadline of the operation that it is part of.
const PATIENCE: Duration = Duration::from_secs(4);

/// They are never closed: closing any descriptor of a SQLite file drops all of the process's locks
/// on it.
static KNOWN: Mutex<Vec<Arc<Location>>> = Mutex::new(Vec::new());

/// One store.
pub struct Location {
    pub(super) address: Address,
    pub cipher: Arc<Cipher>,
}

/// How it is reached.
pub(super) enum Address {
    Sqlite(PathBuf, Mutex<Option<Arc<Files>>>),
    Postgres(Arc<Link>),
}

impl Location {
    /// The first call for a store reads the secrets that open it, unless `access` has them.
    pub fn of(settings: &HoldSettings, access: Option<&StoreAccess>) -> Result<Arc<Self>> {
        let mut known = KNOWN.lock();
        if let Some(location) = known.iter().find(|it| it.path() == settings.backend.path()) {
            return Ok(location.clone());
        }
        let location = match access {
            Some(access) => Self::new(settings.backend.path(), access)?,
            None => {
                let access = settings
                    .read_access()
                    .map_err(|problems| StoreError::Unusable(problems.to_string()))?;
                Self::new(settings.backend.path(), &access)?
            }
        };
        known.push(location.clone());
        Ok(location)
    }

    /// In PostgreSQL, unless there is a `path`.
    pub(super) fn new(path: Option<&PathBuf>, access: &StoreAccess) -> Result<Arc<Self>> {
        let address = match (path, &access.postgres) {
            (Some(path), _) => Address::Sqlite(path.clone(), Mutex::default()),
            (None, Some(url)) => Address::Postgres(Link::new(url)?),
            (None, None) => return Err(StoreError::Unusable("`store.postgres` has no URL".into())),
        };
        let location = Self {
            address,
            cipher: Arc::default(),
        };
        location.configure(access)?;
        Ok(Arc::new(location))
    }

    pub fn configure(&self, access: &StoreAccess) -> Result<()> {
        self.cipher.set_keys(&access.keys)?;
        match (&self.address, &access.postgres) {
            (Address::Postgres(link), Some(url)) => link.set_url(url),
            _ => Ok(()),
        }
    }

    /// `None` for PostgreSQL.
    pub fn path(&self) -> Option<&PathBuf> {
        match &self.address {
            Address::Sqlite(path, _) => Some(path),
            Address::Postgres(_) => None,
        }
    }

    /// Opens the store in the format that it has. `None` if nothing has made one yet.
    pub fn open(&self) -> Result<Option<Database>> {
        if !self.path().map_or(Ok(true), |path| Files::exist(path))? {
            return Ok(None);
        }
        let database = self.connect()?;
        Ok(database.exists()?.then_some(database))
    }

    /// Makes PostgreSQL's tables if they are missing.
    pub fn open_or_make(&self) -> Result<Database> {
        let database = self.connect()?;
        database.session()?.migrate().map(|()| database)
    }

    /// Opens another SQLite file with this store's keys, for reading what can be read.
    pub fn open_damaged(&self, path: &std::path::Path) -> Result<Option<Database>> {
        Ok(File::open_damaged(path)?.map(|file| Database {
            engine: Engine::Sqlite(file),
            cipher: self.cipher.clone(),
        }))
    }

    /// Creates a SQLite file if it is missing.
    pub(super) fn connect(&self) -> Result<Database> {
        let engine = match &self.address {
            Address::Postgres(link) => Engine::Postgres(Session::new(link.clone(), PATIENCE)),
            Address::Sqlite(path, files) => {
                let mut files = files.lock();
                let open = files
                    .clone()
                    .map_or_else(|| Files::open(path).map(Arc::new), Ok)?;
                Engine::Sqlite(File::connect(files.insert(open).clone())?)
            }
        };
        Ok(Database {
            engine,
            cipher: self.cipher.clone(),
        })
    }
}
