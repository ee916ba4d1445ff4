//! The phases that take a request to the app, live or from the store.

mod answer;
mod attempt;
mod confirmation;
mod diagnosis;
mod fleet;
mod forward;
mod handshake;
mod headers;
mod held;
mod instances;
mod journal;
mod keeping;
mod keys;
mod offers;
mod places;
pub mod probe;
mod reaction;
mod rejection;
mod renewal;
mod request;
mod resign;
mod retry;
mod routes;
mod senders;
mod server;
mod service;
mod state;
mod stocktaking;
pub mod tenants;
mod via;

pub use routes::{RouteState, Routes};
pub use server::Server;
pub use state::Proxy;
