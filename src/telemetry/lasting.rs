//! What a route's telemetry takes across a restart.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::RouteTelemetry;
use super::history::History;
use super::stats::RouteStats;
use super::usage::Usage;
use crate::config::{Route, Settings};
use crate::secret::KeyId;

/// As the store has it. The parts are borrowed for saving, and owned when read.
#[derive(Serialize, Deserialize)]
struct Saved<H, U> {
    saved_at: Timestamp,
    /// Nothing arrived after this was saved.
    is_last: bool,
    history: H,
    usage: Vec<(KeyId, U)>,
}

impl RouteTelemetry {
    /// With what was `saved` before the restart. Counters start at zero, as Prometheus expects.
    pub fn restored(
        route: Arc<Route>,
        settings: Arc<Settings>,
        saved: &[u8],
        now: Timestamp,
    ) -> Self {
        let mut telemetry = Self::new(route, settings, None, now);
        let Saved {
            saved_at,
            is_last,
            history,
            mut usage,
        } = match serde_json::from_slice::<Saved<History, Usage>>(saved) {
            Ok(saved) => saved,
            Err(error) => {
                let route = &telemetry.route.settings.name;
                tracing::warn!(
                    route,
                    "the stored evidence of use cannot be read, so it starts anew: {error}"
                );
                return telemetry;
            }
        };
        telemetry.stats = Arc::new(RouteStats {
            history,
            ..RouteStats::default()
        });
        for (secret, own) in telemetry
            .route
            .verifier
            .secrets
            .iter()
            .zip(&mut telemetry.usage)
        {
            if let Some(place) = usage.iter().position(|(key, _)| *key == secret.key_id()) {
                let (_, mut known) = usage.remove(place);
                known.unwatched.add(saved_at, now);
                if !is_last {
                    known.doubted_at = Some(now);
                }
                *own = Arc::new(known);
            }
        }
        telemetry
    }

    pub fn save(&self, now: Timestamp, is_last: bool) -> Option<Vec<u8>> {
        let keys = self
            .route
            .verifier
            .secrets
            .iter()
            .map(|secret| secret.key_id());
        let usage = keys.zip(self.usage.iter().map(Arc::as_ref)).collect();
        let saved = serde_json::to_vec(&Saved {
            saved_at: now,
            is_last,
            history: &self.stats.history,
            usage,
        });
        saved
            .inspect_err(|error| tracing::error!("the evidence of use cannot be saved: {error}"))
            .ok()
    }

    /// Differs whenever there is something new to save.
    pub fn activity(&self) -> u64 {
        let (stats, history) = (&self.stats, &self.stats.history);
        let counters = stats
            .requests
            .iter()
            .chain(&stats.replies)
            .chain([&history.verified]);
        let counts = counters.map(|counter| counter.get());
        let secrets = self
            .usage
            .iter()
            .map(|usage| usage.observed_since.as_millisecond() as u64);
        counts
            .chain(secrets)
            .chain([history.troubles.total(), history.failures.total()])
            .fold(0, u64::wrapping_add)
    }
}
