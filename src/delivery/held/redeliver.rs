//! One attempt at a held delivery.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::dispatcher::{Dispatcher, TICK};
use crate::config::OnError;
use crate::delivery::answer::Answer;
use crate::delivery::attempt::{Attempt, NotSent};
use crate::delivery::confirmation::Confirmation;
use crate::delivery::forward::{Forwarded, Outbound, Timing};
use crate::delivery::retry::{MAX_PAUSE, timeout_after};
use crate::delivery::{Proxy, RouteState};
use crate::input::Span;
use crate::store::deliveries::{Ending, Held, REVOKED, Waiting};
use crate::store::ledger::{Lease, Settlement, Source};
use crate::store::{Purpose, StoreError, journal};
use crate::verify::{Label, Receipt};

/// What one attempt says about the app.
#[derive(Clone, Copy, PartialEq)]
pub enum AppHealth {
    Well,
    FailedOne,
    /// Live deliveries have all of `max_concurrent`.
    Crowded,
    /// With how long it asked to be left alone.
    Struggling(Duration),
}

impl AppHealth {
    pub fn after_failure(forwarded: &Forwarded) -> Self {
        if forwarded.calls_for_a_pause() {
            Self::Struggling(forwarded.retry_after())
        } else {
            Self::FailedOne
        }
    }
}

