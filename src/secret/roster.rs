//! Which tenants a route has: those with a file, a folder or a stored keyring of their name.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::{Home, SecretSpec, Source, Supply, vault};
use crate::input::tenant::{self, PLACEHOLDER};
use crate::input::text::{printable, shown_path};
use crate::input::{Place, Problems, is_clutter};

/// Of the names that are no tenant's, this many are reported.
const MAX_MISNAMED: usize = 20;

/// The places where one route's tenants have their secrets.
pub struct Roster {
    pub patterns: Vec<Pattern>,
    /// The route's name, if the keyrings are in the store.
    stored: Option<String>,
}

/// A path with `{tenant}` in it.
pub struct Pattern {
    whole: PathBuf,
    is_folder: bool,
    /// The folder that has an entry for each tenant.
    pub root: PathBuf,
    /// What stands around the name in such an entry.
    around: (String, String),
}

/// What one look at those places has found.
#[derive(Default)]
pub struct Listed {
    pub names: BTreeSet<String>,
    /// Entries that would be a tenant's, but for their names.
    pub misnamed: Problems,
    /// There may be more tenants than `names` has.
    pub unreadable: Problems,
}

fn with_tenant(path: &Path, tenant: &str) -> PathBuf {
    path.to_string_lossy().replace(PLACEHOLDER, tenant).into()
}

impl Supply {
    /// A tenant need not have each of the sources that its route names.
    pub(super) fn is_a_tenants(&self) -> bool {
        tenant::split(&self.owner).1.is_some()
    }

    /// `tenant` must be a name, or it could lead out of its folder.
    pub fn of_tenant(&self, tenant: &str) -> Self {
        let own = |spec: &SecretSpec| {
            let mut spec = spec.clone();
            if let Source::File(path) | Source::Dir(path) = &mut spec.source {
                *path = with_tenant(path, tenant);
            }
            spec
        };
        Self {
            owner: tenant::join(&self.owner, tenant),
            scheme: self.scheme.clone(),
            keyring: self.keyring.as_ref().map(|home| match home {
                Home::File(path) => Home::File(with_tenant(path, tenant)),
                Home::Store(name) => Home::Store(tenant::join(name, tenant)),
            }),
            specs: self.specs.iter().map(own).collect(),
            overlaps: Vec::new(),
            rule: self.rule,
            keys: None,
        }
    }

    /// Whether both would find the same secrets.
    pub fn has_sources_of(&self, other: &Self) -> bool {
        let placeless = |spec: &SecretSpec| {
            format!(
                "{:?}",
                SecretSpec {
                    place: Place::default(),
                    ..spec.clone()
                }
            )
        };
        self.scheme.identity == other.scheme.identity
            && self.keyring == other.keyring
            && self
                .specs
                .iter()
                .map(placeless)
                .eq(other.specs.iter().map(placeless))
    }

    /// Of its keyring, files and folders.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let listed = self.specs.iter().filter_map(|spec| match &spec.source {
            Source::File(path) | Source::Dir(path) => Some(path.as_path()),
            Source::Value(_) | Source::Env(_) | Source::Remote(_) => None,
        });
        self.keyring_file().into_iter().chain(listed)
    }

    pub fn roster(&self) -> Roster {
        let keyring = self
            .keyring_file()
            .and_then(|path| Pattern::new(path, false));
        Roster {
            patterns: keyring
                .into_iter()
                .chain(self.specs.iter().filter_map(SecretSpec::per_tenant))
                .collect(),
            stored: match &self.keyring {
                Some(Home::Store(name)) => Some(name.clone()),
                Some(Home::File(_)) | None => None,
            },
        }
    }
}

impl SecretSpec {
    /// `None` unless it is a file or folder with `{tenant}` in its path.
    pub fn per_tenant(&self) -> Option<Pattern> {
        match &self.source {
            Source::File(path) => Pattern::new(path, false),
            Source::Dir(path) => Pattern::new(path, true),
            Source::Value(_) | Source::Env(_) | Source::Remote(_) => None,
        }
    }
}

impl Pattern {
    pub fn new(whole: &Path, is_folder: bool) -> Option<Self> {
        let (before, after) = whole.to_str()?.split_once(PLACEHOLDER)?;
        let (root, before) = before.rsplit_once('/').unwrap_or((".", before));
        Some(Self {
            whole: whole.into(),
            is_folder,
            root: if root.is_empty() { "/" } else { root }.into(),
            around: (
                before.into(),
                after.split('/').next().unwrap_or_default().into(),
            ),
        })
    }

