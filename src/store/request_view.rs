//! A stored request as text that is safe to show: escaped, cut short, and without credentials.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue};
use serde::Serialize;

use crate::input::text::printable;
use crate::scheme::{Scheme, credentials_in};
use crate::verify::{Delivery, indent_json};

const MAX_BODY: usize = 64 << 10;
/// No more of a body is ever shown, however it is laid out.
const MAX_SEARCHED: usize = 1 << 20;
/// A body with more is hidden whole.
const MAX_CREDENTIALS: usize = 256;
const HIDDEN: &str = "(hidden)";
/// A credential can go by any name, so a header is shown only if its name ends in one of these.
const HARMLESS_ENDINGS: &[&str] = &[
    "accept",
    "agent",
    "attempt",
    "date",
    "delivery",
    "domain",
    "encoding",
    "event",
    "for",
    "host",
    "id",
    "language",
    "length",
    "proto",
    "time",
    "timestamp",
    "topic",
    "traceparent",
    "type",
    "uuid",
    "version",
];
/// And has none of these in it.
const TELLTALES: &[&str] = &[
    "access", "api", "app", "auth", "client", "cookie", "cred", "hmac", "key", "pass", "secret",
    "session", "sig", "token",
];

/// What the commands, the dashboard and the API show of a request.
#[derive(Serialize)]
pub struct RequestView {
    pub method: String,
    pub target: String,
    pub headers: Vec<(String, String)>,
    pub body_bytes: usize,
    pub body: String,
}

impl RequestView {
    pub fn new(delivery: &Delivery, scheme: Option<&Scheme>) -> Self {
        let show = |(name, value): (&HeaderName, &HeaderValue)| {
            let shown = if is_harmless(name, scheme) {
                printable(value.as_bytes(), 512)
            } else {
                HIDDEN.into()
            };
            (name.to_string(), shown)
        };
        let target = match delivery.target.query() {
            Some(query) => format!("{}?{}", delivery.target.path(), without_values(query)),
            None => delivery.target.path().to_owned(),
        };
        Self {
            method: delivery.method.to_string(),
            target: printable(target.as_bytes(), 512),
            headers: delivery.headers.iter().map(show).collect(),
            body_bytes: delivery.body.len(),
            body: as_lines(&without_tokens(delivery, scheme)),
        }
    }

    /// With a body that is JSON indented, for reading.
    pub fn laid_out(delivery: &Delivery, scheme: Option<&Scheme>) -> Self {
        let mut view = Self::new(delivery, scheme);
        if let Some(indented) =
            indent_json(&without_tokens(delivery, scheme)).filter(|it| it.len() <= MAX_BODY)
        {
            view.body = as_lines(&indented);
        }
        view
    }
}

/// Text from the app, without any of this request's credentials that it repeats.
pub(super) fn without_credentials(
    text: &str,
    delivery: &Delivery,
    scheme: Option<&Scheme>,
) -> String {
    let hidden = delivery
        .headers
        .iter()
        .filter(|(name, _)| !is_harmless(name, scheme));
    let tokens = credentials_in(&delivery.headers, &delivery.body, scheme);
    let values = hidden
        .filter_map(|(_, value)| value.to_str().ok())
        .chain(tokens.iter().map(AsRef::as_ref))
        .chain(delivery.target.query());
    let words = values
        .flat_map(|value| value.split([' ', '&', ';', ',', '=']))
        .filter(|word| word.len() >= 8);
    words.fold(text.to_owned(), |text, word| text.replace(word, HIDDEN))
}

fn without_tokens<'a>(delivery: &'a Delivery, scheme: Option<&Scheme>) -> Cow<'a, [u8]> {
    let body = &delivery.body[..];
    let tokens = credentials_in(
        &delivery.headers,
        &body[..body.len().min(MAX_SEARCHED)],
        scheme,
    );
    match tokens.len() {
        0 => return body.into(),
        1..=MAX_CREDENTIALS => {}
        _ => return HIDDEN.as_bytes().into(),
    }
    let text = String::from_utf8_lossy(&body[..body.len().min(MAX_SEARCHED)]).into_owned();
    let hidden = tokens
        .iter()
        .fold(text, |text, token| text.replace(token.as_ref(), HIDDEN));
    hidden.into_bytes().into()
}

fn as_lines(body: &[u8]) -> String {
    let lines = body[..body.len().min(MAX_BODY)].split(|&byte| byte == b'\n');
    let lines: Vec<_> = lines.map(|line| printable(line, MAX_BODY)).collect();
    lines.join("\n") + if body.len() > MAX_BODY { "…" } else { "" }
}

/// Without the route's scheme, any header could be its token.
fn is_harmless(name: &HeaderName, scheme: Option<&Scheme>) -> bool {
    let text = name.as_str();
    let Some(scheme) = scheme else {
        return text.starts_with("content-");
    };
    let looks_harmless = text
        .rsplit('-')
        .next()
        .is_some_and(|ending| HARMLESS_ENDINGS.contains(&ending))
        && !TELLTALES.iter().any(|word| text.contains(word));
    !scheme.is_credential(name)
        && (looks_harmless || scheme.is_distinct_by(name) || scheme.is_id_or_time(name))
}

/// A word with no value, or one padded with `=`, may itself be a token.
fn without_values(query: &str) -> String {
    let hide = |pair: &str| match pair.split_once('=') {
        Some((name, value)) if !value.trim_matches('=').is_empty() => format!("{name}={HIDDEN}"),
        _ => HIDDEN.to_owned(),
    };
    query.split('&').map(hide).collect::<Vec<_>>().join("&")
}
