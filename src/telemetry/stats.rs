//! The counters behind every metric and report. They are found at load, not for each request,
//! and are handed on from one snapshot to the next.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::log::Throttle;
use super::retirement::{Need, Observation, Retirement};
use super::series::Histogram;
use super::usage::Usage;
use super::{Counter, Series};
use crate::config::Route;
use crate::input::text::printable;
use crate::input::{Span, choice};
use crate::secret::{DEFAULT_RETIRE_DELAY, KeyId, Secret};
use crate::verify::{Failure, Reason, Verified};

const RECENT_FAILURES: usize = 50;
/// How many removed secrets serve to name the cause of a failure, and for how long.
const MAX_REMOVED: usize = 8;
const REMOVED_MEMORY: Span = Span::seconds(24 * 3600);

choice! {
    /// What became of a request.
    Outcome {
        Forwarded = "forwarded",
        Rejected = "rejected",
        Unavailable = "unavailable",
        Duplicate = "duplicate",
        UpstreamError = "upstream_error",
        Held = "held",
        Refused = "refused",
                Handshake = "handshake",
        Observed = "observed",
    }
}

/// One counter for each outcome.
type ByOutcome = [Counter; Outcome::ALL.len()];
/// One of these for each reason.
type ByReason<T> = [T; Reason::ALL.len()];

/// What belongs to no route.
#[derive(Default)]
pub struct Process {
    pub unrouted: ByOutcome,
    pub reloads_succeeded: Counter,
    pub reloads_failed: Counter,
    pub connections_evicted: Counter,
}

/// The counters of one route.
#[derive(Default)]
pub struct RouteStats {
    pub requests: ByOutcome,
    /// Failures that are charged to no secret.
    pub failures: ByReason<Counter>,
    /// The app's replies, 2xx to 5xx.
    pub replies: [Counter; 4],
    pub diagnosis_skipped: Counter,
    pub not_held: Counter,
    pub request_time: Histogram,
    pub upstream_time: Histogram,
    pub skew_millis: AtomicI64,
    pub failed: ByReason<Series>,
    /// Verified deliveries that the app did not answer, or answered 5xx.
    pub app_failed: Series,
    /// On a route that observes: requests that would be refused for their method, size or address.
    pub would_refuse: Series,
    pub recent_failures: Mutex<VecDeque<FailureRecord>>,
    pub log: Throttle,
}

/// The counters of one secret's id, which its metrics are labelled with.
#[derive(Default)]
pub struct SecretCounters {
    pub matches: Counter,
    pub failed_attempts: Counter,
    pub failures: ByReason<Counter>,
}

/// A route with its counters.
pub struct RouteTelemetry {
    pub route: Arc<Route>,
    pub stats: Arc<RouteStats>,
    /// These two are in the order of the route's secrets.
    pub counters: Vec<Arc<SecretCounters>>,
    pub usage: Vec<Arc<Usage>>,
    /// Revoked keys whose entries have been removed. Deliveries that they signed may still be
    /// waiting, and the app may still hold one.
    revoked_and_removed: Vec<KeyId>,
    /// Secrets whose values have left their sources, each with when, newest first.
    removed: Vec<(Secret, Timestamp)>,
}

/// Who made a failed request, as far as it says.
pub struct FailedRequest {
    pub time: Timestamp,
    pub peer: IpAddr,
    pub delivery_id: Option<Vec<u8>>,
}

/// One failed verification, as `status` lists it.
#[derive(Clone, Serialize, Deserialize)]
pub struct FailureRecord {
    pub time: Timestamp,
    pub delivery_id: Option<String>,
    pub peer: IpAddr,
    pub secret: Option<String>,
    pub secrets_tried: Vec<String>,
    pub reason: Reason,
    pub remedy: String,
}

