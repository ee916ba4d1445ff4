//! What is kept of a tenant's telemetry between its deliveries.

use std::sync::{Arc, OnceLock};

use jiff::Timestamp;

use super::RouteTelemetry;
use super::history::History;
use super::stats::Gone;
use super::tally::RECENT;
use super::usage::Usage;
use crate::config::Route;
use crate::verify::Reason;

/// All that is the tenant's own. However many have it awake, they count into this.
pub struct Dormant {
    history: Arc<History>,
    /// In the order of its secrets.
    usage: Box<[Arc<Usage>]>,
    gone: Option<Arc<Gone>>,
}

impl Dormant {
    /// Of a tenant with so many secrets, which has been watched since then and has done nothing.
    pub fn new(secrets: usize, since: Timestamp) -> Self {
        Self {
            history: Arc::default(),
            usage: (0..secrets).map(|_| Arc::new(Usage::new(since))).collect(),
            gone: None,
        }
    }

    /// `whole` is its route.
    pub fn wake(&self, route: Route, whole: &RouteTelemetry, now: Timestamp) -> RouteTelemetry {
        RouteTelemetry {
            route: Arc::new(route),
            settings: whole.settings.clone(),
            grounds: (now, OnceLock::new()),
            stats: whole.stats.clone(),
            history: self.history.clone(),
            whole: Some(whole.history.clone()),
            counters: vec![whole.stats.of_tenants.clone(); self.usage.len()],
            usage: self.usage.to_vec(),
            gone: self.gone.clone(),
        }
    }

    pub fn activity(&self) -> u64 {
        self.history.activity()
    }

    /// Whether nothing that has happened can call for attention. This is quick, as a report is not.
    pub fn is_calm(&self, now: Timestamp) -> bool {
        let History {
            failures,
            troubles,
            taken_at,
            ..
        } = &*self.history;
        let is_over = |time: Timestamp| RECENT.after(time) <= now;
        self.gone
            .as_ref()
            .is_none_or(|gone| gone.revoked.is_empty())
            && failures.latest().is_none_or(is_over)
            && troubles
                .latest()
                .is_none_or(|time| is_over(time) && taken_at.get() > Some(time))
    }

    pub fn last_verified_at(&self) -> Option<Timestamp> {
        self.usage
            .iter()
            .filter_map(|usage| usage.last_matched.get())
            .max()
    }
}

impl From<RouteTelemetry> for Dormant {
    fn from(
        RouteTelemetry {
            history,
            usage,
            gone,
            ..
        }: RouteTelemetry,
    ) -> Self {
        Self {
            history,
            usage: usage.into(),
            gone,
        }
    }
}

impl RouteTelemetry {
    /// Takes back the advice to add this tenant.
    pub fn has_gained(&self, tenant: &str) {
        self.history.failures.mend(Reason::UnknownTenant, tenant);
    }
}
