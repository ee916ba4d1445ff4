//! The read-only listener for Prometheus, probes and `hookvet status`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::net::RequestBody;
use crate::telemetry::Inquiry;
use http::{Method, Request, StatusCode};
use tokio::sync::Mutex;

use crate::delivery::Proxy;
use crate::net::{Peer, Reply, Service, plain, with_body};
use crate::telemetry::{Gauges, Report, render_metrics};

/// The service behind the metrics listener.
pub struct Monitor {
    proxy: Arc<Proxy>,
    /// With many routes a page is large, so one is made at a time.
    turn: Mutex<()>,
}

impl Monitor {
    pub fn new(proxy: Arc<Proxy>) -> Self {
        Self {
            proxy,
            turn: Mutex::default(),
        }
    }

    async fn page(
        &self,
        gauges: impl Future<Output = Gauges>,
        content_type: &'static str,
        render: fn(&Gauges) -> io::Result<Vec<u8>>,
    ) -> Reply {
        let _turn = self.turn.lock().await;
        let gauges = gauges.await;
        let rendered = tokio::task::spawn_blocking(move || render(&gauges)).await;
        match rendered.map_err(io::Error::other).flatten() {
            Ok(page) => with_body(StatusCode::OK, content_type, page),
            Err(error) => plain(
                StatusCode::INTERNAL_SERVER_ERROR,
                format!("the page could not be made: {error}\n"),
            ),
        }
    }
}

impl Service for Monitor {
    async fn call(&self, request: Request<RequestBody<'_>>, _: &Peer) -> Reply {
        match request.uri().path() {
            _ if !matches!(*request.method(), Method::GET | Method::HEAD) => plain(
                StatusCode::METHOD_NOT_ALLOWED,
                "this listener is read-only\n",
            ),
            // A route without a secret does not count: that would take the app out of service with
            // it.
            "/readyz" if self.proxy.is_stopping.load(Relaxed) => {
                plain(StatusCode::SERVICE_UNAVAILABLE, "stopping\n")
            }
            "/readyz" | "/healthz" => plain(StatusCode::OK, "ok\n"),
            "/metrics" => {
                self.page(
                    self.proxy.gauges(),
                    "text/plain; version=0.0.4; charset=utf-8",
                    |gauges| Ok(render_metrics(gauges)),
                )
                .await
            }
            "/status" => {
                let inquiry = Inquiry::read(request.uri().query().unwrap_or_default());
                self.page(
                    self.proxy.gauges_for(&inquiry),
                    "application/json",
                    |gauges| Ok(serde_json::to_vec(&Report::new(gauges))?),
                )
                .await
            }
            _ => plain(
                StatusCode::NOT_FOUND,
                "try /metrics, /healthz, /readyz or /status\n",
            ),
        }
    }
}