impl RouteTelemetry {
    pub fn new(route: Arc<Route>, before: Option<&Self>, now: Timestamp) -> Self {
        let known = || {
            before.into_iter().flat_map(|it| {
                it.route
                    .verifier
                    .secrets
                    .iter()
                    .zip(it.counters.iter().zip(&it.usage))
            })
        };
        let (mut counters, mut usage) = (Vec::new(), Vec::<Arc<Usage>>::new());
        for secret in route.verifier.secrets.iter() {
            counters.push(
                known()
                    .find(|(it, _)| it.id == secret.id)
                    .map(|(_, kept)| kept.0.clone())
                    .unwrap_or_default(),
            );
            let unclaimed =
                |kept: &&Arc<Usage>| !usage.iter().any(|taken| Arc::ptr_eq(taken, kept));
            let kept = known()
                .filter(|(it, _)| it.digest == secret.digest)
                .map(|(_, kept)| kept.1)
                .find(unclaimed);
            usage.push(kept.cloned().unwrap_or_else(|| Arc::new(Usage::new(now))));
        }
        let revoked = before
            .into_iter()
            .flat_map(|before| before.revoked_keys(now));
        Self {
            revoked_and_removed: revoked
                .filter(|key| route.verifier.secrets.by_key(*key).is_none())
                .collect(),
            removed: before
                .map(|it| it.removed_by(&route, now))
                .unwrap_or_default(),
            stats: before.map(|it| it.stats.clone()).unwrap_or_default(),
            route,
            counters,
            usage,
        }
    }

    fn removed_by(&self, successor: &Route, now: Timestamp) -> Vec<(Secret, Timestamp)> {
        let present = self
            .route
            .verifier
            .secrets
            .iter()
            .map(|secret| (secret, now));
        let earlier = self.removed.iter().map(|(secret, when)| (secret, *when));
        let is_gone = |secret: &Secret| {
            successor
                .verifier
                .secrets
                .iter()
                .all(|it| it.text != secret.text)
        };
        present
            .chain(earlier)
            .filter(|(secret, when)| is_gone(secret) && now < REMOVED_MEMORY.after(*when))
            .take(MAX_REMOVED)
            .map(|(secret, when)| (secret.clone(), when))
            .collect()
    }

    pub fn removed_secrets(&self, now: Timestamp) -> impl Iterator<Item = &Secret> {
        let lately = self
            .removed
            .iter()
            .filter(move |(_, when)| now < REMOVED_MEMORY.after(*when));
        lately.map(|(secret, _)| secret)
    }

    pub fn revoked_keys(&self, now: Timestamp) -> impl Iterator<Item = KeyId> {
        (self.route.verifier.secrets.revoked_keys(now))
            .chain(self.revoked_and_removed.iter().copied())
    }

    /// The app's secrets that have the value of a sender's revoked one.
    pub fn leaked_app_secrets(&self, now: Timestamp) -> impl Iterator<Item = &Secret> {
        let in_use = self
            .route
            .resign
            .iter()
            .flat_map(move |secrets| secrets.usable(now));
        in_use.filter(move |secret| self.revoked_keys(now).any(|key| key == secret.key_id()))
    }

    pub fn verified(&self, verified: &Verified, now: Timestamp) {
        // A test says nothing of what the sender uses.
        if verified.is_test() {
            return;
        }
        let matched = verified.matched();
        matched
            .iter()
            .for_each(|&index| self.counters[index].matches.add());
        self.usage[matched[0]].credited.add(now);
        if let [only] = *matched {
            self.usage[only].signed_alone(now);
        } else {
            let signers: Vec<_> = verified.signers().map(Secret::key_id).collect();
            matched
                .iter()
                .for_each(|&index| self.usage[index].signed_together(&signers, now));
        }
        if let Some(stamp) = verified.stamp() {
            self.stats
                .skew_millis
                .store(now.as_millisecond().saturating_sub(stamp), Relaxed);
        }
    }

