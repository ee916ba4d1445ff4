//! Starts the proxy with its background work, and stops it without losing a delivery.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::state::MAX_RUNNING_ON;
use super::{Proxy, Routes, fleet, held, instances, keeping, keys, renewal, stocktaking};
use crate::config::{Loader, Reloader, Snapshot, Watcher};
use crate::net::Listener;
use crate::store::Purpose;
use crate::telemetry::changes::Inventory;

/// The running proxy.
pub struct Server {
    pub proxy: Arc<Proxy>,
    pub reloader: Reloader,
    pub public: Listener,
    /// These may be cut off at any point.
    housekeeping: JoinSet<()>,
    dispatcher: Option<JoinHandle<()>>,

    /// These write what is left once no delivery is under way.
    keepers: JoinSet<()>,
    stop_keepers: watch::Sender<bool>,
}

impl Server {
    /// `before_listening` is called once the store is open, which may take long.
    pub fn start(
        mut loader: Loader,
        snapshot: Snapshot,
        before_listening: impl FnOnce(),
    ) -> Result<Self, String> {
        let settings = snapshot.settings.clone();
        let descriptor_cap = claim_descriptors();
        if descriptor_cap < settings.limits.max_connections {
            tracing::warn!(
                "the limit on open files allows only {descriptor_cap} connections; raise it \
                 (ulimit -n), or lower limits.max_connections"
            );
        }
        let proxy =
            Arc::new(Proxy::open(snapshot, descriptor_cap).map_err(
                |error| match &settings.hold {
                    Some(hold) => format!("{}: {error}", hold.backend),
                    None => error.to_string(),
                },
            )?);
        proxy.shared.get_or_init(|| Arc::downgrade(&proxy));
        before_listening();
        let public = Listener::with_register(
            "listen",
            settings.listen,
            proxy.clone(),
            proxy.connections.clone(),
        )?;

        if let Err(problem) = loader.save_overlaps() {
            tracing::error!("{problem}");
        }
        let (watcher, reloader) = Watcher::new(loader);
        proxy.reloader.get_or_init(|| reloader.clone());
        let reloaded = proxy.clone();
        std::thread::spawn(move || keep_current(watcher, &reloaded));
        let (mut housekeeping, mut keepers) = (JoinSet::new(), JoinSet::new());
        housekeeping.spawn(keep_house(proxy.clone()));
        housekeeping.spawn(stocktaking::keep_taking_stock(proxy.clone()));
        housekeeping.spawn(instances::keep_trying(proxy.clone()));
        if settings.tls.is_some() {
            housekeeping.spawn(renewal::keep_renewing(proxy.clone(), reloader.clone()));
        }
        let (stop_keepers, stop) = watch::channel(false);
        if let Some((store, recorder)) = proxy.store.clone().zip(proxy.recorder.clone()) {
            housekeeping.spawn(keeping::tend_journal(proxy.clone(), store.clone()));
            housekeeping.spawn(keeping::tend_keys(store.clone()));
            if let Some(id) = store.replica {
                let name = format!(
                    "{}:{}",
                    rustix::system::uname().nodename().to_string_lossy(),
                    public.address.port()
                );
                housekeeping.spawn(fleet::keep_beating(proxy.clone(), store.clone(), id, name));
                housekeeping.spawn(fleet::report_when_asked(proxy.clone(), store.clone(), id));
                housekeeping.spawn(fleet::keep_hearing(proxy.clone()));
            }
            keepers.spawn(keeping::write_journal(
                proxy.clone(),
                recorder,
                stop.clone(),
            ));
            keepers.spawn(keeping::save_tenants_evidence(
                proxy.clone(),
                store.clone(),
                stop.clone(),
            ));
            keepers.spawn(keys::save_keys(proxy.clone(), store.clone(), stop.clone()));
            keepers.spawn(keeping::save_evidence(proxy.clone(), store, stop));
        }
        let stop = proxy.stop_sending.subscribe();
        let dispatcher = proxy
            .store
            .clone()
            .map(|store| tokio::spawn(held::run(proxy.clone(), store, stop)));
        Ok(Self {
            proxy,
            reloader,
            public,
            housekeeping,
            dispatcher,
            keepers,
            stop_keepers,
        })
    }

    /// Reads the config and every source now, and says whether anything has changed.
    pub async fn reload(&self) -> bool {
        let has_changed = self.reloader.reload().await;
        self.proxy.may_order_again.store(true, Relaxed);
        let routes = self.proxy.routes.load_full();
        let read = move || {
            routes
                .with_tenants()
                .fold(has_changed, |any, (_, tenants)| tenants.read_all() | any)
        };
        tokio::task::spawn_blocking(read)
            .await
            .unwrap_or(has_changed)
    }

    /// Fails readiness, so that balancers turn away while requests are still served.
    pub fn begin_stopping(&self) {
        self.proxy.is_stopping.store(true, Relaxed);
    }