/// Records the end of a live attempt, which began at `began`, at a delivery that was held meanwhile.
pub async fn conclude(
    proxy: Arc<Proxy>,
    id: i64,
    route: &RouteState,
    ended: Result<(Forwarded, Lease<'_>), NotSent>,
    began: Timestamp,
) {
    let Some(store) = proxy.store.clone() else {
        return;
    };
    let dispatcher = Dispatcher {
        stop: proxy.stop_sending.subscribe(),
        proxy,
        store,
    };
    match (
        dispatcher
            .store
            .read(move |database| database.held(id))
            .await,
        ended,
    ) {
        (Ok(Some(held)), Ok((forwarded, lease))) => {
            let attempt = forwarded.as_attempt(route.loaded(), began);
            dispatcher
                .settle(&held, 0, &forwarded, attempt, lease)
                .await;
        }
        (Ok(Some(held)), Err(not_sent)) => {
            dispatcher.stand_back(&held, not_sent).await;
        }
        // It has been dropped, or the store has reported its failure and it will be tried again.
        (_, Ok((forwarded, lease))) => {
            let settlement = if forwarded.is_success() {
                Settlement::Delivered
            } else {
                Settlement::Held(id)
            };
            lease.settle(settlement, Timestamp::now()).await;
        }
        (_, Err(_nothing_to_settle)) => {}
    }
}

impl Dispatcher {
    pub(super) async fn redeliver(self, id: i64) -> AppHealth {
        let mut waiting = match self.store.read(move |database| database.waiting(id)).await {
            Ok(Some(waiting)) => waiting,
            Ok(None) => return AppHealth::Well,
            Err(error) => return self.pass_over(id, &error).await,
        };
        let Some(route) = self.route(&waiting.held.route) else {
            return AppHealth::Well;
        };
        let now = Timestamp::now();
        let receipt = match take_receipt(&mut waiting, &route, now) {
            Ok(receipt) => receipt,
            Err(why) => {
                // So that by its death, the store knows of the others that the key has signed.
                self.apply_revocations(&route).await;
                self.record(&waiting.held, Ending::Dead(None, why.into()))
                    .await;
                return AppHealth::Well;
            }
        };
        if let Some(asked) = Confirmation::asked_by(receipt.delivery(), route.loaded()) {
            return self.confirm(asked, &waiting.held, &route).await;
        }
        let Waiting {
            held,
            marks,
            is_inherited,
            has_passed,
            failures,
            timeouts,
            ..
        } = &waiting;
        let timeout = timeout_after(*timeouts, route.settings().upstream_timeout);
        let configured = self.proxy.routes.load().snapshot.settings.replay.on_error;
        let attempt = Attempt {
            route: &route,
            outbound: Outbound {
                receipt,
                timeout,
                timing: Timing::Held(held.arrived_at),
                buffers: None,
            },
            marks,
            label: &Label::Known(held.delivery_id.clone()),
            source: Source::Held {
                id,
                was_unverified: held.was_unverified,
                is_inherited: *is_inherited,
            },
            // What the replay guard has let through once does not wait for it again.
            on_error: if *has_passed {
                OnError::Forward
            } else {
                configured
            },
        };
        match attempt.run(&self.proxy.ledger, now).await {
            Ok((forwarded, lease)) => {
                let attempt = forwarded.as_attempt(route.loaded(), now);
                self.settle(held, *failures, &forwarded, attempt, lease)
                    .await
            }
            Err(not_sent) => self.stand_back(held, not_sent).await,
        }
    }

    /// The ledger hears of an end first, so that a crash in between leaves a delivery that is
    /// waiting.
    async fn settle(
        &self,
        held: &Held,
        failures: u32,
        forwarded: &Forwarded,
        attempt: Option<journal::Attempt>,
        lease: Lease<'_>,
    ) -> AppHealth {
        if forwarded.is_worth_retrying() {
            let is_waiting = self
                .record(
                    held,
                    Ending::Retry(forwarded.retry(attempt, held.attempts, failures)),
                )
                .await;
            let settlement = if is_waiting {
                Settlement::Held(held.id)
            } else {
                Settlement::NotTaken
            };
            lease.settle(settlement, Timestamp::now()).await;
            return AppHealth::after_failure(forwarded);
        }
        let (settlement, outcome) = match attempt {
            Some(attempt) if forwarded.is_success() => {
                (Settlement::Delivered, Ending::Delivered(attempt))
            }
            refused => (
                Settlement::NotTaken,
                Ending::Dead(refused, forwarded.to_string()),
            ),
        };
        lease.settle(settlement, Timestamp::now()).await;
        self.record(held, outcome).await;
        AppHealth::Well
    }

    async fn confirm(&self, asked: Confirmation, held: &Held, route: &RouteState) -> AppHealth {
        let began = Timestamp::now();
        let ending = match asked.make(&self.proxy, route.loaded()).await {
            Ok(()) => Ending::Delivered(journal::Attempt {
                at: began,
                millis: Span::between(began, Timestamp::now()).0.as_millis() as u32,
                status: None,
                reason: None,
                reply: "hookvet confirmed the subscription, and the app was not called".into(),
                is_resend: false,
            }),
            Err(answer) => {
                answer.occurrence().inspect(|it| route.telemetry.met(it));
                let note = "the subscription could not be confirmed".into();
                match answer {
                    Answer::BadHandshake(_) => Ending::Dead(None, note),
                    _ => Ending::Postponed {
                        until: Span(MAX_PAUSE).after(began),
                        note,
                    },
                }
            }
        };
        self.record(held, ending).await;
        AppHealth::Well
    }

    /// One that this replica cannot read, for its size or its key, must not hold up the others.
    async fn pass_over(&self, id: i64, error: &StoreError) -> AppHealth {
        if let Ok(Some(held)) = self.store.read(move |database| database.held(id)).await {
            let (until, note) = (
                Span(MAX_PAUSE).after(Timestamp::now()),
                format!("its request could not be read: {error}"),
            );
            tracing::warn!(
                route = held.route,
                held_id = id,
                delivery_id = held.delivery_id,
                "a held delivery is put off, since {note}"
            );
            self.record(&held, Ending::Postponed { until, note }).await;
        }
        AppHealth::Struggling(Duration::ZERO)
    }

    async fn stand_back(&self, held: &Held, why: NotSent) -> AppHealth {
        let postponed = |note| Ending::Postponed {
            until: Span(TICK).after(Timestamp::now()),
            note,
        };
        let (outcome, health) = match why {
            NotSent::Duplicate => (Ending::Duplicate, AppHealth::Well),
            NotSent::Reused => {
                let note = "its one-time signature has been taken with another request, so one of the \
                     two was altered; compare them, and resend this one if it is the sender's";
                (Ending::Dead(None, note.into()), AppHealth::Well)
            }
            NotSent::Busy => (
                postponed("another attempt at it is with the app".into()),
                AppHealth::FailedOne,
            ),
            NotSent::LedgerUnreachable(cause) => {
                let note = format!("the replay store is unreachable: {cause}");
                (postponed(note), AppHealth::Struggling(Duration::ZERO))
            }
        };
        self.record(held, outcome).await;
        health
    }

    /// Says whether the delivery was still waiting. If this cannot be written, the write is what to
    /// repeat, not the delivery.
    async fn record(&self, held: &Held, outcome: Ending) -> bool {
        let keep = self
            .route(&held.route)
            .and_then(|route| route.settings().keep);
        loop {
            let (own, ended) = (held.clone(), outcome.clone());
            if let Ok(was_waiting) = self
                .store
                .write(Purpose::Upkeep, move |it| {
                    it.record_outcome(&own, &ended, keep)
                })
                .await
            {
                if let (Ending::Dead(_, why), true) = (&outcome, was_waiting) {
                    self.log_death(held, why);
                }
                return was_waiting;
            }
            if self.pause(5 * TICK).await {
                return true;
            }
        }
    }
}

/// The error says why the delivery must not go to the app.
fn take_receipt(
    waiting: &mut Waiting,
    route: &RouteState,
    now: Timestamp,
) -> Result<Receipt, &'static str> {
    const UNREADABLE: &str = "the stored request cannot be read";
    let delivery = waiting.delivery.take().ok_or(UNREADABLE)?;
    if waiting.is_inherited && waiting.marks.signers.is_empty() {
        let found = route
            .loaded()
            .examine(delivery.clone())
            .map(|found| found.signers)
            .unwrap_or_default();
        waiting
            .marks
            .signers
            .extend(found.iter().map(|secret| secret.key_id()));
    }
    let held = &waiting.held;
    let signers = &waiting.marks.signers;
    let revoked: Vec<_> = route.telemetry.revoked_keys(now).collect();
    let signer = signers.iter().find(|key| !revoked.contains(key));
    let is_revoked = waiting.is_revoked || signer.is_none() && !signers.is_empty();
    // It may be the forgery that the secret was revoked for.
    if is_revoked && (held.was_unverified || !waiting.vouched) {
        return Err(REVOKED);
    }
    let secrets = &route.verifier().secrets;
    let is_its_own = |id: &&String| {
        secrets
            .by_id(id)
            .is_some_and(|secret| signers.contains(&secret.key_id()))
    };
    // The key may have moved to another id since.
    let present_id = held
        .secret_id
        .as_ref()
        .filter(is_its_own)
        .or_else(|| Some(&secrets.by_key(*signer?)?.id));
    let id = present_id
        .or(held.secret_id.as_ref())
        .and_then(|id| id.parse().ok())
        .ok_or(UNREADABLE)?;
    Ok(Receipt::from_store(delivery, id, false))
}
