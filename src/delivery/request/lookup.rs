//! Asks the sender for a key that a request needs and the route lacks.

use std::sync::Arc;

use jiff::Timestamp;

use super::exchange::Exchange;
use crate::delivery::{RouteState, Routes};
use crate::secret::published::Finding;
use crate::verify::{Cause, Rejected, WantedKey};

impl Exchange<'_> {
    /// The route as it is with new keys, if there are any. If it cannot be known whether the sender
    /// has the key, that becomes the cause.
    pub(super) async fn look_for_key(
        &self,
        rejected: &mut Rejected,
        now: Timestamp,
    ) -> Option<(Arc<Routes>, Arc<RouteState>)> {
        let verifier = self.route.verifier();
        let (WantedKey(kid), subscription) = verifier
            .wanted_key(rejected, now)
            .zip(verifier.secrets.subscription.as_ref())?;
        let origin = &subscription.publisher.origin;
        let why = match subscription
            .find(kid.as_deref(), rejected.delivery.via.client)
            .await
        {
            Finding::News(generation) => match self.with_keys_of(generation).await {
                Some(newer) => return Some(newer),
                None => "the route has just changed".into(),
            },
            Finding::Absent => return None,
            // Where no unknown key is named, each forgery looks like a new one.
            Finding::Busy if kid.is_none() && !verifier.secrets.is_empty() => return None,
            Finding::Busy => {
                format!("so many unknown keys are named that {origin} is asked for them in turn")
            }
            Finding::Failed(why) => format!("{origin} {why}"),
        };
        rejected.failure = Cause::KeyUnavailable(why).into();
        None
    }

    async fn with_keys_of(&self, generation: u64) -> Option<(Arc<Routes>, Arc<RouteState>)> {
        let present = || {
            let routes = self.proxy.routes.load_full();
            let route = routes.named(&self.route.settings().name)?;
            let subscription = route.verifier().secrets.subscription.as_ref()?;
            (subscription.generation >= generation).then(|| (routes.clone(), route.clone()))
        };
        if present().is_none() {
            self.proxy.reloader.get()?.take_in().await;
        }
        present()
    }
}
