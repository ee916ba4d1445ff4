//! The ledger's records in the memory of a single process.

use std::collections::BTreeMap;

use foldhash::HashMap;
use jiff::Timestamp;
use parking_lot::{Mutex, MutexGuard};

use super::backend::{
    Backend, Claimant, Figures, Found, Holder, Record, Records, Taker, Unreachable,
};
use super::claims::{Claims, Key, key};
use crate::shards::{self, Shards};

/// Unix time. With it, a record takes 16 bytes.
type Second = u32;

/// Shards that are smaller would fill too unevenly.
const MIN_SHARD: usize = 16_384;

/// The back end for a proxy without replicas. Each mark belongs to one shard.
pub(super) struct Memory(Shards<Tables>);

/// The shards of one delivery's marks, all locked.
struct Locked<'a> {
    by_shard: [Option<MutexGuard<'a, Tables>>; shards::MAX],
    count: usize,
}

/// One shard.
#[derive(Default)]
struct Tables {
    claims: Claims,
    expiry_of: HashMap<Key, Second>,
    /// For the records of events that wait in the store.
    holder_of: HashMap<Key, Holder>,
    by_expiry: BTreeMap<Second, Vec<Key>>,
    /// The keys in `by_expiry`.
    count: usize,
    capacity: usize,
    early_evictions: u64,
}

fn second(time: Timestamp) -> Second {
    time.as_second().clamp(0, (Second::MAX - 1).into()) as Second
}

impl Backend for Memory {
    async fn claim(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, Unreachable> {
        let mut locked = self.lock(records);
        let key = |record: &Record| key(records.route, record.mark);
        let takers = records
            .looked_for()
            .map(key)
            .map(|key| locked.of(key).taker(key, now));
        let found = claimant.judge(takers);
        if found == Found::Delivered {
            for record in records.exclusive() {
                let (key, tables) = (key(record), locked.of(key(record)));
                if tables.taker(key, now) == Taker::Nobody {
                    tables.insert(key, record.until);
                }
            }
        } else if found == Found::Nothing {
            let each = || {
                records
                    .looked_for()
                    .map(|record| (key(record), record.role))
            };
            if each().any(|(key, role)| {
                locked
                    .of(key)
                    .claims
                    .is_contested(key, role, claimant.token)
            }) {
                return Ok(Found::Claimed);
            }
            each().for_each(|(key, role)| locked.of(key).claims.add(key, role, claimant.token));
        }
        Ok(found)
    }

    async fn settle(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        taker: Taker,
        now: Timestamp,
    ) -> Result<(), Unreachable> {
        let mut locked = self.lock(records);
        locked.release(records, claimant);
        for record in records.changed_by(taker) {
            let key = key(records.route, record.mark);
            let tables = locked.of(key);
            match taker {
                Taker::App => tables.insert(key, record.until),
                Taker::Store(holder) => {
                    // Recording it anew after each retry would use up the capacity.
                    if tables.taker(key, now) == Taker::Nobody {
                        tables.insert(key, record.until);
                    }
                    tables.holder_of.insert(key, holder);
                }
                Taker::Nobody
                    if claimant
                        .holder
                        .is_some_and(|own| tables.holder_of.get(&key) == Some(&own)) =>
                {
                    tables.remove(key);
                }
                Taker::Nobody => {}
            }
        }
        Ok(())
    }
}

impl Memory {
    pub fn new(capacity: usize) -> Self {
        let memory = Self(Shards::new(capacity / MIN_SHARD));
        memory.set_capacity(capacity);
        memory
    }

    pub fn set_capacity(&self, capacity: usize) {
        for tables in self.0.all() {
            tables.lock().capacity = capacity / self.0.count();
        }
    }

    /// Ends a claim that will never be settled.
    pub fn abandon(&self, records: Records, claimant: Claimant) {
        self.lock(records).release(records, claimant);
    }

    pub fn sweep(&self, now: Timestamp) {
        for shard in self.0.all() {
            // In slices, so that requests get the lock in between.
            let mut tables = shard.lock();
            while !tables.sweep_a_slice(now) {
                MutexGuard::bump(&mut tables);
            }
        }
    }

    pub fn figures(&self) -> Figures {
        let mut figures = Figures::default();
        for tables in self.0.all().map(Mutex::lock) {
            figures.entries += tables.count;
            figures.early_evictions += tables.early_evictions;
        }
        figures
    }

    /// Always in the same order, so that no two deliveries wait for each other.
    fn lock(&self, records: Records) -> Locked<'_> {
        let (count, mut is_needed) = (self.0.count(), [false; shards::MAX]);
        for record in records.list {
            is_needed[shard_of(key(records.route, record.mark), count)] = true;
        }
        Locked {
            by_shard: std::array::from_fn(|shard| {
                is_needed[shard].then(|| self.0.at(shard).lock())
            }),
            count,
        }
    }
}

fn shard_of(key: Key, count: usize) -> usize {
    key[2] as usize % count
}

impl Locked<'_> {
    fn of(&mut self, key: Key) -> &mut Tables {
        let shard = self.by_shard[shard_of(key, self.count)].as_mut();
        shard.expect("the shard of each of a delivery's marks is locked")
    }

    fn release(&mut self, records: Records, claimant: Claimant) {
        for key in records.looked_for().map(|it| key(records.route, it.mark)) {
            self.of(key).claims.remove(key, claimant.token);
        }
    }
}

impl Tables {
    /// Says whether all that has expired is gone.
    fn sweep_a_slice(&mut self, now: Timestamp) -> bool {
        for _ in 0..1024 {
            if self
                .by_expiry
                .first_key_value()
                .is_none_or(|(until, _)| *until > second(now))
            {
                if self.expiry_of.capacity() > 8 * self.expiry_of.len().max(128) {
                    self.expiry_of.shrink_to_fit();
                    self.holder_of.shrink_to_fit();
                }
                return true;
            }
            self.drop_soonest();
        }
        false
    }
    fn taker(&self, key: Key, now: Timestamp) -> Taker {
        match self.expiry_of.get(&key) {
            Some(until) if *until > second(now) => self
                .holder_of
                .get(&key)
                .map_or(Taker::App, |it| Taker::Store(*it)),
            _ => Taker::Nobody,
        }
    }

    /// Records that the app has it.
    fn insert(&mut self, key: Key, until: Timestamp) {
        while self.count >= self.capacity.max(1) {
            let until = self.drop_soonest();
            self.early_evictions +=
                u64::from(until.is_some_and(|until| until > second(Timestamp::now())));
        }
        let until = second(until) + 1;
        self.holder_of.remove(&key);
        if self.expiry_of.insert(key, until) != Some(until) {
            self.by_expiry.entry(until).or_default().push(key);
            self.count += 1;
        }
    }

    fn remove(&mut self, key: Key) -> Option<Second> {
        self.holder_of.remove(&key);
        self.expiry_of.remove(&key)
    }

    /// Forgets the record with the least time left, and returns when it would have expired.
    fn drop_soonest(&mut self) -> Option<Second> {
        let mut soonest = self.by_expiry.first_entry()?;
        let until = *soonest.key();
        let key = soonest.get_mut().pop();
        if soonest.get().is_empty() {
            soonest.remove();
        }
        self.count -= 1;
        // The key may have been recorded anew since.
        self.remove(key.filter(|key| self.expiry_of.get(key) == Some(&until))?)
    }
}
