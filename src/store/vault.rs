//! Follows the keyrings in the store, for the secrets that come from there.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;

use super::error::{Result, StoreError};
use super::keyrings::Keyring;
use super::{Database, Location, Purpose};
use crate::config::Input;
use crate::input::Feed;
use crate::secret::vault::{Stored, Vault};

/// With the half second that a reload may wait, a change is live within one.
const POLL: Duration = Duration::from_millis(200);

/// The store that a config names. It is opened when something in it is first asked for.
pub struct StoreVault {
    shared: Arc<Shared>,
    following: Once,
}

/// What a [`StoreVault`] shares with its thread.
struct Shared {
    input: Input,
    /// Apart from what is known, so that no reload waits for the database.
    connection: Mutex<Connection>,
    known: Mutex<Known>,
}

/// As much as could be opened so far.
#[derive(Default)]
struct Connection {
    location: Option<Arc<Location>>,
    database: Option<Database>,
}

/// The keyrings as they were last read.
#[derive(Default)]
struct Known {
    keyrings: HashMap<String, Keyring>,
    /// All up to this one have been decrypted.
    version: i64,
    generation: u64,
    /// Why they have never been read.
    failure: Option<StoreError>,
}

impl StoreVault {
    pub fn new(input: Input) -> Self {
        let shared = Shared {
            input,
            connection: Mutex::default(),
            known: Mutex::default(),
        };
        Self {
            shared: Arc::new(shared),
            following: Once::new(),
        }
    }

    fn known(&self) -> parking_lot::MutexGuard<'_, Known> {
        self.following.call_once(|| {
            let shared = self.shared.clone();
            shared.look();
            std::thread::spawn(move || {
                loop {
                    std::thread::sleep(POLL);
                    shared.look();
                }
            });
        });
        self.shared.known.lock()
    }

    fn write<T>(&self, work: impl FnMut(&Database) -> Result<T>) -> io::Result<T> {
        let mut connection = self.shared.connection.lock();
        let database = connection.writable(&self.shared.input)?;
        if database.file().is_none() {
            database.heed_others(0)?;
        }
        let written = database.transaction(Purpose::Upkeep, work)?;
        // A proxy that has the file open empties its log when it stops.
        if let Err(error) = database.empty_log()
            && error != StoreError::Locked
        {
            tracing::warn!("the change is made, but is only in the store's -wal file: {error}");
        }
        Ok(written)
    }
}

impl Shared {
    /// Once they have been read, an outage is the store's own trouble, and is reported as that.
    fn look(&self) {
        if let Err(error) = self.refresh() {
            let mut known = self.known.lock();
            if known.generation == 0 || known.failure.is_some() {
                known.generation += u64::from(known.failure.replace(error.clone()) != Some(error));
            }
        }
    }

    fn refresh(&self) -> Result<()> {
        let mut connection = self.connection.lock();
        let after = self.known.lock().version;
        let changed = connection
            .readable(&self.input)?
            .map_or(Ok(Vec::new()), |it| it.keyrings_after(after))?;
        let mut known = self.known.lock();
        let mut is_new = known.generation == 0 || known.failure.take().is_some();
        // One that cannot be decrypted is read again each time, since its key may yet come.
        let decrypted = changed
            .iter()
            .take_while(|keyring| keyring.text != Err(StoreError::WrongKey));
        known.version = decrypted.last().map_or(after, |keyring| keyring.version);
        for keyring in changed {
            let before = known.keyrings.insert(keyring.name.clone(), keyring.clone());
            is_new |= before.is_none_or(|before| {
                before.version != keyring.version || before.text != keyring.text
            });
        }
        known.generation += u64::from(is_new);
        Ok(())
    }
}

impl Connection {
    fn location(&mut self, input: &Input) -> Result<&Arc<Location>> {
        let location = match self.location.take() {
            Some(location) => location,
            None => {
                let (settings, _) = input
                    .settings()
                    .map_err(|problems| StoreError::Unusable(problems.to_string()))?;
                Location::of(
                    &settings
                        .hold
                        .ok_or(StoreError::Unusable("there is no store".into()))?,
                    None,
                )?
            }
        };
        Ok(self.location.insert(location))
    }

    /// `None` until there is a store of a format that has keyrings.
    fn readable(&mut self, input: &Input) -> Result<Option<&Database>> {
        if self.database.is_none()
            && let Some(database) = self.location(input)?.open()?
            && database.is_up_to_date()?
        {
            self.database = Some(database);
        }
        Ok(self.database.as_ref())
    }

    /// A SQLite file is left to the proxy to make, whose user has to own it.
    fn writable(&mut self, input: &Input) -> Result<&Database> {
        if self.readable(input)?.is_none() && self.location(input)?.path().is_none() {
            self.location(input)?.open_or_make()?;
        }
        let unmade = "the store is not there yet, or is from an earlier release; start hookvet \
                      first, which makes it";
        self.readable(input)?
            .ok_or(StoreError::Unusable(unmade.into()))
    }
}

impl Feed for StoreVault {
    fn generation(&self) -> u64 {
        self.known().generation
    }

    fn wait_for_first_answer(&self) {
        drop(self.known());
    }

    /// It is asked five times a second anyway.
    fn ask_now(&self) {}
}

impl Vault for StoreVault {
    fn text(&self, name: &str) -> io::Result<Option<Stored>> {
        let known = self.known();
        known.failure.clone().map_or(Ok(()), Err)?;
        let stored = known.keyrings.get(name).map(|it| {
            it.text.clone().map(|text| Stored {
                text,
                version: it.version,
            })
        });
        Ok(stored.transpose()?)
    }

    fn changed_after(&self, start: &str, version: i64) -> io::Result<Vec<String>> {
        let known = self.known();
        known.failure.clone().map_or(Ok(()), Err)?;
        let changed = known.keyrings.values().filter(|it| it.version > version);
        Ok(changed
            .filter_map(|it| Some(it.name.strip_prefix(start)?.to_owned()))
            .collect())
    }

    fn refresh(&self) -> io::Result<()> {
        Ok(self.shared.refresh()?)
    }

    fn version(&self) -> i64 {
        self.known().version
    }

    fn replace(
        &self,
        name: &str,
        version: i64,
        text: &str,
        event: Option<&str>,
    ) -> io::Result<bool> {
        let is_written = self.write(|database| {
            let is_written = database.replace_keyring(name, version, text)?;
            event
                .filter(|_| is_written)
                .map_or(Ok(()), |event| database.append_event(name, event))?;
            Ok(is_written)
        })?;
        self.shared.look();
        Ok(is_written)
    }

    fn append_event(&self, name: &str, event: &str) -> io::Result<()> {
        self.write(|database| database.append_event(name, event))
    }

    fn events(&self, name: &str) -> io::Result<Vec<String>> {
        let mut connection = self.shared.connection.lock();
        Ok(connection
            .readable(&self.shared.input)?
            .map_or(Ok(Vec::new()), |it| it.events(name))?)
    }
}
