//! Reads tenants from their sources one at a time, so that no tenant's fault is another's.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use jiff::Timestamp;

use super::directory::{Tenants, Unsettled};
use super::tenant::Tenant;
use crate::input::tenant::fold;
use crate::input::text::shown_path;
use crate::input::{Disk, Place, Problem, Problems};
use crate::secret::{Memory, Resolver, SecretSet, Stowed, Supply, vault};
use crate::telemetry::RouteTelemetry;
use crate::telemetry::changes::Inventory;

/// Of the tenants with a broken source, this many are named at the start.
const MAX_LOGGED: usize = 20;

impl Tenants {
    /// Reads them all. `before` are those of the same route, when it had other sources.
    pub fn load(route: Arc<RouteTelemetry>, before: Option<&Self>) -> Self {
        let tenants = Self::empty(route);
        tenants
            .keyring_version
            .store(tenants.vault_version(), Relaxed);
        for name in tenants.list() {
            let mut unsettled = tenants.unsettled.lock();
            tenants.settle(&name, &mut unsettled, |tenant, _| {
                if let Some((earlier, known)) =
                    before.and_then(|it| Some((&it.origin, it.get(&name)?)))
                {
                    tenant.succeed(&known, earlier, &tenants.origin);
                }
            });
        }
        for pattern in tenants
            .roster
            .patterns
            .iter()
            .filter(|it| !it.root.exists())
        {
            let (route, root) = (
                &tenants.origin.route.settings.name,
                shown_path(&pattern.root),
            );
            tracing::warn!(
                route,
                "{root} does not exist, so no tenant has secrets there; if it is a volume, mount \
                 it"
            );
        }
        let all = tenants.all();
        all.iter()
            .filter(|it| !it.problems.is_empty())
            .take(MAX_LOGGED)
            .for_each(|it| tenants.log_problems(it));
        tenants
    }

    /// Says whether it has changed.
    pub fn read(&self, name: &str) -> bool {
        let before = self.get(name);
        let has_changed = self.settle(name, &mut self.unsettled.lock(), |tenant, before| {
            before.inspect(|before| tenant.succeed(before, &self.origin, &self.origin));
        });
        if has_changed {
            self.announce(before.as_deref(), self.get(name).as_deref());
        }
        has_changed
    }

    /// For one that was removed on purpose, whose file needs no time to come back.
    pub fn read_removed(&self, name: &str) {
        let unsettled = self.unsettled.lock();
        if let Some(before) = self.get(name).filter(|_| !self.roster.has(name)) {
            self.set(name, None);
            self.announce(Some(&before), None);
        }
        drop(unsettled);
        self.read(name);
    }

    /// Says whether any has changed.
    pub fn read_all(&self) -> bool {
        let mut names = self.list();
        names.extend(self.all().iter().map(|tenant| tenant.name.to_string()));
        names
            .iter()
            .fold(false, |has_changed, name| self.read(name) | has_changed)
    }

    /// Reads only those that have come or gone.
    pub(super) fn read_roster(&self) -> Vec<String> {
        let mut names = self.list();
        for tenant in self.all() {
            if !names.remove(&*tenant.name) {
                names.insert(tenant.name.to_string());
            }
        }
        names.into_iter().filter(|name| self.read(name)).collect()
    }

    /// Reads those whose keyrings in the store have changed. A failure shows when they are listed.
    pub(super) fn read_stored(&self) {
        let version = self.vault_version();
        if let Ok(names) = self.roster.stored_after(self.keyring_version.load(Relaxed)) {
            for name in names {
                self.read(&name);
            }
            self.keyring_version.store(version, Relaxed);
        }
    }

    pub(super) fn read_those_past_grace(&self) {
        let due: Vec<_> = self
            .unsettled
            .lock()
            .in_grace
            .iter()
            .filter(|(_, (end, _))| *end <= Instant::now())
            .map(|(name, _)| name.clone())
            .collect();
        for name in due {
            self.read(&name);
        }
    }

    fn vault_version(&self) -> i64 {
        let vault = vault::get().ok().filter(|_| self.roster.is_in_the_store());
        vault.map_or(0, |vault| vault.version())
    }

    fn list(&self) -> std::collections::BTreeSet<String> {
        let mut listed = self.roster.list();
        listed.unreadable.extend(listed.misnamed);
        listed
            .unreadable
            .extend(self.lost_roots().into_iter().map(loss_of));
        let mut known = self.problems.lock();
        for problem in listed
            .unreadable
            .iter()
            .filter(|problem| !known.contains(problem))
        {
            tracing::error!(route = self.origin.route.settings.name, "{problem}");
        }
        *known = listed.unreadable;
        listed.names
    }

    /// Of the folders that have had tenants and are gone. A volume that is lost is no reason to tell
    /// its senders that they are unknown, nor to forget the revocations on it.
    fn lost_roots(&self) -> Vec<&Path> {
        let mut seen = self.seen_roots.lock();
        let mut is_lost = |root: &&Path| {
            let is_there = root.exists();
            if is_there && !seen.iter().any(|it| it == root) {
                seen.push(root.into());
            }
            !is_there && seen.iter().any(|it| it == root)
        };
        self.roster
            .patterns
            .iter()
            .map(|it| it.root.as_path())
            .filter(&mut is_lost)
            .collect()
    }

    /// Not empty if the tenant had secrets in such a folder.
    fn losses_of(&self, tenant: &Tenant, supply: &Supply) -> Problems {
        let mut problems = Problems::default();
        for root in self.lost_roots() {
            let problem = loss_of(root);
            let is_from_there = |secret: &Stowed| {
                secret.path(supply).is_some_and(|path| {
                    Path::new(".")
                        .join(path)
                        .starts_with(Path::new(".").join(root))
                })
            };
            if tenant.problems.contains(&problem) || tenant.secrets.iter().any(is_from_there) {
                problems.extend([problem]);
            }
        }
        problems
    }

