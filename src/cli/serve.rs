//! `hookvet serve`

use tokio::runtime::{Builder, Runtime};

use super::output::{Outcome, Stop};
use super::signals::Signals;
use super::source::{Flags, Source};
use super::state_dir::{self, Started};
use crate::config::Loader;
use crate::delivery::Server;
use crate::{admin, telemetry};

pub fn run(flags: &Flags, source: &Source, mut signals: Signals) -> Outcome {
    let (loader, snapshot) = Loader::start(source.input_or_warn(flags)?)?;
    source
        .state_dir
        .as_deref()
        .map(state_dir::create)
        .transpose()?;
    let settings = snapshot.settings.clone();
    telemetry::log::start(settings.log_format, settings.log_level);
    loader
        .warnings(&snapshot)
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    // This counts a container's CPU limit and the process's affinity.
    let threads = settings
        .threads
        .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let runtime = runtime(threads)?;
    let served = runtime.block_on(async {
        let server =
            Server::start(loader, snapshot, || signals.stop_in_order()).map_err(Stop::Usage)?;
        let listeners = admin::start(&server).map_err(Stop::Usage)?;
        // A full disk must not keep the proxy from starting.
        if let Some(folder) = &source.state_dir
            && let Err(error) = Started::with(
                &flags.sidecar,
                [server.public.address, listeners.metrics.address],
            )
            .save(folder)
        {
            tracing::error!(
                "the settings cannot be saved in {}: {error}; other commands see those of an \
                 earlier start",
                folder.display()
            );
        }
        let (listen, metrics) = (
            server.public.address.to_string(),
            listeners.metrics.address.to_string(),
        );
        let admin_address = listeners
            .admin
            .as_ref()
            .map(|listener| listener.address.to_string());
        tracing::info!(
            listen,
            metrics,
            admin = admin_address,
            routes = settings.routes.len(),
            threads,
            version = env!("CARGO_PKG_VERSION"),
            "serving"
        );
        drop(settings);

        let is_orderly = signals.until_stop(&server).await;
        server.begin_stopping();
        if is_orderly {
            let delay = server.proxy.routes.load().snapshot.settings.shutdown_delay;
            tracing::info!("stopping: not ready, and still serving for {delay:?}");
            tokio::select! {
                () = tokio::time::sleep(delay) => {}
                _second_signal = signals.until_stop(&server) => {}
            }
        }
        server.stop().await.map_err(Stop::No)?;
        tracing::info!("stopped");
        Ok(())
    });
    runtime.shutdown_background();
    served
}

pub fn runtime(threads: usize) -> Outcome<Runtime> {
    let mut builder = if threads == 1 {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    builder
        .worker_threads(threads)
        .max_blocking_threads(threads + 16)
        .enable_all()
        .build()
        .map_err(Stop::no)
}
