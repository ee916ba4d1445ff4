//! Accepts connections for a service, within its limits.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::connections::Connections;
use super::protocol::{self, Shared};
use super::{Incident, Service};
use crate::telemetry::log::Throttle;

/// HTTP/2 requests under way over all connections, beyond the first of each.
const SHARED_STREAMS: usize = 2048;
const SWEEP: Duration = Duration::from_millis(200);

/// An open port. Dropping it stops the accepting.
pub struct Listener {
    pub address: SocketAddr,
    connections: Arc<Connections>,
    accepting: JoinHandle<()>,
    sweeping: JoinHandle<()>,
}

impl Listener {
    /// `setting` names the address in an error.
    pub fn start(
        setting: &str,
        address: SocketAddr,
        service: Arc<impl Service>,
    ) -> Result<Self, String> {
        Self::with_register(setting, address, service, Arc::default())
    }

    pub fn with_register(
        setting: &str,
        address: SocketAddr,
        service: Arc<impl Service>,
        connections: Arc<Connections>,
    ) -> Result<Self, String> {
        let failed = |error| {
            format!(
                "cannot listen on {address}: {error}; stop what is using it, or change {setting}"
            )
        };
        let socket = bind(address).map_err(failed)?;
        let address = socket.local_addr().map_err(failed)?;
        let accepting = tokio::spawn(accept(socket, service.clone(), connections.clone()));
        let swept = connections.clone();
        let sweeping = tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP).await;
                swept.sweep(service.patience());
            }
        });
        Ok(Self {
            address,
            connections,
            accepting,
            sweeping,
        })
    }

    /// Takes no more connections, and waits until those that are open have finished.
    pub async fn drain(&self) {
        self.accepting.abort();
        self.connections.finish_all();
        while self.connections.count() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.accepting.abort();
        self.sweeping.abort();
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    // Accepted connections inherit this, which saves each a system call.
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

async fn accept<S: Service>(socket: TcpListener, service: Arc<S>, connections: Arc<Connections>) {
    let streams = Arc::new(Semaphore::new(SHARED_STREAMS));
    let shared = Arc::new(Shared {
        service,
        streams,
        log: Throttle::default(),
        proxy_log: Throttle::default(),
    });
    let (service, log) = (&shared.service, Throttle::default());
    loop {
        let (stream, address) = match socket.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                if let Some(suppressed) = log.admit() {
                    tracing::warn!(suppressed, "a connection could not be accepted: {error}");
                }
                // Most likely out of descriptors. Trying again at once would spin.
                for _ in (0..8).take_while(|_| connections.evict_one()) {
                    service.note(Incident::Evicted);
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
                continue;
            }
        };
        let Some(admitted) = connections.admit(service.max_connections()) else {
            service.note(Incident::TurnedAway);
            continue;
        };
        tokio::spawn(protocol::serve(
            stream,
            address,
            admitted.registration,
            shared.clone(),
        ));
        if admitted.evicted_another {
            service.note(Incident::Evicted);
            // Lets the evicted one close before the next is weighed.
            tokio::task::yield_now().await;
        }
    }
}
