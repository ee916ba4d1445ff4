//! Tells the operator how the app has reacted to an attempt.

use http::header::LOCATION;
use jiff::Timestamp;

use super::RouteState;
use super::forward::Forwarded;
use crate::input::text::shown_url;
use crate::net::Fault;
use crate::secret::KeyId;
use crate::telemetry::{Occurrence, ReplyClass, Trouble};
use crate::verify::Label;

/// What apps answer when their own check of a signature fails. The last is an uncaught exception.
const FAILED_CHECK: [u16; 4] = [400, 401, 403, 500];

impl Forwarded {
    pub fn report(
        &self,
        route: &RouteState,
        signers: &[KeyId],
        label: &Label,
        is_test: bool,
        now: Timestamp,
    ) {
        if !self.was_tried() {
            return;
        }
        let (history, class) = (
            &route.telemetry.stats.history,
            ReplyClass::of(self.status()),
        );
        history.replies[class as usize].add(now);
        let Some(trouble) = self.trouble() else {
            return history.took(signers);
        };
        // An app may well refuse a test's made-up event, and whoever sent it is told so.
        if is_test && class == ReplyClass::ClientError {
            return;
        }
        let has_old_secret = route.settings().resign.is_none()
            && self
                .status()
                .is_some_and(|status| FAILED_CHECK.contains(&status))
            && history.has_only_taken_from_others(signers);
        let trouble = if has_old_secret {
            Trouble::AppHasOldSecret
        } else {
            trouble
        };
        let detail = match self.location() {
            Some(location) => format!("{self} with the location {location}"),
            None => self.to_string(),
        };
        route.telemetry.met(&Occurrence {
            delivery_id: label.delivery_id(route.settings().scheme()),
            status: self.status(),
            ..Occurrence::new(trouble, detail)
        });
    }

    /// `None` if the app has taken the delivery.
    pub fn trouble(&self) -> Option<Trouble> {
        Some(match self {
            Self::Answered(reply) => match reply.status().as_u16() {
                ..300 => return None,
                300..400 => Trouble::App3xx,
                400..500 => Trouble::App4xx,
                500.. => Trouble::App5xx,
            },
            Self::Failed(Fault::NeverSent(_)) => Trouble::AppUnreachable,
            Self::Failed(Fault::MaybeSent(_)) => Trouble::AppBrokenReply,
            Self::Failed(Fault::TimedOut) => Trouble::AppTimeout,
            Self::NotBuilt(_) => Trouble::ResignFailed,
            Self::AtMaxConcurrent => Trouble::MaxConcurrent,
        })
    }

    fn location(&self) -> Option<String> {
        let Self::Answered(reply) = self else {
            return None;
        };
        let location = reply
            .headers()
            .get(LOCATION)
            .filter(|_| reply.status().is_redirection())?;
        Some(shown_url(&String::from_utf8_lossy(location.as_bytes())))
    }
}
