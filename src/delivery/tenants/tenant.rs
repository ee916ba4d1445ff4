//! One tenant at rest. It is woken into a route of its own for each delivery.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use jiff::Timestamp;

use crate::config::Route;
use crate::delivery::places::Places;
use crate::input::{Problems, Span};
use crate::secret::{SecretSet, Stowed};
use crate::telemetry::{Dormant, Past, RouteTelemetry, are_calm};

/// It is replaced whole when its secrets change.
pub struct Tenant {
    pub name: Box<str>,
    pub(super) secrets: Box<[Stowed]>,
    /// What is wrong with their sources.
    pub problems: Problems,
    pub(super) is_replaced: AtomicBool,
    read_at: Timestamp,
    /// Not there until it is first woken.
    state: OnceLock<State>,
}

/// What a tenant gathers by being used.
struct State {
    telemetry: Dormant,
    places: Arc<Places>,
    /// Its activity when it was last saved, or [`TO_BE_SAVED`].
    saved: AtomicU64,
}

const TO_BE_SAVED: u64 = u64::MAX;

impl Tenant {
    pub fn new(name: &str, secrets: Box<[Stowed]>, problems: Problems) -> Self {
        Self {
            name: name.into(),
            secrets,
            problems,
            is_replaced: AtomicBool::new(false),
            read_at: Timestamp::now(),
            state: OnceLock::new(),
        }
    }

    /// `None` unless `whole` is a route with tenants.
    pub fn route(&self, whole: &Route) -> Option<Route> {
        let settings = whole.settings.of_tenant(&self.name)?;
        let secrets = SecretSet::unstow(&self.secrets, settings.scheme());
        Some(whole.of_tenant(Arc::new(settings), secrets, self.problems.clone()))
    }

    pub fn wake(&self, whole: &RouteTelemetry) -> Option<RouteTelemetry> {
        Some(
            self.state()
                .telemetry
                .wake(self.route(&whole.route)?, whole, Timestamp::now()),
        )
    }

    pub fn places(&self) -> &Places {
        &self.state().places
    }

    fn state(&self) -> &State {
        self.state.get_or_init(|| {
            State::new(
                Dormant::new(self.secrets.len(), self.read_at),
                Arc::default(),
            )
        })
    }

    /// Goes on from what it was before its secrets changed, when `earlier` was its route.
    pub(super) fn succeed(
        &mut self,
        before: &Self,
        earlier: &RouteTelemetry,
        whole: &RouteTelemetry,
    ) {
        if let Some((route, known)) = self.route(&whole.route).zip(before.wake(earlier)) {
            let telemetry = RouteTelemetry::new(
                Arc::new(route),
                whole.settings.clone(),
                Some(&known),
                self.read_at,
            );
            self.state = State::new(telemetry.into(), before.state().places.clone()).into();
        }
    }

    /// At the start, with what the store has of it.
    pub fn restore(&self, pasts: &[Past], whole: &RouteTelemetry) {
        if let Some(route) = self.route(&whole.route) {
            let telemetry = RouteTelemetry::restored(
                Arc::new(route),
                whole.settings.clone(),
                pasts,
                Timestamp::now(),
            );
            self.state
                .get_or_init(|| State::new(telemetry.into(), Arc::default()));
        }
    }

    /// Says whether it has to be queued for saving, which it then counts as. `has_changed` is for
    /// what its activity does not show.
    pub(super) fn claim_saving(&self, has_changed: bool) -> bool {
        let State {
            telemetry, saved, ..
        } = self.state();
        let known = saved.load(Relaxed);
        known != TO_BE_SAVED
            && (has_changed || known != telemetry.activity())
            && saved.swap(TO_BE_SAVED, Relaxed) != TO_BE_SAVED
    }

    /// To be called before its evidence is read for that.
    pub(super) fn begin_saving(&self) {
        let State {
            telemetry, saved, ..
        } = self.state();
        saved.store(telemetry.activity(), Relaxed);
    }

    /// Whether it plainly needs no attention.
    pub fn is_calm(&self, max_age: Option<Span>, now: Timestamp) -> bool {
        self.problems.is_empty()
            && are_calm(self.secrets.iter().map(|secret| secret.life), max_age, now)
            && self
                .state
                .get()
                .is_none_or(|state| state.telemetry.is_calm(now))
    }

    pub fn last_verified_at(&self) -> Option<Timestamp> {
        self.state.get()?.telemetry.last_verified_at()
    }
}

impl State {
    fn new(telemetry: Dormant, places: Arc<Places>) -> Self {
        Self {
            saved: telemetry.activity().into(),
            telemetry,
            places,
        }
    }
}
