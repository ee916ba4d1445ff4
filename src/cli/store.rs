//! The hold store, for the commands that open it themselves.

use std::path::Path;

use super::output::{Outcome, Stop, remark, say};
use crate::store::{Database, RequestView, StoreError};

pub fn open(path: &Path) -> Outcome<Option<Database>> {
    Database::open(path).map_err(|error| Stop::usage(format!("{}: {error}", path.display())))
}

/// Beside a stopped proxy, this leaves the one file whole. A running one does so when it stops.
pub fn finish_writing(store: &Database) {
    match store.empty_log() {
        Ok(()) | Err(StoreError::Locked) => {}
        Err(error) => {
            remark!("warning: the change is made, but is only in the store's -wal file: {error}")
        }
    }
}

pub fn print_request(request: &RequestView) {
    say!("\n{} {}", request.method, request.target);
    request
        .headers
        .iter()
        .for_each(|(name, value)| say!("{name}: {value}"));
    say!("\n{}", request.body);
}