    /// Brings one name in line with the sources, and says whether that has changed anything.
    /// `carry_on` gets what is to be the tenant, and what has been.
    fn settle(
        &self,
        name: &str,
        unsettled: &mut Unsettled,
        carry_on: impl FnOnce(&mut Tenant, Option<&Tenant>),
    ) -> bool {
        let before = self.alike(name);
        if let Some(other) = before.as_ref().filter(|tenant| *tenant.name != *name) {
            let has_changed = if self.roster.has(name) {
                unsettled.rivals.insert(name.into())
            } else {
                unsettled.rivals.remove(name)
            };
            return has_changed && self.settle_again(&other.name, unsettled);
        }
        let rival = unsettled
            .rivals
            .iter()
            .find(|rival| fold(rival) == fold(name) && *rival != name)
            .cloned();
        let Some((secrets, problems)) =
            self.resolve(name, before.as_deref(), rival.as_deref(), unsettled)
        else {
            self.set(name, None);
            if let Some(rival) = rival.filter(|rival| unsettled.rivals.remove(rival)) {
                self.settle_again(&rival, unsettled);
            }
            return before.is_some();
        };
        let mut tenant = Tenant::new(name, secrets.stow(), problems);
        if before
            .as_ref()
            .is_some_and(|it| it.secrets == tenant.secrets && it.problems == tenant.problems)
        {
            return false;
        }
        carry_on(&mut tenant, before.as_deref());
        let tenant = Arc::new(tenant);
        self.set(name, Some(tenant.clone()));
        if secrets
            .iter()
            .any(|secret| secret.life.revoked_at.is_some())
        {
            self.revoking.lock().insert(name.into());
        }
        true
    }

    fn settle_again(&self, name: &str, unsettled: &mut Unsettled) -> bool {
        self.settle(name, unsettled, |tenant, before| {
            before.inspect(|before| tenant.succeed(before, &self.origin, &self.origin));
            self.log_problems(tenant);
        })
    }

    /// `None` if there is no such tenant.
    fn resolve(
        &self,
        name: &str,
        before: Option<&Tenant>,
        rival: Option<&str>,
        unsettled: &mut Unsettled,
    ) -> Option<(SecretSet, Problems)> {
        let route = &self.origin.route.settings;
        let (is_there, supply) = (self.roster.has(name), route.secrets.of_tenant(name));
        let lingering = unsettled.in_grace.remove(name).map(|(_, memory)| memory);
        let losses = before.map(|it| self.losses_of(it, &supply));
        if let Some(losses) = losses.filter(|it| !it.is_empty()) {
            return Some((SecretSet::default(), losses));
        }
        // Only a file can be half saved.
        if !is_there && (before.is_none() || self.roster.patterns.is_empty()) {
            return None;
        }
        if let Some(rival) = rival.filter(|_| is_there) {
            let message = format!(
                "the app could take the tenants `{name}` and `{rival}` for one, so neither is \
                 served; remove or rename one"
            );
            return Some((SecretSet::default(), route.place.problem(message).into()));
        }
        let recalled = || {
            before.map_or_else(Memory::default, |it| {
                Memory::recalling(&supply, &it.secrets)
            })
        };
        let (memory, mut disk) = (lingering.unwrap_or_else(recalled), Disk::default());
        let mut resolver = Resolver::new(&mut disk, &memory);
        let resolved = resolver.resolve_apart(&supply);
        let is_in_grace = resolver.due.is_some();
        unsettled
            .in_grace
            .extend(resolver.due.map(|end| (name.into(), (end, resolver.after))));
        (is_there || is_in_grace).then_some(resolved)
    }

    fn announce(&self, before: Option<&Tenant>, after: Option<&Tenant>) {
        let now = Timestamp::now();
        let [old, new] = [before, after].map(|tenant| tenant?.route(&self.origin.route));
        let [old_lines, new_lines] = [&old, &new].map(|route| {
            Inventory::of(
                route
                    .iter()
                    .map(|it| (&it.settings.secrets, &it.verifier.secrets)),
                now,
            )
        });
        new_lines.log_changes_since(&old_lines);
        let known = old
            .iter()
            .flat_map(|route| route.doubts(now))
            .collect::<Vec<_>>();
        for doubt in new
            .iter()
            .flat_map(|route| route.doubts(now))
            .filter(|it| !known.contains(it))
        {
            tracing::warn!("{doubt}");
        }
        let Some(tenant) = after else {
            let route = old.as_ref().map(|it| it.settings.name.as_str());
            return tracing::info!(route, "the tenant has gone");
        };
        self.log_problems(tenant);
        self.origin.has_gained(&tenant.name);
        if before.is_some() {
            self.queue_for_saving(tenant, true);
        }
    }

    fn log_problems(&self, tenant: &Tenant) {
        let route = crate::input::tenant::join(&self.origin.route.settings.name, &tenant.name);
        for problem in tenant.problems.iter() {
            if let Some(suppressed) = self.origin.stats.log.admit() {
                tracing::error!(
                    route,
                    suppressed,
                    "reading a tenant failed, keeping what was there: {problem}"
                );
            }
        }
    }
}

fn loss_of(root: &Path) -> Problem {
    Place::file(shown_path(root)).problem(
        "this folder has gone, so its tenants get 503; bring it back, or make an empty one to \
         remove their secrets",
    )
}
