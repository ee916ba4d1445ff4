//! Keeps a route to its `max_concurrent`, with live deliveries before resent ones.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// How long a live delivery waits for a resend to give up its place. A claim in the ledger has that
/// much to spare.
const PATIENCE: Duration = Duration::from_secs(4);
const POLL: Duration = Duration::from_millis(2);

/// The deliveries that are with one route's app.
#[derive(Default)]
pub struct Places {
    taken: AtomicUsize,
    by_resends: AtomicUsize,
    waiting: AtomicUsize,
}

/// A place among them.
pub struct Permit<'a> {
    _place: Counted<'a>,
    _as_resend: Option<Counted<'a>>,
}

/// One of a count, for as long as it lives.
struct Counted<'a>(&'a AtomicUsize);

impl Places {
    /// `None` if there is no place.
    pub async fn take(&self, most: Option<usize>) -> Option<Permit<'_>> {
        let mut waiter = None;
        loop {
            // Looked at first, or a resend that ends in between would be missed.
            let is_resending = self.by_resends.load(SeqCst) > 0;
            if let Some(_place) = Counted::among(&self.taken, most) {
                return Some(Permit {
                    _place,
                    _as_resend: None,
                });
            }
            let (since, turn) =
                waiter.get_or_insert_with(|| (Instant::now(), Counted::among(&self.waiting, most)));
            if !is_resending || turn.is_none() || since.elapsed() >= PATIENCE {
                return None;
            }
            Box::pin(tokio::time::sleep(POLL)).await;
        }
    }

    pub fn take_for_resend(&self, most: Option<usize>) -> Option<Permit<'_>> {
        if self.waiting.load(SeqCst) > 0 {
            return None;
        }
        let _as_resend = Counted::among(&self.by_resends, None);
        Some(Permit {
            _place: Counted::among(&self.taken, most)?,
            _as_resend,
        })
    }
}

impl<'a> Counted<'a> {
    /// `None` if there are `most` already.
    fn among(count: &'a AtomicUsize, most: Option<usize>) -> Option<Self> {
        let others = count.fetch_add(1, SeqCst);
        Some(Self(count)).filter(|_| most.is_none_or(|most| others < most))
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
