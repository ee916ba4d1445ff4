//! The one claim and the one settle, over the back ends that the config names.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::backend::{Backend, Claimant, Figures, Found, Holder, Records, Taker, Unreachable};
use super::lasting::Lasting;
use super::memory::Memory;
use super::postgres::Postgres;
use super::redis::Redis;
use super::replay_store::ReplayStore;
use super::sqlite::Sqlite;
use super::{Entry, Marks};
use crate::config::{OnError, Settings, Snapshot};
use crate::scheme::random_bytes;
use crate::store::deliveries::Retraction;
use crate::store::{Store, StoreError};

/// Replicas that share their store are one holder, and each can look a record up there.
const FLEET: Holder = Holder {
    replica: 0,
    run: 0,
    id: 0,
};

/// What has been taken, and what is with the app right now.
pub struct Ledger {
    shared: ReplayStore,
    /// These two are there if the proxy has a hold store.
    lasting: Option<Lasting>,
    store: Option<Arc<Store>>,
    /// This run of this replica, with no delivery named.
    own: Holder,
    /// A live delivery's token is this process's random number and a count.
    process: u64,
    live_count: AtomicU64,
}

/// Whether a delivery may go to the app.
pub enum Claim<'a> {
    Granted(Lease<'a>),
    /// The app has its event, or for a live delivery, a store does.
    Duplicate,
    /// Another attempt at its event is with the app, and may yet fail.
    Busy,
}

/// The right to forward a delivery, until it is settled.
pub struct Lease<'a> {
    ledger: &'a Ledger,
    entry: Entry<'a>,
    claimant: Claimant,
    /// The replay store did not answer, and is not waited for a second time.
    is_unguarded: bool,
    is_settled: bool,
}

/// How an attempt ended.
#[derive(Clone, Copy)]
pub enum Settlement {
    Delivered,
    /// It waits in the hold store, under this id.
    Held(i64),
    /// Nobody has the event, so the next attempt at it must get through.
    NotTaken,
}

impl Ledger {
    pub fn open(snapshot: &Snapshot, store: Option<Arc<Store>>) -> Result<Self, StoreError> {
        let own = own_name(store.as_deref());
        let (in_store, lasting) = match store.clone() {
            Some(store) if store.replica.is_some() => {
                let [shared, lasting] = Postgres::both_lists(store, own);
                (Some(shared), Some(Lasting::Postgres(lasting)))
            }
            Some(store) => (None, Some(Lasting::Sqlite(Sqlite::open(store, own)?))),
            None => (None, None),
        };
        let shared = match (&snapshot.settings.replay.redis, in_store) {
            (Some((_, settings)), _) => ReplayStore::Redis(Redis::new(settings.clone())),
            (None, Some(postgres)) => ReplayStore::Postgres(postgres),
            (None, None) => ReplayStore::Memory(Memory::new(snapshot.settings.replay.max_entries)),
        };
        let process = u64::from_ne_bytes(random_bytes());
        let ledger = Self {
            shared,
            lasting,
            store,
            own,
            process,
            live_count: AtomicU64::new(0),
        };
        ledger.configure(snapshot);
        Ok(ledger)
    }

    pub fn configure(&self, snapshot: &Snapshot) {
        match &self.shared {
            ReplayStore::Memory(memory) => {
                memory.set_capacity(snapshot.settings.replay.max_entries)
            }
            ReplayStore::Redis(redis) => redis.set_access(snapshot.redis.clone()),
            ReplayStore::Postgres(_) => {}
        }
    }

    /// A replica that has died must not keep its senders' retries out until its claims lapse.
    pub fn void_claims_of(&self, silent: Vec<i64>) {
        if let Some(Lasting::Postgres(postgres)) = &self.lasting {
            postgres.void_claims_of(silent);
        }
    }

