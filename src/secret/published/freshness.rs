//! How long fetched keys may be used before they are asked for again.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{AGE, CACHE_CONTROL, DATE, EXPIRES};

const WITHOUT_HEADERS: u64 = 3600;
/// For a source that wants nothing kept. No delivery can wait for a fetch of its own.
const UNCACHED: u64 = 60;
const LONGEST: u64 = 86_400;

/// A little before the reply's headers say that it is stale.
pub fn refresh_after(headers: &HeaderMap) -> Duration {
    let text = |name| headers.get(name)?.to_str().ok();
    let lines = headers
        .get_all(CACHE_CONTROL)
        .iter()
        .filter_map(|it| it.to_str().ok());
    let directives: Vec<_> = lines
        .flat_map(|it| it.split(','))
        .map(|it| it.trim().to_ascii_lowercase())
        .collect();
    let max_age = directives.iter().find_map(|it| {
        it.strip_prefix("max-age=")?
            .trim_matches('"')
            .parse::<u64>()
            .ok()
    });
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let until_expiry = text(EXPIRES).map(|_| {
        let left = date(EXPIRES).and_then(|end| {
            end.duration_since(date(DATE).unwrap_or_else(SystemTime::now))
                .ok()
        });
        left.map_or(0, |left| left.as_secs())
    });
    let age = text(AGE).and_then(|it| it.parse().ok()).unwrap_or(0);
    let seconds = match max_age.map(|it| it.saturating_sub(age)).or(until_expiry) {
        _ if directives
            .iter()
            .any(|it| it == "no-store" || it == "no-cache") =>
        {
            UNCACHED
        }
        Some(0) => UNCACHED,
        Some(seconds) => seconds.min(LONGEST),
        None => WITHOUT_HEADERS,
    };
    Duration::from_secs(seconds).mul_f64(0.9)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_headers_are_followed_within_bounds() {
        let date = ("date", "Sun, 20 Dec 2026 10:00:00 GMT");
        for (headers, seconds) in [
            (
                &[("cache-control", "public, Max-Age=1000, must-revalidate")][..],
                900,
            ),
            (&[("cache-control", "max-age=1000"), ("age", "900")], 90),
            (&[("cache-control", "max-age=99999999999")], 77_760),
            (&[("cache-control", "no-store, max-age=1000")], 54),
            (&[("cache-control", "max-age=0")], 54),
            (&[("expires", "Sun, 20 Dec 2026 10:10:00 GMT"), date], 540),
            (&[("expires", "-1")], 54),
            (&[], 3240),
        ] {
            let map = headers
                .iter()
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            assert_eq!(
                refresh_after(&map.collect()).as_secs_f64().round(),
                f64::from(seconds),
                "{headers:?}"
            );
        }
    }
}
