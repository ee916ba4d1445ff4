//! The phases that bring a verified live delivery to the app, or else into the store.

use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::exchange::Onward;

use crate::delivery::answer::{Answer, Shortage};
use crate::delivery::attempt::Attempt;
use crate::delivery::forward::{Outbound, Timing};
use crate::delivery::{Proxy, held};
use crate::input::Span;
use crate::net::Reservation;
use crate::secret::{KeyId, Secret};
use crate::store::StoreError;
use crate::store::deliveries::{Retry, ToHold, Verdict};
use crate::store::journal::{Entry, Fate, Outcome};
use crate::store::ledger::{Marks, Settlement, Source};
use crate::telemetry::{FailedRequest, Occurrence, ReplyClass};
use crate::verify::{Cause, Delivery, Label, Verified};

/// When the sender must have its answer.
pub(super) struct Deadline {
    pub at: Instant,
    /// Told once the delivery is in the store, and its attempt is still under way.
    pub held: oneshot::Sender<()>,
    pub proxy: Arc<Proxy>,
}

/// All that it takes to hold a delivery once that has been given to the app. The body is shared.
struct Spare {
    delivery: Delivery,
    secret_id: String,
    window: Span,
    arrived_at: Timestamp,
}

/// A delivery that was held while its first attempt was under way.
struct RunningOn {
    id: i64,
    proxy: Arc<Proxy>,
    _place: OwnedSemaphorePermit,
}

