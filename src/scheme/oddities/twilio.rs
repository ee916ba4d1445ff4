//! Twilio's signed text, and the ways in which it writes the URL in that.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use sha2::{Digest, Sha256};

use crate::scheme::form::{self, Form, URL_ENCODED};
use crate::scheme::{Request, split_origin};

/// What Node's `querystring` escapes.
pub const QUERYSTRING: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'!')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*');

/// Sorting costs memory for each field, and Twilio sends a few dozen.
const MAX_FORM_FIELDS: usize = 2000;

/// What follows the URL in Twilio's signed text: the form's names and values in order, or nothing
/// when the URL carries the body's hash.
pub fn params(request: Request) -> Option<Vec<u8>> {
    if let Some(hash) = body_hash(request.url) {
        return (hash == hex::encode(Sha256::digest(request.body))).then(Vec::new);
    }
    if request.body.is_empty() {
        return Some(Vec::new());
    }
    // Any other body would be passed on without being covered.
    if !form::has_type(request, URL_ENCODED) {
        return None;
    }
    let mut fields: Vec<_> = form_urlencoded::parse(request.body)
        .take(MAX_FORM_FIELDS + 1)
        .collect();
    if fields.is_empty()
        || fields.len() > MAX_FORM_FIELDS
        || fields.iter().any(|(name, _)| name.is_empty())
    {
        return None;
    }
    fields.sort();
    fields.dedup();
    Some(
        fields
            .iter()
            .flat_map(|(name, value)| name.bytes().chain(value.bytes()))
            .collect(),
    )
}

pub fn body_hash(url: &str) -> Option<Cow<'_, str>> {
    form_urlencoded::parse(form::query(url).as_bytes())
        .find_map(|(name, hash)| (name == "bodySHA256").then_some(hash))
}

/// The URL without its port, or with the default one if it has none. Twilio signs either.
pub fn toggle_port(url: &str) -> Option<String> {
    let (origin, rest) = split_origin(url)?;
    Some(match origin.rsplit_once(':') {
        Some((host, port)) if port.parse::<u16>().is_ok() => format!("{host}{rest}"),
        _ => format!(
            "{origin}:{}{rest}",
            if url.starts_with("https:") { 443 } else { 80 }
        ),
    })
}

/// The URL with its query escaped in each other way that Twilio's SDK tries.
pub fn queries(url: &str) -> Vec<String> {
    let Some((start, query)) = url.split_once('?') else {
        return Vec::new();
    };
    let escaped = |(name, value): (Cow<[u8]>, Cow<[u8]>)| {
        format!(
            "{}={}",
            percent_encode(&name, QUERYSTRING),
            percent_encode(&value, QUERYSTRING)
        )
    };
    let anew = Form::url_encoded(query.as_bytes())
        .map(|it| it.0.into_iter().map(escaped).collect::<Vec<_>>().join("&"));
    let others = anew.into_iter().chain([query.replace('\'', "%27")]);
    others
        .filter(|it| it != query)
        .map(|it| format!("{start}?{it}"))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::super::tests::{FORM, signed};
    use super::*;

    #[test]
    fn twilio_sorts_decodes_and_never_leaves_a_body_uncovered() {
        let params = |url, kind, body| signed(params, url, kind, body);
        assert_eq!(
            params("https://h/", FORM, "b=2&a=%2B1&a=+&a=+").unwrap(),
            "a a+1b2"
        );
        assert_eq!(params("https://h/", "application/json", "{}"), None);
        assert_eq!(params("https://h/", FORM, "&=&"), None);
        assert_eq!(params("https://h/?bodySHA256=00", FORM, "a=1"), None);
    }

    #[test]
    fn the_port_is_added_or_removed() {
        assert_eq!(
            toggle_port("https://h/a?b:1").unwrap(),
            "https://h:443/a?b:1"
        );
        assert_eq!(toggle_port("http://[::1]:81/a").unwrap(), "http://[::1]/a");
        assert_eq!(toggle_port("http://[::1]/a").unwrap(), "http://[::1]:80/a");
    }

    #[test]
    fn a_query_is_respelt_only_where_that_changes_it() {
        assert_eq!(queries("https://h/?a=1"), [""; 0]);
        assert_eq!(queries("https://h/?a=b+c%27"), ["https://h/?a=b%20c'"]);
        assert_eq!(queries("https://h/?a=O'Neil"), ["https://h/?a=O%27Neil"]);
    }
}
