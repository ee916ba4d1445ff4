//! What every section of the config is built with.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::raw::RawKeyring;
use crate::input::{Field, Place, Problems, Size, Span};
use crate::scheme::Catalog;
use crate::secret::{Home, RawSecret, Rule, SecretSpec, Supply};

/// What building any part of the settings needs.
pub(super) struct Builder<'a> {
    pub folder: &'a Path,
    pub overlaps: Vec<Home>,
    pub has_store_key: bool,
    pub schemes: Catalog,
    pub problems: Problems,
}

impl Builder<'_> {
    pub fn max_body(&mut self, field: &Field<Size>, max_buffered: usize) -> Option<usize> {
        if field.get()?.0 > max_buffered {
            let message =
                "such a body could never be read; lower this, or raise limits.max_buffered";
            self.problems.add(field.place(&Place::default()), message);
        }
        field.get().map(|size| size.0)
    }

    pub fn duration(&mut self, field: &Field<Span>, default: Duration) -> Duration {
        if field.get().is_some_and(|span| span.0.is_zero()) {
            self.problems.add(
                field.place(&Place::default()),
                "this cannot be switched off; give a duration above zero",
            );
        }
        field.or(Span(default)).0
    }

    pub fn path(&self, field: &Field<PathBuf>) -> Option<PathBuf> {
        field.get().map(|path| self.folder.join(path))
    }

    /// `owner` is its name if it is in the store.
    pub fn keyring(&mut self, field: &Field<RawKeyring>, owner: &str) -> Option<Home> {
        match field.get()? {
            RawKeyring::File(path) => Some(Home::File(self.folder.join(path))),
            RawKeyring::Store if self.has_store_key => Some(Home::Store(owner.to_owned())),
            RawKeyring::Store => {
                let message = r#"a keyring in the store is encrypted; make a key with `hookvet secret generate > store.key`, and add key = { file = "store.key" } to [store]"#;
                self.problems.add(field.place(&Place::default()), message);
                None
            }
        }
    }

    /// Secrets that no sender signs with, read as the built-in `token` whatever the user has
    /// defined.
    pub fn tokens(&mut self, owner: String, raw: &[RawSecret], rule: Rule) -> Option<Supply> {
        let specs = SecretSpec::list(raw, self.folder, &mut self.problems);
        Some(Supply {
            owner,
            scheme: self.schemes.builtin("token")?,
            keyring: None,
            specs,
            overlaps: self.overlaps.clone(),
            rule,
            keys: None,
        })
    }
}
