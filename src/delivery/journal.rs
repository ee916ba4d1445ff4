//! What the journal is told of a delivery and of each attempt at it.

use jiff::Timestamp;

use super::RouteState;
use super::forward::Forwarded;
use crate::config::Route;
use crate::input::Span;
use crate::input::text::{printable, without_secrets};
use crate::store::StoredRequest;
use crate::store::journal::{Attempt, Entry, Fate, Missed, Outcome, Recorder};
use crate::telemetry::{Occurrence, Trouble};
use crate::verify::{Cause, Delivery, Failure, TEST_PROOF};

/// How much of the app's reply is kept.
const REPLY_START: usize = 512;

impl RouteState {
    /// `None` unless the route keeps deliveries.
    pub(super) fn entry(
        &self,
        request: &Delivery,
        arrived_at: Timestamp,
        fate: impl FnOnce() -> Fate,
    ) -> Option<Entry> {
        let settings = self.settings();
        Some(Entry {
            // An unknown tenant grows nothing.
            keep: settings.keep.filter(|_| !settings.has_tenants())?,
            route: settings.shared_name.clone(),
            arrived_at,
            delivery_id: None,
            fate: fate(),
            request: StoredRequest::sharing(request),
            attempts: Vec::new(),
        })
    }

    pub(super) fn fate_of_rejected(&self, request: &Delivery, failure: &Failure) -> Fate {
        let reason = failure.cause.reason();
        let outcome = if matches!(failure.cause, Cause::NoSecret | Cause::KeyUnavailable(_)) {
            Outcome::Unavailable
        } else {
            Outcome::Rejected
        };
        let signer = failure
            .secret
            .filter(|_| reason.names_a_secret())
            .map(|index| &self.verifier().secrets[index]);
        let vouching = signer.filter(|_| failure.cause.is_only_its_age());
        Fate {
            secret_id: signer.map(|secret| secret.id.clone()),
            signers: vouching.iter().map(|secret| secret.key_id()).collect(),
            is_test: request.headers.contains_key(TEST_PROOF),
            ..Fate::unverified(outcome, reason.name())
        }
    }

    /// The delivery goes on whatever becomes of its record.
    pub(super) fn record(&self, recorder: Option<&Recorder>, entry: Entry) {
        if let Some((recorder, limits)) = recorder.zip(self.telemetry.settings.hold.as_ref())
            && let Err(missed) = recorder.record(entry, limits)
        {
            self.report_missed(missed);
        }
    }

    pub(super) fn report_missed(&self, missed: Missed) {
        self.telemetry.stats.not_recorded.add();
        if missed.has_gone_on {
            let occurrence = Occurrence::new(Trouble::JournalBehind, missed.why);
            self.telemetry.met(&Occurrence {
                delivery_id: missed.delivery_id,
                ..occurrence
            });
        }
    }
}

impl Forwarded {
    /// `None` if the app was not called.
    pub fn as_attempt(&self, route: &Route, began: Timestamp) -> Option<Attempt> {
        let reply = match self {
            Self::Answered(reply) => start_of(reply.body(), route),
            Self::Failed(_) => self.to_string(),
            Self::NotBuilt(_) | Self::AtMaxConcurrent => return None,
        };
        Some(Attempt {
            at: began,
            millis: Span::between(began, Timestamp::now()).0.as_millis() as u32,
            status: self.status(),
            reason: self.trouble().map(|trouble| trouble.name().into()),
            reply,
            is_resend: false,
        })
    }
}

/// An app may repeat its secret, or the signature that it was given or expected.
fn start_of(reply: &[u8], route: &Route) -> String {
    if reply.is_empty() {
        return String::new();
    }
    // More is looked over than is kept, so that no secret is missed for being cut in two.
    let text = String::from_utf8_lossy(&reply[..reply.len().min(4 * REPLY_START)]);
    printable(
        without_secrets(text.trim(), route.secret_texts()).as_bytes(),
        REPLY_START,
    )
}
