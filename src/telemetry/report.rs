//! The state of a running proxy, as `/status`, `hookvet status` and the dashboard show it.
//! It holds no part of any secret.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Advice, TenantPage, Urgency};
use super::{FailureRecord, Gauges, Need, Observation, RECENT_MINUTES, ReplyClass, RouteTelemetry};

use crate::secret::State;
use crate::store::{deliveries, journal};
use crate::verify::Reason;

/// The state of one proxy.
#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub version: String,
    pub time: Timestamp,
    pub started_at: Timestamp,
    /// About the proxy as a whole.
    pub advice: Vec<Advice>,
    pub routes: Vec<RouteReport>,
}

/// The state of one route.
#[derive(Clone, Serialize, Deserialize)]
pub struct RouteReport {
    pub name: String,
    pub path: String,
    pub scheme: String,
    pub fingerprint: String,
    /// Like `fingerprint`, but of which id each key has too.
    pub ids_fingerprint: Option<String>,
    #[serde(default)]
    pub has_unreadable_source: bool,
    /// Of the outgoing secrets, on a route that re-signs.
    pub resign_fingerprint: Option<String>,
    pub secrets: Vec<SecretReport>,
    /// These five count the last 15 minutes.
    pub verified: u64,
    /// Requests that looked like the sender's, and were refused or got 503.
    #[serde(default)]
    pub turned_away: u64,
    pub failures: BTreeMap<Reason, u64>,
    pub app_failures: u64,
    #[serde(default)]
    pub app_replies: BTreeMap<ReplyClass, u64>,
    pub recent_failures: Vec<FailureRecord>,
    pub held: Option<deliveries::Figures>,
    #[serde(default)]
    pub journal: Option<journal::Extent>,
    /// On a route that has tenants. Its other figures are their sums.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenants: Option<TenantPage>,
    /// Most urgent first.
    pub advice: Vec<Advice>,
}

/// One secret's state, and the evidence of its use.
#[derive(Clone, Serialize, Deserialize)]
pub struct SecretReport {
    pub id: String,
    /// Of its key. An earlier release does not report it.
    pub fingerprint: Option<String>,
    pub state: State,
    pub created_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    pub last_matched_at: Option<Timestamp>,
    pub last_needed_at: Option<Timestamp>,
    /// Of the recent verified deliveries: the part that it matched, and the part that only it
    /// matched.
    pub share: f64,
    pub needed_share: f64,
    pub need: Need,
    pub evidence: String,
    /// What `need` is judged by. An earlier release does not report it.
    pub observed: Option<Observation>,
}

impl Report {
    pub fn new(gauges: &Gauges) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            time: gauges.now,
            started_at: gauges.started_at,
            advice: gauges.advice(),
            routes: gauges
                .routes
                .iter()
                .map(|telemetry| RouteReport::new(telemetry, gauges))
                .collect(),
        }
    }

    pub fn route(&self, name: &str) -> Option<&RouteReport> {
        self.routes.iter().find(|route| route.name == name)
    }

    pub fn needs_attention(&self) -> bool {
        is_urgent(&self.advice) || self.routes.iter().any(RouteReport::needs_attention)
    }
}

impl RouteReport {
    pub fn new(telemetry: &RouteTelemetry, gauges: &Gauges) -> Self {
        let (now, settings, secrets) = (
            gauges.now,
            &telemetry.route.settings,
            &telemetry.route.verifier.secrets,
        );
        let recent = |series: &super::Series| series.last(now, RECENT_MINUTES);
        let (history, verified) = (&telemetry.history, telemetry.recently_verified(now));
        let of_these_secrets: u64 = telemetry
            .usage
            .iter()
            .map(|usage| recent(&usage.credited))
            .sum();
        let share = |series| (recent(series) as f64 / of_these_secrets.max(1) as f64).min(1.0);
        let observations = telemetry.observations(gauges.snapshot.settings.quiet_period, now);
        let each_secret = secrets.states(now).zip(&telemetry.usage).enumerate().map(
            |(index, ((secret, state), usage))| {
                let (need, evidence) = telemetry.need(secret, &observations, now);
                SecretReport {
                    id: secret.id.clone(),
                    fingerprint: Some(secret.fingerprint()),
                    state,
                    created_at: secret.life.created_at,
                    expires_at: secret.life.end(),
                    last_matched_at: usage.last_matched.get(),
                    last_needed_at: usage.last_needed.get(),
                    share: share(&usage.matched),
                    needed_share: share(&usage.needed),
                    need,
                    evidence,
                    observed: observations.get(index).cloned(),
                }
            },
        );
        let failures = history
            .failures
            .recent(now)
            .into_iter()
            .map(|it| (it.kind, it.counted + it.noise));
        let replies = |class: ReplyClass| recent(&history.replies[class as usize]);
        let mut report = Self {
            name: settings.name.clone(),
            path: settings.address(),
            scheme: settings.scheme().name.clone(),
            fingerprint: secrets.fingerprint(now),
            ids_fingerprint: Some(secrets.ids_fingerprint(now)),
            has_unreadable_source: !telemetry.route.unreadable.is_empty(),
            resign_fingerprint: telemetry
                .route
                .resign
                .as_ref()
                .map(|set| set.fingerprint(now)),
            secrets: each_secret.collect(),
            verified,
            turned_away: history
                .troubles
                .recent(now)
                .iter()
                .filter(|it| it.kind.is_a_refusal())
                .map(|it| it.counted)
                .sum(),
            failures: failures.filter(|(_, count)| *count > 0).collect(),
            app_failures: replies(ReplyClass::ServerError) + replies(ReplyClass::NoAnswer),
            app_replies: ReplyClass::ALL
                .iter()
                .map(|&class| (class, replies(class)))
                .collect(),
            recent_failures: history.recent_failures.lock().iter().cloned().collect(),
            held: gauges.held(telemetry),
            journal: gauges.kept(telemetry),
            tenants: gauges.tenant_pages.get(&settings.name).cloned(),
            advice: Vec::new(),
        };
        report.advice = report.advise(telemetry, gauges);
        report
    }

    pub fn needs_attention(&self) -> bool {
        is_urgent(&self.advice)
    }

    /// Of the recent attempts: those that the app took, and the others.
    pub fn taken_and_not(&self) -> (u64, u64) {
        let taken = self
            .app_replies
            .get(&ReplyClass::Success)
            .copied()
            .unwrap_or(0);
        (taken, self.app_replies.values().sum::<u64>() - taken)
    }

    pub fn secret(&self, id: &str) -> Option<&SecretReport> {
        self.secrets.iter().find(|secret| secret.id == id)
    }
}

fn is_urgent(advice: &[Advice]) -> bool {
    advice.iter().any(|it| it.urgency == Urgency::Attention)
}
