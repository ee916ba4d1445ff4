//! The PostgreSQL database that a fleet of replicas shares.

mod dialect;
mod link;
mod schema;
mod session;

pub(super) use link::Link;
pub(super) use session::{Lock, Session};
