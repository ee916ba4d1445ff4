//! What single senders do that no setting should have to describe.

pub mod contentful;
pub mod twilio;

use std::borrow::Cow;

use http::HeaderName;
use md5::{Digest, Md5};

use super::field::RequestField;
use super::form::{self, Form, URL_ENCODED};
use super::material::base64;
use super::{Request, json};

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
        [] => form::query(request.url).as_bytes(),
        body if form::has_type(request, URL_ENCODED) => body,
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

/// The body as a JSON string, in an object with the environment and the time.
pub fn hygraph_payload(body: &[u8], environment: &[u8], time: &[u8]) -> Option<Vec<u8>> {
    let quoted = |text| serde_json::to_vec(std::str::from_utf8(text).ok()?).ok();
    let (body, environment) = (quoted(body)?, quoted(environment)?);
    let parts: [&[u8]; 7] = [
        b"{\"Body\":",
        &body,
        b",\"EnvironmentName\":",
        &environment,
        b",\"TimeStamp\":",
        time,
        b"}",
    ];
    Some(parts.concat())
}

/// Mercado Pago leaves a part out whole if its value is absent.
pub fn mercadopago_parts(request: Request, lowers_id: bool) -> Option<Vec<u8>> {
    let id = RequestField::Query("data.id".into())
        .in_head(request)
        .ok()?;
    let id = id.map(|id| {
        if lowers_id {
            id.to_ascii_lowercase().into()
        } else {
            id
        }
    });
    let request_id = RequestField::Header(HeaderName::from_static("x-request-id"))
        .in_head(request)
        .ok()?;
    let mut parts = Vec::new();
    for (name, value) in [("id:", id), ("request-id:", request_id)] {
        match value.as_deref() {
            None | Some([]) => {}
            // One part could pose as two.
            Some(value) if value.contains(&b';') => return None,
            Some(value) => parts.extend([name.as_bytes(), value, b";"].concat()),
        }
    }
    Some(parts)
}

/// The URL with its query sorted and decoded, and then the form's names and values in order.
pub fn plivo_request(request: Request) -> Option<Vec<u8>> {
    // Any other body would be passed on without being covered.
    if !request.body.is_empty() && !form::has_type(request, URL_ENCODED) {
        return None;
    }
    let sorted = |text, between: &[u8]| {
        let mut fields = Form::url_encoded(text).ok()?.0;
        fields.sort();
        let pairs = fields
            .iter()
            .map(|(name, value)| (!name.is_empty()).then(|| [name, between, value].concat()));
        pairs.collect::<Option<Vec<_>>>()
    };
    let query = sorted(form::query(request.url).as_bytes(), b"=")?.join(&b'&');
    let fields = sorted(request.body, b"")?.concat();
    let mut signed = Vec::from(request.url.split('?').next()?);
    signed.extend((!query.is_empty() || !fields.is_empty()).then_some(b'?'));
    signed.extend(&query);
    signed.extend((!query.is_empty() && !fields.is_empty()).then_some(b'.'));
    signed.extend(fields);
    Some(signed)
}

/// In base64, and nothing for no body.
pub fn sinch_body_md5(body: &[u8]) -> String {
    if body.is_empty() {
        String::new()
    } else {
        base64(Md5::digest(body))
    }
}

#[cfg(test)]
mod tests {
    use http::header::CONTENT_TYPE;
    use http::{HeaderMap, Method};

    use super::*;

    pub const FORM: &str = "application/x-www-form-urlencoded; charset=utf-8";

    pub fn signed(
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
    fn plivo_keeps_repeats_and_never_leaves_a_body_uncovered() {
        let text = |url, kind, body| signed(plivo_request, url, kind, body);
        assert_eq!(
            text("https://h/p?b=2&a=%201", FORM, "y=1&x=2&x=2").unwrap(),
            "https://h/p?a= 1&b=2.x2x2y1"
        );
        assert_eq!(text("https://h/p", "", "").unwrap(), "https://h/p");
        assert_eq!(text("https://h/p", "application/json", "{}"), None);
    }

    #[test]
    fn mercadopago_leaves_out_what_is_absent_and_takes_one_id() {
        let parts = |url| signed(|it| mercadopago_parts(it, true), url, "", "");
        assert_eq!(parts("https://h/?data.id=AB").unwrap(), "id:ab;");
        assert_eq!(parts("https://h/").unwrap(), "");
        for url in [
            "https://h/?data.id=1&data_id=2",
            "https://h/?data.id=1;request-id:2",
        ] {
            assert_eq!(parts(url), None, "{url}");
        }
    }

    #[test]
    fn hygraph_quotes_the_body_as_javascript_does() {
        let payload = hygraph_payload("\"é<\n".as_bytes(), b"master", b"7").unwrap();
        assert_eq!(
            payload,
            r#"{"Body":"\"é<\n","EnvironmentName":"master","TimeStamp":7}"#.as_bytes()
        );
        assert_eq!(hygraph_payload(b"\xff", b"master", b"7"), None);
    }

    #[test]
    fn sinch_has_no_digest_of_no_body() {
        assert_eq!(
            [&b""[..], b"a"].map(sinch_body_md5),
            ["", "DMF1ucDxtqgxw5niaXcmYQ=="]
        );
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
