//! What one pass over the sources leaves for the next.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::{History, Home, SecretSpec, SecretText, Supply};

/// What each source last held when it was whole.
#[derive(Default)]
pub struct Memory {
    pub history: History,
    /// Of files, commands and URLs.
    pub(super) texts: Shelf<SecretText>,
    pub(super) folders: Shelf<Vec<PathBuf>>,
    pub(super) keyrings: Shelf<Vec<SecretSpec>>,
}

/// What is remembered of the sources of one kind.
pub(super) type Shelf<T> = HashMap<Slot, Remembered<T>>;

/// Owner, scheme, path or address, and `key`. Under another scheme a source is a new one, and has
/// to prove itself.
pub(super) type Slot = (String, [u8; 32], PathBuf, Option<String>);

/// One source's last good contents, and since when it has been gone.
#[derive(Clone)]
pub(super) struct Remembered<T> {
    pub good: Option<T>,
    pub gone_since: Option<Instant>,
}

impl<T> Remembered<T> {
    pub fn good(good: T) -> Self {
        Self {
            good: Some(good),
            gone_since: None,
        }
    }
}

impl Supply {
    pub(super) fn slot(&self, keyring: &Home) -> Slot {
        self.keyed_slot(keyring.file().unwrap_or(Path::new("")), None)
    }

    pub(super) fn folder_slot(&self, folder: &Path, spec: &SecretSpec) -> Slot {
        self.keyed_slot(folder, spec.pattern.as_ref().map(ToString::to_string))
    }

    pub(super) fn keyed_slot(&self, path: &Path, key: Option<String>) -> Slot {
        (
            self.owner.clone(),
            self.scheme.identity,
            path.to_owned(),
            key,
        )
    }
}

impl From<History> for Memory {
    fn from(history: History) -> Self {
        Self {
            history,
            ..Self::default()
        }
    }
}
