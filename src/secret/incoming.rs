//! A new secret as it arrives: pasted, or inside the reply of the sender's rotate call.

use http::StatusCode;
use jiff::Timestamp;
use serde_json::{Map, Value};

use super::{EditError, SecretText};
use crate::input::{Name, Scalar};
use crate::scheme::{Catalog, Scheme, key_set};

/// In order of preference, compared without case and underscores.
const SECRET_KEYS: &[&str] = &[
    "newsecret",
    "signingsecret",
    "webhooksecret",
    "secret",
    "key",
];

/// A new secret, with what the sender's reply said of it.
#[derive(Clone, Debug)]
pub struct Incoming {
    pub text: SecretText,
    /// Whether it came in the sender's reply, and so exists nowhere else.
    pub is_reply: bool,
    /// The sender's number for it.
    pub version: Option<String>,
    /// When the sender stops using the previous secret.
    pub old_expires_at: Option<Timestamp>,
    /// What could not be understood, though the secret itself could.
    pub warning: Option<&'static str>,
}

impl From<SecretText> for Incoming {
    fn from(text: SecretText) -> Self {
        Self {
            text,
            is_reply: false,
            version: None,
            old_expires_at: None,
            warning: None,
        }
    }
}

impl Incoming {
    /// A new secret in the scheme's own format.
    pub fn generate(scheme: &Scheme) -> Result<Self, EditError> {
        let refusal = || {
            EditError::Refused(format!(
                "`{}` uses the sender's public key, which cannot be made here; copy it from the \
                 sender",
                scheme.name
            ))
        };
        Ok(SecretText::trimmed(&scheme.key.generate().ok_or_else(refusal)?).into())
    }

    /// Without a `scheme`, it may be any sender's reply. Errors never repeat the input.
    pub fn read(input: &str, scheme: Option<&Scheme>) -> Result<Self, &'static str> {
        let pasted = SecretText::trimmed(without_head(input));
        if key_set::has_any(pasted.expose()) {
            return Ok(pasted.into());
        }
        let incoming = match serde_json::from_str(pasted.expose()) {
            Ok(Value::Object(reply)) => Self::from_reply(&reply, scheme)?,
            Ok(Value::String(text)) => SecretText::trimmed(&text).into(),
            Ok(Value::Null | Value::Bool(_) | Value::Array(_)) => return Err(NO_SECRET),
            _ if pasted.expose().starts_with("{\"") => {
                return Err("the input is JSON that is cut short or damaged");
            }
            _ if is_error_text(pasted.expose()) => return Err(ERROR_REPLY),
            _ => pasted.into(),
        };
        match incoming.text.expose() {
            "" => Err("the input is empty; pipe the secret in, or use --generate"),
            text if is_masked(text) => {
                Err("the secret is masked; the sender shows it whole only when it is made")
            }
            _ => Ok(incoming),
        }
    }

    fn from_reply(
        reply: &Map<String, Value>,
        scheme: Option<&Scheme>,
    ) -> Result<Self, &'static str> {
        let is_set = |key| {
            reply.get(key).is_some_and(|it| {
                !["null", "false", "\"\"", "[]", "{}"].contains(&&*it.to_string())
            })
        };
        let denied = |key| reply.get(key) == Some(&Value::Bool(false));
        if is_set("error") || is_set("errors") || denied("success") || denied("ok") {
            return Err(ERROR_REPLY);
        }
        let under = |key: &str| find(reply, &key.replace('_', ""), Value::is_string);
        let senders =
            |scheme: &Scheme| scheme.habits.rotate_reply.iter().find_map(|key| under(key));
        let text = scheme
            .and_then(senders)
            .or_else(|| SECRET_KEYS.iter().copied().find_map(under))
            .or_else(|| Catalog::all_builtin().find_map(|it| senders(&it)))
            .ok_or(NO_SECRET)?;
        let expiry =
            find(reply, "oldsecretexpiresat", |it| !it.is_null()).map(|it| Scalar::parse(&it));
        let version = find(reply, "secretversion", |it| !it.is_null());
        Ok(Self {
            text: SecretText::trimmed(&text),
            is_reply: true,
            version: version.filter(|version| Name::parse(version).is_ok()),
            warning: expiry
                .as_ref()
                .is_some_and(Result::is_err)
                .then_some("old_secret_expires_at is not a date and was ignored"),
            old_expires_at: expiry.and_then(Result::ok),
        })
    }
}

