//! What the public listener asks of the proxy.

use std::net::IpAddr;
use std::sync::Arc;

use http::Request;
use jiff::Timestamp;
use rustls::ServerConfig;
use rustls::server::ClientHello;

use super::{Proxy, request};
use crate::config::acme;
use crate::input::Network;
use crate::input::text::printable;
use crate::net::{Incident, Patience, Peer, Reply, RequestBody, Service};
use crate::store::journal::Outcome;
use crate::telemetry::{Occurrence, Trouble};
use crate::verify::shown_id;

impl Service for Proxy {
    fn call(
        &self,
        request: Request<RequestBody<'_>>,
        peer: &Peer,
    ) -> impl Future<Output = Reply> + Send {
        request::handle(self, request, peer)
    }

    fn speaks_tls(&self) -> bool {
        self.routes.load().snapshot.settings.tls.is_some()
    }

    fn tls(&self, hello: &ClientHello) -> Option<Arc<ServerConfig>> {
        let snapshot = &self.routes.load().snapshot;
        if hello.alpn().is_some_and(|offered| offered.eq([acme::ALPN])) {
            return snapshot
                .acme
                .as_ref()?
                .challenges
                .get(hello.server_name()?)
                .cloned();
        }
        Some(snapshot.certificate.as_ref()?.config.clone())
    }

    fn trusts(&self, address: IpAddr) -> bool {
        Network::any_holds(
            &self.routes.load().snapshot.settings.trusted_proxies,
            address,
        )
    }

    fn expects_proxy_header(&self, address: IpAddr) -> bool {
        self.routes
            .load()
            .snapshot
            .settings
            .expects_proxy_header(address)
    }

    fn max_connections(&self) -> usize {
        self.routes
            .load()
            .snapshot
            .settings
            .limits
            .max_connections
            .min(self.descriptor_cap)
    }

    fn patience(&self) -> Patience {
        let limits = self.routes.load().snapshot.settings.limits;
        Patience {
            for_strangers: limits.header_timeout,
            for_the_known: limits.idle_timeout,
        }
    }

    fn note(&self, incident: Incident) {
        let (process, routes) = (&self.process, self.routes.load());
        let count = |outcome: Outcome, trouble: Trouble| {
            process.unrouted[outcome as usize].add();
            process.refusals[trouble].add();
        };
        match incident {
            Incident::Unreadable(request, peer) => {
                count(Outcome::Refused, Trouble::UnreadableRequest);
                if let Some(index) = routes.senders.meant(&request.headers, &request.path) {
                    let route = &routes.all[index];
                    route.telemetry.met(&Occurrence {
                        delivery_id: route
                            .settings()
                            .scheme()
                            .header_id(&request.headers)
                            .map(shown_id),
                        peer: Some(peer),
                        ..Occurrence::new(Trouble::UnreadableRequest, request.cause)
                    });
                }
            }
            Incident::ProxyMismatch(cause, peer) => {
                count(Outcome::Refused, Trouble::UnreadableRequest);
                // Nothing else tells the operator's balancer from a scanner.
                let is_near = self.trusts(peer) || is_private(peer);
                if let Some(route) = routes.all.first().filter(|_| is_near) {
                    let occurrence = Occurrence::new(Trouble::UnreadableRequest, cause);
                    process.met(&occurrence, &route.telemetry, &routes.snapshot.settings);
                }
            }
            // Whoever has filled the places, a sender is now turned away too.
            Incident::TurnedAway => {
                count(Outcome::Unavailable, Trouble::MaxConnections);
                if let Some(route) = routes.all.first() {
                    process.met(
                        &Occurrence::new(Trouble::MaxConnections, ""),
                        &route.telemetry,
                        &routes.snapshot.settings,
                    );
                }
            }
            Incident::NoTls(cause) => {
                process.tls_failures.add(Timestamp::now());
                *process.last_tls_failure.lock() = printable(cause.as_bytes(), 200);
            }
            Incident::Evicted => process.connections_evicted.add(),
        }
    }
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(it) => it.is_private() || it.is_loopback(),
        IpAddr::V6(it) => it.is_unique_local() || it.is_loopback(),
    }
}
