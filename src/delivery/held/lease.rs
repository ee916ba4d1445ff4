//! The right to send one route's held and resent deliveries. One replica has it at a time, which
//! keeps their order and their pace as one proxy would.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::store::Store;

/// Well within the time that the store grants.
pub const RENEWAL: Duration = Duration::from_secs(1);

/// A proxy that shares its store with none always has it.
pub struct RouteLease {
    store: Arc<Store>,
    route: String,
    renewed_at: Option<Instant>,
}

impl RouteLease {
    pub fn new(store: Arc<Store>, route: String) -> Self {
        Self {
            store,
            route,
            renewed_at: None,
        }
    }

    /// Renews it if that is due.
    pub async fn is_held(&mut self) -> bool {
        match self.renewed_at {
            Some(renewed_at) => renewed_at.elapsed() < RENEWAL || self.take().await,
            None => self.store.replica.is_none(),
        }
    }

    /// Says whether it has it now. The store reports its failures.
    pub async fn take(&mut self) -> bool {
        let Some(replica) = self.store.replica else {
            return true;
        };
        let (route, asked_at) = (self.route.clone(), Instant::now());
        let taken = self
            .store
            .lease(move |database| database.take_lease(&route, replica))
            .await;
        self.renewed_at = (taken == Ok(true)).then_some(asked_at);
        self.renewed_at.is_some()
    }

    pub async fn give_up(&mut self) {
        if let Some((replica, _)) = self.store.replica.zip(self.renewed_at.take()) {
            let route = self.route.clone();
            #[expect(
                clippy::let_underscore_must_use,
                reason = "it is reported, and lapses by itself"
            )]
            let _ = self
                .store
                .lease(move |database| database.end_lease(&route, replica))
                .await;
        }
    }
}
