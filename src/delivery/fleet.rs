//! The background work that makes this proxy one of the replicas that share a store.

use std::sync::Arc;
use std::time::Duration;

use super::Proxy;
use crate::store::{Database, Presence, Saving, Store};
use crate::telemetry::{Past, Report};

const HEARTBEAT: Duration = Duration::from_millis(400);
const GOSSIP: Duration = Duration::from_secs(1);
/// In heartbeats.
const TIDY_EVERY: u64 = 100;

/// The store reports its failures, and the next beat tries again.
pub(super) async fn keep_beating(proxy: Arc<Proxy>, store: Arc<Store>, id: i64, name: String) {
    let mut live = Vec::new();
    for turn in 0u64.. {
        tokio::time::sleep(if turn == 0 { HEARTBEAT / 4 } else { HEARTBEAT }).await;
        let keyring_version = proxy.routes.load().snapshot.keyring_version;
        let presence = Presence {
            id,
            name: name.clone(),
            keyring_version,
        };
        let beat = move |database: &Database| {
            if turn.is_multiple_of(TIDY_EVERY) {
                database.forget_silent_replicas()?;
            }
            database.beat(&presence)
        };
        let Ok(pulse) = store.apart(beat).await else {
            continue;
        };
        if pulse.silent.iter().any(|id| live.contains(id)) {
            tracing::warn!(
                "another replica has gone silent, and its work is taken up; `hookvet status` \
                 names it"
            );
        }
        live = pulse.live;
        proxy.ledger.void_claims_of(pulse.silent);
        if pulse.is_asked {
            proxy.report_is_due.notify_one();
        }
    }
}

/// Apart from the heartbeat, which a slow report must not hold up.
pub(super) async fn report_when_asked(proxy: Arc<Proxy>, store: Arc<Store>, id: i64) {
    loop {
        proxy.report_is_due.notified().await;
        #[expect(
            clippy::let_underscore_must_use,
            reason = "the store has reported it, and the next beat asks again"
        )]
        let _ = async {
            let asked_at = store.apart(move |database| database.asked_at(id)).await?;
            let gauges = proxy.gauges().await;
            let publish = move |database: &Database| {
                let report =
                    serde_json::to_vec(&Report::new(&gauges)).map_err(std::io::Error::other)?;
                database.publish_report(id, asked_at, &report)
            };
            store.apart(publish).await
        }
        .await;
    }
}

/// Takes in how the others have seen each secret used, so that every replica's advice is the
/// fleet's.
pub(super) async fn hear_others(proxy: Arc<Proxy>, store: Arc<Store>, id: i64) {
    let mut known = Arc::<[Saving]>::default();
    let mut routes = proxy.routes.load_full();
    loop {
        tokio::time::sleep(GOSSIP).await;
        // A secret that is new here may not be new to the others.
        if let Some(newer) = proxy.newer_than(&routes) {
            (routes, known) = (newer, Arc::default());
        }
        let (before, present) = (known.clone(), routes.clone());
        let hear = move |database: &Database| {
            let (news, all) = database.news_of_others(id, &before)?;
            for saved in news {
                let past = Past {
                    state: &saved.state,
                    is_own: false,
                    is_live: true,
                };
                present
                    .named(&saved.route)
                    .inspect(|route| route.telemetry.absorb(&past));
            }
            Ok(all)
        };
        if let Ok(all) = store.apart(hear).await {
            known = all.into();
        }
    }
}
