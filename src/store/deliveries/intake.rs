//! Takes deliveries into the store, within each route's quotas.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;
use rusqlite::params;
use tokio::sync::Semaphore;

use super::attempts::Retry;
use super::changes::Arrival;
use super::request::StoredRequest;
use super::{Event, HeldState, Verdict};
use crate::allowance::{Allowance, Rate};
use crate::config::{HoldSettings, Quota};
use crate::input::Span;

use crate::store::error::Result;
use crate::store::{Database, Purpose, Store, StoreError};
use crate::verify::Delivery;

/// The least that an unverified delivery counts as: about a page of the file.
const MIN_COST: usize = 4096;
/// The seconds' worth of `unverified_rate` that may come at once.
const BURST_SECONDS: f64 = 16.0;
/// Unverified bytes waiting for the writer, which is also the most that a verified one waits
/// behind.
const MAX_WAITING: usize = 32 << 20;

/// The way into the store for live requests.
pub struct Intake {
    store: Arc<Store>,
    allowances: Mutex<HashMap<String, Allowance>>,
    waiting: Arc<Semaphore>,
}

/// A live request that is to be held.
pub struct ToHold<'a> {
    pub route: &'a str,
    pub delivery: &'a Delivery,
    /// Safe to print.
    pub delivery_id: Option<String>,
    pub arrived_at: Timestamp,
    pub window: Span,
    pub limits: &'a HoldSettings,
}

impl Intake {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            allowances: Mutex::default(),
            waiting: Arc::new(Semaphore::new(MAX_WAITING)),
        }
    }

    /// Stores a verified delivery after its first attempt. Only `Ok`, with its id, allows a 2xx.
    /// Nothing is evicted: all that counts against this quota was promised to a sender.
    pub async fn keep(&self, new: ToHold<'_>, verdict: Verdict, retry: Retry) -> Result<i64> {
        let quota = new.limits.verified;
        let arrival = new.arrival("");
        let kept = self.store.write(Purpose::Intake, move |database| {
            if !database.fits(&arrival, "state != 'unverified'", quota)? {
                return Ok(None);
            }
            let id = database.insert(&arrival, HeldState::Undelivered, Some(&verdict.secret_id))?;
            database.record_verdict(id, &arrival.route, &verdict)?;
            database.schedule(id, &retry)?;
            Ok(Some(id))
        });
        kept.await?.ok_or(StoreError::OverQuota)
    }

    /// Stores a stranger's bytes if the bounds allow. It does not wait, so the reply is the same
    /// either way. `skipped` is called if they are not stored, now or later.
    pub fn keep_unverified(&self, new: ToHold<'_>, skipped: impl FnOnce() + Send + 'static) {
        let size = StoredRequest::size(new.delivery);
        let cost = size.max(MIN_COST);
        let quota = new.limits.unverified;
        let per_second = new.limits.unverified_rate as f64;
        let rate = Rate {
            per_second,
            burst: per_second * BURST_SECONDS,
        };
        let Ok(room) = self
            .waiting
            .clone()
            .try_acquire_many_owned(cost.min(MAX_WAITING) as u32)
        else {
            return skipped();
        };
        if size > quota.bytes
            || !self
                .allowances
                .lock()
                .entry(new.route.to_owned())
                .or_default()
                .take(cost as f64, rate)
        {
            return skipped();
        }
        // Copied only now: in a flood, most do not get this far.
        let arrival = new.arrival("matches no usable secret");
        let insert = move |database: &Database| {
            let _until_written = &room;
            database.evict_for(&arrival, quota)?;
            database
                .insert(&arrival, HeldState::Unverified, None)
                .map(drop)
        };
        self.store.write_soon(Purpose::Intake, insert, skipped);
    }
}

impl ToHold<'_> {
    fn arrival(&self, note: &str) -> Arrival {
        Arrival {
            route: self.route.to_owned(),
            arrived_at: self.arrived_at,
            expires_at: self.window.after(self.arrived_at),
            next_attempt_at: self.arrived_at,
            attempts: 0,
            delivery_id: self.delivery_id.clone(),
            note: note.to_owned(),
            request: StoredRequest::new(self.delivery),
        }
    }
}

impl Database {
    fn evict_for(&self, arrival: &Arrival, quota: Quota) -> Result<()> {
        let evict = "DELETE FROM deliveries
                     WHERE id = (SELECT min(id) FROM deliveries WHERE route = ? AND state = \
                     'unverified')";
        while !self.fits(arrival, "state = 'unverified'", quota)?
            && self.execute(evict, [&arrival.route])? > 0
        {
            self.count(&arrival.route, Event::Evicted)?;
        }
        Ok(())
    }

    fn fits(&self, arrival: &Arrival, states: &str, quota: Quota) -> Result<bool> {
        let sql = format!(
            "SELECT total(count) < ? AND total(bytes) + ? <= ? FROM totals WHERE route = ? AND \
             {states}"
        );
        let values = params![
            quota.count as i64,
            arrival.request.bytes as i64,
            quota.bytes as i64,
            arrival.route
        ];
        Ok(self.rows(&sql, values, |row| row.get(0))?.pop() == Some(true))
    }
}
