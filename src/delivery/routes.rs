//! The routes in service, each with what it keeps across reloads.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use jiff::Timestamp;

use super::places::Places;
use super::senders::Senders;
use crate::config::{Endpoint, Route, RouteSettings, Snapshot};
use crate::net::Pool;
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
    pub(super) pools: HashMap<(Option<Endpoint>, Option<PathBuf>), Arc<Pool>>,
}

/// A route with everything that it keeps across reloads.
pub struct RouteState {
    pub telemetry: Arc<RouteTelemetry>,
    pub(super) pool: Arc<Pool>,
    pub(super) places: Arc<Places>,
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
            let settings = &route.settings;
            let app = (
                settings.upstream.as_ref().map(|it| it.endpoint.clone()),
                settings.upstream_ca.clone(),
            );
            let kept = before.and_then(|routes| routes.pools.get(&app));
            let pool = pools
                .entry(app)
                .or_insert_with(|| kept.cloned().unwrap_or_default());
            let before = before.and_then(|routes| routes.named(&settings.name));
            let known = before.map(|it| &*it.telemetry);
            let (route, config) = (route.clone(), snapshot.settings.clone());
            let telemetry = match saved.get(settings.name.as_str()) {
                Some(saved) => RouteTelemetry::restored(route, config, saved, now),
                None => RouteTelemetry::new(route, config, known, now),
            };
            all.push(Arc::new(RouteState {
                telemetry: Arc::new(telemetry),
                pool: pool.clone(),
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

    pub fn named(&self, name: &str) -> Option<&Arc<RouteState>> {
        self.by_name.get(name).map(|&index| &self.all[index])
    }
}

impl RouteState {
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
