//! Takes deliveries into the store, within each route's quotas.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use parking_lot::Mutex;
use rusqlite::params;
use tokio::sync::Semaphore;

use super::attempts::Retry;
use super::changes::Arrival;
use super::{Event, HeldState, Verdict};
use crate::allowance::Allowance;
use crate::config::{HoldSettings, Quota, RouteSettings};
use crate::input::Span;
use crate::store::request::StoredRequest;

use crate::store::error::Result;
use crate::store::{Database, Purpose, Store, StoreError};
use crate::verify::{Delivery, Reason};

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
    pub route: &'a RouteSettings,
    pub delivery: &'a Delivery,
    /// Safe to print.
    pub delivery_id: Option<String>,
    pub arrived_at: Timestamp,
    pub window: Span,
    pub limits: &'a HoldSettings,
}

/// An unverified delivery on its way into the store.
pub struct Promised {
    store: Arc<Store>,
    id: Arc<AtomicI64>,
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
        let arrival = new.arrival("", None);
        let kept = self.store.write(Purpose::Intake, move |database| {
            if !database.fits(&arrival, true, quota)? {
                return Ok(None);
            }
            // What was promised to a sender comes before any record.
            if database.value("SELECT EXISTS (SELECT 1 FROM parcels)")? {
                database.make_room(arrival.request.bytes)?;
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
    pub fn keep_unverified(
        &self,
        new: ToHold<'_>,
        reason: Reason,
        skipped: impl FnOnce() + Send + 'static,
    ) -> Option<Promised> {
        let (size, quota) = (StoredRequest::size(new.delivery), new.limits.unverified);
        let cost = size.clamp(HoldSettings::MIN_UNVERIFIED_COST, MAX_WAITING);
        let room = self
            .waiting
            .clone()
            .try_acquire_many_owned(cost as u32)
            .ok()
            .filter(|_| {
                let mut allowances = self.allowances.lock();
                new.limits
                    .admits_unverified(size, allowances.entry(new.route.name.clone()).or_default())
            });
        let Some(room) = room else {
            skipped();
            return None;
        };
        // Copied only now: in a flood, most do not get this far.
        let arrival = new.arrival("matches no usable secret", Some(reason));
        let id = Arc::<AtomicI64>::default();
        let promised = Promised {
            store: self.store.clone(),
            id: id.clone(),
        };
        let insert = move |database: &Database| {
            let _until_written = &room;
            database.evict_for(&arrival, quota)?;
            id.store(
                database.insert(&arrival, HeldState::Unverified, None)?,
                Relaxed,
            );
            Ok(())
        };
        self.store.write_soon(Purpose::Intake, insert, skipped);
        Some(promised)
    }
}

impl Promised {
    /// Records the cause that a diagnosis has found since. Writes keep their order.
    pub fn correct(self, reason: Reason) {
        let Self { store, id } = self;
        let sql = "UPDATE deliveries SET reason = ? WHERE id = ? AND state = 'unverified'";
        let update = move |database: &Database| {
            database
                .execute(sql, params![reason.name(), id.load(Relaxed)])
                .map(drop)
        };
        // The store reports a failure, and the log has the cause.
        store.write_soon(Purpose::Upkeep, update, || {});
    }
}

impl ToHold<'_> {
    fn arrival(&self, note: &str, reason: Option<Reason>) -> Arrival {
        Arrival {
            route: self.route.name.clone(),
            arrived_at: self.arrived_at,
            expires_at: self.window.after(self.arrived_at),
            next_attempt_at: self.arrived_at,
            attempts: 0,
            delivery_id: self.delivery_id.clone(),
            note: note.to_owned(),
            peer: self.delivery.via.client.to_string(),
            reason: reason.map(|reason| reason.name().into()),
            keep: self.route.keep,
            request: StoredRequest::new(self.delivery),
        }
    }
}

impl Database {
    /// What the journal has of rejected requests goes first: a held one may yet verify.
    fn evict_for(&self, arrival: &Arrival, quota: Quota) -> Result<()> {
        let evict = "DELETE FROM deliveries WHERE id = (SELECT min(id) FROM deliveries INDEXED BY \
                     by_arrival
                       WHERE route = ? AND state = 'unverified' AND state != 'kept')";
        while !self.fits(arrival, false, quota)? {
            if self.evict_rejected(&arrival.route)? {
                continue;
            } else if self.execute(evict, [&arrival.route])? == 0 {
                break;
            }
            self.count(&arrival.route, Event::Evicted)?;
        }
        Ok(())
    }

    fn fits(&self, arrival: &Arrival, is_verified: bool, quota: Quota) -> Result<bool> {
        let sql = "SELECT total(count) < ?3 AND total(bytes) + ?4 <= ?5 FROM (
                     SELECT count, bytes FROM totals WHERE route = ?1 AND (state != 'unverified') \
                     = ?2 UNION ALL
                     SELECT count, bytes FROM journal_totals WHERE route = ?1 AND is_verified = 0 \
                     AND NOT ?2)";
        let values = params![
            arrival.route,
            is_verified,
            quota.count as i64,
            arrival.request.bytes as i64,
            quota.bytes as i64
        ];
        Ok(self.rows(sql, values, |row| row.get(0))?.pop() == Some(true))
    }
}
