//! Reads a query or a form, URL-encoded or multipart, so that no app can read it otherwise.

use std::borrow::Cow;

use http::header::CONTENT_TYPE;
use memchr::memmem;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::Request;

pub const URL_ENCODED: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data";
/// The most that any sender has is a few hundred.
const MAX_FIELDS: usize = 2000;
pub const AMBIGUOUS: &str = "has a field that is read twice, or in another spelling";
const BROKEN: &str = "is a multipart form that cannot be read";

/// Names and values, decoded, in their order.
pub struct Form<'a>(pub Vec<Pair<'a>>);

/// A name and its value.
type Pair<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

impl<'a> Form<'a> {
    /// `None` if the body is no form.
    pub fn of(request: Request<'a>) -> Result<Option<Self>, &'static str> {
        if request.headers.get_all(CONTENT_TYPE).iter().count() > 1 {
            return Err("has two content types");
        } else if has_type(request, URL_ENCODED) {
            return Self::url_encoded(request.body).map(Some);
        } else if !has_type(request, MULTIPART) {
            return Ok(None);
        }
        let boundary = parameter(content_type(request), "boundary").ok_or(BROKEN)?;
        Self::multipart(request.body, boundary).map(Some)
    }

    pub fn url_encoded(text: &'a [u8]) -> Result<Self, &'static str> {
        let pairs = text
            .split(|&byte| byte == b'&')
            .filter(|pair| !pair.is_empty());
        Self::bounded(pairs.map(|pair| {
            let (name, value) = split_pair(pair);
            Ok((decoded(name), decoded(value)))
        }))
    }

    fn multipart(body: &'a [u8], boundary: &str) -> Result<Self, &'static str> {
        let delimiter = format!("\r\n--{boundary}");
        let mut rest = body
            .strip_prefix(&delimiter.as_bytes()[2..])
            .ok_or(BROKEN)?;
        Self::bounded(std::iter::from_fn(|| {
            if rest.trim_ascii_end() == b"--" {
                return None;
            }
            let Some(end) = memmem::find(rest, delimiter.as_bytes()) else {
                return Some(Err(BROKEN));
            };
            let part = read_part(&rest[..end]);
            rest = &rest[end + delimiter.len()..];
            Some(
                part.map(|(name, value)| (name.into(), value.into()))
                    .ok_or(BROKEN),
            )
        }))
    }

    fn bounded(
        fields: impl Iterator<Item = Result<Pair<'a>, &'static str>>,
    ) -> Result<Self, &'static str> {
        let fields = fields.take(MAX_FIELDS + 1).collect::<Result<Vec<_>, _>>()?;
        (fields.len() <= MAX_FIELDS)
            .then_some(Self(fields))
            .ok_or("has more than 2000 fields")
    }

    /// The error is for a name that comes twice, or in a spelling that some framework takes for it.
    /// Another spelling may repeat the value, as in Meta's handshake: either reads the same.
    pub fn get(&self, name: &str) -> Result<Option<Cow<'a, [u8]>>, &'static str> {
        let alike = || self.0.iter().filter(|(own, _)| is_alike(own, name));
        let mut exact = alike().filter(|(own, _)| **own == *name.as_bytes());
        let value = exact.next().map(|(_, value)| value);
        let reads_the_same = |(own, other): &Pair| Some(other) == value && !own.contains(&b'[');
        if exact.next().is_some()
            || !alike().all(|it| *it.0 == *name.as_bytes() || reads_the_same(it))
        {
            return Err(AMBIGUOUS);
        }
        Ok(value.cloned())
    }
}

pub fn has_type(request: Request, kind: &str) -> bool {
    let own = content_type(request).split(';').next().unwrap_or_default();
    own.trim().eq_ignore_ascii_case(kind)
}

pub fn query(url: &str) -> &str {
    url.split_once('?').map_or("", |(_, query)| query)
}

/// The pairs as they are written, without those of this name, and then with its new value if any.
pub fn with_value(pairs: &str, name: &str, value: Option<&[u8]>) -> String {
    let is_other =
        |pair: &&str| !pair.is_empty() && !is_alike(&decoded(split_pair(pair.as_bytes()).0), name);
    let own = value.map(|value| format!("{name}={}", percent_encode(value, NON_ALPHANUMERIC)));
    pairs
        .split('&')
        .filter(is_other)
        .chain(own.as_deref())
        .collect::<Vec<_>>()
        .join("&")
}

/// The same for the query of a URL, or of a path.
pub fn with_parameter(url: &str, name: &str, value: Option<&[u8]>) -> String {
    let start = url.split('?').next().unwrap_or_default();
    match with_value(query(url), name, value) {
        empty if empty.is_empty() => start.to_owned(),
        query => format!("{start}?{query}"),
    }
}

fn content_type(request: Request<'_>) -> &str {
    request
        .headers
        .get(CONTENT_TYPE)
        .and_then(|it| it.to_str().ok())
        .unwrap_or_default()
}

/// `None` unless the header has it exactly once.
fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let pairs = header.split(';').filter_map(|it| it.trim().split_once('='));
    let mut own = pairs.filter(|(own, _)| own.eq_ignore_ascii_case(name));
    let (_, value) = own.next().filter(|_| own.next().is_none())?;
    Some(value.trim_matches('"'))
}

fn read_part(part: &[u8]) -> Option<(&[u8], &[u8])> {
    let (part, mut headers) = (part.strip_prefix(b"\r\n")?, [httparse::EMPTY_HEADER; 16]);
    let httparse::Status::Complete((length, headers)) =
        httparse::parse_headers(part, &mut headers).ok()?
    else {
        return None;
    };
    let disposition = headers
        .iter()
        .find(|it| it.name.eq_ignore_ascii_case("content-disposition"))?;
    // A file's name may be in any encoding, and comes after the field's.
    let text = disposition.value.utf8_chunks().next()?.valid();
    let text = text.split("filename").next()?;
    Some((parameter(text, "name")?.as_bytes(), &part[length..]))
}

fn split_pair(pair: &[u8]) -> (&[u8], &[u8]) {
    memchr::memchr(b'=', pair).map_or((pair, &[]), |at| (&pair[..at], &pair[at + 1..]))
}

fn decoded(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<_> = text
        .iter()
        .map(|&byte| if byte == b'+' { b' ' } else { byte })
        .collect();
    percent_decode(&spaced).collect::<Vec<_>>().into()
}

/// ASP.NET ignores case, PHP reads a dot, a space or a lone `[` as `_`, and many take `name[]` for
/// `name`.
fn is_alike(own: &[u8], name: &str) -> bool {
    let fold = |&byte: &u8| match byte {
        b'.' | b' ' | b'[' => b'_',
        _ => byte.to_ascii_lowercase(),
    };
    let is_it = |own: &[u8]| {
        own.trim_ascii_start()
            .iter()
            .map(fold)
            .eq(name.as_bytes().iter().map(fold))
    };
    let up_to = |ends: &[u8]| {
        own.split(|byte| ends.contains(byte))
            .next()
            .unwrap_or_default()
    };
    is_it(up_to(b"\0")) || is_it(up_to(b"[\0"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_that_an_app_could_read_otherwise_is_refused() {
        let get = |text: &'static str| Form::url_encoded(text.as_bytes()).unwrap().get("a.b");
        assert_eq!(get("x=1&x=2&a.b=%2B+1").unwrap().unwrap(), &b"+ 1"[..]);
        assert_eq!(get("ab=1"), Ok(None));
        assert_eq!(get("a_b=1&a.b=1").unwrap().unwrap(), &b"1"[..]);
        for text in [
            "a.b=1&a.b=1",
            "a.b=1&a%2Eb=2",
            "a.b=1&a_b=2",
            "A.B=1",
            "a.b=1&a.b[]=2",
            "a.b=1&+a.b=2",
            "a.b=1&a[b=2",
            "a.b=1&a.b[]=1",
        ] {
            assert!(get(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_multipart_form_is_read_to_its_end_or_not_at_all() {
        let part =
            |name: &str| format!("--b\r\nContent-Disposition: form-data; {name}\r\n\r\n1\r\n2\r\n");
        let whole = part(r#"name="a""#) + &part(r#"name=f; filename="x; name=a""#) + "--b--\r\n";
        let form = Form::multipart(whole.as_bytes(), "b").unwrap();
        assert_eq!(form.get("a").unwrap().unwrap(), &b"1\r\n2"[..]);
        for broken in [
            part("name=a"),
            whole.clone() + &whole,
            part("name=a; name=b") + "--b--",
            format!("x{whole}"),
        ] {
            assert!(Form::multipart(broken.as_bytes(), "b").is_err(), "{broken}");
        }
    }

    #[test]
    fn a_parameter_is_replaced_and_the_others_stay_as_they_are_written() {
        assert_eq!(
            with_parameter("/p?t=1&x=a+%2f", "t", Some(b"a+b")),
            "/p?x=a+%2f&t=a%2Bb"
        );
        assert_eq!(with_parameter("/p?t=1", "t", None), "/p");
    }
}
