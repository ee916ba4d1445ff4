//! What single senders do that no setting should have to describe.

use std::borrow::Cow;

use http::header::CONTENT_TYPE;
use sha2::{Digest, Sha256};

use super::{Request, json, split_origin};

/// Sorting costs memory for each field, and Twilio sends a few dozen.
const MAX_FORM_FIELDS: usize = 2000;

/// What follows the URL in Twilio's signed text: the form's names and values in order, or nothing
/// when the URL carries the body's hash.
pub fn twilio_params(request: Request) -> Option<Vec<u8>> {
    if let Some(hash) = twilio_body_hash(request.url) {
        return (hash == hex::encode(Sha256::digest(request.body))).then(Vec::new);
    }
    if request.body.is_empty() {
        return Some(Vec::new());
    }
    // Any other body would be passed on without being covered.
    if !is_form(request) {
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

pub fn twilio_body_hash(url: &str) -> Option<Cow<'_, str>> {
    form_urlencoded::parse(query(url))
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

/// HubSpot signs the URL with these characters unescaped.
pub fn hubspot_url(url: &str) -> Vec<u8> {
    let escapes = ":/?@!$'()*,;"
        .chars()
        .map(|c| (format!("%{:02X}", c as u8), c.to_string()));
    escapes
        .fold(url.to_owned(), |url, (escape, plain)| {
            url.replace(&escape, &plain)
        })
        .into_bytes()
}

/// Gitea signs its JSON, which it sends as the body or as `payload` in a form or a query.
pub fn gitea_payload(request: Request<'_>) -> Option<Cow<'_, [u8]>> {
    let form = match request.body {
        [] => query(request.url),
        body if is_form(request) => body,
        body => return Some(body.into()),
    };
    let mut fields = form_urlencoded::parse(form);
    let (_, payload) = fields.by_ref().find(|(name, _)| name == "payload")?;
    // A second payload, or any other field of a form body, would reach the app unsigned.
    let alone = match request.body {
        [] => fields.all(|(name, _)| name != "payload"),
        body => body.starts_with(b"payload=") && fields.next().is_none(),
    };
    alone.then(|| payload.into_owned().into_bytes().into())
}

/// The member of TrueLayer's token that lists the signed headers, and the one that must be listed.
pub const TRUELAYER_LIST: &str = "tl_headers";
pub const TRUELAYER_TIME: &str = "X-Tl-Webhook-Timestamp";

/// A line for each header that the token lists, with its name as it is spelt there.
pub fn truelayer_headers(request: Request, parameters: &str) -> Option<Vec<u8>> {
    let [list] = json::members(parameters, [TRUELAYER_LIST]).ok()?;
    let list = json::string(list?)?;
    let names: Vec<_> = list.split(',').collect();
    if names.len() > 32
        || !names
            .iter()
            .any(|it| it.eq_ignore_ascii_case(TRUELAYER_TIME))
    {
        return None;
    }
    let line = |name: &&str| match request.headers.get_all(*name).iter().collect::<Vec<_>>()[..] {
        [value] => Some([name.as_bytes(), b": ", value.as_bytes(), b"\n"].concat()),
        _ => None,
    };
    Some(names.iter().map(line).collect::<Option<Vec<_>>>()?.concat())
}

/// The path with a final slash if it has none, and without if it has. TrueLayer signs either.
pub fn toggle_slash(path: &str) -> String {
    path.strip_suffix('/')
        .map_or_else(|| format!("{path}/"), str::to_owned)
}

/// An external purchase has no `environment`, and shows that by its id.
pub fn apple_environment(claims: &str) -> Option<&'static str> {
    let id = json::texts_at(
        claims.as_bytes(),
        "externalPurchaseToken.externalPurchaseId",
    )
    .ok()??
    .pop()?;
    Some(if id.starts_with("SANDBOX") {
        "Sandbox"
    } else {
        "Production"
    })
}

pub fn is_form(request: Request) -> bool {
    let kind = request
        .headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    kind.is_some_and(|kind| {
        kind.trim()
            .eq_ignore_ascii_case("application/x-www-form-urlencoded")
    })
}

fn query(url: &str) -> &[u8] {
    url.split_once('?')
        .map_or(b"", |(_, query)| query.as_bytes())
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, Method};

    use super::*;

    const FORM: &str = "application/x-www-form-urlencoded; charset=utf-8";

    fn signed(
        read: fn(Request) -> Option<Vec<u8>>,
        url: &str,
        kind: &str,
        body: &str,
    ) -> Option<String> {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, kind.parse().unwrap())]);
        let request = Request {
            method: &Method::POST,
            url,
            headers: &headers,
            body: body.as_bytes(),
            endpoint_id: None,
            expected: crate::scheme::Expected::NOTHING,
        };
        read(request).map(|bytes| String::from_utf8(bytes).unwrap())
    }

    #[test]
    fn twilio_sorts_decodes_and_never_leaves_a_body_uncovered() {
        let params = |url, kind, body| signed(twilio_params, url, kind, body);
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
    fn hubspot_decodes_only_its_list() {
        assert_eq!(
            hubspot_url("https://h/?e=a%40b%2Cc%20d%2540"),
            b"https://h/?e=a@b,c%20d%2540"
        );
    }

    #[test]
    fn gitea_takes_the_one_payload_and_nothing_beside_it() {
        let payload =
            |url, kind, body| signed(|it| gitea_payload(it).map(Cow::into_owned), url, kind, body);
        assert_eq!(
            payload("http://h/", "application/json", "{}").unwrap(),
            "{}"
        );
        assert_eq!(payload("http://h/", FORM, "payload=%7B%7D").unwrap(), "{}");
        assert_eq!(
            payload("http://h/?x=1&payload=%7B%7D", FORM, "").unwrap(),
            "{}"
        );
        for body in [
            "payload=1&admin=1",
            "admin=1&payload=1",
            "payload=1&payload=2",
        ] {
            assert_eq!(payload("http://h/", FORM, body), None, "{body}");
        }
        assert_eq!(payload("http://h/?payload=1&payload=2", FORM, ""), None);
    }
}