    /// `on_error` is for a replay store that does not answer.
    pub async fn claim<'a>(
        &'a self,
        entry: Entry<'a>,
        on_error: OnError,
        now: Timestamp,
    ) -> Result<Claim<'a>, Unreachable> {
        let claimant = match entry.held_id {
            Some(id) => self.holder(id).into(),
            None => {
                let count = self.live_count.fetch_add(1, Relaxed);
                Claimant {
                    token: u128::from(self.process) << 64 | u128::from(count),
                    holder: None,
                }
            }
        };
        let mut lease = Lease {
            ledger: self,
            entry,
            claimant,
            is_unguarded: false,
            is_settled: false,
        };
        let entry = &lease.entry;
        let mut found = Found::Nothing;
        if let Some(lasting) = self.lasting.as_ref().filter(|_| !entry.lasting.is_empty()) {
            let claimed = Box::pin(self.claim_in(
                lasting,
                entry.records(&entry.lasting),
                entry.marks,
                claimant,
                now,
            ));
            // The store has reported its failure, and a duplicate is the lesser harm.
            found = claimed.await.unwrap_or(Found::Nothing);
        }
        if found == Found::Nothing && !entry.shared.is_empty() {
            let records = entry.records(&entry.shared);
            match self
                .claim_in(&self.shared, records, entry.marks, claimant, now)
                .await
            {
                Ok(in_shared) => found = in_shared,
                Err(_reported) if on_error == OnError::Forward => lease.is_unguarded = true,
                Err(error) => {
                    // The claim may have been made all the same, and would hold up the next
                    // attempt.

                    self.shared
                        .settle_later(records, claimant, Taker::Nobody, now);
                    return Err(error);
                }
            }
        }
        Ok(match found {
            Found::Nothing => Claim::Granted(lease),
            Found::Delivered | Found::Held(_) => Claim::Duplicate,
            Found::Claimed => Claim::Busy,
        })
    }

    /// Whether the app or a store has a delivery with one of these signatures.
    pub async fn has_taken(
        &self,
        route: &str,
        marks: &Marks,
        on_error: OnError,
        now: Timestamp,
    ) -> Result<bool, Unreachable> {
        let entry = Entry::looking_for(route, marks, now);
        Ok(match self.claim(entry, on_error, now).await? {
            Claim::Duplicate => true,
            Claim::Busy => false,
            Claim::Granted(lease) => {
                lease.settle(Settlement::NotTaken, now).await;
                false
            }
        })
    }

    /// A record that an event waits somewhere is believed only if its holder vouches for it. One
    /// that has died, been dropped or lost its store is taken out on the spot.
    async fn claim_in(
        &self,
        backend: &impl Backend,
        records: Records<'_>,
        marks: &Marks,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, Unreachable> {
        // Each round clears at least one record.
        for _ in 0..=records.list.len() {
            match backend.claim(records, claimant, now).await? {
                Found::Held(holder) if !Box::pin(self.is_waiting(holder, marks)).await? => {
                    Box::pin(backend.settle(records, holder.into(), Taker::Nobody, now)).await?;
                }
                found => return Ok(found),
            }
        }
        Ok(Found::Claimed)
    }

    async fn is_waiting(&self, holder: Holder, marks: &Marks) -> Result<bool, Unreachable> {
        match (&self.store, &self.shared) {
            (Some(store), _) if holder.replica == self.own.replica => {
                let own = store
                    .look_up(move |database| database.marks_if_waiting(holder.id))
                    .await;
                Ok(own.is_ok_and(|own| own.is_some_and(|own| own.vouch_for(marks))))
            }
            (_, ReplayStore::Redis(redis)) => redis.is_running(holder).await,
            (_, ReplayStore::Memory(_) | ReplayStore::Postgres(_)) => Ok(false),
        }
    }

    /// Undoes all that a dead or dropped delivery recorded. The store keeps the retraction until
    /// this has succeeded.
    pub async fn retract(
        &self,
        retraction: &Retraction,
        now: Timestamp,
    ) -> Result<(), Unreachable> {
        let holder = self.holder(retraction.id);
        let entry = Entry::all_of(&retraction.route, &retraction.marks, retraction.id, now);
        // Records that do not name their holder are made to first.
        let adoption = retraction.is_inherited.then_some(Taker::Store(holder));
        for taker in adoption.into_iter().chain([Taker::Nobody]) {
            if let Some(lasting) = &self.lasting {
                lasting
                    .settle(entry.records(&entry.lasting), holder.into(), taker, now)
                    .await?;
            }
            self.shared
                .settle(entry.records(&entry.shared), holder.into(), taker, now)
                .await?;
        }
        Ok(())
    }

    /// To be called each second, with their count as `turn`: forgets what has expired, tells Redis
    /// that this replica is here, and now and then keeps the lasting records within their bound.
    #[expect(
        clippy::let_underscore_must_use,
        reason = "each back end reports its own failures"
    )]
    pub async fn tend(&self, settings: &Settings, turn: usize, now: Timestamp) {
        match &self.shared {
            ReplayStore::Memory(memory) => memory.sweep(now),
            ReplayStore::Postgres(_) => {}
            ReplayStore::Redis(redis) => {
                let is_lost = self.store.as_ref().is_some_and(|store| store.is_lost());
                let beat = redis
                    .beat(if is_lost {
                        Holder {
                            run: !self.own.run,
                            ..self.own
                        }
                    } else {
                        self.own
                    })
                    .await;
                if beat.is_ok() {
                    let guarded = settings
                        .routes
                        .iter()
                        .filter(|it| it.replay_guard || it.dedupe.is_some());
                    let names: Vec<_> = guarded.map(|route| route.name.as_str()).collect();
                    redis.try_out(&names, turn, now).await;
                }
            }
        }
        if let Some(lasting) = &self.lasting {
            let _ = lasting.tend(turn.is_multiple_of(60), now).await;
        }
    }

    /// Before a stop, after which the store can be changed with nobody to retract its records.
    pub async fn sign_off(&self) {
        if let (ReplayStore::Redis(redis), Some(_)) = (&self.shared, &self.store) {
            #[expect(
                clippy::let_underscore_must_use,
                reason = "it is reported, and lapses by itself"
            )]
            let _ = redis.sign_off(self.own).await;
        }
    }

    pub fn figures(&self) -> Figures {
        match &self.shared {
            ReplayStore::Memory(memory) => memory.figures(),
            ReplayStore::Redis(redis) => redis.figures(),
            // Its failures are the store's.
            ReplayStore::Postgres(_) => Figures::default(),
        }
    }

    fn holder(&self, id: i64) -> Holder {
        Holder { id, ..self.own }
    }
}

