//! How often each kind of failure has happened lately, and whether it has stopped.

use std::collections::BTreeMap;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Series;
use super::log::Throttle;
use super::series::RECENT_MINUTES;
use crate::input::Span;

pub(super) const RECENT: Span = Span::seconds(RECENT_MINUTES as u64 * 60);

/// A tally for each kind that has happened.
#[derive(Serialize, Deserialize)]
pub struct Tallies<K: Ord>(Mutex<BTreeMap<K, Tally>>);

/// One kind's occurrences. Each kind has its own allowance in the log, so none can drown another.
#[derive(Default, Serialize, Deserialize)]
struct Tally {
    counted: Series,
    /// Requests that do not look like any sender's.
    noise: Series,
    latest: Option<Streak>,
    #[serde(skip)]
    total: u64,
    #[serde(skip)]
    log: Throttle,
    #[serde(skip)]
    noise_log: Throttle,
}

/// The latest occurrence of a kind, and how occurrences and successes have been taking turns.
#[derive(Clone, Serialize, Deserialize)]
pub struct Streak {
    pub at: Timestamp,
    pub explanation: String,
    /// The settings that it happened under.
    pub grounds: String,
    /// The route's count of successes at that time.
    pub successes: u64,
    /// The most successes that have come between two occurrences.
    longest_gap: u64,
    /// Occurrences since the last success.
    pub in_a_row: u64,
}

/// One kind, as a report needs it.
pub struct Recent<K> {
    pub kind: K,
    pub counted: u64,
    pub noise: u64,
    pub latest: Option<Streak>,
}

impl<K: Ord> Default for Tallies<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Ord + Copy> Tallies<K> {
    /// Returns what [`Throttle::admit`] does.
    pub fn add(&self, kind: K, mut streak: Streak) -> Option<Option<u64>> {
        let mut all = self.0.lock();
        let tally = all.entry(kind).or_default();
        tally.counted.add(streak.at);
        tally.total += 1;
        let is_continued =
            |before: &Streak| before.grounds == streak.grounds && before.is_recent(streak.at);
        if let Some(before) = tally.latest.take().filter(is_continued) {
            let gap = streak.successes.saturating_sub(before.successes);
            streak.longest_gap = before.longest_gap.max(gap);
            streak.in_a_row += if gap == 0 { before.in_a_row } else { 0 };
        }
        tally.latest = Some(streak);
        tally.log.admit()
    }

    /// Counts what a tenant has had. Its line in the log needs the leave of both.
    pub fn add_a_tenants(
        &self,
        kind: K,
        now: Timestamp,
        admitted: Option<Option<u64>>,
    ) -> Option<Option<u64>> {
        let mut all = self.0.lock();
        let tally = all.entry(kind).or_default();
        tally.counted.add(now);
        let (own, whole) = (admitted?, tally.log.admit()?);
        Some(own.into_iter().chain(whole).reduce(|a, b| a + b))
    }

    /// When the latest of any kind was.
    pub fn latest(&self) -> Option<Timestamp> {
        self.0
            .lock()
            .values()
            .filter_map(|tally| Some(tally.latest.as_ref()?.at))
            .max()
    }

    /// Ends the latest streak of this kind, if it had these grounds.
    pub fn mend(&self, kind: K, grounds: &str) {
        if let Some(tally) = self.0.lock().get_mut(&kind) {
            tally.latest.take_if(|latest| latest.grounds == grounds);
        }
    }

    pub fn add_noise(&self, kind: K, now: Timestamp) -> Option<Option<u64>> {
        let mut all = self.0.lock();
        let tally = all.entry(kind).or_default();
        tally.noise.add(now);
        tally.noise_log.admit()
    }

    /// Since the start, noise aside.
    pub fn total(&self) -> u64 {
        self.0.lock().values().map(|tally| tally.total).sum()
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }

    pub fn recent(&self, now: Timestamp) -> Vec<Recent<K>> {
        let recent = |(&kind, tally): (&K, &Tally)| Recent {
            kind,
            counted: tally.counted.last(now, RECENT_MINUTES),
            noise: tally.noise.last(now, RECENT_MINUTES),
            latest: tally.latest.clone(),
        };
        self.0.lock().iter().map(recent).collect()
    }

    /// Of all kinds together. See [`Series::buckets`].
    pub fn buckets(&self, now: Timestamp, minutes: u32, count: usize) -> Vec<u64> {
        let all = self.0.lock();
        let series = all
            .values()
            .flat_map(|tally| [&tally.counted, &tally.noise]);
        Series::sum(series, now, minutes, count)
    }
}

impl Streak {
    pub fn new(at: Timestamp, explanation: String, grounds: String, successes: u64) -> Self {
        Self {
            at,
            explanation,
            grounds,
            successes,
            longest_gap: 0,
            in_a_row: 1,
        }
    }

    pub fn is_recent(&self, now: Timestamp) -> bool {
        now < RECENT.after(self.at)
    }

    /// After an outage one success shows that it is over. A fault that strikes one delivery in ten
    /// needs twice the run that it has allowed before.
    pub fn is_outrun_by(&self, successes: u64) -> bool {
        successes.saturating_sub(self.successes) > self.longest_gap.saturating_mul(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it counts as over after this history, where `x` is an occurrence and `.` a success.
    fn is_over(history: &str) -> bool {
        let (tallies, now, mut successes) = (Tallies::default(), Timestamp::UNIX_EPOCH, 0);
        for step in history.chars() {
            if step == 'x' {
                tallies.add(
                    (),
                    Streak::new(now, String::new(), String::new(), successes),
                );
            } else {
                successes += 1;
            }
        }
        tallies
            .recent(now)
            .remove(0)
            .latest
            .unwrap()
            .is_outrun_by(successes)
    }

    #[test]
    fn an_outage_ends_with_one_success_and_a_recurring_fault_does_not() {
        assert!(!is_over("...xxx"));
        assert!(is_over("...xxx."));
        assert!(!is_over("x..x..x...."));
        assert!(is_over("x..x..x....."));
    }
}
