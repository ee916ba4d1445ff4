//! Keeps the senders' published keys in the store, across a restart.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::watch;

use super::Proxy;
use crate::store::{Database, Purpose, Store};

const PAUSE: Duration = Duration::from_millis(500);

/// Until `stop` is set, and then once more. The store reports its failures, and the next turn tries
/// again.
pub async fn save_keys(proxy: Arc<Proxy>, store: Arc<Store>, mut stop: watch::Receiver<bool>) {
    let mut saved = HashMap::<String, u64>::new();
    loop {
        let is_last = tokio::time::timeout(PAUSE, stop.wait_for(|stop| *stop))
            .await
            .is_ok();
        let snapshot = proxy.routes.load().snapshot.clone();
        saved.retain(|name, _| snapshot.publishers().any(|it| it.name == *name));
        for publisher in snapshot.publishers() {
            let Some((keys, generation)) =
                publisher.saved_since(saved.get(&publisher.name).copied())
            else {
                continue;
            };
            let name = publisher.name.clone();
            let save = move |it: &Database| it.save_published_keys(&name, &keys, Timestamp::now());
            if store.write(Purpose::Upkeep, save).await.is_ok() {
                saved.insert(publisher.name.clone(), generation);
            }
        }
        if is_last {
            return;
        }
    }
}