impl Onward<'_> {
    pub(super) async fn forward_or_hold(
        &self,
        verified: Verified,
        now: Timestamp,
        buffers: &Reservation,
        deadline: Option<Deadline>,
    ) -> Answer {
        let (route, settings) = (self.route.loaded(), self.route.settings());
        let marks = Marks::of(route, &verified, now);
        let source = if verified.is_test() {
            Source::Test
        } else {
            Source::Live
        };
        // A test is for finding out now whether the app is well.
        let window = settings.hold_undelivered.filter(|_| source == Source::Live);
        let spare = window.map(|window| {
            let (delivery, secret_id) = (verified.delivery().clone(), verified.secret().id.clone());
            Box::new(Spare {
                delivery,
                secret_id,
                window,
                arrived_at: now,
            })
        });
        let mut entry = self.entry(&verified, &marks.signers, now);
        let peer = verified.delivery().via.client;
        let (receipt, label) = verified.into_receipt();
        let attempt = Attempt {
            route: self.route,
            outbound: Outbound {
                receipt,
                timeout: settings.upstream_timeout,
                timing: Timing::Live,
                buffers: Some(buffers),
            },
            marks: &marks,
            label: &label,
            source,
            on_error: self.routes.snapshot.settings.replay.on_error,
        };
        let mut running = pin!(attempt.run(&self.proxy.ledger, now));
        // Here and below, boxed so that requests that do not need it carry no room for it.
        let (ended, running_on) = match deadline.zip(spare.as_deref()) {
            Some((deadline, spare)) => {
                Box::pin(self.run_within(deadline, running.as_mut(), spare, &marks, &label)).await
            }
            None => (running.await, None),
        };
        if let Some(RunningOn { id, proxy, _place }) = running_on {
            Box::pin(held::conclude(proxy, id, self.route, ended, now)).await;
            return Answer::Held(settings.held_status);
        }
        let answer = match ended {
            Ok((forwarded, lease)) => {
                if let Some(entry) = &mut entry {
                    entry.attempts.extend(forwarded.as_attempt(route, now));
                }
                let (settlement, answer) = match spare {
                    _ if forwarded.is_success() => (Settlement::Delivered, forwarded.into()),
                    Some(spare) if forwarded.is_worth_retrying() => {
                        let retry = forwarded.retry(forwarded.as_attempt(route, now), 0, 0);
                        match Box::pin(self.hold(&spare, &marks, &label, retry)).await {
                            Ok(id) => (Settlement::Held(id), Answer::Held(settings.held_status)),
                            Err(error) => {
                                self.route.telemetry.stats.not_held.add();
                                (
                                    Settlement::NotTaken,
                                    Answer::Unavailable(Shortage::HoldStore(error)),
                                )
                            }
                        }
                    }
                    _ => {
                        if source == Source::Live && forwarded.was_tried() {
                            let untaken = &self.route.telemetry.history.untaken;
                            untaken.add(
                                now,
                                label.delivery_id(settings.scheme()),
                                ReplyClass::of(forwarded.status()),
                            );
                        }
                        (Settlement::NotTaken, forwarded.into())
                    }
                };
                lease.settle(settlement, now).await;
                answer
            }
            Err(not_sent) => Answer::of_not_sent(not_sent, settings),
        };
        self.report(&answer, &label, peer, now);
        // A held delivery has its own row.
        if let Some(entry) = entry.filter(|_| !matches!(answer, Answer::Held(_))) {
            self.record(*entry, &label, &answer);
        }
        answer
    }

    /// Holds the delivery if its attempt outlasts the deadline. Where that fails, the sender waits on.
    async fn run_within<F: Future>(
        &self,
        deadline: Deadline,
        mut running: Pin<&mut F>,
        spare: &Spare,
        marks: &Marks,
        label: &Label,
    ) -> (F::Output, Option<RunningOn>) {
        let Deadline { at, held, proxy } = deadline;
        if let Ok(ended) = tokio::time::timeout_at(at.into(), running.as_mut()).await {
            return (ended, None);
        }
        let holding = async {
            let place = proxy.running_on.clone().try_acquire_owned().ok()?;
            let retry = Retry::after_one_under_way(self.route.settings().upstream_timeout);
            let kept = self.hold(spare, marks, label, retry).await;
            let failure = |error: &StoreError| {
                Answer::Unavailable(Shortage::HoldStore(error.clone())).occurrence()
            };
            kept.as_ref()
                .err()
                .and_then(failure)
                .inspect(|it| self.route.telemetry.met(it));
            let id = kept.ok()?;
            #[expect(
                clippy::let_underscore_must_use,
                reason = "it is awaited until it has been told"
            )]
            let _ = held.send(());
            Some(RunningOn {
                id,
                proxy,
                _place: place,
            })
        };
        tokio::join!(running, holding)
    }

    fn report(&self, answer: &Answer, label: &Label, peer: IpAddr, now: Timestamp) {
        let (telemetry, delivery_id) = (&self.route.telemetry, || {
            label.delivery_id(self.route.settings().scheme())
        });
        match answer {
            Answer::Duplicate => telemetry.repeated(delivery_id, now),
            Answer::Rejected(_) => {
                let request = FailedRequest {
                    time: now,
                    peer,
                    delivery_id: delivery_id(),
                    looks_real: true,
                };
                telemetry.failed(&Cause::Reused.into(), &request);
            }
            _ if let Some(occurrence) = answer.occurrence() => telemetry.met(&Occurrence {
                delivery_id: delivery_id(),
                peer: Some(peer),
                ..occurrence
            }),
            _ => {}
        }
    }

    pub(super) fn observe(&self, verified: Verified, now: Timestamp) -> Answer {
        let signers: Vec<_> = verified.signers().map(Secret::key_id).collect();
        if let Some(entry) = self.entry(&verified, &signers, now) {
            self.record(*entry, &verified.into_receipt().1, &Answer::Observed);
        }
        Answer::Observed
    }

    /// For the journal, made before the request is given away. Boxed, as `Spare` is.
    fn entry(&self, verified: &Verified, signers: &[KeyId], now: Timestamp) -> Option<Box<Entry>> {
        let fate = || Fate {
            outcome: Outcome::Forwarded,
            reason: None,
            secret_id: Some(verified.secret().id.clone()),
            signers: signers.to_vec(),
            is_test: verified.is_test(),
            app_status: None,
            attempts: 0,
        };
        self.route
            .entry(verified.delivery(), now, fate)
            .map(Box::new)
    }

    fn record(&self, mut entry: Entry, label: &Label, answer: &Answer) {
        let attempt = entry.attempts.last();
        let refusal = answer.refusal().map(|trouble| trouble.name().to_owned());
        entry.fate.outcome = answer.outcome();
        entry.fate.reason = refusal.or_else(|| attempt?.reason.clone());
        entry.fate.app_status = attempt.and_then(|attempt| attempt.status);
        entry.fate.attempts = entry.attempts.len() as u32;
        if matches!(answer, Answer::Rejected(_)) {
            entry.fate = Fate::unverified(Outcome::Rejected, Cause::Reused.reason().name());
        }
        entry.delivery_id = label.delivery_id(self.route.settings().scheme());
        self.route.record(self.proxy.recorder.as_deref(), entry);
    }

    /// Returns the delivery's id once it is on disk.
    async fn hold(
        &self,
        spare: &Spare,
        marks: &Marks,
        label: &Label,
        retry: Retry,
    ) -> Result<i64, StoreError> {
        let settings = self.route.settings();
        let no_store = || StoreError::Unusable("there is no store".into());
        let (intake, limits) = self.intake().ok_or_else(no_store)?;
        let new = ToHold {
            route: settings,
            delivery: &spare.delivery,
            delivery_id: label.delivery_id(settings.scheme()),
            arrived_at: spare.arrived_at,
            window: spare.window,
            limits,
        };
        let verdict = Verdict {
            secret_id: spare.secret_id.clone(),
            marks: marks.clone(),
        };
        let kept = intake.keep(new, verdict, retry).await;
        kept.inspect(|_| self.route.telemetry.history.held.add())
    }
}
