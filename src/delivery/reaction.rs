//! Tells the operator how the app has reacted to an attempt.

use std::borrow::Cow;

use http::header::LOCATION;
use http::uri::PathAndQuery;
use jiff::Timestamp;

use super::RouteState;
use super::forward::{Forwarded, Timing};
use crate::config::Route;
use crate::input::text::{shown_url, without_known};
use crate::net::Fault;
use crate::secret::KeyId;
use crate::telemetry::{Occurrence, ReplyClass, Trouble};
use crate::verify::Label;

/// What apps answer when their own check of a signature fails. The last is an uncaught exception.
const FAILED_CHECK: [u16; 4] = [400, 401, 403, 500];

/// What is left of a delivery once it has gone to the app.
pub struct Sent<'a> {
    pub signers: &'a [KeyId],
    pub label: &'a Label,
    /// As the sender gave it.
    pub target: PathAndQuery,
    pub timing: Timing,
    pub is_test: bool,
}

impl Forwarded {
    pub fn report(&self, route: &RouteState, sent: &Sent, now: Timestamp) {
        let Sent {
            signers, is_test, ..
        } = *sent;
        let delivery_id = || sent.label.delivery_id(route.settings().scheme());
        if !self.was_tried() {
            return;
        }
        let (history, class) = (&route.telemetry.history, ReplyClass::of(self.status()));
        route
            .telemetry
            .histories()
            .for_each(|it| it.replies[class as usize].add(now));
        let Some(trouble) = self.trouble() else {
            let resent = match sent.timing {
                Timing::Resent(arrived_at) => Some(arrived_at),
                Timing::Live | Timing::Held(_) => None,
            };
            history.untaken.strike(delivery_id, resent);
            return history.took(signers, now);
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
        let detail = self.describe(route.loaded(), sent.target.path());
        route.telemetry.met(&Occurrence {
            delivery_id: delivery_id(),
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

    /// With the path that the app was asked for, where that may be what it objects to.
    fn describe(&self, route: &Route, senders_path: &str) -> String {
        let shown = |url: &str| shown_url(&without_known(url, route.secret_texts()));
        let onto = route
            .settings
            .upstream
            .as_ref()
            .and_then(|upstream| upstream.path.as_deref());
        let path = shown(&route.settings.path.rebase(senders_path, onto));
        match (self.status(), self.location()) {
            (_, Some(location)) => {
                format!("{self} for {path}, with the location {}", shown(&location))
            }
            (Some(404 | 405), _) => format!("{self} for {path}"),
            _ => self.to_string(),
        }
    }

    fn location(&self) -> Option<Cow<'_, str>> {
        let Self::Answered(reply) = self else {
            return None;
        };
        let location = reply
            .headers()
            .get(LOCATION)
            .filter(|_| reply.status().is_redirection())?;
        Some(String::from_utf8_lossy(location.as_bytes()))
    }
}
