//! Where hookvet keeps what it writes of secrets: in a file, or in the store.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use zeroize::Zeroizing;

use super::private_file::Locked;
use super::vault;
use crate::input::{Disk, Place, Unread};

/// The place of one keyring, or of another text with secrets in it.
#[derive(Clone, PartialEq)]
pub enum Home {
    File(PathBuf),
    /// Under this name.
    Store(String),
}

/// Taken before a text is read for a change.
pub(super) enum Checkout<'a> {
    File(Locked),
    /// Replicas share no lock, so the change is made only if the text is still at this version.
    Store {
        name: &'a str,
        version: i64,
    },
}

impl Home {
    /// The name in the store of the values that overlaps keep. No route can have it.
    pub const OVERLAPS: &str = "(overlaps)";

    /// Likewise, of what is ordered by ACME.
    pub const CERTIFICATES: &str = "(certificates)";

    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::File(path) => Some(path),
            Self::Store(_) => None,
        }
    }

    pub fn place(&self) -> Place {
        Place::file(self.to_string())
    }

    pub fn read(&self, disk: &mut Disk) -> Result<Zeroizing<String>, Unread> {
        let name = match self {
            Self::File(path) => return disk.toml(path),
            Self::Store(name) => name,
        };
        let stored = vault::get().and_then(|vault| {
            disk.follow(vault.clone());
            vault.text(name)
        });
        let stored = stored.map_err(|error| {
            Unread::Broken(self.place().problem(format!("cannot be read: {error}")))
        })?;
        stored.map(|stored| stored.text).ok_or(Unread::Missing)
    }

    /// `next` reads the text, and gives the one to put in its place, if any. It is called again if
    /// another has written in between.
    pub fn rewrite(&self, mut next: impl FnMut() -> io::Result<Option<String>>) -> io::Result<()> {
        loop {
            let checkout = self.check_out()?;
            match next()?.map(Zeroizing::new) {
                Some(text) if !checkout.replace(&text, None)? => {}
                _ => return Ok(()),
            }
        }
    }

    pub(super) fn check_out(&self) -> io::Result<Checkout<'_>> {
        match self {
            Self::File(path) => Locked::new(path).map(Checkout::File),
            Self::Store(name) => {
                let vault = vault::get()?;
                vault.refresh()?;
                Ok(Checkout::Store {
                    name,
                    version: vault.text(name)?.map_or(0, |stored| stored.version),
                })
            }
        }
    }
}

impl Checkout<'_> {
    /// Says false if another has changed the text meanwhile. `event` is for the store, which writes
    /// it in the same transaction.
    pub fn replace(&self, text: &str, event: Option<&str>) -> io::Result<bool> {
        match self {
            Self::File(lock) => lock.replace(text.as_bytes()).map(|()| true),
            Self::Store { name, version } => vault::get()?.replace(name, *version, text, event),
        }
    }
}

impl fmt::Display for Home {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Store(name) if [Self::OVERLAPS, Self::CERTIFICATES].contains(&name.as_str()) => {
                f.write_str("the store")
            }
            Self::Store(name) => write!(f, "the store's keyring `{name}`"),
        }
    }
}
