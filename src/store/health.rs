//! The store's failures, for the log, the metrics and `status`.

use parking_lot::Mutex;

use crate::store::StoreError;

/// What has gone wrong with the store. Every failed operation is reported here.
#[derive(Default)]
pub(super) struct Health(Mutex<Failures>);

/// The store's failures so far.
#[derive(Clone, Default)]
pub struct Failures {
    pub count: u64,
    /// The last one, until something shows that it has passed.
    pub present: Option<StoreError>,
}

impl Health {
    pub fn failed(&self, error: &StoreError) {
        if matches!(error, StoreError::OverQuota | StoreError::Refused(_)) {
            return;
        }
        let mut failures = self.0.lock();
        failures.count += 1;
        if failures.present.replace(error.clone()).as_ref() != Some(error) {
            tracing::error!(reason = "hold_store", "{error}");
        }
    }

    pub fn recovered_if(&self, has_passed: impl FnOnce(&StoreError) -> bool) {
        if self
            .0
            .lock()
            .present
            .take_if(|error| has_passed(error))
            .is_some()
        {
            tracing::info!("the hold store works again");
        }
    }

    pub fn get(&self) -> Failures {
        self.0.lock().clone()
    }
}
