//! Held deliveries: those that cannot be verified yet, and those that the app cannot take yet.

mod attempts;
mod changes;
mod inherited;
mod intake;
mod orders;
mod queries;
mod record;

mod revocation;
mod salvage;

pub use attempts::{Ending, Retry, Waiting};
pub use changes::{BATCH, REVOKED, Retraction, Verdict};
pub use intake::{Intake, Promised, ToHold};

pub use queries::{Depth, Event, Figures, Filter};
pub(super) use record::time;
pub use record::{Held, HeldState, HeldView};
