//! All that is remembered: the ledger of what has been taken, held deliveries, the journal,
//! evidence of use, and the keyrings that live here.

mod batch;
mod cipher;
mod database;
pub mod deliveries;
mod error;
mod evidence;
mod fleet;
mod format;
mod health;
pub mod import;
pub mod journal;
mod keyrings;
pub mod ledger;
mod location;
mod postgres;
mod published;
mod request;
mod request_view;
mod resealing;
mod running;
mod sql;
mod sqlite;
mod vault;
mod writer;

pub use cipher::KeyStanding;
pub use database::Database;
pub use error::StoreError;
pub use evidence::{SavedEvidence, Saving};
pub use fleet::{Member, Presence};
pub use health::Failures;
pub use location::Location;
pub use request::StoredRequest;
pub use request_view::RequestView;
pub use running::Store;
pub use sqlite::Purpose;
pub use vault::StoreVault;