    /// Lets what is under way finish, within `shutdown.timeout`, and then closes the store.
    pub async fn stop(mut self) -> Result<(), String> {
        let patience = self.proxy.routes.load().snapshot.settings.shutdown_timeout;
        self.proxy.stop_sending.send_replace(true);
        let drained = async {
            self.public.drain().await;
            drop(self.proxy.running_on.acquire_many(MAX_RUNNING_ON).await);
            if let Some(dispatcher) = self.dispatcher
                && let Err(error) = dispatcher.await
            {
                tracing::error!("held deliveries were not being sent: {error}");
            }
            self.proxy.diagnosis.catch_up().await;
        };
        if tokio::time::timeout(patience, drained).await.is_err() {
            tracing::warn!(
                "deliveries were still under way after shutdown.timeout; they will be sent again"
            );
        }
        self.housekeeping.abort_all();
        self.stop_keepers.send_replace(true);
        while let Some(ended) = self.keepers.join_next().await {
            if let Err(error) = ended {
                tracing::error!(
                    "the journal or the evidence of use was not being written: {error}"
                );
            }
        }
        self.proxy.ledger.sign_off().await;
        let Some(store) = &self.proxy.store else {
            return Ok(());
        };
        if let Some(id) = store.replica
            && let Err(error) = store.write(Purpose::Upkeep, move |it| it.leave(id)).await
        {
            tracing::warn!("the other replicas will take this one for silent: {error}");
        }
        store.close().await.map_err(|error| {
            format!(
                "the hold store's log could not be emptied, so keep its -wal file with it: {error}"
            )
        })
    }
}

/// Raises the limit on open files as far as allowed, and returns the connections that it has room
/// for: each may need another to the app, and some are kept for 503s, files and the other
/// listeners.
fn claim_descriptors() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    #[expect(
        clippy::let_underscore_must_use,
        reason = "the limit that holds is read below"
    )]
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum.or(Some(1 << 20)),
            maximum,
        },
    );
    let limit = getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |limit| limit as usize);
    (limit.saturating_sub((limit / 4).clamp(32, 448)) / 2).max(4)
}

fn keep_current(watcher: Watcher, proxy: &Proxy) {
    let take_inventory = || Inventory::take(&proxy.routes.load().snapshot, Timestamp::now());
    let mut inventory = take_inventory();
    watcher.run(|snapshot| {
        if let Some(snapshot) = snapshot {
            let (before, alarms) = (proxy.routes.load_full(), snapshot.alarms.clone());
            let serials = |it: &Snapshot| {
                [&it.certificate, &it.admin_certificate]
                    .map(|it| it.as_ref().map(|it| it.serial.clone()))
            };
            let (config, certificate) = (
                !Arc::ptr_eq(&before.snapshot.settings, &snapshot.settings),
                serials(&before.snapshot) != serials(&snapshot),
            );
            for problem in snapshot
                .departed
                .iter()
                .filter(|problem| !before.snapshot.departed.contains(problem))
            {
                tracing::warn!(
                    "no longer accepted, and the next start would fail: {problem}, or remove the \
                     entry"
                );
            }
            let doubts = |it: &Snapshot| {
                it.routes
                    .iter()
                    .flat_map(|route| route.doubts(Timestamp::now()))
                    .collect::<Vec<_>>()
            };
            let known = doubts(&before.snapshot);
            for doubt in doubts(&snapshot).iter().filter(|it| !known.contains(it)) {
                tracing::warn!("{doubt}");
            }
            warn_of_ended_fetching(&before, &snapshot);
            proxy.apply(snapshot);
            if alarms.is_empty() {
                proxy.process.reloads_succeeded.add();
                tracing::info!(config, certificate, "reloaded");
            } else {
                proxy.process.reloads_failed.add();
                alarms.iter().for_each(|alarm| {
                    tracing::error!("reload failed, keeping what was there: {alarm}")
                });
            }
        }
        let before = std::mem::replace(&mut inventory, take_inventory());
        inventory.log_changes_since(&before);
    });
}

fn warn_of_ended_fetching(before: &Routes, now: &Snapshot) {
    let pasted = now
        .routes
        .iter()
        .filter(|it| it.verifier.secrets.subscription.is_none());
    for route in pasted.map(|it| &it.settings.name) {
        if before
            .declared(route)
            .is_some_and(|it| it.verifier().secrets.subscription.is_some())
        {
            tracing::warn!(
                route,
                "the sender's keys are no longer fetched or accepted, since the route has its own"
            );
        }
    }
}

async fn keep_house(proxy: Arc<Proxy>) {
    for turn in 0.. {
        let (routes, now) = (proxy.routes.load_full(), Timestamp::now());
        routes.pools.values().for_each(|pool| pool.close_idle());
        routes
            .all
            .iter()
            .for_each(|route| route.telemetry.listen_for_silence(now));
        proxy
            .ledger
            .tend(&routes.snapshot.settings, turn, now)
            .await;
        drop(routes);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
