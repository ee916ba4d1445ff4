//! Held deliveries: those that cannot be verified yet, and those that the app cannot take yet.

mod arrival;
mod attempts;
mod changes;
mod inherited;
mod intake;
mod orders;
mod queries;
mod quotas;
mod record;

mod revocation;
mod salvage;

pub use attempts::{Ending, Retry, Waiting};
pub use changes::{REVOKED, Retraction, Verdict};
pub use intake::{Intake, Promised, ToHold};

pub use queries::{Depth, Event, Figures, Filter};
pub use record::{Held, HeldState, HeldView};
