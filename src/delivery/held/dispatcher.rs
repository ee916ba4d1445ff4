//! What the background work on held deliveries has at hand.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::delivery::{Proxy, RouteState};
use crate::store::deliveries::{Held, HeldState};
use crate::store::{Database, Store};

/// How often the store is looked at, which is also how the command line's changes are noticed.
pub const TICK: Duration = Duration::from_millis(200);

/// Sends held deliveries on. The store reports its own failures, and whatever fails here is tried
/// again at the next tick.
#[derive(Clone)]
pub struct Dispatcher {
    pub proxy: Arc<Proxy>,
    pub store: Arc<Store>,
    pub stop: watch::Receiver<bool>,
}

impl Dispatcher {
    /// Returns whether to stop.
    pub async fn pause(&self, time: Duration) -> bool {
        tokio::time::timeout(time, self.stop.clone().wait_for(|stop| *stop))
            .await
            .is_ok()
    }

    pub fn is_stopping(&self) -> bool {
        *self.stop.borrow()
    }

    pub fn route(&self, name: &str) -> Option<Arc<RouteState>> {
        self.proxy.routes.load().named(name)
    }

    /// The routes that hold anything in one of the `wanted` states, each once. Tenants have their own turns.
    pub async fn routes_with(&self, wanted: impl Fn(HeldState) -> bool) -> Vec<Arc<RouteState>> {
        let Ok(mut occupied) = self.store.read(Database::occupied_routes).await else {
            return Vec::new();
        };
        occupied.retain(|(_, state)| wanted(*state));
        occupied.dedup_by(|a, b| a.0 == b.0);
        occupied
            .iter()
            .filter_map(|(name, _)| self.route(name))
            .filter(|route| is_its_own(route))
            .collect()
    }

    pub async fn routes_resending(&self) -> Vec<Arc<RouteState>> {
        let resends = self.store.read(Database::running_resends).await;
        resends
            .iter()
            .flatten()
            .filter_map(|resend| self.proxy.routes.load().declared(&resend.route).cloned())
            .filter(|route| is_its_own(route))
            .collect()
    }

    pub fn log_death(&self, held: &Held, why: &str) {
        // A route that has left the config has no allowance, and can hold nothing new.
        let admitted = self
            .route(&held.route)
            .map_or(Some(None), |route| route.telemetry.stats.log.admit());
        if let Some(suppressed) = admitted {
            let Held {
                route,
                id,
                delivery_id,
                ..
            } = held;
            tracing::error!(
                route,
                reason = "dead",
                held_id = id,
                delivery_id,
                suppressed,
                "a held delivery is dead: {why}"
            );
        }
    }
}

/// What a route held before it had tenants is no tenant's, and the app could take it for any one's.
fn is_its_own(route: &RouteState) -> bool {
    !route.settings().has_tenants()
}
