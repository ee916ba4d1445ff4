//! A delivery on its way into the journal.

use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use crate::input::{Span, choice};
use crate::secret::KeyId;
use crate::store::request::StoredRequest;

choice! {
    /// What became of a request.
    Outcome {
        Forwarded = "forwarded",
        Rejected = "rejected",
        Unavailable = "unavailable",
        Duplicate = "duplicate",
        UpstreamError = "upstream_error",
        Held = "held",
        Refused = "refused",
        Handshake = "handshake",
        Observed = "observed",
    }
}

/// A delivery that has come to an end.
pub struct Entry {
    pub route: Arc<str>,
    pub keep: Span,
    pub arrived_at: Timestamp,
    /// Safe to print.
    pub delivery_id: Option<String>,
    pub fate: Fate,
    pub request: StoredRequest,
    /// The latest, if there have been many.
    pub attempts: Vec<Attempt>,
}

/// What became of a delivery. Most that follow one another have the same.
#[derive(Clone, PartialEq)]
pub struct Fate {
    pub outcome: Outcome,
    /// The name of the trouble that it met, or of the cause of its rejection.
    pub reason: Option<String>,
    pub secret_id: Option<String>,
    /// Empty unless it is authentic, and so may be resent.
    pub signers: Vec<KeyId>,
    pub is_test: bool,
    pub app_status: Option<u16>,
    pub attempts: u32,
}

/// One exchange with the app. Its text is safe to print.
#[derive(Clone, Serialize)]
pub struct Attempt {
    pub at: Timestamp,
    pub millis: u32,
    pub status: Option<u16>,
    /// The name of the trouble, unless the app took the delivery.
    pub reason: Option<String>,
    /// The start of the app's reply, or why there is none.
    pub reply: String,
    pub is_resend: bool,
}

impl Fate {
    /// Of a request that has not verified.
    pub fn unverified(outcome: Outcome, reason: &str) -> Self {
        Self {
            outcome,
            reason: Some(reason.to_owned()),
            secret_id: None,
            signers: Vec::new(),
            is_test: false,
            app_status: None,
            attempts: 0,
        }
    }

    pub(super) fn has_gone_on(&self) -> bool {
        self.is_verified() && self.outcome != Outcome::Unavailable
    }

    /// Which quota it falls under. Anyone who has seen a delivery can send it again when it is
    /// stale, so that does not count.
    pub(super) fn is_verified(&self) -> bool {
        !self.signers.is_empty() && self.outcome != Outcome::Rejected
    }
}
