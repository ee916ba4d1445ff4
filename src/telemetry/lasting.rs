//! What a route's telemetry takes across a restart.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::RouteTelemetry;
use super::history::History;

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

/// What one replica has saved of a route.
pub struct Past<'a> {
    pub state: &'a [u8],
    /// Its counts are now this proxy's. Of the others, only the use of each secret is taken in.
    pub is_own: bool,
    /// That replica is still running.
    pub is_live: bool,
}

/// That, read.
type Read = Saved<History, Usage>;

impl RouteTelemetry {
    /// With what was saved before the start. Counters start at zero, as Prometheus expects.
    pub fn restored(
        route: Arc<Route>,
        settings: Arc<Settings>,
        pasts: &[Past],
        now: Timestamp,
    ) -> Self {
        let mut telemetry = Self::new(route, settings, None, now);
        let read = |past| Some((telemetry.read(past)?, past));
        let mut all: Vec<(Read, &Past)> = pasts.iter().filter_map(read).collect();
        // The last is the one that has watched for longest.
        all.sort_by_key(|(saved, past)| (past.is_live && !saved.is_last, saved.saved_at));
        for (secret, usage) in telemetry
            .route
            .verifier
            .secrets
            .iter()
            .zip(&mut telemetry.usage)
        {
            let mut restored = Usage::new(now);
            for (saved, past) in &mut all {
                let Some(place) = saved
                    .usage
                    .iter()
                    .position(|(key, _)| *key == secret.key_id())
                else {
                    continue;
                };
                let (_, mut known) = saved.usage.remove(place);
                if !past.is_live || saved.is_last {
                    known.unwatched.add(saved.saved_at, now);
                    known.doubted_at = known.doubted_at.max((!saved.is_last).then_some(now));
                }
                restored.carry_on(known, past.is_own);
            }
            *usage = Arc::new(restored);
        }
        let heard_at = all
            .iter()
            .filter_map(|(saved, _)| saved.history.heard_at.get())
            .max();
        if let Some(heard_at) = heard_at {
            let own = all.into_iter().find(|(_, past)| past.is_own);
            let history = own.map(|(saved, _)| saved.history).unwrap_or_default();
            history.heard_at.set(heard_at);
            telemetry.history = Arc::new(history);
        }
        telemetry
    }

    /// Takes in what another replica has seen since.
    pub fn absorb(&self, past: &Past) {
        let Some(saved) = self.read(past) else { return };
        self.history.heard_at.absorb(&saved.history.heard_at);
        self.history.untaken.absorb(&saved.history.untaken);
        for (secret, own) in self.route.verifier.secrets.iter().zip(&self.usage) {
            let theirs = saved
                .usage
                .iter()
                .filter(|(key, _)| *key == secret.key_id());
            theirs.for_each(|(_, theirs)| own.absorb(theirs));
        }
    }

    fn read(&self, past: &Past) -> Option<Read> {
        let route = &self.route.settings.name;
        let read = serde_json::from_slice(past.state);
        read.inspect_err(|error| {
            tracing::warn!(
                route,
                "the stored evidence of use cannot be read, so it starts anew: {error}"
            )
        })
        .ok()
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
            history: &*self.history,
            usage,
        });
        saved
            .inspect_err(|error| tracing::error!("the evidence of use cannot be saved: {error}"))
            .ok()
    }

    /// Differs whenever there is something new to save.
    pub fn activity(&self) -> u64 {
        let (stats, history) = (&self.stats, &self.history);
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
