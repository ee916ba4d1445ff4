//! What all requests share.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock, Weak};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};

use super::Routes;
use super::diagnosis::Diagnosis;
use crate::allowance::Allowance;
use crate::config::{Reloader, Snapshot};
use crate::input::tenant;
use crate::net::{Buffers, Connections};
use crate::store::deliveries::Intake;
use crate::store::journal::Recorder;
use crate::store::ledger::Ledger;
use crate::store::{Location, SavedEvidence, Saving, Store, StoreError};
use crate::telemetry::{Census, Past, Process, Stock};

/// Each has a connection to the app, and no sender whose waiting would slow the next.
pub(super) const MAX_RUNNING_ON: u32 = 256;

/// The service behind the public listener.
pub struct Proxy {
    pub routes: ArcSwap<Routes>,
    pub process: Arc<Process>,
    /// Set once the proxy runs.
    pub(super) reloader: OnceLock<Reloader>,
    /// Turns at confirming a subscription, which anyone who has seen one can ask for again.
    pub(super) confirming: Semaphore,
    /// For keeping the secrets that handshakes bring.
    pub(super) offering: Mutex<Allowance>,
    /// Places for deliveries that are still with the app after their senders have been answered.
    pub(super) running_on: Arc<Semaphore>,
    /// Itself, for those. Set once the proxy runs.
    pub(super) shared: OnceLock<Weak<Self>>,
    /// Set to end the sending of held deliveries.
    pub(super) stop_sending: watch::Sender<bool>,
    pub is_stopping: AtomicBool,
    /// Set by a start or a SIGHUP: the operator may have mended why no certificate could be had.
    pub(super) may_order_again: AtomicBool,
    /// These three are there if the config has a store.
    pub store: Option<Arc<Store>>,
    pub(super) intake: Option<Intake>,
    pub(super) recorder: Option<Arc<Recorder>>,
    pub(super) ledger: Ledger,
    pub(super) buffers: Buffers,
    pub(super) connections: Arc<Connections>,
    pub(super) diagnosis: Diagnosis,
    /// Turns at checking a large body, which is done off the threads that serve requests.
    pub(super) heavy: Arc<Semaphore>,
    /// The most connections that the limit on open files leaves room for.
    pub(super) descriptor_cap: usize,
    pub(super) started_at: Timestamp,
    /// In a fleet, someone is waiting for its report.
    pub(super) report_is_due: Notify,
    /// In a fleet, what it has taken in of the others' evidence, and for which routes.
    pub(super) heard: tokio::sync::Mutex<(Weak<Routes>, Arc<[Saving]>)>,
    /// The last one, where there are too many tenants for each report to have its own.
    pub(super) stocktaking: Mutex<Option<Stocktaking>>,
}

/// What takes the longer to find out the more tenants there are.
#[derive(Clone)]
pub(super) struct Stocktaking {
    pub stock: Arc<Stock>,
    pub censuses: Arc<BTreeMap<String, Census>>,
}

impl Proxy {
    pub(super) fn open(snapshot: Snapshot, descriptor_cap: usize) -> Result<Self, StoreError> {
        let open = |hold| Store::open(Location::of(hold, Some(&snapshot.store))?);
        let store = snapshot.settings.hold.as_ref().map(open).transpose()?;
        let replica = store.as_ref().and_then(|store| store.replica);
        let live = store
            .as_ref()
            .zip(replica)
            .map_or(Ok(Vec::new()), |(store, id)| store.join(id))?;
        let saved = store.as_ref().map_or(Ok(Vec::new()), |store| {
            store.read_now(|it| it.evidence(None))
        })?;
        let past = |it| past_of(it, replica, &live);
        let mut pasts = HashMap::<_, Vec<_>>::new();
        for it in &saved {
            pasts.entry(it.route.as_str()).or_default().push(past(it));
        }
        if let Some(store) = &store {
            restore_keys(&snapshot, store)?;
        }
        let ledger = Ledger::open(&snapshot, store.clone())?;
        let routes = Routes::new(snapshot, None, &pasts);
        if let Some(store) = store
            .as_ref()
            .filter(|_| routes.with_tenants().next().is_some())
        {
            restore_tenants(&routes, store, &live)?;
        }
        let recorder = store.clone().map(|store| Arc::new(Recorder::new(store)));
        Ok(Self {
            ledger,
            routes: ArcSwap::from_pointee(routes),
            stocktaking: Mutex::default(),
            heard: <_>::default(),
            process: Arc::default(),
            reloader: OnceLock::new(),
            confirming: Semaphore::new(2),
            offering: Mutex::default(),
            running_on: Arc::new(Semaphore::new(MAX_RUNNING_ON as usize)),
            shared: OnceLock::new(),
            stop_sending: watch::Sender::new(false),
            is_stopping: AtomicBool::new(false),
            may_order_again: AtomicBool::new(true),
            intake: store.clone().map(Intake::new),
            store,
            buffers: Buffers::default(),
            connections: Arc::default(),
            diagnosis: Diagnosis::start(),
            recorder,
            heavy: Arc::new(Semaphore::new(
                std::thread::available_parallelism().map_or(1, usize::from),
            )),
            descriptor_cap,
            started_at: Timestamp::now(),
            report_is_due: Notify::new(),
        })
    }

    pub(super) fn apply(&self, snapshot: Snapshot) {
        self.ledger.configure(&snapshot);
        self.store
            .iter()
            .for_each(|store| store.configure(&snapshot.store));
        self.routes.store(Arc::new(Routes::new(
            snapshot,
            Some(&self.routes.load()),
            &HashMap::new(),
        )));
    }

    /// The present routes, if a reload has replaced `known`.
    pub(super) fn newer_than(&self, known: &Arc<Routes>) -> Option<Arc<Routes>> {
        let present = self.routes.load();
        (!Arc::ptr_eq(&present, known)).then(|| arc_swap::Guard::into_inner(present))
    }
}

fn past_of<'a>(saved: &'a SavedEvidence, own: Option<i64>, live: &[i64]) -> Past<'a> {
    Past {
        state: &saved.state,
        is_own: saved.replica == own.unwrap_or(0),
        is_live: live.contains(&saved.replica),
    }
}

fn restore_keys(snapshot: &Snapshot, store: &Store) -> Result<(), StoreError> {
    for publisher in snapshot.publishers() {
        let saved = store.read_now(|it| it.published_keys(&publisher.name))?;
        if let Some(Err(error)) = saved.map(|it| publisher.restore(&it)) {
            tracing::warn!(
                "the saved keys of {} cannot be read, and are fetched anew: {error}",
                publisher.origin
            );
        }
    }
    Ok(())
}

fn restore_tenants(routes: &Routes, store: &Store, live: &[i64]) -> Result<(), StoreError> {
    let mut after = String::new();
    loop {
        let page = store.read_now(|it| it.evidence_of_tenants(&after))?;
        for same in page.chunk_by(|a, b| a.route == b.route) {
            let (route, name) = tenant::split(&same[0].route);
            if let Some(route) = routes.declared(route)
                && let Some(tenant) = route
                    .tenants
                    .as_ref()
                    .zip(name)
                    .and_then(|(all, name)| all.get(name))
            {
                let pasts: Vec<_> = same
                    .iter()
                    .map(|it| past_of(it, store.replica, live))
                    .collect();
                tenant.restore(&pasts, &route.telemetry);
            }
        }
        match page.last() {
            Some(last) => after.clone_from(&last.route),
            None => return Ok(()),
        }
    }
}
