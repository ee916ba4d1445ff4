//! The signals that the proxy handles, from before it reads its config.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc};

use super::output::{Outcome, Stop};
use crate::delivery::Server;
use crate::telemetry::log;

/// What has been signalled. A thread of its own listens, since the start blocks.
pub struct Signals {
    /// True for SIGTERM.
    stops: mpsc::Receiver<bool>,
    hangup: Arc<Notify>,
    has_deliveries: Arc<Mutex<bool>>,
}

impl Signals {
    /// Until [`Self::stop_in_order`], SIGTERM and Ctrl-C end the process at once: a start can wait
    /// long for a secret or a database, and has nothing to lose. A SIGHUP is kept for later.
    pub fn listen() -> Outcome<Self> {
        let runtime = Builder::new_current_thread()
            .enable_io()
            .build()
            .map_err(Stop::no)?;
        let on = |kind| {
            let _entered = runtime.enter();
            signal(kind).map_err(Stop::no)
        };
        let mut terminate = on(SignalKind::terminate())?;
        let mut interrupt = on(SignalKind::interrupt())?;
        let mut hangups = on(SignalKind::hangup())?;
        // Caught for good, so that a limit on file size fails a write and does not kill the proxy.
        drop(on(SignalKind::from_raw(
            rustix::process::Signal::XFSZ.as_raw(),
        ))?);
        let (stop, stops) = mpsc::channel(2);
        let signals = Self {
            stops,
            hangup: Arc::default(),
            has_deliveries: Arc::default(),
        };
        let (hangup, has_deliveries) = (signals.hangup.clone(), signals.has_deliveries.clone());
        let relay = async move {
            loop {
                let is_sigterm = tokio::select! {
                    _ = terminate.recv() => true,
                    _ = interrupt.recv() => false,
                    _ = hangups.recv() => {
                        hangup.notify_one();
                        continue;
                    }
                };
                exit_unless(&has_deliveries);
                if stop.send(is_sigterm).await.is_err() {
                    return;
                }
            }
        };
        let thread = std::thread::Builder::new().name("signals".into());
        thread
            .spawn(move || runtime.block_on(relay))
            .map_err(Stop::no)?;
        Ok(signals)
    }

    /// From now on there may be deliveries to see through.
    pub fn stop_in_order(&self) {
        *self.has_deliveries.lock() = true;
    }

    /// Reloads on SIGHUP. Returns true for SIGTERM, and false for Ctrl-C, which has no balancer to
    /// wait for.
    pub async fn until_stop(&mut self, server: &Server) -> bool {
        loop {
            tokio::select! {
                is_sigterm = self.stops.recv() => return is_sigterm == Some(true),
                () = self.hangup.notified() => {
                    if !server.reload().await {
                        tracing::info!("SIGHUP: nothing has changed");
                    }
                }
            }
        }
    }
}

/// The lock keeps the port from opening meanwhile.
fn exit_unless(has_deliveries: &Mutex<bool>) {
    let has_deliveries = has_deliveries.lock();
    if !*has_deliveries {
        tracing::info!("stopped before serving");
        log::flush();
        std::process::exit(0);
    }
}
