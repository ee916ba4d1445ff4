//! The SQLite file in which all that lasts is kept.

mod database;
mod files;
mod health;
mod schema;
mod space;
mod store;
mod writer;

pub use database::{Database, Purpose};
pub use health::Failures;
pub use store::Store;
