//! How the sender has used each secret, going by the traffic that this proxy has seen.

use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Series;
use super::series::Moment;
use super::unwatched::Unwatched;
use crate::input::Span;
use crate::secret::KeyId;

const MIN_QUIET_PERIOD: Span = Span::seconds(15 * 60);
/// The quiet period is this many times the longest gap.
const GAPS: u32 = 3;
/// How long before a secret's latest use a gap may have ended, and still count.
const GAP_MEMORY: Span = Span::seconds(7 * 86_400);
/// Whoever has captured a delivery can send it with any choice of its signatures.
const MAX_SIGNER_SETS: usize = 32;

/// Belongs to a key, not to an id: a value that moves from `current` to `previous` takes it along.
#[derive(Serialize, Deserialize)]
pub struct Usage {
    pub observed_since: Timestamp,
    pub unwatched: Unwatched,
    /// The last start after a crash, which may have lost its latest uses.
    pub doubted_at: Option<Timestamp>,
    pub first_matched: Moment,
    pub last_matched: Moment,
    /// When it was the only secret that matched.
    pub last_needed: Moment,
    /// When a delivery that it had signed was refused, as after too early a retirement.
    pub last_refused: Moment,
    pub matched: Series,
    pub needed: Series,
    /// Deliveries for which it was the newest match. These add up to the verified traffic.
    pub credited: Series,
    /// Each set of keys that it has signed a delivery with, and when last. The latest is last.
    pub signed_with: Mutex<Vec<(Vec<KeyId>, Timestamp)>>,
    /// When each gap between its uses ended, and its length. Each is longer than all after it.
    gaps: Mutex<Vec<(Timestamp, Duration)>>,
}

impl Usage {
    pub fn new(now: Timestamp) -> Self {
        Self {
            observed_since: now,
            unwatched: Unwatched::default(),
            doubted_at: None,
            first_matched: Moment::default(),
            last_matched: Moment::default(),
            last_needed: Moment::default(),
            last_refused: Moment::default(),
            matched: Series::default(),
            needed: Series::default(),
            credited: Series::default(),
            signed_with: Mutex::default(),
            gaps: Mutex::default(),
        }
    }

    /// Goes on watching from where `known` has got to, and `with_counts` also counting.
    pub fn carry_on(&mut self, known: Self, with_counts: bool) {
        self.absorb(&known);
        (self.observed_since, self.unwatched, self.doubted_at) =
            (known.observed_since, known.unwatched, known.doubted_at);
        if with_counts {
            (self.matched, self.needed, self.credited) =
                (known.matched, known.needed, known.credited);
        }
    }

    /// Takes in when another replica has seen it used. Doing so twice changes nothing.
    pub fn absorb(&self, other: &Self) {
        if self.first_matched.get().is_none() {
            self.first_matched.absorb(&other.first_matched);
        }
        self.last_matched.absorb(&other.last_matched);
        self.last_needed.absorb(&other.last_needed);
        self.last_refused.absorb(&other.last_refused);

        let mut sets = self.signed_with.lock();
        for (keys, time) in other.signed_with.lock().iter() {
            match sets.iter_mut().find(|(own, _)| own == keys) {
                Some((_, own)) => *own = *time.max(own),
                None => sets.push((keys.clone(), *time)),
            }
        }
        sets.sort_by_key(|(_, time)| *time);
        let excess = sets.len().saturating_sub(MAX_SIGNER_SETS);
        sets.drain(..excess);

        let mut gaps = self.gaps.lock();
        let mut all = [&gaps[..], &other.gaps.lock()].concat();
        all.sort_unstable();
        gaps.clear();
        for (ended, gap) in all {
            gaps.retain(|(_, longer)| *longer > gap);
            gaps.push((ended, gap));
        }
    }

    /// It was the only secret that matched a delivery.
    pub fn signed_alone(&self, now: Timestamp) {
        self.signed(now);
        self.note_gap(self.last_needed.set(now), now);
        self.needed.add(now);
    }

    /// `signers` includes it.
    pub fn signed_together(&self, signers: &[KeyId], now: Timestamp) {
        self.signed(now);
        let mut sets = self.signed_with.lock();
        let keys = match sets.iter().rposition(|(keys, _)| keys == signers) {
            Some(known) => sets.remove(known).0,
            None => signers.to_vec(),
        };
        sets.push((keys, now));
        if sets.len() > MAX_SIGNER_SETS {
            sets.remove(0);
        }
    }

    fn signed(&self, now: Timestamp) {
        self.note_gap(self.last_matched.set(now), now);
        if self.first_matched.get().is_none() {
            self.first_matched.set(now);
        }
        self.matched.add(now);
    }

    fn note_gap(&self, before: Option<Timestamp>, now: Timestamp) {
        let gap = before.map(|before| self.unwatched.watched(before, now).0);
        if let Some(gap) = gap.filter(|gap| *gap * GAPS > MIN_QUIET_PERIOD.0) {
            let mut gaps = self.gaps.lock();
            gaps.retain(|(ended, longer)| *longer > gap && now < GAP_MEMORY.after(*ended));
            gaps.push((now, gap));
        }
    }

    /// How long it must go unneeded, where the config does not say. `senders` is the scheme's
    /// figure.
    pub fn quiet_period(&self, senders: Option<Span>) -> Span {
        let last_use = self.last_matched.get();
        let gaps = self.gaps.lock();
        let longest = gaps
            .iter()
            .find(|(ended, _)| last_use < Some(GAP_MEMORY.after(*ended)));
        let by_traffic = longest.map(|(_, gap)| Span(*gap * GAPS));
        [senders, by_traffic]
            .into_iter()
            .flatten()
            .fold(MIN_QUIET_PERIOD, Ord::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quiet_period_fits_the_sender_and_its_recent_traffic() {
        let at = |minute: i64| Timestamp::from_second(60_000 + minute * 60).unwrap();
        let usage = Usage::new(at(0));
        let after_use_at = |minute| {
            usage.signed_alone(at(minute));
            usage.quiet_period(None).0.as_secs() / 60
        };
        assert_eq!(
            [100, 104, 114, 115, 1555, 1556].map(after_use_at),
            [15, 15, 30, 30, 4320, 4320]
        );
        let week_of_hourly_use = (1..=168).map(|hour| after_use_at(1556 + hour * 60));
        assert_eq!(
            week_of_hourly_use.skip(166).collect::<Vec<_>>(),
            [4320, 180]
        );
        assert_eq!(
            usage.quiet_period(Some(Span::seconds(86_400))),
            Span::seconds(86_400)
        );
    }

    #[test]
    fn steady_use_beside_another_secret_does_not_hide_a_rare_use_alone() {
        let at = |minute: i64| Timestamp::from_second(60_000 + minute * 60).unwrap();
        let usage = Usage::new(at(0));
        usage.signed_alone(at(0));
        (1..60).for_each(|minute| {
            usage.signed_together(&[KeyId([1; 16]), KeyId([2; 16])], at(minute))
        });
        usage.signed_alone(at(60));
        assert_eq!(usage.quiet_period(None), Span::seconds(3 * 3600));
    }
}
