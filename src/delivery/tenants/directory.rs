//! All of one route's tenants by name, and those that have something to tell the store.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use super::tenant::Tenant;
use crate::input::Problems;
use crate::input::tenant::{clash, fold};
use crate::secret::{Memory, Roster};
use crate::telemetry::RouteTelemetry;

/// They outlast reloads for as long as the route's scheme and sources stay the same.
pub struct Tenants {
    /// The route as it was when they were first read.
    pub(super) origin: Arc<RouteTelemetry>,
    pub roster: Roster,
    /// By their folded names, so that no two can be one to the app.
    by_name: RwLock<foldhash::HashMap<Box<str>, Arc<Tenant>>>,
    /// Held while a tenant is read, so that the latest reading is the one that stays.
    pub(super) unsettled: Mutex<Unsettled>,
    /// What is wrong beyond any one tenant.
    pub problems: Mutex<Problems>,
    /// The folders of tenants that have been there at some time.
    pub(super) seen_roots: Mutex<Vec<std::path::PathBuf>>,
    /// They have every change to the store's keyrings up to this one.
    pub(super) keyring_version: AtomicI64,
    /// Those whose evidence is to be saved, longest waiting first. `None` without a store.
    unsaved: Option<Mutex<VecDeque<Box<str>>>>,
    /// Those with a revocation that the store may not have heard of.
    pub revoking: Mutex<BTreeSet<String>>,
}

/// What one reading leaves for a later one.
#[derive(Default)]
pub(super) struct Unsettled {
    /// Tenants with a source that has just gone, each with when that counts.
    pub in_grace: HashMap<String, (Instant, Memory)>,
    /// Names that fold as a tenant's does.
    pub rivals: BTreeSet<String>,
}

/// A tenant that something may be happening to.
pub struct Awake {
    pub tenant: Arc<Tenant>,
    pub among: Arc<Tenants>,
}

impl Tenants {
    pub(super) fn empty(origin: Arc<RouteTelemetry>) -> Self {
        Self {
            roster: origin.route.settings.secrets.roster(),
            unsaved: origin.settings.hold.as_ref().map(|_| Mutex::default()),
            origin,
            by_name: RwLock::default(),
            unsettled: Mutex::default(),
            problems: Mutex::default(),
            seen_roots: Mutex::default(),
            keyring_version: AtomicI64::new(0),
            revoking: Mutex::default(),
        }
    }

    /// Only by exactly its name.
    pub fn get(&self, name: &str) -> Option<Arc<Tenant>> {
        self.alike(name).filter(|tenant| *tenant.name == *name)
    }

    pub(super) fn alike(&self, name: &str) -> Option<Arc<Tenant>> {
        self.by_name.read().get(&*fold(name)).cloned()
    }

    /// The error says why no tenant of this name can be added.
    pub fn admits(&self, name: &str) -> Result<(), String> {
        self.alike(name)
            .map_or(Ok(()), |other| Err(clash(name, &other.name)))
    }

    pub fn all(&self) -> Vec<Arc<Tenant>> {
        self.by_name.read().values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.by_name.read().len()
    }

    /// `None` unless their keyrings are in the store.
    pub fn keyring_version(&self) -> Option<i64> {
        self.roster
            .is_in_the_store()
            .then(|| self.keyring_version.load(Relaxed))
    }

    pub(super) fn set(&self, name: &str, tenant: Option<Arc<Tenant>>) {
        let mut by_name = self.by_name.write();
        let before = match tenant {
            Some(tenant) => by_name.insert(fold(name).into(), tenant),
            None => by_name.remove(&*fold(name)),
        };
        before.inspect(|before| before.is_replaced.store(true, Relaxed));
    }

    /// `has_changed` queues it even if it has done nothing.
    pub fn queue_for_saving(&self, tenant: &Tenant, has_changed: bool) {
        if let Some(unsaved) = self
            .unsaved
            .as_ref()
            .filter(|_| tenant.claim_saving(has_changed))
        {
            unsaved.lock().push_back(tenant.name.clone());
        }
    }

    pub fn next_to_save(&self) -> Option<Arc<Tenant>> {
        let mut names = std::iter::from_fn(|| self.unsaved.as_ref()?.lock().pop_front());
        names
            .find_map(|name| self.get(&name))
            .inspect(|tenant| tenant.begin_saving())
    }
}

impl Awake {
    /// Whether its secrets have changed since it was woken.
    pub fn is_outdated(&self) -> bool {
        self.tenant.is_replaced.load(Relaxed)
    }
}

impl Drop for Awake {
    fn drop(&mut self) {
        // Its successor has the same counters, and is the one that gets saved.
        let successor = self
            .is_outdated()
            .then(|| self.among.get(&self.tenant.name))
            .flatten();
        self.among
            .queue_for_saving(successor.as_ref().unwrap_or(&self.tenant), false);
    }
}
