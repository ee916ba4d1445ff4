//! The counters behind every metric and report. They are found at load, not for each request,
//! and are handed on from one snapshot to the next.

use std::net::IpAddr;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::Series;
use super::history::{A_TENANTS_RECENT_FAILURES, History, RECENT_FAILURES};
use super::log::Throttle;
use super::retirement::{Need, Observation, Retirement};
use super::series::{Histogram, Moment, RECENT_MINUTES};
use super::tally::{Streak, Tallies};
use super::usage::Usage;
use super::{Counter, FailureRecord, Trouble};
use crate::config::{Route, Settings};
use crate::secret::SecretText;
use crate::store::journal::Outcome;

use crate::input::{Span, tenant};
use crate::secret::{DEFAULT_RETIRE_DELAY, KeyId, Secret};
use crate::verify::{Cause, Failure, Reason, Verified};

/// How many removed secrets serve to name the cause of a failure, and for how long.
const MAX_REMOVED: usize = 8;
const REMOVED_MEMORY: Span = Span::seconds(24 * 3600);

/// One counter for each outcome.
type ByOutcome = [Counter; Outcome::ALL.len()];
/// One counter for each trouble.
pub struct ByTrouble([Counter; Trouble::ALL.len()]);
/// One of these for each reason.
type ByReason<T> = [T; Reason::ALL.len()];

impl Default for ByTrouble {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl std::ops::Index<Trouble> for ByTrouble {
    type Output = Counter;

    fn index(&self, trouble: Trouble) -> &Counter {
        &self.0[trouble as usize]
    }
}

/// What belongs to no route.
#[derive(Default)]
pub struct Process {
    pub unrouted: ByOutcome,
    pub refusals: ByTrouble,
    pub(super) troubles: Tallies<Trouble>,
    pub reloads_succeeded: Counter,
    pub reloads_failed: Counter,
    pub connections_evicted: Counter,
    pub tls_failures: Series,
    /// Safe to print.
    pub last_tls_failure: Mutex<String>,
    /// Why this replica cannot write down what comes of ordering a certificate.
    pub renewal_obstacle: Mutex<Option<String>>,
}

/// The counters of one route.
#[derive(Default)]
pub struct RouteStats {
    pub requests: ByOutcome,
    pub refusals: ByTrouble,
    /// Failures that are charged to no secret.
    pub failures: ByReason<Counter>,
    /// The app's replies, 2xx to 5xx.
    pub replies: [Counter; 4],
    pub diagnosis_skipped: Counter,
    pub not_held: Counter,
    pub not_recorded: Counter,
    pub request_time: Histogram,
    pub upstream_time: Histogram,
    pub skew_millis: AtomicI64,
    /// Of all its tenants' secrets together.
    pub of_tenants: Arc<SecretCounters>,
    pub(super) silence_logged_at: Moment,
    /// When a handshake last brought a secret, with its text. Only until the route has that.
    pub offer: Mutex<Option<(Timestamp, SecretText)>>,
    /// For lines that are about no trouble and no failure.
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
    pub settings: Arc<Settings>,
    /// What its verdicts depend on, as of that time. It goes into the store, and into no output.
    pub(super) grounds: (Timestamp, OnceLock<String>),
    /// A tenant has its route's.
    pub stats: Arc<RouteStats>,
    pub history: Arc<History>,
    /// A tenant's route's, which counts the same again and has the allowance for the log.
    pub(super) whole: Option<Arc<History>>,
    /// These two are in the order of the route's secrets.
    pub counters: Vec<Arc<SecretCounters>>,
    pub usage: Vec<Arc<Usage>>,
    pub(super) gone: Option<Arc<Gone>>,
}

/// The secrets that a route no longer has.
pub(super) struct Gone {
    /// Revoked keys whose entries have been removed. Deliveries that they signed may still be
    /// waiting, and the app may still hold one.
    pub revoked: Vec<KeyId>,
    /// Secrets whose values have left their sources, each with when, newest first.
    removed: Vec<(Secret, Timestamp)>,
}

/// Who made a failed request, as far as it says.
pub struct FailedRequest {
    pub time: Timestamp,
    pub peer: IpAddr,
    /// Safe to print.
    pub delivery_id: Option<String>,
    /// Whether it has some sender's headers, which a scanner's request has not.
    pub looks_real: bool,
}

impl RouteTelemetry {
    pub fn new(
        route: Arc<Route>,
        settings: Arc<Settings>,
        before: Option<&Self>,
        now: Timestamp,
    ) -> Self {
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
        let gone = Gone {
            revoked: revoked
                .filter(|key| route.verifier.secrets.by_key(*key).is_none())
                .collect(),
            removed: before
                .map(|it| it.removed_by(&route, now))
                .unwrap_or_default(),
        };
        let history = before.map(|it| it.history.clone()).unwrap_or_default();
        if history.heard_at.get().is_none() {
            history.heard_at.set(now);
        }
        Self {
            gone: (!gone.revoked.is_empty() || !gone.removed.is_empty()).then(|| Arc::new(gone)),
            grounds: (now, OnceLock::new()),
            stats: before.map(|it| it.stats.clone()).unwrap_or_default(),
            history,
            whole: None,
            settings,
            route,
            counters,
            usage,
        }
    }

