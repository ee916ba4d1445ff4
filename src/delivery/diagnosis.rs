//! Explains mismatches on a thread of its own, so that the reply and its timing never depend on
//! the cause, and within a budget, so that junk cannot multiply the cost.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;

use super::Routes;
use super::rejection::Rejection;
use crate::allowance::{Allowance, Rate};

use crate::verify::{Budget, Neighbour, OverBudget, Rejected, shown_id};

const MIB: usize = 1 << 20;
const MAX_BODY: usize = MIB;
const QUEUE: usize = 32;
/// In bytes hashed: about a hundredth of a core.
const RATE: Rate = Rate {
    per_second: (8 * MIB) as f64,
    burst: (96 * MIB) as f64,
};

/// The way to the thread that explains mismatches.
pub struct Diagnosis {
    queue: SyncSender<Case>,
    shared: Arc<Shared>,
}

/// What that thread and the requests both keep track of.
#[derive(Default)]
struct Shared {
    allowance: Mutex<Allowance>,
    queued: AtomicU64,
    done: AtomicU64,
}

/// One mismatch that waits to be explained.
struct Case {
    routes: Arc<Routes>,
    rejected: Box<Rejected>,
    rejection: Rejection,
}

impl Diagnosis {
    pub fn start() -> Self {
        let (queue, cases) = sync_channel::<Case>(QUEUE);
        let shared = Arc::<Shared>::default();
        let own = shared.clone();
        std::thread::spawn(move || {
            for case in cases {
                case.work_out(&own.allowance);
                own.done.fetch_add(1, SeqCst);
            }
        });
        Self { queue, shared }
    }

    /// Records the failure, with its cause if that can be afforded.
    pub fn explain(&self, routes: &Arc<Routes>, rejected: Box<Rejected>, rejection: Rejection) {
        let is_affordable = rejected.delivery.body.len() <= MAX_BODY
            && self.shared.allowance.lock().left(RATE) >= (8 * MIB) as f64;
        let case = Case {
            routes: routes.clone(),
            rejected,
            rejection,
        };
        if !is_affordable {
            return case.skip();
        }
        match self.queue.try_send(case) {
            Ok(()) => {
                self.shared.queued.fetch_add(1, SeqCst);
            }
            Err(TrySendError::Full(case) | TrySendError::Disconnected(case)) => case.skip(),
        }
    }

    /// Waits a moment for the cases so far, so that a scrape that follows a rejection counts it.
    pub async fn catch_up(&self) {
        let queued = self.shared.queued.load(SeqCst);
        for _ in (0..250).take_while(|_| self.shared.done.load(SeqCst) < queued) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

impl Case {
    fn work_out(mut self, allowance: &Mutex<Allowance>) {
        let (route, time) = (self.rejection.route.clone(), self.rejection.request.time);
        let Rejected {
            delivery,
            claims,
            failure,
        } = &*self.rejected;
        let delivery_id = route.verifier().scheme.delivery_id(claims, &delivery.body);
        self.rejection.request.delivery_id = delivery_id.as_deref().map(shown_id);
        let others = self
            .routes
            .all
            .iter()
            .filter(|other| !Arc::ptr_eq(other, &route));
        let neighbours = others.map(|other| Neighbour {
            name: &other.settings().name,
            verifier: other.verifier(),
        });
        let granted = allowance.lock().left(RATE).max(0.0) as usize;
        let mut budget = Budget(granted);
        let removed = route.telemetry.removed_secrets(time);
        let found =
            route
                .verifier()
                .diagnose(&self.rejected, removed, neighbours, time, &mut budget);
        allowance.lock().spend((granted - budget.0) as f64);
        match found {
            Ok(found) => self
                .rejection
                .conclude(delivery, found.as_ref().unwrap_or(failure)),
            Err(OverBudget) => self.skip(),
        }
    }

    fn skip(self) {
        self.rejection.route.telemetry.stats.diagnosis_skipped.add();
        self.rejection
            .conclude(&self.rejected.delivery, &self.rejected.failure);
    }
}
