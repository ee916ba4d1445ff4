//! The real binary between real sockets, one behaviour a test.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]
#![allow(
    clippy::let_underscore_must_use,
    reason = "a peer may be gone by design"
)]

mod abuse;
mod acme;
mod addresses;
mod admin;
mod backup;
mod balancers;
mod catalogue;
mod config_files;
mod diagnosis;
mod durability;
mod early;
mod encryption;
mod events;
mod exchange;
mod fleet;
mod forwarding;
mod front_proxies;
mod health;
mod holding;
mod incident;
mod include;
mod instances;
mod interface;
mod journal;
mod journal_pages;
mod keyring;
mod ledger;
mod limits;
mod manual;
mod metrics;
#[cfg(target_os = "linux")]
mod model;
mod offline;
mod overlap;
mod platforms;
mod prometheus;
mod public_keys;
mod receivers;
mod redis;
mod reloading;
mod remedies;
mod replay;
mod resend;
mod resign;
mod restart;
mod revocation;
mod rotation;
mod runbook;
mod schemes;
mod sdks;
mod serving;
mod sidecar;
mod signals;
mod soak;
mod sources;
mod support;
mod tenants;
mod tls;
mod troubles;
mod tutorial;
mod upgrade;
mod verifying;
