//! The background work that keeps the journal and the evidence of use in the store, and the store
//! encrypted.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::watch;

use super::Proxy;
use crate::store::journal::Recorder;
use crate::store::{Database, Purpose, Store};

/// How long a delivery waits for others to be written with. A crash loses that much of the journal.
const LINGER: Duration = Duration::from_millis(100);
const UPKEEP: Duration = Duration::from_secs(2);
/// Evidence is saved at most each second, and less often where it is larger than this.
const SAVED_A_SECOND: f64 = 200_000.0;
/// That nothing has happened is evidence too.
const SAVE_WHEN_IDLE: Duration = Duration::from_secs(60);

/// Writes what is recorded until `stop` is set, and then the rest.
pub async fn write_journal(
    proxy: Arc<Proxy>,
    recorder: Arc<Recorder>,
    mut stop: watch::Receiver<bool>,
) {
    loop {
        let gathered = async {
            recorder.until_needed().await;
            tokio::time::sleep(LINGER).await;
        };
        let is_last = tokio::select! {
            () = gathered => false,
            _stopping = stop.wait_for(|stop| *stop) => true,
        };
        let routes = proxy.routes.load_full();
        if let Some(limits) = routes.snapshot.settings.hold.clone() {
            for missed in recorder.flush(limits).await {
                routes
                    .named(&missed.route)
                    .inspect(|route| route.report_missed(missed));
            }
        }
        if is_last {
            return;
        }
    }
}

/// Lets deliveries expire. The store reports its failures, and the next turn tries again.
pub async fn tend_journal(proxy: Arc<Proxy>, store: Arc<Store>) {
    for turn in 0u64.. {
        let settings = proxy.routes.load().snapshot.settings.clone();
        let tidy = move |database: &Database| {
            if database.expire_journal(&settings, Timestamp::now())? {
                return Ok(true);
            }
            settings
                .hold
                .iter()
                .try_for_each(|limits| database.keep_to_quotas(limits))?;
            if turn % 100 == 1 {
                database.forget_empty_blocks()?;
            }
            Ok(false)
        };
        if store.write(Purpose::Upkeep, tidy).await != Ok(true) {
            tokio::time::sleep(UPKEEP).await;
        }
    }
}

/// Brings every record under the current `store.key`. The store reports its failures.
pub async fn tend_keys(store: Arc<Store>) {
    let mut was_due = false;
    loop {
        let tended = store.tend_keys().await;
        let has_more = tended == Ok(true);
        match tended.map(|is_due| (std::mem::replace(&mut was_due, is_due), is_due)) {
            Ok((false, true)) => tracing::info!("encrypting the store with its present key"),
            Ok((true, false)) => tracing::info!("all of the store has its present key"),
            _ => {}
        }
        // Deliveries get the store between two batches.
        tokio::time::sleep(if has_more { LINGER } else { UPKEEP }).await;
    }
}

/// Saves the evidence of the routes where something has happened until `stop` is set, and then that
/// of all.
pub async fn save_evidence(proxy: Arc<Proxy>, store: Arc<Store>, mut stop: watch::Receiver<bool>) {
    let mut saved = HashMap::<String, (u64, Instant)>::new();
    // At once, so that a crash is not taken for the clean stop before it.
    let mut pause = Duration::ZERO;
    loop {
        let is_last = tokio::time::timeout(pause, stop.wait_for(|stop| *stop))
            .await
            .is_ok();
        let (routes, now) = (proxy.routes.load_full(), Timestamp::now());
        saved.retain(|name, _| routes.named(name).is_some());
        let mut changed = Vec::new();
        for route in &routes.all {
            let (name, activity) = (&route.settings().name, route.telemetry.activity());
            let is_saved =
                |&(known, at): &(u64, Instant)| known == activity && at.elapsed() < SAVE_WHEN_IDLE;
            if is_last || !saved.get(name).is_some_and(is_saved) {
                saved.insert(name.clone(), (activity, Instant::now()));
                changed.extend(
                    route
                        .telemetry
                        .save(now, is_last)
                        .map(|state| (name.clone(), state)),
                );
                tokio::task::consume_budget().await;
            }
        }
        let size: usize = changed.iter().map(|(_, state)| state.len()).sum();
        pause = Duration::from_secs_f64((size as f64 / SAVED_A_SECOND).max(1.0));

        let replica = store.replica.unwrap_or(0);
        let save = move |database: &Database| database.save_evidence(replica, &changed, now);
        if size > 0 && store.write(Purpose::Record, save).await.is_err() {
            saved.clear();
        }
        if is_last {
            return;
        }
    }
}
