//! Paces work that grows with the number of tenants, so that it takes a small share of one core.

use std::time::{Duration, Instant};

/// The rest after a turn is this many times as long as the turn.
const REST: u32 = 25;

/// When some recurring work is next due.
pub struct Duty {
    least: Duration,
    due_at: Instant,
    last_took: Duration,
}

impl Duty {
    /// It is due at once.
    pub fn at_most_every(least: Duration) -> Self {
        Self {
            least,
            due_at: Instant::now(),
            last_took: Duration::ZERO,
        }
    }

    /// `None` unless it is due.
    pub fn begin(&self) -> Option<Instant> {
        Some(Instant::now()).filter(|now| *now >= self.due_at)
    }

    pub fn end(&mut self, began: Instant) {
        self.rest_after(began.elapsed());
    }

    /// For work that also waits, which does not count.
    pub fn rest_after(&mut self, took: Duration) {
        // One slow turn may be a stall, and says nothing of the work.
        let usual = std::mem::replace(&mut self.last_took, took).min(took);
        self.due_at = Instant::now() + self.least.max(usual * REST);
    }

    pub fn left(&self) -> Duration {
        self.due_at.saturating_duration_since(Instant::now())
    }
}
