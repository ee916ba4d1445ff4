//! Counts, logs and records a request that did not verify, once its cause is known.

use std::sync::Arc;

use super::RouteState;
use crate::input::text::printable;
use crate::store::deliveries::Promised;
use crate::store::journal::{Entry, Recorder};
use crate::telemetry::FailedRequest;
use crate::verify::{Cause, Delivery, Failure, Reason};

/// All of a rejection but its cause.
pub struct Rejection {
    pub route: Arc<RouteState>,
    pub request: FailedRequest,
    pub recorder: Option<Arc<Recorder>>,
    /// Set if it is held unverified, and so has a row in the store already.
    pub held: Option<Promised>,
}

impl Rejection {
    pub fn conclude(self, delivery: &Delivery, failure: &Failure) {
        let Self {
            route,
            request,
            recorder,
            held,
        } = self;
        if let Some(tenant) = route.settings().path.tenant_in(delivery.target.path()) {
            let cause = match route.settings().scheme().claims(&delivery.headers) {
                Ok(_) => Cause::UnknownTenant(printable(tenant.as_bytes(), 80).replace('`', "%60")),
                Err(fault) => Cause::Header {
                    fault,
                    fitting: Vec::new(),
                },
            };
            return route.telemetry.failed(&cause.into(), &request);
        }
        route.telemetry.failed(failure, &request);
        let (reason, fate) = (failure.cause.reason(), || {
            route.fate_of_rejected(delivery, failure)
        });
        match held {
            Some(held) if reason != Reason::Mismatch && reason != Reason::NoSecret => {
                held.correct(reason)
            }
            Some(_) => {}
            None => {
                if let Some(entry) = route.entry(delivery, request.time, fate) {
                    route.record(
                        recorder.as_deref(),
                        Entry {
                            delivery_id: request.delivery_id,
                            ..entry
                        },
                    );
                }
            }
        }
    }
}
