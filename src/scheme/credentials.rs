//! Finds what in a stored body would let its reader pass for the sender.

use std::borrow::Cow;
use std::sync::LazyLock;

use http::{HeaderMap, Method};

use super::definition::Envelope;
use super::field::RequestField;
use super::form::Form;
use super::handshake::Rule;
use super::{Catalog, Expected, Request, Scheme};

static OF_ANY_SENDER: LazyLock<Vec<String>> = LazyLock::new(|| {
    Catalog::all_builtin()
        .flat_map(|it| names_in(&it))
        .collect()
});

/// The texts to hide, even in a body that is malformed. Without its scheme, it may be any sender's.
pub fn credentials_in<'a>(
    headers: &HeaderMap,
    body: &'a [u8],
    scheme: Option<&Scheme>,
) -> Vec<Cow<'a, str>> {
    let mut found = Vec::new();
    if scheme.is_none_or(|it| it.is_unbound() && it.has_signature_in_body()) {
        found.extend(tokens_in(body).map(Cow::from));
    }
    let mut names = match scheme {
        Some(scheme) => names_in(scheme),
        None => OF_ANY_SENDER.clone(),
    };
    names.sort_unstable();
    names.dedup();
    let request = Request {
        method: &Method::POST,
        url: "",
        headers,
        body,
        endpoint_id: None,
        expected: Expected::NOTHING,
    };
    let form = Form::of(request)
        .ok()
        .flatten()
        .filter(|_| !names.is_empty());
    for name in &names {
        found.extend(values_after(body, name).map(Cow::from));
        let in_form = form
            .iter()
            .flat_map(|it| &it.0)
            .filter(|(own, _)| **own == *name.as_bytes());
        found.extend(in_form.map(|(_, value)| String::from_utf8_lossy(value).into_owned().into()));
    }
    found.retain(|it| !it.is_empty());
    found.sort_unstable();
    found.dedup();
    found
}

/// The names of the fields that hold a signature, a token or an offered secret, without their paths.
fn names_in(scheme: &Scheme) -> Vec<String> {
    let own = scheme
        .signature_fields()
        .filter(|it| it.is_in_body())
        .map(RequestField::name);
    let offered = scheme
        .handshakes
        .rules()
        .iter()
        .filter_map(Rule::offered_in)
        .map(RequestField::name);
    let of_sns = (scheme.envelope == Some(Envelope::Sns)).then_some("Token");
    let paths = own.chain(offered).chain(of_sns);
    paths
        .filter_map(|path| path.rsplit('.').next())
        .map(str::to_owned)
        .collect()
}

/// What follows each `"name":` or `name=`, as it is written.
fn values_after<'a>(body: &'a [u8], name: &str) -> impl Iterator<Item = &'a str> {
    let value = move |rest: &'a [u8]| match rest {
        [b'=', value @ ..] => value.split(|byte| b"&\" \n".contains(byte)).next(),
        [b'"', rest @ ..] => {
            let value = rest
                .trim_ascii_start()
                .strip_prefix(b":")?
                .trim_ascii_start();
            let text = value.strip_prefix(b"\"").unwrap_or(value);
            let mut is_escaped = false;
            let is_end = |&byte: &u8| {
                let ends = if text.len() < value.len() {
                    byte == b'"' && !is_escaped
                } else {
                    !byte.is_ascii_digit()
                };
                is_escaped = byte == b'\\' && !is_escaped;
                ends
            };
            text.split(is_end).next()
        }
        _ => None,
    };
    let places: Vec<_> = memchr::memmem::find_iter(body, name)
        .map(|at| at + name.len())
        .collect();
    places
        .into_iter()
        .filter_map(move |end| std::str::from_utf8(value(&body[end..])?).ok())
}

/// Each word that begins as a JWT does.
fn tokens_in(body: &[u8]) -> impl Iterator<Item = &str> {
    let words = body.split(|byte| !(byte.is_ascii_alphanumeric() || b"-_.".contains(byte)));
    let tokens =
        words.filter(|word| word.starts_with(b"ey") && word.len() > 32 && word.contains(&b'.'));
    tokens.filter_map(|word| std::str::from_utf8(word).ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheme::Catalog;

    #[test]
    fn a_token_is_found_in_a_body_that_cannot_be_read_and_without_its_route() {
        let token = format!("eyJ{0}.eyJ{0}.c2ln", "a".repeat(20));
        let body = format!(r#"{{"validationTokens":["{token}",null"#);
        let graph = Catalog::default().builtin("microsoft-graph-rich");
        for scheme in [graph.as_deref(), None] {
            assert_eq!(
                credentials_in(&HeaderMap::new(), body.as_bytes(), scheme),
                [token.as_str()]
            );
        }
        let (figma, body) = (
            Catalog::default().builtin("figma"),
            br#"{"passcode" : "a\"b", "passcode":17, "x"#,
        );
        for scheme in [figma.as_deref(), None] {
            assert_eq!(
                credentials_in(&HeaderMap::new(), body, scheme),
                ["17", r#"a\"b"#]
            );
        }
    }
}
