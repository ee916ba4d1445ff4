//! A reverse proxy that verifies webhook signatures and makes rotating their secrets safe.
//!
//! The product is the `hookvet` command, and [`run`] is all of it. `docs/architecture.md` is the
//! map of the modules.

mod admin;
mod allowance;
mod cli;
mod config;
mod delivery;
mod duty;
mod input;
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals;
mod net;
mod scheme;
mod secret;
mod shards;
mod store;
mod telemetry;
mod verify;

/// Runs the command line of this process.
pub fn run() -> std::process::ExitCode {
    cli::run()
}
