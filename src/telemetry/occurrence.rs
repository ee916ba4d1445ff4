//! Counts and logs each trouble as it happens.

use std::net::IpAddr;

use jiff::Timestamp;

use super::series::RECENT_MINUTES;
use super::tally::Streak;
use super::trouble::Mending;
use super::{Process, RouteTelemetry, Trouble};
use crate::config::Settings;
use crate::input::Span;

/// Repeats are a surge from this many on, if they are also over a quarter of what verifies.
const SURGE: u64 = 10;

/// One delivery that has met a trouble.
pub struct Occurrence {
    pub trouble: Trouble,
    /// These two are safe to print.
    pub detail: String,
    pub delivery_id: Option<String>,
    pub peer: Option<IpAddr>,
    /// What the sender or hookvet was answered, if anything.
    pub status: Option<u16>,
}

impl Occurrence {
    pub fn new(trouble: Trouble, detail: impl ToString) -> Self {
        Self {
            trouble,
            detail: detail.to_string(),
            delivery_id: None,
            peer: None,
            status: None,
        }
    }

    fn log(&self, route: &RouteTelemetry, explanation: &str, suppressed: Option<u64>) {
        let Self {
            trouble,
            delivery_id,
            status,
            ..
        } = self;
        let settings = &route.route.settings;
        let (route, reason) = (settings.name.as_str(), trouble.name());
        let peer = self.peer.map(tracing::field::display);
        if settings.only_observes() && Trouble::OF_A_ROUTE.contains(trouble) {
            let remedy = explanation;
            tracing::warn!(
                route,
                status,
                reason,
                delivery_id,
                peer,
                remedy,
                suppressed,
                "would be refused"
            );
        } else if matches!(trouble, Trouble::HoldStore | Trouble::HoldQuota) {
            tracing::error!(
                route,
                reason,
                delivery_id,
                peer,
                status,
                suppressed,
                "{explanation}"
            );
        } else {
            tracing::warn!(
                route,
                reason,
                delivery_id,
                peer,
                status,
                suppressed,
                "{explanation}"
            );
        }
    }
}

impl RouteTelemetry {
    pub fn met(&self, occurrence: &Occurrence) {
        let trouble = occurrence.trouble;
        let explanation = self.explain(occurrence);
        let grounds = trouble.grounds(&self.route, &self.settings);
        let streak = Streak::new(
            Timestamp::now(),
            explanation.clone(),
            grounds,
            self.successes(trouble),
        );
        let (at, own) = (streak.at, self.history.troubles.add(trouble, streak));
        let admitted = self
            .whole
            .as_ref()
            .map_or(own, |whole| whole.troubles.add_a_tenants(trouble, at, own));
        if let Some(suppressed) = admitted {
            occurrence.log(self, &explanation, suppressed);
        }
    }

    /// Notes a delivery that was answered as a repeat.
    pub fn repeated(&self, delivery_id: impl FnOnce() -> Option<String>, now: Timestamp) {
        let duplicates = &self.history.duplicates;
        duplicates.add(now);
        let (count, verified) = (
            duplicates.last(now, RECENT_MINUTES),
            self.recently_verified(now),
        );
        if count >= SURGE && count * 4 > verified {
            let detail = format!("{count} of {verified}");
            self.met(&Occurrence {
                delivery_id: delivery_id(),
                ..Occurrence::new(Trouble::DuplicateSurge, detail)
            });
        }
    }

    /// How long nothing has verified, if that is longer than `max_silence`.
    pub fn silence(&self, now: Timestamp) -> Option<Span> {
        let silence = Span::between(self.history.heard_at.get()?, now);
        (silence > self.route.settings.max_silence?).then_some(silence)
    }

    /// To be called each second. Logs once for each silence.
    pub fn listen_for_silence(&self, now: Timestamp) {
        if let Some(silence) = self.silence(now)
            && self.stats.silence_logged_at.get() < self.history.heard_at.get()
        {
            self.stats.silence_logged_at.set(now);
            self.met(&Occurrence::new(Trouble::Silence, silence));
        }
    }

    pub(super) fn explain(&self, occurrence: &Occurrence) -> String {
        occurrence.explain(&self.route.settings, &self.settings)
    }

    /// The count of what shows this trouble to be over.
    pub(super) fn successes(&self, trouble: Trouble) -> u64 {
        let history = &self.history;
        match trouble.mending() {
            Mending::Taken if trouble == Trouble::HoldQuota => {
                history.taken.get() + history.held.get()
            }
            Mending::Taken => history.taken.get(),
            Mending::NewKeysTaken => history.taken_from_new_keys.get(),
            Mending::Verified | Mending::Time | Mending::State => history.verified.get(),
        }
    }
}

impl Process {
    /// For a trouble that is no route's, or a route's that has gone. `route` only words it, and
    /// `settings` are the present ones.
    pub fn met(&self, occurrence: &Occurrence, route: &RouteTelemetry, settings: &Settings) {
        let Occurrence {
            trouble,
            delivery_id,
            ..
        } = occurrence;
        let explanation = route.explain(occurrence);
        let streak = Streak::new(
            Timestamp::now(),
            explanation.clone(),
            Self::grounds(*trouble, settings),
            0,
        );
        if let Some(suppressed) = self.troubles.add(*trouble, streak) {
            tracing::warn!(
                route = "none",
                reason = trouble.name(),
                delivery_id,
                suppressed,
                "{explanation}"
            );
        }
    }

    /// As [`Trouble::grounds`] is for a route.
    pub(super) fn grounds(trouble: Trouble, settings: &Settings) -> String {
        if trouble == Trouble::UnreadableRequest {
            return settings.describe_front();
        } else if trouble != Trouble::RouteRemoved {
            return settings.limits.max_connections.to_string();
        }
        settings
            .routes
            .iter()
            .map(|route| format!("{} ", route.name))
            .collect()
    }
}
