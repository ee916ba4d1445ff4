//! What happens to held deliveries between their attempts.

use std::sync::Arc;

use jiff::Timestamp;

use super::dispatcher::{Dispatcher, TICK};
use crate::delivery::RouteState;
use crate::store::deliveries::{HeldState, REVOKED};
use crate::store::{Database, Purpose};

impl Dispatcher {
    /// After a restart, nothing waits out its back-off.
    pub(super) async fn end_back_offs(&self) {
        let started_at = self.proxy.started_at;
        let hasten = move |database: &Database| database.hasten(started_at);
        while !self.is_stopping() && self.store.write(Purpose::Upkeep, hasten).await == Ok(true) {}
    }

    pub(super) async fn adopt_inherited(&self, route: &Arc<RouteState>) {
        while !self.is_stopping() {
            let loaded = route.loaded().clone();
            let found = self
                .store
                .read(move |database| database.to_adopt(&loaded, Timestamp::now()))
                .await;
            let Some(adoptions) = found.ok().filter(|adoptions| !adoptions.is_empty()) else {
                return;
            };
            let name = route.settings().name.clone();
            let adopt = move |database: &Database| {
                adoptions
                    .iter()
                    .try_for_each(|it| database.adopt(&name, it))
            };
            if self.store.write(Purpose::Upkeep, adopt).await.is_err() {
                return;
            }
        }
    }

    /// At once, not when each delivery is next due: the sender's resend must not be taken for a
    /// repeat.
    pub(super) async fn apply_revocations(&self, route: &Arc<RouteState>) {
        for key in route
            .telemetry
            .revoked_keys(Timestamp::now())
            .collect::<Vec<_>>()
        {
            loop {
                let (asked, changed) = (route.clone(), route.clone());
                let has_signed = self
                    .store
                    .read(move |it| it.has_signed(&asked.settings().name, key));
                let Ok(true) = has_signed.await else { break };
                let revoked = self.store.write(Purpose::Upkeep, move |it| {
                    it.revoke(&changed.settings().name, key)
                });
                let Ok(dead) = revoked.await else { break };
                dead.iter().for_each(|held| self.log_death(held, REVOKED));
            }
        }
    }

    /// Tells the store of each revoked key, so that nothing it signed is resent after it is
    /// removed.
    pub(super) async fn note_revocations(self) {
        let mut noted = Vec::new();
        loop {
            let (routes, now) = (self.proxy.routes.load_full(), Timestamp::now());
            let revoked: Vec<_> = routes
                .all
                .iter()
                .flat_map(|route| route.telemetry.revoked_keys(now))
                .collect();
            for (route, tenants) in routes.with_tenants() {
                let names = std::mem::take(&mut *tenants.revoking.lock());
                for name in names {
                    if !self.heed_revocations_of(route.tenant(&name)).await {
                        tenants.revoking.lock().insert(name);
                    }
                }
            }
            drop(routes);
            if revoked != noted {
                let keys = revoked.clone();
                let note = move |database: &Database| {
                    keys.iter()
                        .try_for_each(|&key| database.note_revocation(key, now))
                };
                if self.store.write(Purpose::Upkeep, note).await.is_ok() {
                    noted = revoked;
                }
            }
            tokio::time::sleep(TICK).await;
        }
    }

    /// No tick goes through all tenants, so each is dealt with when it changes. Says whether that
    /// is done.
    async fn heed_revocations_of(&self, tenant: Option<Arc<RouteState>>) -> bool {
        let Some(tenant) = tenant else { return true };
        let now = Timestamp::now();
        let keys: Vec<_> = tenant.telemetry.revoked_keys(now).collect();
        let note = move |database: &Database| {
            keys.iter()
                .try_for_each(|&key| database.note_revocation(key, now))
        };
        let is_noted = self.store.write(Purpose::Upkeep, note).await.is_ok();
        self.apply_revocations(&tenant).await;
        is_noted
    }

    pub(super) async fn expire(&self) {
        while let Ok(overdue) = self
            .store
            .write(Purpose::Upkeep, |it| it.expire(Timestamp::now()))
            .await
        {
            for held in overdue
                .iter()
                .filter(|held| held.state != HeldState::Unverified)
            {
                self.log_death(held, "it ran out of time");
            }
            let mut unverified: Vec<_> = overdue
                .iter()
                .filter(|held| held.state == HeldState::Unverified)
                .map(|held| &held.route)
                .collect();
            unverified.sort_unstable();
            for same in unverified.chunk_by(|a, b| a == b) {
                tracing::warn!(
                    route = same[0],
                    count = same.len(),
                    "held deliveries have expired without ever verifying"
                );
            }
            if overdue.is_empty() || self.is_stopping() {
                return;
            }
        }
    }

    /// Has the ledger forget the deliveries that have died or been dropped, however long that
    /// takes.
    pub(super) async fn retract_the_dead(self) {
        loop {
            let mut done = Vec::new();
            for retraction in self
                .store
                .read(Database::retractions)
                .await
                .iter()
                .flatten()
            {
                if self
                    .proxy
                    .ledger
                    .retract(retraction, Timestamp::now())
                    .await
                    .is_err()
                {
                    break;
                }
                done.push(retraction.id);
            }
            let is_idle = done.is_empty();
            let finish = move |database: &Database| {
                done.iter()
                    .try_for_each(|&id| database.finish_retraction(id))
            };
            if is_idle || self.store.write(Purpose::Upkeep, finish).await.is_err() {
                tokio::time::sleep(TICK).await;
            }
        }
    }
}
