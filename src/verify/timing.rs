//! Whether a request's own time is within the route's tolerance.

use jiff::Timestamp;

use super::{Cause, Rejected, Verifier};
use crate::input::Span;
use crate::scheme::{Claims, TimeFormat};

impl Verifier {
    /// The timestamp in milliseconds, if the scheme has one and it is within the tolerance.
    pub(super) fn check_time(
        &self,
        claims: &Claims,
        content: &[u8],
        now: Timestamp,
    ) -> Result<Option<i64>, Cause> {
        let stamp = self
            .scheme
            .stamp(claims, content)
            .map_err(Cause::NoBodyTimestamp)?;
        let (Some(millis), Some(tolerance)) = (stamp, self.tolerance) else {
            return Ok(stamp);
        };
        let format = self.scheme.time_format();
        // A stamp in whole seconds stands for all of that second.
        let now = if format == Some(TimeFormat::Seconds) {
            now.as_second() * 1000
        } else {
            now.as_millisecond()
        };
        let off = |millis: i64| Span(std::time::Duration::from_millis(now.abs_diff(millis)));
        match (off(millis), format) {
            (by, _) if by <= tolerance => Ok(stamp),
            (_, Some(TimeFormat::Seconds)) if off(millis / 1000) <= tolerance => {
                Err(Cause::WrongUnit(TimeFormat::Milliseconds))
            }
            (_, Some(TimeFormat::Milliseconds))
                if off(millis.saturating_mul(1000)) <= tolerance =>
            {
                Err(Cause::WrongUnit(TimeFormat::Seconds))
            }
            (by, _) if millis < now => Err(Cause::Stale { by, tolerance }),
            (by, _) => Err(Cause::Future { by, tolerance }),
        }
    }

    pub(super) fn is_in_time(&self, rejected: &Rejected, arrived: Timestamp) -> bool {
        rejected.claims.seals().all(|seal| self.check_lifetime(seal, arrived).is_ok())
            // Inflating a stranger's body again is not worth it: its timestamp is judged at
            // release.
            && (self.inflated_size(&rejected.delivery).is_some() && rejected.claims.timestamp.is_none()
                || self.check_time(&rejected.claims, &rejected.delivery.body, arrived).is_ok())
    }
}
