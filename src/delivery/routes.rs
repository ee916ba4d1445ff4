//! The routes in service, each with what it keeps across reloads.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use jiff::Timestamp;

use super::places::Places;
use super::senders::Senders;
use super::tenants::{Awake, Tenant, Tenants};
use crate::config::{Endpoint, Route, RouteSettings, Snapshot, Upstream};
use crate::input::tenant;
use crate::net::{Instances, Pool};
use crate::store::journal::Revocations;
use crate::telemetry::{Past, RouteTelemetry};
use crate::verify::Verifier;

/// What a reload swaps.
pub struct Routes {
    pub snapshot: Arc<Snapshot>,
    /// In the order of the snapshot's routes.
    pub all: Vec<Arc<RouteState>>,
    by_name: HashMap<String, usize>,
    pub(super) senders: Senders,
    /// By the app, and the authorities that it is trusted by.
    pub(super) pools: HashMap<(Endpoint, Option<PathBuf>), Arc<Pool>>,
}

/// A route with everything that it keeps across reloads, or a tenant for as long as it is needed.
pub struct RouteState {
    pub telemetry: Arc<RouteTelemetry>,
    /// Those of its app. A tenant shares its route's.
    pub(super) instances: Arc<Instances>,
    /// A tenant shares its route's.
    pub(super) places: Arc<Places>,
    /// On a route that has tenants.
    pub tenants: Option<Arc<Tenants>>,
    /// If this is a tenant.
    pub(super) awake: Option<Awake>,
}

impl Routes {
    /// `saved` is the store's evidence, at the start.
    pub(super) fn new(
        snapshot: Snapshot,
        before: Option<&Self>,
        saved: &HashMap<&str, Vec<Past>>,
    ) -> Self {
        let now = Timestamp::now();
        let mut pools = HashMap::<_, Arc<Pool>>::new();
        let mut all = Vec::new();
        for route in &snapshot.routes {
            route
                .verifier
                .secrets
                .subscription
                .iter()
                .for_each(|it| it.start());
            let settings = &route.settings;
            let endpoints = settings.upstream.iter().flat_map(Upstream::endpoints);
            let own_pools = endpoints.map(|endpoint| {
                let app = (endpoint.clone(), settings.upstream_ca.clone());
                let kept = before.and_then(|routes| routes.pools.get(&app));
                let pool = pools
                    .entry(app)
                    .or_insert_with(|| kept.cloned().unwrap_or_default());
                pool.clone()
            });
            let instances = Arc::new(Instances::new(own_pools.collect()));
            let before = before.and_then(|routes| routes.declared(&settings.name));
            let known = before.map(|it| &*it.telemetry);
            let (route, config) = (route.clone(), snapshot.settings.clone());
            let telemetry = match saved.get(settings.name.as_str()) {
                Some(saved) => RouteTelemetry::restored(route, config, saved, now),
                None => RouteTelemetry::new(route, config, known, now),
            };
            let telemetry = Arc::new(telemetry);
            all.push(Arc::new(RouteState {
                tenants: settings
                    .has_tenants()
                    .then(|| tenants_of(&telemetry, before.map(|it| &**it))),
                awake: None,
                telemetry,
                instances,
                places: before.map(|it| it.places.clone()).unwrap_or_default(),
            }));
        }
        let by_name = all
            .iter()
            .enumerate()
            .map(|(index, route)| (route.settings().name.clone(), index))
            .collect();
        Self {
            senders: Senders::new(&snapshot.settings),
            snapshot: Arc::new(snapshot),
            all,
            by_name,
            pools,
        }
    }

    /// A route, or by `ROUTE/TENANT` a tenant.
    pub fn named(&self, name: &str) -> Option<Arc<RouteState>> {
        match tenant::split(name) {
            (route, None) => self.declared(route).cloned(),
            (route, Some(tenant)) => self.declared(route)?.tenant(tenant),
        }
    }

    pub fn declared(&self, route: &str) -> Option<&Arc<RouteState>> {
        self.by_name.get(route).map(|&index| &self.all[index])
    }

    /// Whether there is such a tenant, and it has an app. This does not wake it.
    pub(super) fn can_forward_for(&self, name: &str) -> bool {
        let (route, name) = tenant::split(name);
        let tenants = self
            .declared(route)
            .filter(|it| !it.settings().only_observes())
            .and_then(|it| it.tenants.as_ref());
        tenants
            .zip(name)
            .is_some_and(|(tenants, name)| tenants.get(name).is_some())
    }

    pub fn with_tenants(&self) -> impl Iterator<Item = (&Arc<RouteState>, &Arc<Tenants>)> {
        self.all
            .iter()
            .filter_map(|route| Some((route, route.tenants.as_ref()?)))
    }

    /// It serves every change to the store's keyrings up to this one. `None` if it has no use for any.
    pub(super) fn keyring_version(&self) -> Option<i64> {
        let of_tenants = self
            .with_tenants()
            .filter_map(|(_, tenants)| tenants.keyring_version());
        of_tenants.chain(self.snapshot.keyring_version).min()
    }
}

fn tenants_of(route: &Arc<RouteTelemetry>, before: Option<&RouteState>) -> Arc<Tenants> {
    let known = before.and_then(|it| it.tenants.as_ref());
    let is_alike = before.is_some_and(|it| {
        it.settings()
            .secrets
            .has_sources_of(&route.route.settings.secrets)
    });
    known.filter(|_| is_alike).cloned().unwrap_or_else(|| {
        let tenants = Arc::new(Tenants::load(route.clone(), known.map(|it| &**it)));
        tenants.follow();
        tenants
    })
}

impl RouteState {
    pub fn tenant(&self, name: &str) -> Option<Arc<Self>> {
        self.wake(self.tenants.as_ref()?.get(name)?)
    }

    /// `None` unless this route has tenants.
    pub fn wake(&self, tenant: Arc<Tenant>) -> Option<Arc<Self>> {
        let among = self.tenants.clone()?;
        Some(Arc::new(Self {
            telemetry: Arc::new(tenant.wake(&self.telemetry)?),
            instances: self.instances.clone(),
            places: self.places.clone(),
            tenants: None,
            awake: Some(Awake { tenant, among }),
        }))
    }

    /// Whether it is a tenant whose secrets have changed since.
    pub(super) fn is_outdated(&self) -> bool {
        self.awake.as_ref().is_some_and(Awake::is_outdated)
    }

    /// Its settings with the secrets that they name.
    pub fn loaded(&self) -> &Arc<Route> {
        &self.telemetry.route
    }

    pub fn verifier(&self) -> &Verifier {
        &self.telemetry.route.verifier
    }

    pub fn settings(&self) -> &RouteSettings {
        &self.telemetry.route.settings
    }

    /// For deciding on a resend.
    pub fn revocations(&self) -> Revocations {
        let keys = self.telemetry.revoked_keys(Timestamp::now()).collect();
        let own = (!self.settings().only_observes()).then(|| (self.settings().name.clone(), keys));
        own.into_iter().collect()
    }
}
