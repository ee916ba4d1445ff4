//! The whole proxy at one moment.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;

use super::{Census, Process, RouteTelemetry, Stock, TenantPage};
use crate::config::Snapshot;
use crate::store::{Failures, KeyStanding, deliveries, journal, ledger};

/// What metrics and reports are made from.
pub struct Gauges {
    pub now: Timestamp,
    pub started_at: Timestamp,
    pub snapshot: Arc<Snapshot>,
    pub routes: Vec<Arc<RouteTelemetry>>,
    pub process: Arc<Process>,
    /// Of the apps that have several.
    pub instances: Vec<InstanceReport>,
    pub connections: usize,
    pub buffered_bytes: usize,
    pub replay: ledger::Figures,
    pub stock: Arc<Stock>,
    pub store_failures: Failures,
    pub store_keys: Vec<KeyStanding>,
    /// These two are by route. There are pages only for a report.
    pub censuses: Arc<BTreeMap<String, Census>>,
    pub tenant_pages: BTreeMap<String, TenantPage>,
}

/// One instance of a route's app.
pub struct InstanceReport {
    pub route: String,
    pub address: String,
    /// Why it is passed over, if it is.
    pub obstacle: Option<String>,
}

impl Gauges {
    /// Why the last order of a certificate has failed, or could not be made.
    pub(super) fn renewal_failure(&self) -> Option<String> {
        let acme = self.snapshot.acme.as_ref()?;
        let of_order = || acme.failure.as_ref().map(ToString::to_string);
        self.process
            .renewal_obstacle
            .lock()
            .clone()
            .or_else(of_order)
    }
    /// Of a route that keeps deliveries or still has some.
    pub(super) fn kept(&self, telemetry: &RouteTelemetry) -> Option<journal::Extent> {
        let settings = &telemetry.route.settings;
        let extent = self
            .stock
            .kept
            .as_ref()?
            .get(&settings.name)
            .copied()
            .unwrap_or_default();
        (settings.keep.is_some() || extent.count > 0).then_some(extent)
    }

    /// The figures of a route that holds deliveries or has done so.
    pub(super) fn held(&self, telemetry: &RouteTelemetry) -> Option<deliveries::Figures> {
        let settings = &telemetry.route.settings;
        let figures = self
            .stock
            .held
            .as_ref()?
            .get(&settings.name)
            .filter(|it| !it.states.is_empty() || !it.events.is_empty());
        figures
            .cloned()
            .or_else(|| settings.holds().then(Default::default))
    }

    pub(super) fn census(&self, telemetry: &RouteTelemetry) -> Option<&Census> {
        self.censuses.get(&telemetry.route.settings.name)
    }
}
