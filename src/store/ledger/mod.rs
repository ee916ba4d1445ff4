//! Answers "has this event been taken?" for every delivery, live or held.
//!
//! A delivery is claimed before it goes to the app, and settled afterwards. A record says either
//! that the app has the event, or which held delivery waits with it.

mod backend;
mod claims;
mod entry;
mod front;
mod lasting;
mod marks;
mod memory;
mod postgres;
mod redis;
mod replay_store;
mod sqlite;

pub use backend::{Figures, Unreachable};
pub use entry::{Entry, Source};
pub use front::{Claim, Lease, Ledger, Settlement};
pub use marks::{Marks, SignatureMark};
pub(super) use postgres::Imported;

#[cfg(test)]
mod tests;
