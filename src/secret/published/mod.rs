//! Public keys that a sender publishes. Each source has one thread that fetches, for all routes.

mod demand;
mod fetcher;
mod freshness;
mod publisher;
mod shelf;
mod subscription;

pub use fetcher::{Credentials, confirm};
pub use publisher::{Finding, Publisher};
pub use subscription::Subscription;