    /// What an entry of the root has in the place of `{tenant}`. It need not be a name.
    pub fn name_in<'a>(&self, entry: &'a str) -> Option<&'a str> {
        entry
            .strip_prefix(&self.around.0)?
            .strip_suffix(&self.around.1)
    }

    /// Whether this is where some tenant would have its secrets, or in that.
    pub fn takes(&self, path: &Path) -> bool {
        let entry = path
            .strip_prefix(&self.root)
            .ok()
            .and_then(|below| below.iter().next()?.to_str());
        let name = entry
            .and_then(|entry| self.name_in(entry))
            .filter(|name| tenant::is_name(name));
        name.is_some_and(|name| path.starts_with(with_tenant(&self.whole, name)))
    }

    /// The way from the root to the tenant's folder, if its secrets are in one.
    pub fn folder_of(&self, tenant: &str) -> Option<PathBuf> {
        let folder = if self.is_folder {
            &self.whole
        } else {
            self.whole.parent()?
        };
        let is_its_own = |part: &&OsStr| part.to_string_lossy().contains(PLACEHOLDER);
        let below: PathBuf = folder.iter().skip_while(|part| !is_its_own(part)).collect();
        below.iter().next().map(|_| with_tenant(&below, tenant))
    }

    /// What cannot be looked at counts as there, so that reading it reports why.
    fn is_there_for(&self, tenant: &str) -> bool {
        match fs::metadata(with_tenant(&self.whole, tenant)) {
            Ok(found) => found.is_dir() == self.is_folder,
            Err(error) => !matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
            ),
        }
    }

    fn list(&self, into: &mut Listed) -> io::Result<()> {
        for entry in fs::read_dir(&self.root)? {
            let entry = entry?.file_name().to_string_lossy().into_owned();
            match self
                .name_in(&entry)
                .filter(|_| !is_clutter(&entry) && entry != "lost+found")
            {
                Some(name) if tenant::is_name(name) => drop(into.names.insert(name.into())),
                Some(name) if into.misnamed.len() < MAX_MISNAMED && self.is_there_for(name) => {
                    let (entry, rule) = (printable(entry.as_bytes(), 100), tenant::RULE);
                    let message = format!("`{entry}` is no tenant, since {rule}; rename it");
                    into.misnamed
                        .add(&Place::file(shown_path(&self.root)), message);
                }
                Some(_) | None => {}
            }
        }
        Ok(())
    }
}

impl Roster {
    /// Each name may still turn out to be no tenant: see [`Self::has`].
    pub fn list(&self) -> Listed {
        let mut listed = Listed::default();
        for pattern in &self.patterns {
            // The first `hookvet secret add` makes the folder.
            if let Err(error) = pattern.list(&mut listed)
                && error.kind() != io::ErrorKind::NotFound
            {
                let message = format!(
                    "its tenants cannot be listed: {error}; check that hookvet's user may read it"
                );
                listed
                    .unreadable
                    .add(&Place::file(shown_path(&pattern.root)), message);
            }
        }
        match self.stored_after(0) {
            Ok(names) => listed.names.extend(names),
            Err(error) => listed.unreadable.add(
                &Place::file("the store"),
                format!("its tenants cannot be listed: {error}"),
            ),
        }
        listed
    }

    pub fn is_in_the_store(&self) -> bool {
        self.stored.is_some()
    }

    /// Those whose keyrings in the store have changed since this version.
    pub fn stored_after(&self, version: i64) -> io::Result<Vec<String>> {
        let Some(route) = &self.stored else {
            return Ok(Vec::new());
        };
        let mut names = vault::get()?.changed_after(&tenant::join(route, ""), version)?;
        names.retain(|name| tenant::is_name(name));
        Ok(names)
    }

    pub fn has(&self, tenant: &str) -> bool {
        let is_stored = |route: &String| match vault::get()
            .and_then(|it| it.text(&tenant::join(route, tenant)))
        {
            Ok(stored) => stored.is_some_and(|it| !it.text.is_empty()),
            Err(_reading_it_reports_this) => true,
        };
        self.stored.as_ref().is_some_and(is_stored)
            || self.patterns.iter().any(|it| it.is_there_for(tenant))
    }

    /// The error says why there may be no tenant of this name.
    pub fn admits(&self, name: &str) -> Result<(), String> {
        let is_alike = |other: &String| {
            other != name && tenant::fold(other) == tenant::fold(name) && self.has(other)
        };
        self.list()
            .names
            .into_iter()
            .find(is_alike)
            .map_or(Ok(()), |other| Err(tenant::clash(name, &other)))
    }

    /// Has a proxy look at a tenant's folder, even if that is one too many to be watched.
    pub fn touch(&self, tenant: &str) -> io::Result<()> {
        for pattern in self
            .patterns
            .iter()
            .filter(|it| it.is_there_for(tenant) && it.folder_of(tenant).is_some())
        {
            let entry = pattern
                .root
                .join([&pattern.around.0, tenant, &pattern.around.1].concat());
            fs::File::open(entry)?.set_modified(std::time::SystemTime::now())?;
        }
        Ok(())
    }
}
