//! What a listener needs from whatever it serves.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Request;
use rustls::ServerConfig;
use rustls::server::ClientHello;

use super::{Patience, Peer, Reply, RequestBody, Unreadable};

/// What a listener serves.
pub trait Service: Send + Sync + 'static {
    fn call(
        &self,
        request: Request<RequestBody<'_>>,
        peer: &Peer,
    ) -> impl Future<Output = Reply> + Send;

    fn speaks_tls(&self) -> bool {
        false
    }

    /// `None` fails the handshake.
    fn tls(&self, _: &ClientHello) -> Option<Arc<ServerConfig>> {
        None
    }

    /// Whether this is the address of a proxy of the operator's.
    fn trusts(&self, _: IpAddr) -> bool {
        false
    }

    fn expects_proxy_header(&self, _: IpAddr) -> bool {
        false
    }

    fn max_connections(&self) -> usize {
        64
    }

    fn patience(&self) -> Patience {
        Patience {
            for_strangers: Duration::from_secs(10),
            for_the_known: Duration::from_secs(10),
        }
    }

    /// Hears of what happens before a request reaches `call`.
    fn note(&self, _: Incident) {}
}

/// What can happen to a connection before a request reaches the service.
pub enum Incident {
    /// The request from this address could not be read.
    Unreadable(Box<Unreadable>, IpAddr),
    /// The one from this address has or lacks a PROXY header against the config, and TLS hides its
    /// request. The text has the remedy.
    ProxyMismatch(&'static str, IpAddr),
    /// Its TLS handshake failed, for this reason.
    NoTls(String),
    /// There was no room for it.
    TurnedAway,
    /// It was closed to make room.
    Evicted,
}
