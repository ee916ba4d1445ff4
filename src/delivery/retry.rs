//! Whether and when to try the app again.

use std::time::Duration;

use http::header::RETRY_AFTER;
use jiff::Timestamp;

use super::forward::Forwarded;
use crate::input::Span;
use crate::net::Fault;
use crate::scheme::random_bytes;
use crate::store::deliveries::Retry;
use crate::store::journal::Attempt;

const MAX_BACKOFF: Duration = Duration::from_secs(300);
/// An app that is down is looked for this often at least.
pub const MAX_PAUSE: Duration = Duration::from_secs(10);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// After this many, a released delivery that fails again no longer holds back those behind it.
const FAILURES_IN_ORDER: u32 = 5;
/// What a timeout grows to, unless `upstream_timeout` is longer anyway.
const MAX_TIMEOUT: Duration = Duration::from_secs(15 * 60);

impl Forwarded {
    pub fn is_worth_retrying(&self) -> bool {
        matches!(self.status(), None | Some(408 | 429 | 500..=599))
    }

    /// Whether the app as a whole is in trouble. A 500 may be about this delivery alone.
    pub fn calls_for_a_pause(&self) -> bool {
        matches!(self.status(), None | Some(408 | 429 | 502..=504))
    }

    /// Whether the app never saw the delivery, so that the failure says nothing against it.
    fn was_never_sent(&self) -> bool {
        matches!(
            self,
            Self::Failed(Fault::NeverSent(_)) | Self::AtMaxConcurrent | Self::NotBuilt(_)
        )
    }

    /// When to try again, after this many earlier `attempts`, of which the app saw `failures`.
    pub fn retry(&self, attempt: Option<Attempt>, attempts: u32, failures: u32) -> Retry {
        let pause = if self.was_never_sent() {
            backoff(attempts, MAX_PAUSE)
        } else {
            backoff(failures, MAX_BACKOFF)
        };
        Retry {
            at: Span(pause.max(self.retry_after())).after(Timestamp::now()),
            note: self.to_string(),
            attempt,
            reached_the_app: !self.was_never_sent(),
            timed_out: matches!(self, Self::Failed(Fault::TimedOut)),
            is_under_way: false,
            keeps_place: self.was_never_sent() || failures < FAILURES_IN_ORDER,
        }
    }

    pub fn retry_after(&self) -> Duration {
        let Self::Answered(reply) = self else {
            return Duration::ZERO;
        };
        let text = reply
            .headers()
            .get(RETRY_AFTER)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default();
        let seconds = text.parse().map(Duration::from_secs);
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text);
        let asked = seconds.or(date.map(|date| Span::between(Timestamp::now(), date).0));
        // One that cannot be read asks for nothing.
        asked.unwrap_or(Duration::ZERO).min(MAX_RETRY_AFTER)
    }
}

/// Four times as long after each timeout: an app that succeeds late would otherwise be run again
/// and again.
pub fn timeout_after(timeouts: u32, upstream_timeout: Duration) -> Duration {
    let grown = upstream_timeout.saturating_mul(4u32.saturating_pow(timeouts));
    grown.min(MAX_TIMEOUT).max(upstream_timeout)
}

/// Doubles from a second, less up to a half at random so that replicas do not move in step.
pub fn backoff(failures: u32, cap: Duration) -> Duration {
    let jitter = 0.5 + f64::from(random_bytes::<1>()[0]) / 510.0;
    Duration::from_secs(1 << failures.min(16))
        .min(cap)
        .mul_f64(jitter)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_grows_fourfold_to_a_quarter_of_an_hour() {
        let after =
            |(timeouts, seconds)| timeout_after(timeouts, Duration::from_secs(seconds)).as_secs();
        assert_eq!(
            [(0, 30), (1, 30), (2, 30), (3, 30), (99, 30), (1, 3600)].map(after),
            [30, 120, 480, 900, 900, 3600]
        );
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_an_hour() {
        let asking = |text: &str| {
            let mut reply = crate::net::plain(http::StatusCode::SERVICE_UNAVAILABLE, "");
            reply
                .headers_mut()
                .insert(RETRY_AFTER, text.parse().unwrap());
            Forwarded::Answered(reply).retry_after().as_secs()
        };
        let texts = [
            "120",
            "99999999999",
            "Fri, 01 Jan 2100 00:00:00 GMT",
            "Wed, 01 Jan 2020 00:00:00 GMT",
            "soon",
        ];
        assert_eq!(texts.map(asking), [120, 3600, 3600, 0, 0]);
    }
}
