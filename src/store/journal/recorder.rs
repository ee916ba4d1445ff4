//! Gathers the deliveries that have ended, and writes them together. No request waits for it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Entry;
use super::parcel::{Draft, Parcel};
use crate::allowance::Allowance;
use crate::config::{HoldSettings, Quota};
use crate::store::error::Result;
use crate::store::{Database, Purpose, Store, StoreError};

/// Bytes that wait to be written. One delivery always may, whatever its size.
const MAX_WAITING: usize = 32 << 20;
/// A stranger's requests are taken only while fewer than this wait.
const MAX_WAITING_FOR_STRANGERS: usize = MAX_WAITING / 4;
/// Up to this many drafts keep the order of all deliveries. Beyond it, each route's are put
/// together.
const FEW: usize = 32;
/// What an entry takes beyond its request.
const OVERHEAD: usize = 512;
/// About what a row of the table takes.
const ROW: usize = 128;

/// The way into the journal for live requests.
pub struct Recorder {
    store: Arc<Store>,
    waiting: Mutex<Waiting>,
    has_work: Notify,
}

/// What a [`Recorder`] keeps under its lock.
#[derive(Default)]
struct Waiting {
    drafts: Vec<Draft>,
    /// Where among those each route's latest is, for verified deliveries and for the others.
    latest: foldhash::HashMap<(Arc<str>, bool), usize>,
    /// Copying one of these would hold up the requests on its thread.
    large: Vec<Entry>,
    bytes: usize,
    /// For each route's unverified requests.
    allowances: HashMap<Arc<str>, Allowance>,
}

/// A delivery that could not be recorded.
pub struct Missed {
    pub route: Arc<str>,
    pub delivery_id: Option<String>,
    /// It verified, and was not turned away.
    pub has_gone_on: bool,
    pub why: String,
}

impl Recorder {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            waiting: Mutex::default(),
            has_work: Notify::new(),
        }
    }

    pub fn record(&self, entry: Entry, limits: &HoldSettings) -> std::result::Result<(), Missed> {
        let (is_verified, size) = (entry.fate.is_verified(), entry.request.bytes);
        let mut waiting = self.waiting.lock();
        let is_first = waiting.bytes == 0;
        let refusal = if is_verified && size > limits.kept.bytes {
            Some("it is larger than hold.max_kept_bytes")
        } else if !is_first && waiting.bytes + size > MAX_WAITING {
            Some("deliveries come faster than they can be written")
        } else if is_verified {
            None
        } else {
            let has_room = waiting.bytes < MAX_WAITING_FOR_STRANGERS;
            let allowance = waiting.allowances.entry(entry.route.clone()).or_default();
            (!has_room || !limits.admits_unverified(size, allowance))
                .then_some("it is over the limits for strangers")
        };
        if let Some(why) = refusal {
            return Err(Missed {
                has_gone_on: entry.fate.has_gone_on(),
                route: entry.route,
                delivery_id: entry.delivery_id,
                why: why.into(),
            });
        }
        waiting.bytes += size + OVERHEAD;
        waiting.add(
            entry,
            if is_verified {
                limits.kept
            } else {
                limits.unverified
            },
        );
        drop(waiting);
        if is_first {
            self.has_work.notify_one();
        }
        Ok(())
    }

    /// Ends once something has been recorded that [`Self::flush`] has not been called for.
    pub async fn until_needed(&self) {
        self.has_work.notified().await;
    }

    /// Writes all that waits, and returns what could not be written.
    pub async fn flush(&self, limits: HoldSettings) -> Vec<Missed> {
        let (drafts, large) = {
            let mut waiting = self.waiting.lock();
            if std::mem::take(&mut waiting.bytes) == 0 {
                return Vec::new();
            }
            waiting.latest.clear();
            (
                std::mem::take(&mut waiting.drafts),
                std::mem::take(&mut waiting.large),
            )
        };
        let drafts = drafts.into_iter().chain(large.into_iter().map(Draft::new));
        let packing = tokio::task::spawn_blocking(|| drafts.map(Draft::finish).collect::<Vec<_>>());
        let parcels = match packing.await {
            Ok(parcels) => Arc::new(parcels),
            Err(error) => {
                tracing::error!("a batch of deliveries is not in the journal: {error}");
                return Vec::new();
            }
        };
        let batch = parcels.clone();
        let why = match self
            .store
            .write(Purpose::Record, move |it| it.add_batch(&batch, &limits))
            .await
        {
            Ok(()) => return Vec::new(),
            Err(StoreError::OverQuota) => "the rest of the disk is left for held deliveries".into(),
            Err(StoreError::Full) => "the disk is full".into(),
            Err(error) => format!("writing failed ({error})"),
        };
        let rows = parcels.iter().flat_map(|parcel| {
            let fates = parcel
                .fates
                .iter()
                .flat_map(|(fate, count)| std::iter::repeat_n(fate, *count));
            parcel
                .rows
                .iter()
                .zip(fates)
                .map(move |(row, fate)| (parcel, row, fate))
        });
        rows.map(|(parcel, row, fate)| Missed {
            route: parcel.route.clone(),
            delivery_id: parcel.delivery_id(row).map(str::to_owned),
            has_gone_on: fate.has_gone_on(),
            why: why.clone(),
        })
        .collect()
    }
}

impl Waiting {
    /// Packed at once, so that the request does not keep its connection's buffer.
    fn add(&mut self, entry: Entry, quota: Quota) {
        if entry.request.is_large() {
            return self.large.push(entry);
        }
        let (key, count) = (
            (entry.route.clone(), entry.fate.is_verified()),
            self.drafts.len(),
        );
        let latest = self
            .latest
            .get(&key)
            .filter(|&&index| index + 1 == count || count > FEW);
        match latest.map(|&index| &mut self.drafts[index]) {
            Some(draft) if draft.has_room_for(&entry, quota) => draft.add(entry),
            _ => {
                self.latest.insert(key, count);
                self.drafts.push(Draft::new(entry));
            }
        }
    }
}

impl Database {
    /// `OverQuota` if there is no room. That undoes what was given up in the search for some.
    fn add_batch(&self, parcels: &[Parcel], limits: &HoldSettings) -> Result<()> {
        let size = parcels
            .iter()
            .map(|parcel| parcel.requests.len() + ROW * parcel.rows.len())
            .sum();
        let may_evict = parcels.iter().any(|parcel| parcel.is_verified);
        if !(self.has_room_to_spare(size)? || may_evict && self.make_room(size)?) {
            return Err(StoreError::OverQuota);
        }
        let now = Timestamp::now();
        parcels
            .iter()
            .try_for_each(|parcel| self.add_parcel(parcel, now))?;
        let journals: BTreeSet<_> = parcels
            .iter()
            .map(|parcel| (&parcel.route, parcel.is_verified))
            .collect();
        for (route, is_verified) in journals {
            self.keep_to_quota(route, is_verified, limits)?;
        }
        Ok(())
    }
}
