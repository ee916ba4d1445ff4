//! The background work that makes this proxy one of the replicas that share a store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Proxy;
use crate::store::{Database, Presence, SavedEvidence, Store, StoreError};
use crate::telemetry::{Inquiry, Past, Report};

const HEARTBEAT: Duration = Duration::from_millis(400);
const GOSSIP: Duration = Duration::from_secs(1);
/// In heartbeats.
const TIDY_EVERY: u64 = 100;

/// The store reports its failures, and the next beat tries again.
pub(super) async fn keep_beating(proxy: Arc<Proxy>, store: Arc<Store>, id: i64, name: String) {
    let mut live = Vec::new();
    for turn in 0u64.. {
        tokio::time::sleep(if turn == 0 { HEARTBEAT / 4 } else { HEARTBEAT }).await;
        let keyring_version = proxy.routes.load().keyring_version();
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
            let ask =
                move |database: &Database| Ok((database.asked_at(id)?, database.inquiries()?));
            let (asked_at, queries) = store.apart(ask).await?;
            let mut answers = Vec::new();
            for query in [String::new()].into_iter().chain(queries) {
                let inquiry = Inquiry::read(&query);
                // One that has just left may have seen a use that no other has.
                if query.is_empty() || inquiry.tenant.is_some() {
                    proxy.hear_others(inquiry.tenant.as_deref()).await?;
                }
                answers.push((query, proxy.gauges_for(&inquiry).await));
            }
            let publish = move |database: &Database| {
                let reports: BTreeMap<_, _> = answers
                    .iter()
                    .map(|(query, gauges)| (query, Report::new(gauges)))
                    .collect();
                database.publish_report(
                    id,
                    asked_at,
                    &serde_json::to_vec(&reports).map_err(std::io::Error::other)?,
                )
            };
            store.apart(publish).await
        }
        .await;
    }
}

/// So that every replica's advice is the fleet's.
pub(super) async fn keep_hearing(proxy: Arc<Proxy>) {
    loop {
        tokio::time::sleep(GOSSIP).await;
        #[expect(clippy::let_underscore_must_use, reason = "the store has reported it")]
        let _ = proxy.hear_others(None).await;
    }
}

impl Proxy {
    /// In a fleet, takes in how the others have seen the secrets of one tenant used, or those of
    /// all routes.
    pub async fn hear_others(&self, tenant: Option<&str>) -> Result<(), StoreError> {
        let Some((store, id)) = self
            .store
            .as_ref()
            .and_then(|store| Some((store, store.replica?)))
        else {
            return Ok(());
        };
        let routes = self.routes.load_full();
        let present = routes.clone();
        let absorb = move |news: Vec<SavedEvidence>| {
            for saved in news.iter().filter(|saved| saved.replica != id) {
                let past = Past {
                    state: &saved.state,
                    is_own: false,
                    is_live: true,
                };
                present
                    .named(&saved.route)
                    .inspect(|route| route.telemetry.absorb(&past));
            }
        };
        if let Some(tenant) = tenant.map(str::to_owned) {
            return store
                .apart(move |database| database.evidence(Some(&tenant)).map(absorb))
                .await;
        }
        let mut heard = self.heard.lock().await;
        // A secret that is new here may not be new to the others.
        let known = if heard.0.ptr_eq(&Arc::downgrade(&routes)) {
            heard.1.clone()
        } else {
            Arc::default()
        };
        let hear = move |database: &Database| {
            let (news, all) = database.news_of_others(id, &known)?;
            absorb(news);
            Ok(all)
        };
        *heard = (Arc::downgrade(&routes), store.apart(hear).await?.into());
        Ok(())
    }
}
