//! Counts over time: by the minute for a day, and in Prometheus buckets.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// What "recent" means in a report.
pub const RECENT_MINUTES: u32 = 15;
const DAY: u32 = 24 * 60;

/// Only minutes in which something happened take room.
#[derive(Default, Serialize, Deserialize)]
pub struct Series(Mutex<VecDeque<(u32, u32)>>);

impl Series {
    pub fn add(&self, now: Timestamp) {
        let (minute, mut counts) = (minute(now), self.0.lock());
        match counts.back_mut() {
            Some((last, count)) if *last >= minute => *count = count.saturating_add(1),
            _ => {
                // Most tenants never need room for a second minute.
                if counts.is_empty() {
                    counts.reserve_exact(1);
                }
                counts.push_back((minute, 1));
                while counts
                    .pop_front_if(|(first, _)| *first + DAY <= minute)
                    .is_some()
                {}
            }
        }
    }

    /// The sums of `count` spans of `minutes` each, oldest first, the last ending with this minute.
    pub fn buckets(&self, now: Timestamp, minutes: u32, count: usize) -> Vec<u64> {
        Self::sum([self], now, minutes, count)
    }

    /// The same, of several together.
    pub fn sum<'a>(
        all: impl IntoIterator<Item = &'a Self>,
        now: Timestamp,
        minutes: u32,
        count: usize,
    ) -> Vec<u64> {
        let mut sums = vec![0; count];
        for series in all {
            for &(then, amount) in series.0.lock().iter().rev() {
                let age = (minute(now).saturating_sub(then) / minutes) as usize;
                let Some(index) = count.checked_sub(age + 1) else {
                    break;
                };
                sums[index] += u64::from(amount);
            }
        }
        sums
    }

    pub fn last(&self, now: Timestamp, minutes: u32) -> u64 {
        self.buckets(now, minutes, 1)[0]
    }
}

fn minute(time: Timestamp) -> u32 {
    (time.as_second() / 60) as u32
}

/// A count that only grows.
#[derive(Default, Serialize, Deserialize)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// The latest time at which something happened.
#[derive(Default, Serialize, Deserialize)]
pub struct Moment(AtomicI64);

impl Moment {
    /// Returns the time before.
    pub fn set(&self, time: Timestamp) -> Option<Timestamp> {
        Self::read(self.0.fetch_max(time.as_millisecond(), Relaxed))
    }

    pub fn absorb(&self, other: &Self) {
        self.0.fetch_max(other.0.load(Relaxed), Relaxed);
    }

    pub fn get(&self) -> Option<Timestamp> {
        Self::read(self.0.load(Relaxed))
    }

    fn read(millis: i64) -> Option<Timestamp> {
        Timestamp::from_millisecond(millis)
            .ok()
            .filter(|time| !time.is_zero())
    }
}

/// Durations, counted in fixed buckets.
#[derive(Default)]
pub struct Histogram {
    counts: [AtomicU64; Self::BOUNDS_MICROS.len() + 1],
    sum_micros: AtomicU64,
}

impl Histogram {
    const BOUNDS_MICROS: [u64; 10] = [
        1_000, 5_000, 25_000, 100_000, 250_000, 1_000_000, 2_500_000, 5_000_000, 10_000_000,
        30_000_000,
    ];

    pub fn observe(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        self.counts[Self::BOUNDS_MICROS.partition_point(|bound| *bound < micros)]
            .fetch_add(1, Relaxed);
        self.sum_micros.fetch_add(micros, Relaxed);
    }

    /// Each bound in seconds with its cumulative count, then the count and the sum of all.
    pub fn read(&self) -> (Vec<(f64, u64)>, u64, f64) {
        let mut total = 0;
        let cumulative = self.counts.each_ref().map(|count| {
            total += count.load(Relaxed);
            total
        });
        let bounds = Self::BOUNDS_MICROS
            .iter()
            .map(|micros| *micros as f64 / 1e6);
        (
            bounds.zip(cumulative).collect(),
            total,
            self.sum_micros.load(Relaxed) as f64 / 1e6,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_fall_into_their_spans_and_leave_after_a_day() {
        let (series, at) = (Series::default(), |minute: i64| {
            Timestamp::from_second(minute * 60).unwrap()
        });
        [100, 100, 101, 104]
            .into_iter()
            .for_each(|minute| series.add(at(minute)));
        assert_eq!(series.buckets(at(104), 2, 4), [0, 2, 1, 1]);
        series.add(at(101 + 1440));
        assert_eq!(series.0.lock().len(), 2);
    }
}
