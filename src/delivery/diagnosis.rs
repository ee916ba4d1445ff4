//! Explains mismatches on a thread of its own, so that the reply and its timing never depend on
//! the cause, and within a budget, so that junk cannot multiply the cost.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;

use super::{RouteState, Routes};
use crate::allowance::{Allowance, Rate};
use crate::telemetry::FailedRequest;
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
    route_state: Arc<RouteState>,
    rejected: Box<Rejected>,
    failed_request: FailedRequest,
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
    pub fn explain(
        &self,
        routes: &Arc<Routes>,
        route_state: &Arc<RouteState>,
        rejected: Box<Rejected>,
        failed_request: FailedRequest,
    ) {
        let is_affordable = rejected.delivery.body.len() <= MAX_BODY
            && self.shared.allowance.lock().left(RATE) >= (8 * MIB) as f64;
        let case = Case {
            routes: routes.clone(),
            route_state: route_state.clone(),
            rejected,
            failed_request,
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
        let (
            verifier,
            Rejected {
                delivery, claims, ..
            },
        ) = (self.route_state.verifier(), &*self.rejected);
        let delivery_id = verifier.scheme.delivery_id(claims, &delivery.body);
        self.failed_request.delivery_id = delivery_id.as_deref().map(shown_id);
        let others = self
            .routes
            .all
            .iter()
            .filter(|other| !Arc::ptr_eq(other, &self.route_state));
        let neighbours = others.map(|route_state| Neighbour {
            name: &route_state.settings().name,
            verifier: route_state.verifier(),
        });
        let granted = allowance.lock().left(RATE).max(0.0) as usize;
        let mut budget = Budget(granted);
        let found = verifier.diagnose(
            &self.rejected,
            self.route_state
                .telemetry
                .removed_secrets(self.failed_request.time),
            neighbours,
            self.failed_request.time,
            &mut budget,
        );
        allowance.lock().spend((granted - budget.0) as f64);
        match found {
            Ok(found) => self.route_state.telemetry.failed(
                found.as_ref().unwrap_or(&self.rejected.failure),
                &self.failed_request,
            ),
            Err(OverBudget) => self.skip(),
        }
    }

    fn skip(self) {
        self.route_state.telemetry.stats.diagnosis_skipped.add();
        self.route_state
            .telemetry
            .failed(&self.rejected.failure, &self.failed_request);
    }
}
