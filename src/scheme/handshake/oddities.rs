//! The handshakes whose answers are made in a way of their own.

use http::HeaderName;
use sha2::{Digest, Sha256};

use crate::scheme::{Algorithm, Key, KeyKind, Material, Message, base64};

/// These two are Standard Webhooks'.
pub const CHALLENGE: HeaderName = HeaderName::from_static("webhook-challenge");
pub const CHALLENGE_RESPONSE: HeaderName = HeaderName::from_static("webhook-challenge-response");

/// The JSON that answers eBay's unsigned GET of `url`. `None` if that has no challenge.
pub fn ebay_answer(url: &str, verify_token: &str) -> Option<String> {
    let (endpoint, query) = url.split_once('?')?;
    let (asked, own): (Vec<_>, Vec<_>) = query
        .split('&')
        .partition(|it| it.starts_with("challenge_code="));
    let (_, code) = form_urlencoded::parse(asked.first()?.as_bytes())
        .next()
        .filter(|(_, it)| it.len() <= 256)?;
    let registered = if own.is_empty() {
        endpoint.into()
    } else {
        format!("{endpoint}?{}", own.join("&"))
    };
    let digest = Sha256::digest([&code, verify_token, &registered].concat());
    Some(serde_json::json!({ "challengeResponse": hex::encode(digest) }).to_string())
}

/// It is made with a derived key, and so is no signature. `None` for a public key without the
/// endpoint's id.
pub fn standard_answer(
    challenge: &[u8],
    key: &Material,
    endpoint_id: Option<&str>,
) -> Option<String> {
    let hmac = |key: Vec<u8>, text| {
        Key::new(Algorithm::HmacSha256, &Material::shared(key))?.sign(&Message::of(text))
    };
    let (version, start) = match key.kind {
        KeyKind::Shared => ("v1", key.bytes.to_vec()),
        _public => (
            "v2a",
            [&key.bytes[..], b".", endpoint_id?.as_bytes()].concat(),
        ),
    };
    Some(format!(
        "{version},{}",
        base64(hmac(hmac(start, b"wev-v1")?, challenge)?)
    ))
}
