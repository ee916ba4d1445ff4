//! The path and the headers as Contentful signs them.

use http::{HeaderMap, HeaderName};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::twilio::QUERYSTRING;

pub const LIST: HeaderName = HeaderName::from_static("x-contentful-signed-headers");
const TIME: &str = "x-contentful-timestamp";
/// What a list must have.
pub const LEAST: &str = "x-contentful-signed-headers,x-contentful-timestamp";
/// What JavaScript's `encodeURI` escapes.
const URI: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// The query is escaped whole, and then all of it once more.
pub fn path(target: &str) -> String {
    let once = match target.split_once('?') {
        Some((path, "")) => path.into(),
        Some((path, query)) => format!("{path}?{}", utf8_percent_encode(query, QUERYSTRING)),
        None => target.into(),
    };
    utf8_percent_encode(&once, URI).to_string()
}

/// Those that the request lists. `time` stands for its header, which signing has yet to write.
pub fn headers(headers: &HeaderMap, time: &[u8]) -> Option<Vec<u8>> {
    let only = |name: &str| match headers.get_all(name).iter().collect::<Vec<_>>()[..] {
        _ if name == TIME => Some(time),
        [value] => Some(value.as_bytes().trim_ascii()),
        _ => None,
    };
    let list = std::str::from_utf8(only(LIST.as_str())?)
        .ok()?
        .to_ascii_lowercase();
    let mut names: Vec<_> = list
        .split(',')
        .map(str::trim)
        .chain(LEAST.split(','))
        .collect();
    names.sort_unstable();
    names.dedup();
    let line = |name: &str| Some([name.as_bytes(), b":", only(name)?].concat());
    Some(
        names
            .into_iter()
            .map(line)
            .collect::<Option<Vec<_>>>()?
            .join(&b';'),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_query_is_escaped_twice_and_the_path_once() {
        assert_eq!(path("/a%20b?c=1&d"), "/a%2520b?c%253D1%2526d");
    }

    #[test]
    fn the_time_is_signed_even_if_the_list_leaves_it_out() {
        let mut all = HeaderMap::from_iter([(LIST, "B".parse().unwrap())]);
        assert_eq!(headers(&all, b"7"), None);
        all.insert("b", " 1".parse().unwrap());
        assert_eq!(
            headers(&all, b"7").unwrap(),
            b"b:1;x-contentful-signed-headers:B;x-contentful-timestamp:7"
        );
    }
}
