//! The phases that bring a verified live delivery to the app, or else into the store.

use jiff::Timestamp;

use super::exchange::Exchange;
use crate::delivery::answer::{Answer, Shortage};
use crate::delivery::attempt::Attempt;
use crate::delivery::forward::{Forwarded, Outbound, Timing};
use crate::input::Span;
use crate::net::Reservation;
use crate::secret::{KeyId, Secret};
use crate::store::StoreError;
use crate::store::deliveries::{ToHold, Verdict};
use crate::store::journal::{Entry, Fate, Outcome};
use crate::store::ledger::{Marks, Settlement, Source};
use crate::telemetry::{Occurrence, ReplyClass};
use crate::verify::{Delivery, Label, Verified};

/// A copy of a delivery that may have to be held. The body is shared.
struct Spare {
    delivery: Delivery,
    secret_id: String,
    window: Span,
}

impl Exchange<'_> {
    pub(super) async fn forward_or_hold(
        &self,
        verified: Verified,
        now: Timestamp,
        buffers: &Reservation,
    ) -> Answer {
        let settings = self.route.settings();
        let marks = Marks::of(self.route.loaded(), &verified, now);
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
        let answer = match attempt.run(&self.proxy.ledger, now).await {
            Ok((forwarded, lease)) => {
                if let Some(entry) = &mut entry {
                    entry
                        .attempts
                        .extend(forwarded.as_attempt(self.route.loaded(), now));
                }
                let (settlement, answer) = match spare {
                    _ if forwarded.is_success() => (Settlement::Delivered, forwarded.into()),
                    // Boxed, so that requests that are not held do not carry room for it.
                    Some(spare) if forwarded.is_worth_retrying() => {
                        match Box::pin(self.hold(&spare, &marks, &label, &forwarded, now)).await {
                            Ok(id) => (Settlement::Held(id), Answer::Held),
                            Err(error) => (
                                Settlement::NotTaken,
                                Answer::Unavailable(Shortage::HoldStore(error)),
                            ),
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
            Err(not_sent) => not_sent.into(),
        };
        let delivery_id = || label.delivery_id(settings.scheme());
        if matches!(answer, Answer::Duplicate) {
            self.route.telemetry.repeated(delivery_id, now);
        } else if let Some(occurrence) = answer.occurrence() {
            self.route.telemetry.met(&Occurrence {
                delivery_id: delivery_id(),
                peer: Some(peer),
                ..occurrence
            });
        }
        // A held delivery has its own row.
        if let Some(entry) = entry.filter(|_| !matches!(answer, Answer::Held)) {
            self.record(*entry, &label, &answer);
        }
        answer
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
        entry.delivery_id = label.delivery_id(self.route.settings().scheme());
        self.route.record(self.proxy.recorder.as_deref(), entry);
    }

    /// Returns the delivery's id once it is on disk.
    async fn hold(
        &self,
        spare: &Spare,
        marks: &Marks,
        label: &Label,
        failure: &Forwarded,
        arrived_at: Timestamp,
    ) -> Result<i64, StoreError> {
        let (settings, stats) = (self.route.settings(), &self.route.telemetry.stats);
        let no_store = || StoreError::Unusable("there is no store".into());
        let (intake, limits) = self.intake().ok_or_else(no_store)?;
        let new = ToHold {
            route: settings,
            delivery: &spare.delivery,
            delivery_id: label.delivery_id(settings.scheme()),
            arrived_at,
            window: spare.window,
            limits,
        };
        let verdict = Verdict {
            secret_id: spare.secret_id.clone(),
            marks: marks.clone(),
        };
        let retry = failure.retry(failure.as_attempt(self.route.loaded(), arrived_at), 0, 0);
        let kept = intake.keep(new, verdict, retry).await;
        if kept.is_ok() {
            &self.route.telemetry.history.held
        } else {
            &stats.not_held
        }
        .add();
        kept
    }
}
