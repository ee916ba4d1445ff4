//! One attempt at a delivery that an operator has asked to have sent again.

use jiff::Timestamp;

use super::dispatcher::{Dispatcher, TICK};
use super::redeliver::AppHealth;
use crate::config::OnError;
use crate::delivery::RouteState;
use crate::delivery::attempt::Attempt;
use crate::delivery::forward::{Forwarded, Outbound, Timing};
use crate::delivery::retry::timeout_after;
use crate::input::Span;
use crate::store::journal::{self, Ended, Record, Turn};
use crate::store::ledger::{Marks, Settlement, Source};
use crate::store::{Database, Purpose};
use crate::verify::{Delivery, Label, Mark, Receipt};

/// Attempts that the app may see and fail. Someone is waiting to hear how the resend ends.
const MAX_FAILURES: u32 = 5;

impl Dispatcher {
    pub(super) async fn resend(self, name: String, id: i64) -> AppHealth {
        let Some(route) = self.route(&name) else {
            return AppHealth::Well;
        };
        let own = route.clone();
        let read = self.store.read(move |database| {
            let mut turn = database.turn(id, &own.revocations())?;
            let found = turn.as_mut().and_then(|turn| turn.found.as_mut().ok());
            let event = found.and_then(|(_, request)| own.loaded().event_mark_of(request));
            Ok(turn.map(|turn| (turn, event)))
        });
        let (turn, event) = match read.await {
            Ok(Some(found)) => found,
            Ok(None) => return AppHealth::Well,
            Err(_reported) => return AppHealth::Struggling(std::time::Duration::ZERO),
        };
        let delivery_id = turn
            .found
            .as_ref()
            .ok()
            .and_then(|(record, _)| record.delivery_id.clone());
        let (ended, health) = match &turn.found {
            _ if turn.is_waiting => (later(), AppHealth::Well),
            Ok(found) => self.try_resending(&route, found, event, &turn).await,
            Err(why) => (Ended::Failed(None, (*why).into()), AppHealth::Well),
        };
        if let Ended::Failed(_, why) = &ended
            && let Some(suppressed) = route.telemetry.stats.log.admit()
        {
            tracing::error!(
                route = name,
                id,
                delivery_id,
                suppressed,
                "a delivery could not be resent: {why}"
            );
        }
        // If this cannot be written, the write is what to repeat, not the delivery.
        let record = move |database: &Database| database.end_turn(id, &ended);
        while self
            .store
            .write(Purpose::Upkeep, record.clone())
            .await
            .is_err()
            && !self.pause(5 * TICK).await
        {}
        health
    }

    async fn try_resending(
        &self,
        route: &RouteState,
        (record, request): &(Record, Delivery),
        event: Option<Mark>,
        turn: &Turn,
    ) -> (Ended, AppHealth) {
        let now = Timestamp::now();
        // The key may have moved to another id since.
        let present = record
            .signers
            .iter()
            .find_map(|&key| route.verifier().secrets.by_key(key));
        let stored = || record.secret.as_ref()?.parse().ok();
        let Some(secret_id) = present
            .map(|secret| secret.id_header.clone())
            .or_else(stored)
        else {
            return (
                Ended::Failed(None, "its secret's id cannot be read".into()),
                AppHealth::Well,
            );
        };
        let attempt = Attempt {
            route,
            outbound: Outbound {
                receipt: Receipt::from_store(request.clone(), secret_id, record.is_test),
                timeout: timeout_after(turn.timeouts, route.settings().upstream_timeout),
                timing: Timing::Resent(record.arrived_at),
                buffers: None,
            },
            marks: &Marks {
                event,
                signers: record.signers.clone(),
                ..Marks::default()
            },
            label: &Label::Known(record.delivery_id.clone()),
            source: if record.is_test {
                Source::Test
            } else {
                Source::Resent
            },
            on_error: OnError::Forward,
        };
        // Nothing is looked for in the ledger, so nothing there can stand in the way for long.
        let Ok((forwarded, lease)) = attempt.run(&self.proxy.ledger, now).await else {
            return (later(), AppHealth::FailedOne);
        };
        let settlement = if forwarded.is_success() {
            Settlement::Delivered
        } else {
            Settlement::NotTaken
        };
        lease.settle(settlement, Timestamp::now()).await;
        let attempt = forwarded
            .as_attempt(route.loaded(), now)
            .map(|attempt| journal::Attempt {
                is_resend: true,
                ..attempt
            });
        judge(&forwarded, attempt, turn, now)
    }
}

fn judge(
    forwarded: &Forwarded,
    attempt: Option<journal::Attempt>,
    turn: &Turn,
    now: Timestamp,
) -> (Ended, AppHealth) {
    match attempt {
        Some(attempt) if forwarded.is_success() => (Ended::Delivered(attempt), AppHealth::Well),
        None if matches!(forwarded, Forwarded::AtMaxConcurrent) => (later(), AppHealth::Crowded),
        refused if !forwarded.is_worth_retrying() => (
            Ended::Failed(refused, forwarded.to_string()),
            AppHealth::Well,
        ),
        failed => {
            let retry = forwarded.retry(failed, turn.attempts, turn.failures);
            // An app that is down or asks for time says nothing against this delivery.
            let is_hopeless = !forwarded.calls_for_a_pause() && turn.failures + 1 >= MAX_FAILURES
                || now >= turn.expires_at;
            let ended = if is_hopeless {
                Ended::Failed(retry.attempt, retry.note)
            } else {
                Ended::Retry(retry)
            };
            (ended, AppHealth::after_failure(forwarded))
        }
    }
}

fn later() -> Ended {
    Ended::Postponed(Span(TICK).after(Timestamp::now()))
}
