//! The SQLite file that one proxy has to itself.

mod connection;
mod files;
mod schema;
mod space;

pub use connection::Purpose;
pub(super) use connection::{DEADLINE, File};
pub(super) use files::{Files, Lock};
