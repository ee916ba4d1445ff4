//! Confirms a subscription to the route's topic at SNS, be the request for that live or held.

use std::sync::Arc;
use std::time::Duration;

use super::Proxy;
use super::answer::{Answer, Shortage};
use crate::config::Route;
use crate::scheme::confirmation;
use crate::scheme::handshake::HandshakeName;
use crate::secret::published;
use crate::verify::Delivery;

/// For a turn. SNS waits 15 s, and the call itself may take 5.
const PATIENCE: Duration = Duration::from_secs(8);

/// The path and query to GET, or why that must not be done.
pub struct Confirmation(Result<String, &'static str>);

impl Confirmation {
    /// Of a delivery that has verified. A route that fetches nothing leaves it to the app.
    pub fn asked_by(verified: &Delivery, route: &Route) -> Option<Self> {
        let verifier = &route.verifier;
        let may_call = verifier.secrets.subscription.is_some() || route.settings.has_keys_url;
        // The signed type decides. This only spares each notification a second reading.
        let is_likely = || memchr::memmem::find(&verified.body, b"SubscribeURL").is_some();
        (may_call && verifier.scheme.handshakes.has(HandshakeName::Sns) && is_likely())
            .then_some(())?;
        let claims = verifier.claims_of(verified, &verified.body)?;
        confirmation(claims.seals().next()?, verifier.expected()).map(Self)
    }

    /// The error is what SNS is to be told.
    pub async fn make(self, proxy: &Proxy, route: &Arc<Route>) -> Result<(), Answer> {
        let failed = |why: String| Answer::Unavailable(Shortage::Confirming(why));
        let target = self.0.map_err(|why| Answer::BadHandshake(Some(why)))?;
        let turn = tokio::time::timeout(PATIENCE, proxy.confirming.acquire()).await;
        let _turn = turn.map_err(|_elapsed| failed("others are being confirmed".into()))?;
        let own = route.clone();
        let confirmed = tokio::task::spawn_blocking(move || {
            let url = own.verifier.expected().keys_url.as_deref();
            let authorities = own.verifier.secrets.authorities.as_deref();
            published::confirm(url.unwrap_or_default(), &target, authorities)
        });
        let confirmed = confirmed
            .await
            .unwrap_or_else(|error| Err(error.to_string()));
        confirmed.map_err(failed)?;
        tracing::info!(
            route = route.settings.name,
            "confirmed a subscription to the route's topic"
        );
        Ok(())
    }
}
