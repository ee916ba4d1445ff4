//! Takes deliveries into the store, within each route's quotas.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::arrival::Arrival;
use super::attempts::Retry;
use super::{HeldState, Verdict};
use crate::allowance::Allowance;
use crate::config::{HoldSettings, Quota, RouteSettings};
use crate::input::Span;
use crate::store::batch::{Gathering, Ticket};
use crate::store::error::Result;
use crate::store::sql::params;
use crate::store::{Database, Purpose, Store, StoreError, StoredRequest};
use crate::verify::{Delivery, Reason};

/// Unverified bytes waiting for the writer, which is also the most that a verified one waits
/// behind.
const MAX_WAITING: usize = 32 << 20;

/// The way into the store for live requests.
pub struct Intake {
    store: Arc<Store>,
    allowances: Mutex<HashMap<String, Allowance>>,
    waiting: Arc<Semaphore>,
    /// Each is answered with its id, unless it is over the quota.
    verified: Gathering<(Arrival, Quota), Option<i64>>,
    unverified: Gathering<Stranger, ()>,
}

/// An unverified delivery in its batch.
struct Stranger {
    arrival: Arrival,
    quota: Quota,
    id: Arc<AtomicI64>,
    skipped: Box<dyn Fn() + Send + Sync>,
    _until_written: OwnedSemaphorePermit,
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
            verified: Gathering::default(),
            unverified: Gathering::default(),
        }
    }

    /// Stores a verified delivery after its first attempt. Only `Ok`, with its id, allows a 2xx.
    /// Nothing is evicted: all that counts against this quota was promised to a sender.
    pub async fn keep(&self, new: ToHold<'_>, verdict: Verdict, retry: Retry) -> Result<i64> {
        let reason = retry
            .attempt
            .as_ref()
            .and_then(|attempt| attempt.reason.clone());
        let arrival = Arrival {
            state: HeldState::Undelivered,
            secret_id: Some(verdict.secret_id),
            next_attempt_at: retry.at,
            attempts: u32::from(!retry.is_under_way),
            note: retry.note.clone(),
            reason,
            tried: Some((verdict.marks, retry)),
            ..new.arrival()
        };
        // One that is too large for the disk must not take others with it.
        let ticket = if arrival.request.is_large() {
            Ticket::alone((arrival, new.limits.verified))
        } else {
            self.verified.join((arrival, new.limits.verified))
        };
        if let Some(batch) = ticket.duty() {
            let (store, own) = (self.store.clone(), batch.clone());
            let admit = move |database: &Database| database.admit_verified(own.members());
            tokio::spawn(async move { batch.answer(store.write(Purpose::Intake, admit).await) });
        }
        ticket.answer().await?.ok_or(StoreError::OverQuota)
    }

    /// Stores a stranger's bytes if the bounds allow. It does not wait, so the reply is the same
    /// either way. `skipped` is called if they are not stored, now or later.
    pub fn keep_unverified(
        &self,
        new: ToHold<'_>,
        reason: Reason,
        skipped: impl Fn() + Send + Sync + 'static,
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
        let arrival = Arrival {
            note: match reason {
                Reason::WrongClaim => "does not fit the route's `expect`",
                Reason::UnknownKey => "names a key that the route lacks",
                _ => "matches no usable secret",
            }
            .into(),
            reason: Some(reason.name().into()),
            ..new.arrival()
        };
        let id = Arc::<AtomicI64>::default();
        let stranger = Stranger {
            arrival,
            quota,
            id: id.clone(),
            skipped: Box::new(skipped),
            _until_written: room,
        };
        if let Some(batch) = self.unverified.join(stranger).duty() {
            let own = batch.clone();
            let admit = move |database: &Database| {
                let members = own.members();
                let arrivals: Vec<_> = members.iter().map(|it| &it.arrival).collect();
                let first_id = database.admit_unverified(&arrivals, members[0].quota)?;
                (first_id..)
                    .zip(members)
                    .for_each(|(id, it)| it.id.store(id, Relaxed));
                Ok(())
            };
            let skip = move || batch.members().iter().for_each(|it| (it.skipped)());
            self.store.write_soon(Purpose::Intake, admit, skip);
        }
        Some(Promised {
            store: self.store.clone(),
            id,
        })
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
    /// As one that has not verified.
    fn arrival(&self) -> Arrival {
        Arrival {
            route: self.route.name.clone(),
            state: HeldState::Unverified,
            secret_id: None,
            tried: None,
            arrived_at: self.arrived_at,
            expires_at: self.window.after(self.arrived_at),
            next_attempt_at: self.arrived_at,
            attempts: 0,
            delivery_id: self.delivery_id.clone(),
            note: String::new(),
            peer: self.delivery.via.client.to_string(),
            reason: None,
            keep: self.route.keep,
            request: StoredRequest::new(self.delivery),
        }
    }
}
