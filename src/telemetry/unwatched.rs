//! The times when no proxy ran, which say nothing of what the sender uses.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::input::Span;

const MAX_PERIODS: usize = 64;

/// Each period's start and end, oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Unwatched(Vec<(Timestamp, Timestamp)>);

impl Unwatched {
    pub fn add(&mut self, from: Timestamp, to: Timestamp) {
        self.0.push((from, to));
        if self.0.len() > MAX_PERIODS {
            // Counting too much as unwatched only delays a retirement.
            self.0[0].0 = self.0.remove(0).0;
        }
    }

    /// The part of the time between these two that was watched.
    pub fn watched(&self, from: Timestamp, to: Timestamp) -> Span {
        let missed = self
            .0
            .iter()
            .map(|&(start, end)| Span::between(start.max(from), end.min(to)).0);
        Span(Span::between(from, to).0.saturating_sub(missed.sum()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn downtime_is_left_out_however_many_restarts_there_have_been() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let mut unwatched = Unwatched::default();
        unwatched.add(at(10), at(20));
        let seconds = |it: &Unwatched, from, to| it.watched(at(from), at(to)).0.as_secs();
        assert_eq!(
            [(0, 30), (15, 30), (12, 18), (20, 25)].map(|(from, to)| seconds(&unwatched, from, to)),
            [20, 10, 0, 5]
        );
        (1..100).for_each(|restart| unwatched.add(at(10 + 20 * restart), at(20 + 20 * restart)));
        assert_eq!(unwatched.0.len(), MAX_PERIODS);
        assert!(seconds(&unwatched, 0, 2000) <= 1000);
        assert_eq!(seconds(&unwatched, 1900, 2000), 50);
    }
}
