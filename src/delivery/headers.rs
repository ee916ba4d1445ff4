//! The headers that hookvet adds, and those that it does not pass on.

use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName};

use crate::scheme::Scheme;

pub const SECRET_ID: HeaderName = HeaderName::from_static("hookvet-secret-id");
pub const ROUTE: HeaderName = HeaderName::from_static("hookvet-route");
pub const TENANT: HeaderName = HeaderName::from_static("hookvet-tenant");
pub const TEST: HeaderName = HeaderName::from_static("hookvet-test");
pub const HELD_AT: HeaderName = HeaderName::from_static("hookvet-held-at");
pub const RESENT: HeaderName = HeaderName::from_static("hookvet-resent");
pub const OUTCOME: HeaderName = HeaderName::from_static("hookvet-outcome");

/// Whether the app could take this header for our word, or for one that was verified.
pub fn is_forged(name: &HeaderName, scheme: &Scheme, from_trusted_proxy: bool) -> bool {
    if let Some(dashed) = with_dashes(name).filter(|_| !scheme.reads(name)) {
        return scheme.reads(&dashed)
            || is_forged(&dashed, scheme, false)
            || is_hop_by_hop(&dashed)
            || dashed == CONTENT_LENGTH
            || dashed.as_str().starts_with("webhook-");
    }
    let text = name.as_str();
    text.starts_with("hookvet-")
        || !from_trusted_proxy && (text == "forwarded" || text.starts_with("x-forwarded-"))
}

/// The other header that an app may take this one for: CGI and its heirs read `_`, `.` and `-` as
/// one.
pub fn with_dashes(name: &HeaderName) -> Option<HeaderName> {
    let text = name.as_str();
    memchr::memchr2(b'_', b'.', text.as_bytes())?;
    text.replace(['_', '.'], "-").parse().ok()
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
            | "expect"
            | "http2-settings"
    )
}

/// Removes the `unwanted` headers and the hop-by-hop ones, of which `Connection` cannot name a
/// `needed` one.
pub fn remove_where(
    headers: &mut HeaderMap,
    unwanted: impl Fn(&HeaderName) -> bool,
    needed: impl Fn(&HeaderName) -> bool,
) {
    let mut doomed: Vec<_> = headers
        .keys()
        .filter(|name| is_hop_by_hop(name) || unwanted(name))
        .cloned()
        .collect();
    if doomed.is_empty() {
        return;
    }
    let named = headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let named = named
        .map(<[u8]>::trim_ascii)
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    doomed.extend(
        named
            .filter_map(|name| HeaderName::from_bytes(name).ok())
            .filter(|name| !needed(name)),
    );
    // With both, the length was not the one that framed the body.
    if headers.contains_key(http::header::TRANSFER_ENCODING) {
        doomed.push(CONTENT_LENGTH);
    }
    for name in doomed {
        headers.remove(name);
    }
}
