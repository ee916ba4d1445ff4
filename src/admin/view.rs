//! What the pages and the API show of a route.

use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::Admin;
use super::error::{Error, Kind};
use crate::delivery::RouteState;
use crate::input::tenant;
use crate::secret::Origin;
use crate::secret::audit::Event;
use crate::store::deliveries::{Filter, Held, HeldState, HeldView};
use crate::store::{RequestView, Store};
use crate::telemetry::{RouteReport, RouteTelemetry, SecretReport, Series};

/// A secret as the dashboard and the API show it.
#[derive(Serialize)]
pub struct SecretView {
    #[serde(flatten)]
    pub report: SecretReport,
    pub masked: String,
    pub source: String,
    /// Whether hookvet writes its source.
    pub editable: bool,
}

pub fn secrets(route_state: &RouteState, report: &RouteReport) -> Vec<SecretView> {
    let pairs = route_state.verifier().secrets.iter().zip(&report.secrets);
    let views = pairs.map(|(secret, report)| SecretView {
        report: report.clone(),
        masked: secret.masked(),
        source: secret.origin.to_string(),
        editable: secret.origin == Origin::Keyring,
    });
    views.collect()
}

/// Counts in equal spans, oldest first, the last ending with this minute.
#[derive(Serialize)]
pub struct Traffic {
    pub minutes_each: u32,
    /// Each verified delivery counts once, for the newest secret that matched.
    pub secrets: Vec<SecretTraffic>,
    /// With secrets that the route no longer has.
    pub removed_secrets: Vec<u64>,
    pub failures: Vec<u64>,
    /// Attempts that the app answered 2xx, and the others.
    pub taken: Vec<u64>,
    pub not_taken: Vec<u64>,
}

/// One secret's line in a chart.
#[derive(Serialize)]
pub struct SecretTraffic {
    pub id: String,
    pub counts: Vec<u64>,
}

impl Traffic {
    /// `all` is the same route at each replica.
    pub fn last_hour(all: &[Arc<RouteTelemetry>]) -> Self {
        Self::new(all, 1, 60)
    }

    pub fn last_day(all: &[Arc<RouteTelemetry>]) -> Self {
        Self::new(all, 30, 48)
    }

    fn new(all: &[Arc<RouteTelemetry>], minutes_each: u32, count: usize) -> Self {
        let (now, histories) = (Timestamp::now(), all.iter().map(|it| &it.history));
        let sum = |series: Vec<&Series>| Series::sum(series, now, minutes_each, count);
        let secrets = all[0]
            .route
            .verifier
            .secrets
            .iter()
            .enumerate()
            .map(|(index, secret)| SecretTraffic {
                id: secret.id.clone(),
                counts: sum(all.iter().map(|it| &it.usage[index].credited).collect()),
            });
        let verified = sum(histories.clone().map(|it| &it.traffic).collect());
        let of_tenants = all[0].route.settings.has_tenants().then(|| SecretTraffic {
            id: "all tenants".into(),
            counts: verified.clone(),
        });
        let secrets: Vec<_> = secrets.chain(of_tenants).collect();
        let failures: Vec<_> = histories
            .clone()
            .map(|it| it.failures.buckets(now, minutes_each, count))
            .collect();
        Self {
            minutes_each,
            removed_secrets: (0..count)
                .map(|at| verified[at].saturating_sub(secrets.iter().map(|it| it.counts[at]).sum()))
                .collect(),
            secrets,
            failures: (0..count)
                .map(|at| failures.iter().map(|it| it[at]).sum())
                .collect(),
            taken: sum(histories.clone().map(|it| &it.replies[0]).collect()),
            not_taken: sum(histories.flat_map(|it| &it.replies[1..]).collect()),
        }
    }
}

/// Newest first.
pub async fn audit_trail(route_state: &RouteState) -> Result<Vec<Event>, Error> {
    let trails = route_state
        .telemetry
        .settings
        .trails(&route_state.settings().name);
    let trail = tokio::task::spawn_blocking(move || trails.read())
        .await
        .map_err(std::io::Error::other)
        .flatten();
    let trail = trail.map_err(|error| {
        Kind::Failed.because(format!("the audit trail cannot be read: {error}"))
    })?;
    Ok(trail.events.into_iter().rev().collect())
}

impl Admin {
    /// Up to `limit` in each state, those that need a person first.
    pub async fn held(
        &self,
        route_state: &RouteState,
        after: i64,
        limit: u32,
    ) -> Result<Vec<Held>, Error> {
        let Some(store) = &self.proxy.store else {
            return Ok(Vec::new());
        };
        let (route, with_tenants) = (
            Some(route_state.settings().name.clone()),
            route_state.tenants.is_some(),
        );
        let lists = store.read(move |database| {
            let of = |&state| {
                database.list(
                    &Filter {
                        route: route.clone(),
                        with_tenants,
                        state: Some(state),
                        after,
                    },
                    limit,
                )
            };
            HeldState::ALL
                .iter()
                .rev()
                .map(of)
                .collect::<Result<Vec<_>, _>>()
        });
        Ok(lists.await?.concat())
    }

    pub async fn find_held(
        &self,
        route_state: &RouteState,
        id: &str,
    ) -> Result<(&Arc<Store>, Held), Error> {
        let (store, id) = self
            .proxy
            .store
            .as_ref()
            .zip(id.parse().ok())
            .ok_or_else(gone)?;
        let held = store.read(move |database| database.held(id)).await?;
        Ok((
            store,
            held.filter(|held| tenant::is_within(&held.route, &route_state.settings().name))
                .ok_or_else(gone)?,
        ))
    }

    pub async fn held_view(&self, route_state: &RouteState, id: &str) -> Result<HeldView, Error> {
        let (store, held @ Held { id, .. }) = self.find_held(route_state, id).await?;
        let delivery = store
            .read(move |database| database.delivery(id))
            .await?
            .ok_or_else(gone)?;
        let request = RequestView::new(&delivery, Some(route_state.settings().scheme()));
        Ok(HeldView { held, request })
    }
}

fn gone() -> Error {
    Kind::NotFound
        .because("no such delivery is held; it may have been delivered, dropped or expired")
}
