//! The other spellings that a secret, a URL or a body may have had at the sender.

use super::Delivery;
use crate::scheme::{split_origin, toggle_port};

pub fn secrets(text: &str) -> impl Iterator<Item = (&'static str, String)> {
    let bare = text.trim();
    [
        ("without the white space around it", bare.to_owned()),
        (
            "without the quotes around it",
            bare.trim_matches(['"', '\'']).to_owned(),
        ),
        (
            "without the white space inside it",
            bare.split_whitespace().collect(),
        ),
        (
            "with a final newline, as the sender has it",
            format!("{bare}\n"),
        ),
        (
            "with a final CRLF, as the sender has it",
            format!("{bare}\r\n"),
        ),
        (
            "with a final space, as the sender has it",
            format!("{bare} "),
        ),
        (
            "with a leading space, as the sender has it",
            format!(" {bare}"),
        ),
    ]
    .into_iter()
    .filter(move |(_, other)| other != text)
}

/// Each combination of scheme, host, port, path and final slash, without `url` itself.
pub fn urls(url: &str, delivery: &Delivery) -> Vec<String> {
    let Some((origin, rest)) = split_origin(url) else {
        return Vec::new();
    };
    let (path, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
    let named = ["x-forwarded-host", "host"]
        .into_iter()
        .filter_map(|name| delivery.headers.get(name)?.to_str().ok());
    let mut urls = Vec::new();
    for host in origin.split("://").skip(1).chain(named) {
        for path in [path, delivery.target.path()] {
            let slashed = path
                .strip_suffix('/')
                .map_or_else(|| format!("{path}/"), str::to_owned);
            for (scheme, path) in ["https", "http"]
                .into_iter()
                .flat_map(|it| [(it, path), (it, &slashed)])
            {
                let plain = format!("{scheme}://{host}{path}{query}");
                let toggled = toggle_port(&plain);
                let default_port = toggled.as_deref().and_then(toggle_port);
                for candidate in [Some(plain), toggled, default_port].into_iter().flatten() {
                    if candidate != url && !urls.contains(&candidate) {
                        urls.push(candidate);
                    }
                }
            }
        }
    }
    urls
}

/// Takes back one change that something may have made to a body.
type Undo = fn(&[u8]) -> Option<Vec<u8>>;

/// Each completes "matches once the body has …".
pub const BODIES: [(&str, Undo); 11] = [
    ("its final newline removed", |body| {
        Some(body.strip_suffix(b"\n")?.to_vec())
    }),
    ("its final CRLF removed", |body| {
        Some(body.strip_suffix(b"\r\n")?.to_vec())
    }),
    ("a final newline added", |body| Some([body, b"\n"].concat())),
    ("a final CRLF added", |body| Some([body, b"\r\n"].concat())),
    ("its line ends changed to LF", |body| line_ends(body, "\n")),
    ("its line ends changed to CRLF", |body| {
        line_ends(body, "\r\n")
    }),
    ("its byte-order mark removed", |body| {
        Some(body.strip_prefix(b"\xef\xbb\xbf")?.to_vec())
    }),
    ("its JSON made compact", |body| {
        layout(body, Layout::Compact)
    }),
    ("its JSON spaced after commas and colons", |body| {
        layout(body, Layout::Spaced)
    }),
    ("its JSON indented by two", |body| {
        layout(body, Layout::Indented(2))
    }),
    ("its JSON indented by four", |body| {
        layout(body, Layout::Indented(4))
    }),
];

fn line_ends(body: &[u8], end: &str) -> Option<Vec<u8>> {
    Some(
        std::str::from_utf8(body)
            .ok()?
            .replace("\r\n", "\n")
            .replace('\n', end)
            .into_bytes(),
    )
}

/// How a JSON writer spaces its output.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Compact,
    Spaced,
    Indented(usize),
}

/// `None` unless it is a JSON object or array, and small.
pub fn indent_json(body: &[u8]) -> Option<Vec<u8>> {
    let is_json =
        body.len() <= 1 << 20 && serde_json::from_slice::<serde::de::IgnoredAny>(body).is_ok();
    layout(Some(body).filter(|_| is_json)?, Layout::Indented(2))
}

/// Changes white space only. Parsing and printing would also respell numbers and escapes.
fn layout(body: &[u8], layout: Layout) -> Option<Vec<u8>> {
    matches!(body.trim_ascii_start().first()?, b'{' | b'[').then_some(())?;
    let (mut out, mut depth) = (Vec::with_capacity(body.len()), 0usize);
    let (mut in_string, mut escaped, mut previous) = (false, false, 0);
    for &byte in body {
        if in_string {
            in_string = escaped || byte != b'"';
            escaped = !escaped && byte == b'\\';
        } else if byte.is_ascii_whitespace() {
            continue;
        } else {
            let (opened, closes) = (matches!(previous, b'{' | b'['), matches!(byte, b'}' | b']'));
            depth = (depth + usize::from(opened)).checked_sub(usize::from(closes))?;
            match layout {
                Layout::Indented(width) if previous == b',' || opened != closes => {
                    out.push(b'\n');
                    out.resize(out.len() + depth * width, b' ');
                }
                Layout::Compact => {}
                _ if matches!(previous, b':' | b',') => out.push(b' '),
                _ => {}
            }
            // Deep nesting would make the indented form grow with the square of the body.
            if out.len() > 4 * body.len() + 1024 {
                return None;
            }
            (in_string, previous) = (byte == b'"', byte);
        }
        out.push(byte);
    }
    Some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layouts_agree_with_a_json_library() {
        let value = serde_json::json!({ "a": [1, {}, [], { "b": "x, \"y\": \\" }], "c": null });
        let (compact, pretty) = (value.to_string(), format!("{value:#}"));
        assert_eq!(
            layout(pretty.as_bytes(), Layout::Compact).unwrap(),
            compact.as_bytes()
        );
        assert_eq!(
            layout(compact.as_bytes(), Layout::Indented(2)).unwrap(),
            pretty.as_bytes()
        );
        assert_eq!(
            layout(br#"{"a":[1.0,2]}"#, Layout::Spaced).unwrap(),
            br#"{"a": [1.0, 2]}"#
        );
    }

    #[test]
    fn deep_nesting_is_given_up() {
        assert_eq!(
            layout("[".repeat(100_000).as_bytes(), Layout::Indented(4)),
            None
        );
    }
}
