//! Keeps a secret that came in a handshake where the operator can see it. Nothing here installs one.

use std::net::IpAddr;

use super::answer::{Answer, Shortage};
use super::{Proxy, RouteState};
use crate::allowance::Rate;
use crate::secret::{Offer, Offers};

/// Each is a write to the disk or the store that a stranger can cause.
const WRITES: Rate = Rate {
    per_second: 0.5,
    burst: 10.0,
};

pub async fn keep_offer(
    proxy: &Proxy,
    route: &RouteState,
    value: &str,
    peer: IpAddr,
) -> Result<(), Answer> {
    let (settings, stats) = (route.settings(), &route.telemetry.stats);
    let offer = Offer::new(value, peer).ok_or(Answer::BadHandshake(None))?;
    let text = offer.text();
    // An unknown tenant grows nothing.
    if settings.has_tenants() || route.verifier().secrets.iter().any(|it| it.text == text) {
        return Ok(());
    }
    let time = offer.time;
    if let Some(keyring) = &settings.secrets.keyring {
        let not_kept = |why| Answer::Unavailable(Shortage::Offer(why));
        if !proxy.offering.lock().take(1.0, WRITES) {
            return Err(not_kept("too many handshakes bring secrets at once".into()));
        }
        let offers = Offers::beside(keyring);
        let kept = tokio::task::spawn_blocking(move || offers.add(&offer)).await;
        kept.unwrap_or_else(|panic| Err(panic.into()))
            .map_err(|error| not_kept(format!("its secret could not be kept: {error}")))?;
    }
    *stats.offer.lock() = Some((time, text));
    if let Some(suppressed) = stats.log.admit() {
        tracing::warn!(route = settings.name, %peer, suppressed, "a handshake brought a secret, which is not in use; see `hookvet secret accept`");
    }
    Ok(())
}