const ERROR_REPLY: &str =
    "the input is an error reply, not a secret; check the sender's rotate call";
pub const NO_SECRET: &str = "the input is JSON with no `secret` or `key`, perhaps an error reply; \
                         check the sender's rotate call";

/// The body of a successful reply that `curl -i` has printed whole.
fn without_head(input: &str) -> &str {
    let is_success = input.starts_with("HTTP/")
        && input
            .split(' ')
            .nth(1)
            .is_some_and(|status| status.starts_with('2'));
    input
        .split_once("\n\n")
        .filter(|_| is_success)
        .map_or(input, |(_, body)| body)
}

/// The shallowest value under `key`, as text.
fn find(object: &Map<String, Value>, key: &str, wanted: fn(&Value) -> bool) -> Option<String> {
    let own = object
        .iter()
        .find(|(name, value)| name.replace('_', "").eq_ignore_ascii_case(key) && wanted(value));
    own.map(|(_, value)| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned)
    })
    .or_else(|| {
        object
            .values()
            .filter_map(Value::as_object)
            .find_map(|inner| find(inner, key, wanted))
    })
}

fn is_masked(text: &str) -> bool {
    let lower = text.to_lowercase();
    [
        "***",
        "•",
        "●",
        "…",
        "...",
        "xxxxxxxx",
        "redacted",
        "[filtered]",
        "[hidden]",
    ]
    .iter()
    .any(|mask| lower.contains(mask))
}

/// What a gateway answers in plain text or HTML.
fn is_error_text(text: &str) -> bool {
    let lower = text.to_lowercase();
    let phrase = lower
        .trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ' || c == ':')
        .trim_end_matches('.');
    let phrases = (400..600).filter_map(|code| StatusCode::from_u16(code).ok()?.canonical_reason());
    [
        "<!", "<html", "<?xml", "http/", "error:", "error ", "curl:", "invalid ", "404 ",
    ]
    .iter()
    .any(|it| lower.starts_with(it))
        || matches!(phrase, "undefined" | "none" | "nil")
        || phrases
            .into_iter()
            .any(|known| known.eq_ignore_ascii_case(phrase))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_secret_is_found_in_each_senders_reply() {
        for input in [
            "s3cret\r\n",
            r#""s3cret""#,
            "HTTP/2 200\na: b\n\n{\"key\":\"s3cret\"}",
            r#"{"key":"s3cret"}"#,
            r#"{"success":true,"error":null,"data":{"secret":"s3cret","rotatedAt":"2026-01-01T00:00:00Z"}}"#,
            r#"{"uuid":"u","url":"https://x","secret":"s3cret","updatedAt":"2026-01-01"}"#,
            r#"{"signature_key":"s3cret"}"#,
            r#"{"data":{"webhook_signing_key":"s3cret"}}"#,
            r#"{"account_sid":"AC1","secondary_auth_token":"s3cret"}"#,
            r#"{"id":"1","secretKey":"s3cret"}"#,
            r#"{"key":"other","webhook":{"signingSecret":"s3cret"}}"#,
        ] {
            assert_eq!(
                Incoming::read(input, None).unwrap().text.expose(),
                "s3cret",
                "{input}"
            );
        }
    }

    #[test]
    fn errors_and_masks_are_not_secrets() {
        for input in [
            "",
            "null\n",
            "undefined",
            "HTTP/2 401\n\ns3cret",
            "Unauthorized",
            "502 Bad Gateway",
            "error code: 502",
            "<html><body>no</body></html>",
            r#"{"code":"not_found","detail":"Entity not found"}"#,
            r#"{"success":false,"data":{"secret":"s3cret"}}"#,
            r#"{"error":{"key":"rate_limited"}}"#,
            r#"{"secret":"whsec_****abcd"}"#,
            r#"{"secret":"s3cr"#,
            "whsec_ab…yz",
        ] {
            assert!(Incoming::read(input, None).is_err(), "{input}");
        }
    }
}
