//! What a listener needs from whatever it serves.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Request;
use rustls::ServerConfig;

use super::{Peer, Reply, RequestBody, Unreadable};

/// What a listener serves.
pub trait Service: Send + Sync + 'static {
    fn call(
        &self,
        request: Request<RequestBody<'_>>,
        peer: &Peer,
    ) -> impl Future<Output = Reply> + Send;

    fn tls(&self) -> Option<Arc<ServerConfig>> {
        None
    }

    fn max_connections(&self) -> usize {
        64
    }

    fn header_timeout(&self) -> Duration {
        Duration::from_secs(10)
    }

    /// Hears of what happens before a request reaches `call`.
    fn note(&self, _: Incident) {}
}

/// What can happen to a connection before a request reaches the service.
pub enum Incident {
    /// The request from this address could not be read.
    Unreadable(Box<Unreadable>, IpAddr),
    /// Its TLS handshake failed, for this reason.
    NoTls(String),
    /// There was no room for it.
    TurnedAway,
    /// It was closed to make room.
    Evicted,
}
