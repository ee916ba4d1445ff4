//! A route's tenants: kept small while they rest, and in step with their sources.

mod directory;
mod reading;
mod tenant;
mod warnings;
mod watch;

pub use directory::{Awake, Tenants};
pub use tenant::Tenant;
