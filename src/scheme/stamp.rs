//! The time that a request states, in each form that senders write it.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::Value;

use crate::input::choice;

/// As seconds this is in the year 5138, and as milliseconds in 1973.
const LEAST_IN_MILLISECONDS: i64 = 100_000_000_000;

choice! {
    /// How a timestamp is written.
    TimeFormat {
        Seconds = "seconds",
        Milliseconds = "milliseconds",
        /// The number's size tells which.
        SecondsOrMilliseconds = "seconds-or-milliseconds",
        Rfc3339 = "rfc3339",
        /// The same, and in UTC if it has no zone.
        Iso8601 = "iso8601",
        HttpDate = "http-date",
    }
}

/// The time that a request states.
#[derive(Clone)]
pub struct Stamp {
    /// As it was signed.
    pub text: Vec<u8>,
    pub millis: i64,
}

impl Stamp {
    pub(super) fn read(text: &[u8], format: TimeFormat) -> Option<Self> {
        let written = std::str::from_utf8(text).ok()?;
        // With a leading zero allowed, a `0` could be moved here from the end of the body.
        let number = || {
            written
                .starts_with(|c| matches!(c, '1'..='9'))
                .then(|| written.parse::<i64>().ok())?
        };
        let zoned = |text: &str| Some(text.parse::<Timestamp>().ok()?.as_millisecond());
        let millis = match format {
            TimeFormat::Seconds => number()?.saturating_mul(1000),
            TimeFormat::Milliseconds => number()?,
            TimeFormat::SecondsOrMilliseconds => match number()? {
                millis @ LEAST_IN_MILLISECONDS.. => millis,
                seconds => seconds * 1000,
            },
            TimeFormat::Rfc3339 => zoned(written)?,
            TimeFormat::Iso8601 => zoned(written).or_else(|| zoned(&format!("{written}Z")))?,
            TimeFormat::HttpDate => {
                let time = httpdate::parse_http_date(written).ok()?;
                Timestamp::try_from(time).ok()?.as_millisecond()
            }
        };
        Some(Self {
            text: text.to_vec(),
            millis,
        })
    }

    pub(super) fn at(time: Timestamp, format: TimeFormat) -> Self {
        let text = match format {
            TimeFormat::Seconds | TimeFormat::SecondsOrMilliseconds => time.as_second().to_string(),
            TimeFormat::Milliseconds => time.as_millisecond().to_string(),
            TimeFormat::Rfc3339 => time.to_string(),
            TimeFormat::Iso8601 => format!("{:.6}", TimeZone::UTC.to_datetime(time)),
            TimeFormat::HttpDate => time.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string(),
        };
        Self {
            text: text.into_bytes(),
            millis: time.as_millisecond(),
        }
    }

    /// A number, if it is written as one.
    pub(super) fn as_json(&self) -> Value {
        let text = String::from_utf8_lossy(&self.text);
        text.parse::<i64>()
            .map_or_else(|_| text.as_ref().into(), Value::from)
    }
}

impl TimeFormat {
    /// The one that a sender has chosen, where this leaves it a choice.
    pub(super) fn as_used_in(self, text: &[u8]) -> Self {
        match self {
            Self::SecondsOrMilliseconds if text.len() > 11 => Self::Milliseconds,
            other => other,
        }
    }

    pub(super) fn complaint(self) -> &'static str {
        match self {
            Self::Seconds => "has a timestamp that is not a whole number of seconds",
            Self::Milliseconds => "has a timestamp that is not a whole number of milliseconds",
            Self::SecondsOrMilliseconds => "has a timestamp that is not a whole number",
            Self::Rfc3339 => "has a timestamp that is not an RFC 3339 time",
            Self::Iso8601 => "has a timestamp that is not an ISO 8601 time",
            Self::HttpDate => "has a timestamp that is not an HTTP date",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timestamp_has_one_spelling() {
        assert_eq!(
            Stamp::read(b"17", TimeFormat::Seconds).unwrap().millis,
            17_000
        );
        for text in [
            "017",
            "+17",
            "-17",
            "17.0",
            " 17",
            "",
            "99999999999999999999",
        ] {
            assert!(
                Stamp::read(text.as_bytes(), TimeFormat::Seconds).is_none(),
                "{text}"
            );
        }
    }

    #[test]
    fn each_form_reads_what_it_writes_and_what_its_senders_do() {
        let time = Timestamp::constant(1_790_000_000, 0);
        let written = TimeFormat::ALL
            .iter()
            .map(|&format| (Stamp::at(time, format).text, format));
        let senders = [
            ("1790000000000", TimeFormat::SecondsOrMilliseconds),
            ("2026-09-21T14:13:20", TimeFormat::Iso8601),
            ("2026-09-21T16:13:20+02:00", TimeFormat::Iso8601),
            ("Mon, 21 Sep 2026 14:13:20 GMT", TimeFormat::HttpDate),
        ];
        for (text, format) in written.chain(senders.map(|(text, format)| (text.into(), format))) {
            assert_eq!(
                Stamp::read(&text, format).unwrap().millis,
                time.as_millisecond(),
                "{format}"
            );
        }
    }
}
