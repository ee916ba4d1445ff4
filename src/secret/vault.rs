//! The store, as the keyrings that live in it need it.

use std::io;
use std::sync::{Arc, OnceLock};

use zeroize::Zeroizing;

use crate::input::Feed;

/// A process has one store, and that is set up from a config which names keyrings in it.
static VAULT: OnceLock<Arc<dyn Vault>> = OnceLock::new();

/// Keeps texts by name, encrypted, each with an audit trail. As a feed, it moves on when any of
/// them changes.
pub trait Vault: Feed {
    /// As it was last known, so that it outlasts an outage. `None` if there is no such text.
    fn text(&self, name: &str) -> io::Result<Option<Stored>>;
    /// The rest of each name that starts like this, if its text has changed since `version`.
    fn changed_after(&self, start: &str, version: i64) -> io::Result<Vec<String>>;

    /// Makes that the present state.
    fn refresh(&self) -> io::Result<()>;
    /// It knows of every change up to this one.
    fn version(&self) -> i64;
    /// Writes the text together with its event, unless it has changed since `version`. Says whether
    /// it has.
    fn replace(
        &self,
        name: &str,
        version: i64,
        text: &str,
        event: Option<&str>,
    ) -> io::Result<bool>;
    fn append_event(&self, name: &str, event: &str) -> io::Result<()>;
    /// Oldest first.
    fn events(&self, name: &str) -> io::Result<Vec<String>>;
}

/// One text in the vault.
#[derive(Clone)]
pub struct Stored {
    pub text: Zeroizing<String>,
    /// Above zero.
    pub version: i64,
}

/// Only the first call counts.
pub fn install(vault: impl FnOnce() -> Arc<dyn Vault>) {
    VAULT.get_or_init(vault);
}

pub fn get() -> io::Result<&'static Arc<dyn Vault>> {
    VAULT
        .get()
        .ok_or_else(|| io::Error::other("there is no store"))
}