    /// Its own, and a tenant's route's.
    pub fn histories(&self) -> impl Iterator<Item = &History> {
        std::iter::once(&*self.history).chain(self.whole.as_deref())
    }

    fn removed(&self) -> impl Iterator<Item = &(Secret, Timestamp)> {
        self.gone.iter().flat_map(|gone| &gone.removed)
    }

    fn removed_by(&self, successor: &Route, now: Timestamp) -> Vec<(Secret, Timestamp)> {
        let present = self
            .route
            .verifier
            .secrets
            .iter()
            .map(|secret| (secret, now));
        let earlier = self.removed().map(|(secret, when)| (secret, *when));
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
            .removed()
            .filter(move |(_, when)| now < REMOVED_MEMORY.after(*when));
        lately.map(|(secret, _)| secret)
    }

    pub fn revoked_keys(&self, now: Timestamp) -> impl Iterator<Item = KeyId> {
        (self.route.verifier.secrets.revoked_keys(now))
            .chain(self.gone.iter().flat_map(|gone| &gone.revoked).copied())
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
        self.signed_by(verified.matched(), now);
        if let Some(stamp) = verified.stamp() {
            self.stats
                .skew_millis
                .store(now.as_millisecond().saturating_sub(stamp), Relaxed);
        }
    }

    /// The secrets at these indexes, newest first, have signed a delivery that arrived `now`.
    pub fn signed_by(&self, matched: &[usize], now: Timestamp) {
        for history in self.histories() {
            history.verified.add();
            history.traffic.add(now);
            history.heard_at.set(now);
        }
        matched
            .iter()
            .for_each(|&index| self.counters[index].matches.add());
        self.usage[matched[0]].credited.add(now);
        // In a batch, none of them can stand in for another.
        if matched.len() == 1 || self.route.verifier.scheme.is_batched() {
            matched
                .iter()
                .for_each(|&index| self.usage[index].signed_alone(now));
        } else {
            let secrets = &self.route.verifier.secrets;
            let signers: Vec<_> = matched
                .iter()
                .map(|&index| secrets[index].key_id())
                .collect();
            matched
                .iter()
                .for_each(|&index| self.usage[index].signed_together(&signers, now));
        }
    }

    pub fn recently_verified(&self, now: Timestamp) -> u64 {
        self.history.traffic.last(now, RECENT_MINUTES)
    }

    /// What a failure for this reason depends on. Once that differs, the failure says nothing.
    pub(super) fn grounds_of(&self, reason: Reason) -> String {
        match reason {
            Reason::MissingHeader | Reason::MalformedHeader | Reason::MalformedBody => {
                hex::encode(self.route.verifier.scheme.identity)
            }
            _ => {
                let (time, grounds) = &self.grounds;
                grounds
                    .get_or_init(|| hex::encode(self.route.grounds(*time)))
                    .clone()
            }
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

        if let Some(index) = failure
            .secret
            .filter(|_| matches!(reason, Reason::RetiredSecret | Reason::PendingSecret))
        {
            self.usage[index].last_refused.set(failed_request.time);
        }
        let secret = failure.secret.map(|index| secrets[index].id.as_str());
        let record = FailureRecord {
            time: failed_request.time,
            tenant: tenant::split(name).1.map(str::to_owned),
            delivery_id: failed_request.delivery_id.clone(),
            peer: failed_request.peer,
            secret: secret.map(str::to_owned),
            secrets_tried: failure
                .tried
                .iter()
                .map(|&index| secrets[index].id.clone())
                .collect(),
            reason,
            remedy: failure.cause.remedy(
                self.route.settings.site(secrets),
                failure.secret.map(|index| &secrets[index]),
            ),
        };
        let (history, time) = (&self.history, failed_request.time);
        let admitted = if failed_request.looks_real {
            let grounds = match &failure.cause {
                Cause::UnknownTenant(name) => name.clone(),
                _ => self.grounds_of(reason),
            };
            let streak = Streak::new(time, record.remedy.clone(), grounds, history.verified.get());
            let own = history.failures.add(reason, streak);
            self.whole
                .as_ref()
                .map_or(own, |whole| whole.failures.add_a_tenants(reason, time, own))
        } else {
            // No tenant grows by what a scanner sends.
            self.whole
                .as_ref()
                .unwrap_or(history)
                .failures
                .add_noise(reason, time)
        };
        if let Some(suppressed) = admitted {
            let FailureRecord {
                delivery_id,
                peer,
                remedy,
                ..
            } = &record;
            let (route, reason, secret) = (name.as_str(), reason.name(), secret.unwrap_or("none"));
            tracing::warn!(route, reason, secret, delivery_id, %peer, remedy, suppressed, "rejected");
        }
        match &self.whole {
            Some(whole) if failed_request.looks_real => {
                history.list(record.clone(), A_TENANTS_RECENT_FAILURES);
                whole.list(record, RECENT_FAILURES);
            }
            whole => whole
                .as_ref()
                .unwrap_or(history)
                .list(record, RECENT_FAILURES),
        }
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
            let period = quiet_period.unwrap_or_else(|| {
                usage.quiet_period(self.route.verifier.scheme.habits.quiet_period)
            });
            Observation {
                since: usage.observed_since,
                until: now,
                unwatched: usage.unwatched.clone(),
                doubted_at: usage.doubted_at,
                quiet_period_ms: period.0.as_millis() as u64,
                first_matched_at: usage.first_matched.get(),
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
