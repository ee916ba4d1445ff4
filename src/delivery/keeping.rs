//! The background work that keeps the journal and the evidence of use in the store, and the store
//! encrypted.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::watch;

use super::Proxy;
use crate::config::Quota;
use crate::duty::Duty;
use crate::store::journal::Recorder;
use crate::store::{Database, Purpose, Store};

/// How long a delivery waits for others to be written with. A crash loses that much of the journal.
const LINGER: Duration = Duration::from_millis(100);
const UPKEEP: Duration = Duration::from_secs(2);
/// Journals in one transaction.
const TENDED_AT_ONCE: usize = 50;
/// At a stop, how long the tenants' evidence may take.
const LAST_SAVING: Duration = Duration::from_secs(5);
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
    let mut duty = Duty::at_most_every(UPKEEP);
    for turn in 0u64.. {
        let settings = proxy.routes.load().snapshot.settings.clone();
        let Some(limits) = settings.hold.clone() else {
            return;
        };
        let (own, quotas) = (settings.clone(), limits.clone());
        let look = move |database: &Database| {
            let began = Instant::now();
            let journals = database.journals_to_tend(&own, &quotas, Timestamp::now())?;
            Ok((
                journals,
                database.over_their_share(quotas.unverified)?,
                began.elapsed(),
            ))
        };
        let Ok((journals, crowded, took)) = store.read(look).await else {
            tokio::time::sleep(UPKEEP).await;
            continue;
        };
        duty.rest_after(took);
        for journals in journals.chunks(TENDED_AT_ONCE).map(<[_]>::to_vec) {
            let (settings, limits) = (settings.clone(), limits.clone());
            let tend = move |database: &Database| {
                database.tend_journals(&journals, &settings, &limits, Timestamp::now())
            };
            while store.write(Purpose::Upkeep, tend.clone()).await == Ok(true) {}
        }
        for crowded in crowded.chunks(TENDED_AT_ONCE).map(<[_]>::to_vec) {
            let evict = move |database: &Database| {
                crowded.iter().try_for_each(|(name, share)| {
                    database.evict_for(name, Quota::default(), *share)
                })
            };
            if store.write(Purpose::Upkeep, evict).await.is_err() {
                break;
            }
        }
        if turn % 100 == 1 {
            let tidy = |database: &Database| {
                database.forget_empty_blocks()?;
                database.forget_empty_totals()?;
                database.forget_old_evidence(Timestamp::now())
            };
            store.write_soon(Purpose::Upkeep, tidy, || {});
        }
        tokio::time::sleep(duty.left()).await;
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
        saved.retain(|name, _| routes.declared(name).is_some());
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

/// Saves that of the tenants where something has happened, in turn. None is ever marked as the
/// last, since a start does not write each anew.
pub async fn save_tenants_evidence(
    proxy: Arc<Proxy>,
    store: Arc<Store>,
    mut stop: watch::Receiver<bool>,
) {
    let mut stopped_at = None;
    while stopped_at.is_none_or(|at: Instant| at.elapsed() < LAST_SAVING) {
        let stopping = tokio::time::timeout(Duration::from_secs(1), stop.wait_for(|stop| *stop));
        if stopping.await.is_ok() {
            stopped_at.get_or_insert_with(Instant::now);
        }
        let (routes, now) = (proxy.routes.load_full(), Timestamp::now());
        let (mut taken, mut states) = (Vec::new(), Vec::new());
        for (route, tenants) in routes.with_tenants() {
            let mut size = 0;
            while size < SAVED_A_SECOND as usize
                && let Some(tenant) = tenants.next_to_save()
            {
                let telemetry = tenant.wake(&route.telemetry);
                let state = telemetry
                    .and_then(|it| Some((it.route.settings.name.clone(), it.save(now, false)?)));
                size += state.as_ref().map_or(0, |(_, state)| state.len());
                states.extend(state);
                taken.push((tenants, tenant));
                tokio::task::consume_budget().await;
            }
        }
        let replica = store.replica.unwrap_or(0);
        let save = move |database: &Database| database.save_evidence(replica, &states, now);
        if taken.is_empty() || store.write(Purpose::Record, save).await.is_err() {
            if stopped_at.is_some() {
                return;
            }
            taken
                .iter()
                .for_each(|(tenants, tenant)| tenants.queue_for_saving(tenant, true));
        }
    }
}
