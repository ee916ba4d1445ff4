//! The `[store]` and `[hold]` sections: where the store is, and how much it takes.

use std::fmt;
use std::path::{Path, PathBuf};

use super::builder::Builder;
use super::postgres::{PostgresUrl, is_url};
use super::raw::{RawConfig, RawHold, RawStore};
use crate::allowance::{Allowance, Rate};
use crate::input::{Count, Field, Problems, Size};
use crate::secret::{Home, RawSecret, Rule, Secret, SecretSet, Supply};

/// The seconds' worth of `unverified_rate` that may come at once.
const BURST_SECONDS: f64 = 16.0;

pub(super) const NO_KEY: &str =
    "there is no key here, so nothing could be encrypted; make one with `hookvet secret generate`";

/// The store, and each route's limits in it.
#[derive(Clone)]
pub struct HoldSettings {
    pub backend: Backend,
    pub key: Option<Supply>,
    pub verified: Quota,
    pub unverified: Quota,
    /// For verified deliveries in the journal.
    pub kept: Quota,
    pub unverified_rate: usize,
}

/// Where the store is.
#[derive(Clone)]
pub enum Backend {
    Sqlite(PathBuf),
    /// With the source of its URL.
    Postgres(Supply),
}

/// The secrets that open the store, which can change with a reload.
#[derive(Clone, Default)]
pub struct StoreAccess {
    pub postgres: Option<PostgresUrl>,
    pub keys: SecretSet,
}

/// An amount of deliveries, such as the most that one route may have of one kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quota {
    pub bytes: usize,
    pub count: usize,
}

impl Backend {
    pub fn path(&self) -> Option<&PathBuf> {
        match self {
            Self::Sqlite(path) => Some(path),
            Self::Postgres(_) => None,
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(_) => f.write_str("store.postgres"),
        }
    }
}

impl Quota {
    pub fn plus(self, count: usize, bytes: usize) -> Self {
        Self {
            count: self.count + count,
            bytes: self.bytes + bytes,
        }
    }

    pub fn is_within(self, quota: Self) -> bool {
        self.count <= quota.count && self.bytes <= quota.bytes
    }
}

impl HoldSettings {
    /// The least that an unverified delivery counts as: about a page of the file.
    pub const MIN_UNVERIFIED_COST: usize = 4096;

    /// Whether replicas share it.
    pub fn is_shared(&self) -> bool {
        self.backend.path().is_none()
    }

    /// For a command that runs once. It goes on with the keys that can be read, unless that is
    /// none.
    pub fn read_access(&self) -> Result<StoreAccess, Problems> {
        let mut problems = Problems::default();
        let access = self.access(|supply| {
            let (secrets, unreadable) = supply.read();
            if secrets.is_empty() {
                let absent = supply
                    .specs
                    .first()
                    .filter(|_| unreadable.is_empty())
                    .map(|spec| spec.place.problem(NO_KEY));
                problems.extend(unreadable.into_iter().chain(absent));
            }
            secrets
        });
        problems.or(access)
    }

    pub(super) fn access(&self, mut resolve: impl FnMut(&Supply) -> SecretSet) -> StoreAccess {
        let postgres = match &self.backend {
            Backend::Postgres(url) => resolve(url)
                .first()
                .and_then(|url| PostgresUrl::parse(url.text.expose()).ok()),
            Backend::Sqlite(_) => None,
        };
        StoreAccess {
            postgres,
            keys: self.key.as_ref().map(resolve).unwrap_or_default(),
        }
    }

    /// Whether a stranger's request of this size may be written now. If so, it is paid for.
    pub fn admits_unverified(&self, size: usize, allowance: &mut Allowance) -> bool {
        let per_second = self.unverified_rate as f64;
        let rate = Rate {
            per_second,
            burst: per_second * BURST_SECONDS,
        };
        size <= self.unverified.bytes
            && allowance.take(size.max(Self::MIN_UNVERIFIED_COST) as f64, rate)
    }
}

impl RawConfig {
    pub(super) fn has_store(&self) -> bool {
        self.store.given() || self.hold.given()
    }

    pub(super) fn has_store_key(&self) -> bool {
        self.store.get().is_some_and(|store| store.key.given())
    }

    /// In the store if it is encrypted, and else in a private file beside it.
    pub(super) fn overlaps(&self, folder: &Path) -> Vec<Home> {
        let own = self.store.get().and_then(|store| store.path.get());
        let path = own.or_else(|| self.hold.get()?.path.get());
        let file = path.map(|path| Home::File(folder.join(path).with_added_extension("overlap")));
        let stored = self
            .has_store_key()
            .then(|| Home::Store(Home::OVERLAPS.into()));
        stored.into_iter().chain(file).collect()
    }
}

impl Builder<'_> {
    pub fn store(&mut self, raw: &RawConfig) -> Option<HoldSettings> {
        let (store, hold) = (raw.store.or(<_>::default()), raw.hold.or(<_>::default()));
        let key = store
            .key
            .get()
            .and_then(|keys| self.opener("[store] key", &keys.0, is_strong));
        if store.key.get().is_some_and(|keys| keys.0.is_empty()) {
            self.problems.add(
                store.key.place(&store.place),
                "there is no key; list at least one",
            );
        }
        let backend = self.backend(raw, &store, &hold)?;
        let quota = |bytes: &Field<Size>, count: &Field<Count>, (size, number)| Quota {
            bytes: bytes.or(Size(size)).0,
            count: count.or(Count(number)).0,
        };
        Some(HoldSettings {
            backend,
            key,
            verified: quota(&hold.max_bytes, &hold.max_count, (1 << 30, 1_000_000)),
            unverified: quota(
                &hold.max_unverified_bytes,
                &hold.max_unverified_count,
                (128 << 20, 10_000),
            ),
            kept: quota(
                &hold.max_kept_bytes,
                &hold.max_kept_count,
                (2 << 30, 1_000_000),
            ),
            unverified_rate: hold.unverified_rate.or(Size(4 << 20)).0,
        })
    }

    fn backend(&mut self, raw: &RawConfig, store: &RawStore, hold: &RawHold) -> Option<Backend> {
        if store.path.given() && hold.path.given() {
            self.problems.add(
                hold.path.place(&hold.place),
                "this is another name for store.path; remove one of the two",
            );
        }
        let path = if store.path.given() {
            &store.path
        } else {
            &hold.path
        };
        if store.postgres.given() {
            if path.given() {
                self.problems.add(
                    path.place(&store.place),
                    "the store is a file or `postgres`; remove one of the two. `hookvet store \
                     import` copies a file's contents",
                );
            }
            let url = std::slice::from_ref(store.postgres.get()?);
            return self
                .opener("[store] postgres", url, is_url)
                .map(Backend::Postgres);
        }
        let section = raw
            .store
            .get()
            .map(|it| &it.place)
            .or(raw.hold.get().map(|it| &it.place))?;
        let path = path.required(section, r#"path = "state/hookvet.db""#, &mut self.problems)?;
        Some(Backend::Sqlite(self.folder.join(path)))
    }

    /// What opens the store cannot keep its overlaps there.
    fn opener(&mut self, owner: &str, raw: &[RawSecret], rule: Rule) -> Option<Supply> {
        Some(Supply {
            overlaps: Vec::new(),
            ..self.tokens(owner.into(), raw, rule)?
        })
    }
}

/// It is not stretched, so a password would be open to guessing by whoever has a copy of the store.
fn is_strong(key: &Secret) -> Option<&'static str> {
    (key.text.expose().len() < 32)
        .then_some("is shorter than 32 characters; make a key with `hookvet secret generate`")
}
