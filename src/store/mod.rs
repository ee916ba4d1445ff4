//! All that is remembered: the ledger of what has been taken, held deliveries, the journal, and
//! evidence of use.

pub mod deliveries;
mod error;
mod evidence;
pub mod journal;
pub mod ledger;
mod request;
mod request_view;
mod sqlite;

pub use error::StoreError;
pub use request::StoredRequest;
pub use request_view::RequestView;
pub use sqlite::{Database, Failures, Purpose, Store};