    /// Counts, lists and logs one failed verification.
    pub fn failed(&self, failure: &Failure, failed_request: &FailedRequest) {
        let (name, secrets, reason) = (
            &self.route.settings.name,
            &self.route.verifier.secrets,
            failure.cause.reason(),
        );
        failure
            .secret
            .map_or(&self.stats.failures, |index| &self.counters[index].failures)[reason as usize]
            .add();
        failure
            .tried
            .iter()
            .for_each(|&index| self.counters[index].failed_attempts.add());
        self.stats.failed[reason as usize].add(failed_request.time);
        if let Some(index) = failure
            .secret
            .filter(|_| matches!(reason, Reason::RetiredSecret | Reason::PendingSecret))
        {
            self.usage[index].last_refused.set(failed_request.time);
        }
        let secret = failure.secret.map(|index| secrets[index].id.as_str());
        let record = FailureRecord {
            time: failed_request.time,
            delivery_id: failed_request
                .delivery_id
                .as_ref()
                .map(|id| printable(id, 128)),
            peer: failed_request.peer,
            secret: secret.map(str::to_owned),
            secrets_tried: failure
                .tried
                .iter()
                .map(|&index| secrets[index].id.clone())
                .collect(),
            reason,
            remedy: failure.cause.remedy(
                self.route.settings.site(),
                failure.secret.map(|index| &secrets[index]),
            ),
        };
        if let Some(suppressed) = self.stats.log.admit() {
            let FailureRecord {
                delivery_id,
                peer,
                remedy,
                ..
            } = &record;
            let (route, reason, secret) = (name.as_str(), reason.name(), secret.unwrap_or("none"));
            tracing::warn!(route, reason, secret, delivery_id, %peer, remedy, suppressed, "rejected");
        }
        let mut recent = self.stats.recent_failures.lock();
        if recent.len() == RECENT_FAILURES {
            // The commonest kind makes room, so that junk does not push out what matters.
            let mut counts = ByReason::<usize>::default();
            recent.iter().for_each(|it| counts[it.reason as usize] += 1);
            let oldest = recent
                .iter()
                .rposition(|it| Some(&counts[it.reason as usize]) == counts.iter().max());
            recent.remove(oldest.unwrap_or_default());
        }
        recent.push_front(record);
    }

    /// In the order of the route's secrets. `quiet_period` is the config's.
    pub fn observations(&self, quiet_period: Option<Span>, now: Timestamp) -> Vec<Observation> {
        let secrets = &self.route.verifier.secrets;
        let observe = |(secret, usage): (&Secret, &Arc<Usage>)| {
            let others = |keys: &[KeyId]| {
                let others = secrets
                    .iter()
                    .filter(|other| other.id != secret.id && keys.contains(&other.key_id()));
                others.map(|other| other.id.clone()).collect()
            };
            let mut last_signed_with: Vec<_> = usage
                .signed_with
                .lock()
                .iter()
                .map(|(keys, time)| (others(keys), *time))
                .collect();
            last_signed_with.extend(
                usage
                    .last_needed
                    .get()
                    .max(usage.last_refused.get())
                    .map(|time| (Vec::new(), time)),
            );
            let period = quiet_period
                .unwrap_or_else(|| usage.quiet_period(self.route.verifier.scheme.quiet_period));
            Observation {
                since: usage.observed_since,
                until: now,
                quiet_period_ms: period.0.as_millis() as u64,
                first_matched_at: usage.first_matched.get().copied(),
                last_matched_at: usage.last_matched.get(),
                last_signed_with,
            }
        };
        secrets.iter().zip(&self.usage).map(observe).collect()
    }

    /// Of retiring this secret now, with the default delay.
    pub fn need(
        &self,
        secret: &Secret,
        observations: &[Observation],
        now: Timestamp,
    ) -> (Need, String) {
        let secrets = &self.route.verifier.secrets;

        let retirement = Retirement {
            secret,
            at: DEFAULT_RETIRE_DELAY.after(now),
            secrets,
        };
        retirement.judge(
            |id| observations.get(secrets.iter().position(|other| other.id == id)?),
            !self.route.unreadable.is_empty(),
        )
    }
}
