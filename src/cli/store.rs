//! The hold store, for the commands that open it themselves.

use std::sync::Arc;

use super::output::{Outcome, Stop, remark, say};
use crate::config::HoldSettings;
use crate::store::{Database, Location, RequestView, StoreError};

pub fn locate(store: &HoldSettings) -> Outcome<Arc<Location>> {
    Location::of(store, None).map_err(|error| unusable(store, &error))
}

/// `None` if nothing has made it yet.
pub fn open(store: &HoldSettings) -> Outcome<Option<Database>> {
    locate(store)?
        .open()
        .map_err(|error| unusable(store, &error))
}

pub fn unusable(store: &HoldSettings, error: &StoreError) -> Stop {
    Stop::usage(format!("{}: {error}", store.backend))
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
