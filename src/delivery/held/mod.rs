//! Takes held deliveries on: verifies them again, sends them, and gives up on them. Resent ones
//! take their turns among them.

mod dispatcher;
mod lease;
mod redeliver;
mod release;
mod resend;
mod round;
mod turns;
mod upkeep;

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::Proxy;
use crate::store::Store;
use crate::store::deliveries::HeldState;
use dispatcher::{Dispatcher, TICK};
pub use redeliver::conclude;
use round::Pace;

/// Runs until `stop` is set, and then until the deliveries under way are settled.
pub async fn run(proxy: Arc<Proxy>, store: Arc<Store>, stop: watch::Receiver<bool>) {
    let dispatcher = Dispatcher { proxy, store, stop };
    let mut background = JoinSet::new();
    background.spawn(dispatcher.clone().release_what_verifies());
    background.spawn(dispatcher.clone().retract_the_dead());
    background.spawn(dispatcher.clone().note_revocations());
    dispatcher.end_back_offs().await;
    let turns = tokio::spawn(dispatcher.clone().give_tenants_turns());
    let mut rounds = HashMap::<String, JoinHandle<()>>::new();
    for tick in 0u64.. {
        for route in dispatcher
            .routes_with(|state| state != HeldState::Unverified)
            .await
        {
            dispatcher.adopt_inherited(&route).await;
            dispatcher.apply_revocations(&route).await;
        }
        if tick % 5 == 0 {
            dispatcher.expire().await;
        }
        for (route, round) in rounds
            .extract_if(|_, round| round.is_finished())
            .collect::<Vec<_>>()
        {
            finish(&route, round).await;
        }
        let waiting = dispatcher.routes_with(HeldState::is_waiting).await;
        for route in waiting
            .into_iter()
            .chain(dispatcher.routes_resending().await)
        {
            let start = |name: &String| {
                let round =
                    dispatcher
                        .clone()
                        .send_what_is_due(name.clone(), Pace::default(), None);
                tokio::spawn(async { drop(round.await) })
            };
            rounds
                .entry(route.settings().name.clone())
                .or_insert_with_key(start);
        }
        if dispatcher.pause(TICK).await {
            break;
        }
    }
    background.shutdown().await;
    finish("none", turns).await;
    for (route, round) in rounds {
        finish(&route, round).await;
    }
}

async fn finish(route: &str, round: JoinHandle<()>) {
    if let Err(error) = round.await {
        tracing::error!(route, "sending held deliveries failed: {error}");
    }
}
