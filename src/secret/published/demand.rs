//! The fetches that requests have asked for. Any stranger can ask, so they are few, and those that
//! look like a sender's go first.

use std::cmp::Reverse;
use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::quality::RandomState;
use tokio::sync::SetOnce;

use crate::allowance::{Allowance, Rate};

const MAX_QUEUED: usize = 64;
/// Requests that wait for one fetch.
const MAX_WAITING: usize = 256;
/// In each of the two halves of what is counted.
const MAX_COUNTED: usize = 50_000;
/// For this long, an id that the source did not have is not asked for again.
const MISS_MEMORY: Duration = Duration::from_secs(5);

/// How a fetch has ended, once it has.
pub type Ending = Arc<SetOnce<Result<(), String>>>;

/// The queue. An id is empty where all keys come at once.
pub struct Demand {
    rate: Rate,
    allowance: Allowance,
    queued: Vec<Ask>,
    misses: HashMap<u64, Instant>,
    /// By hash, how often an id has been asked for and how many ids an address has named: lately,
    /// and before that.
    counts: [HashMap<u64, u32>; 2],
    hasher: RandomState,
}

/// One id in the queue.
struct Ask {
    id: String,
    /// Of those that have named it, the one that had named the fewest ids.
    network: u128,
    /// The allowance has been spent on it.
    is_granted: bool,
    ending: Ending,
}

impl Demand {
    pub fn new(rate: Rate) -> Self {
        let (allowance, queued, misses, counts, hasher) = Default::default();
        Self {
            rate,
            allowance,
            queued,
            misses,
            counts,
            hasher,
        }
    }

    /// Something to wait for, if the fetch is about to be made. Otherwise it is queued, unless all in
    /// the queue outrank it.
    pub fn ask(&mut self, id: &str, peer: IpAddr) -> Option<Ending> {
        let (network, is_new) = (network_of(peer), self.count(id) == 1);
        if is_new {
            self.count(network);
        }
        if let Some(at) = self.queued.iter().position(|it| it.id == id) {
            let is_quieter = self.counted(network) < self.counted(self.queued[at].network);
            let ask = &mut self.queued[at];
            if is_quieter {
                ask.network = network;
            }
            return ask.is_granted.then(|| wait_for(&ask.ending))?;
        }
        // Or a flood would take each turn as it comes, past those that wait for one.
        let is_granted =
            self.queued.iter().all(|it| it.is_granted) && self.allowance.take(1.0, self.rate);
        let ending = Ending::default();
        self.queued.push(Ask {
            id: id.into(),
            network,
            is_granted,
            ending: ending.clone(),
        });
        if self.queued.len() > MAX_QUEUED {
            let last = self.places().min_by_key(|(_, order)| *order);
            self.queued.remove(last.map_or(0, |(at, _)| at));
        }
        is_granted.then_some(ending)
    }

    /// The id to fetch now, if any.
    pub fn next(&mut self) -> Option<(String, Ending)> {
        let (at, (is_granted, _)) = self.places().min_by_key(|(_, order)| Reverse(*order))?;
        let Ask { id, ending, .. } =
            (is_granted || self.allowance.take(1.0, self.rate)).then(|| self.queued.remove(at))?;
        Some((id, ending))
    }

    /// For a fetch that brought the very key that was asked for, which no stranger can arrange.
    pub fn refund(&mut self) {
        self.allowance.spend(-1.0);
    }

    pub fn note_miss(&mut self, kid: &str) {
        self.misses.retain(|_, at| at.elapsed() < MISS_MEMORY);
        let hash = self.hasher.hash_one(kid);
        self.misses.insert(hash, Instant::now());
        for half in &mut self.counts {
            half.remove(&hash);
        }
    }

    pub fn has_missed(&self, kid: &str) -> bool {
        self.misses
            .get(&self.hasher.hash_one(kid))
            .is_some_and(|at| at.elapsed() < MISS_MEMORY)
    }

    /// Higher goes first. A sender names few ids, and each again and again.
    fn places(&self) -> impl Iterator<Item = (usize, (bool, (Reverse<u32>, u32)))> {
        let rank = |it: &Ask| {
            (
                Reverse(self.counted(it.network).max(1).ilog2() / 2),
                self.counted(it.id.as_str()),
            )
        };
        self.queued
            .iter()
            .map(move |it| (it.is_granted, rank(it)))
            .enumerate()
    }

    fn counted(&self, what: impl Hash) -> u32 {
        let hash = self.hasher.hash_one(what);
        self.counts
            .iter()
            .find_map(|half| half.get(&hash))
            .copied()
            .unwrap_or(0)
    }

    fn count(&mut self, what: impl Hash) -> u32 {
        let (hash, [recent, earlier]) = (self.hasher.hash_one(what), &mut self.counts);
        if recent.len() >= MAX_COUNTED {
            *earlier = std::mem::take(recent);
        }
        let count = recent
            .entry(hash)
            .or_insert_with(|| earlier.get(&hash).copied().unwrap_or(0));
        *count = count.saturating_add(1);
        *count
    }
}

/// `None` if too many wait for it already.
pub fn wait_for(ending: &Ending) -> Option<Ending> {
    (Arc::strong_count(ending) <= MAX_WAITING).then(|| ending.clone())
}

/// Whoever has one IPv6 address has the whole of its /64.
fn network_of(peer: IpAddr) -> u128 {
    match peer.to_canonical() {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits() >> 64 << 64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLOOD: [u8; 4] = [192, 0, 2, 1];

    /// With its one turn spent, and none to come.
    fn flooded() -> Demand {
        let mut demand = Demand::new(Rate {
            per_second: 0.0,
            burst: 1.0,
        });
        assert!(demand.ask("first", FLOOD.into()).is_some() && demand.next().is_some());
        flood(&mut demand, 0..1100);
        demand
    }

    fn flood(demand: &mut Demand, ids: std::ops::Range<u32>) {
        ids.for_each(|number| assert!(demand.ask(&number.to_string(), FLOOD.into()).is_none()));
        assert!(demand.next().is_none() && demand.queued.len() == MAX_QUEUED);
    }

    fn next_turn(demand: &mut Demand) -> String {
        demand.refund();
        demand.next().unwrap().0
    }

    #[test]
    fn an_id_from_an_address_that_names_few_goes_before_a_flood() {
        let mut demand = flooded();
        demand.ask("real", [198, 51, 100, 7].into());
        flood(&mut demand, 1100..2000);
        assert_eq!(next_turn(&mut demand), "real");
    }

    #[test]
    fn from_one_address_an_id_that_comes_again_goes_before_a_flood() {
        let mut demand = flooded();
        for part in [1100..2000, 2000..3000] {
            demand.ask("real", FLOOD.into());
            flood(&mut demand, part);
        }
        assert_eq!(next_turn(&mut demand), "real");
    }

    #[test]
    fn what_is_counted_has_a_bound() {
        let mut demand = flooded();
        (0..3 * MAX_COUNTED).for_each(|number| _ = demand.count(number));
        assert!(demand.counts.iter().all(|half| half.len() <= MAX_COUNTED));
    }
}
