//! The whole proxy at one moment.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;

use super::{Process, RouteTelemetry};
use crate::config::Snapshot;
use crate::store::{Failures, KeyStanding, deliveries, journal, ledger};

/// What metrics and reports are made from.
pub struct Gauges {
    pub now: Timestamp,
    pub started_at: Timestamp,
    pub snapshot: Arc<Snapshot>,
    pub routes: Vec<Arc<RouteTelemetry>>,
    pub process: Arc<Process>,
    pub connections: usize,
    pub buffered_bytes: usize,
    pub replay: ledger::Figures,
    /// By route. `None` without a store, or if it cannot be read: no figure is better than a zero.
    pub held: Option<BTreeMap<String, deliveries::Figures>>,
    pub kept: Option<BTreeMap<String, journal::Extent>>,
    /// Those that are running.
    pub resends: Vec<journal::Resend>,
    pub store_failures: Failures,
    pub store_keys: Vec<KeyStanding>,
}

impl Gauges {
    /// Of a route that keeps deliveries or still has some.
    pub(super) fn kept(&self, telemetry: &RouteTelemetry) -> Option<journal::Extent> {
        let settings = &telemetry.route.settings;
        let extent = self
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
        let figures = self.held.as_ref()?.get(&settings.name).cloned();
        figures.or_else(|| settings.holds().then(Default::default))
    }
}