/// A replica is a machine and a path, so that it knows its own records after a restart.
fn own_name(store: Option<&Store>) -> Holder {
    let path = match store.map(|store| store.location.path()) {
        Some(None) => return FLEET,
        path => path
            .flatten()
            .map(|path| std::path::absolute(path).unwrap_or_else(|_no_folder| path.clone())),
    };
    let place = format!("{:?} {path:?}", rustix::system::uname().nodename());
    let replica = Sha256::digest(place)
        .first_chunk()
        .copied()
        .map_or(0, u32::from_be_bytes);
    Holder {
        replica,
        run: u32::from_ne_bytes(random_bytes()),
        id: 0,
    }
}

impl Lease<'_> {
    /// Done before the sender is answered, so that a replay that follows at once finds the record.
    /// A back end reports its own failure, of which the worst that can come is a duplicate.
    pub async fn settle(mut self, settlement: Settlement, now: Timestamp) {
        let Self {
            ledger,
            ref entry,
            claimant,
            ..
        } = self;
        let taker = match settlement {
            Settlement::Delivered => Taker::App,
            Settlement::Held(id) => Taker::Store(ledger.holder(id)),
            Settlement::NotTaken => Taker::Nobody,
        };
        let shared = entry.records(&entry.shared);
        if !entry.shared.is_empty()
            && (self.is_unguarded
                || ledger
                    .shared
                    .settle(shared, claimant, taker, now)
                    .await
                    .is_err())
        {
            ledger.shared.settle_later(shared, claimant, taker, now);
        }
        let records = entry.records(&entry.lasting);
        if let Some(lasting) = ledger.lasting.as_ref().filter(|_| !records.list.is_empty())
            && Box::pin(lasting.settle(records, claimant, taker, now))
                .await
                .is_err()
            && let Lasting::Postgres(postgres) = lasting
        {
            postgres.settle_later(records, claimant, taker, now);
        }
        self.is_settled = true;
    }
}

/// A claim in a shared replay store runs out by itself. Others must not outlive their attempt.
impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if self.is_settled {
            return;
        }
        let Self {
            ledger,
            entry,
            claimant,
            ..
        } = self;
        if let ReplayStore::Memory(memory) = &ledger.shared {
            memory.abandon(entry.records(&entry.shared), *claimant);
        }
        if let Some(lasting) = ledger
            .lasting
            .as_ref()
            .filter(|_| !entry.lasting.is_empty())
        {
            lasting.abandon(entry.records(&entry.lasting), *claimant);
        }
    }
}
