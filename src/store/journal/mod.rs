//! The journal: each delivery with what became of it, to be found and sent again.
//!
//! It shares the table of deliveries with the held ones, and its searches cover both.

mod attempts;
mod entry;
mod index;
mod parcel;
mod plan;
mod record;
mod recorder;
mod resends;
mod retention;
mod search;
mod view;
mod writing;

pub use entry::{Attempt, Entry, Fate, Outcome};
pub(super) use index::{Kind, Member};
pub use plan::{Obstacle, Plan, Revocations, Selection};
pub use record::Record;
pub use recorder::{Missed, Recorder};
pub use resends::{Ended, Resend, Turn};
pub use retention::Extent;
pub use search::{Filter, Moment, Statuses};
pub use view::DeliveryView;
pub(super) use writing::pack_signers;
