//! What all requests share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::sync::{Notify, Semaphore};

use super::Routes;
use super::diagnosis::Diagnosis;
use crate::config::Snapshot;
use crate::net::{Buffers, Connections};
use crate::store::deliveries::Intake;
use crate::store::journal::Recorder;
use crate::store::ledger::Ledger;
use crate::store::{Database, Location, Store, StoreError};
use crate::telemetry::{Gauges, Past, Process};

/// The service behind the public listener.
pub struct Proxy {
    pub routes: ArcSwap<Routes>,
    pub process: Arc<Process>,
    pub is_stopping: AtomicBool,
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
        let mut pasts = HashMap::<_, Vec<_>>::new();
        for it in &saved {
            let past = Past {
                state: &it.state,
                is_own: it.replica == replica.unwrap_or(0),
                is_live: live.contains(&it.replica),
            };
            pasts.entry(it.route.as_str()).or_default().push(past);
        }
        let recorder = store.clone().map(|store| Arc::new(Recorder::new(store)));
        Ok(Self {
            ledger: Ledger::open(&snapshot, store.clone())?,
            routes: ArcSwap::from_pointee(Routes::new(snapshot, None, &pasts)),
            process: Arc::default(),
            is_stopping: AtomicBool::new(false),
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

    pub async fn gauges(&self) -> Gauges {
        self.diagnosis.catch_up().await;
        let figures = |database: &Database| {
            Ok((
                database.figures()?,
                (database.extents()?, database.running_resends()?),
            ))
        };
        let read = match &self.store {
            // A failure shows among the store's own, below.
            Some(store) => store.read(figures).await.ok(),
            None => None,
        };
        let (held, journal) = read.unzip();
        let (kept, resends) = journal.unzip();
        let routes = self.routes.load_full();
        Gauges {
            now: Timestamp::now(),
            started_at: self.started_at,
            snapshot: routes.snapshot.clone(),
            routes: routes
                .all
                .iter()
                .map(|route| route.telemetry.clone())
                .collect(),
            process: self.process.clone(),
            connections: self.connections.count(),
            buffered_bytes: self.buffers.used(),
            replay: self.ledger.figures(),
            held,
            kept,
            resends: resends.unwrap_or_default(),
            store_failures: self
                .store
                .as_deref()
                .map(Store::failures)
                .unwrap_or_default(),
            store_keys: self
                .store
                .iter()
                .flat_map(|store| store.location.cipher.standings())
                .collect(),
        }
    }
}
