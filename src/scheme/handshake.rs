//! Registration requests that need a secret to answer, which the app therefore cannot.

use sha2::{Digest, Sha256};

use super::template::Template;
use super::{Key, Message, json};

const MAX_CHALLENGE: usize = 256;

/// What Meta sends when a URL is registered.
pub struct MetaChallenge {
    pub verify_token: String,
    pub challenge: String,
}

/// Reads the query of Meta's unsigned GET.
pub fn meta_challenge(query: &str) -> Option<MetaChallenge> {
    let get = |name| {
        form_urlencoded::parse(query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, it)| it.into_owned())
    };
    let challenge = get("hub.challenge").filter(|challenge| challenge.len() <= MAX_CHALLENGE)?;
    (get("hub.mode")? == "subscribe").then_some(MetaChallenge {
        verify_token: get("hub.verify_token")?,
        challenge,
    })
}

/// The token to echo, from the query of Microsoft Graph's unsigned POST.
pub fn graph_token(query: &str) -> Option<String> {
    let (_, token) =
        form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "validationToken")?;
    (token.len() <= 4 * MAX_CHALLENGE).then(|| token.into_owned())
}

/// The JSON that answers eBay's unsigned GET of `url`. `None` if that has no challenge.
pub fn ebay_answer(url: &str, verify_token: &str) -> Option<String> {
    let (endpoint, query) = url.split_once('?')?;
    let (asked, own): (Vec<_>, Vec<_>) = query
        .split('&')
        .partition(|it| it.starts_with("challenge_code="));
    let (_, code) = form_urlencoded::parse(asked.first()?.as_bytes())
        .next()
        .filter(|(_, it)| it.len() <= MAX_CHALLENGE)?;
    let registered = if own.is_empty() {
        endpoint.into()
    } else {
        format!("{endpoint}?{}", own.join("&"))
    };
    let digest = Sha256::digest([&code, verify_token, &registered].concat());
    Some(serde_json::json!({ "challengeResponse": hex::encode(digest) }).to_string())
}

pub fn is_zoom_challenge(body: &[u8]) -> bool {
    // The challenge is tiny, which spares every real event a JSON pass.
    body.len() <= 2048
        && json::field(body, &["event"]).is_some_and(|event| event == "endpoint.url_validation")
}

/// Zoom wants the HMAC of a token of its choice, under the key that also signs deliveries. A token
/// shaped like a delivery's signed text would turn the answer into a signature, so it gets none.
pub fn zoom_answer(body: &[u8], key: &Key) -> Option<String> {
    let token = json::field(body, &["payload", "plainToken"])?;
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_+/=".contains(&byte);
    if token.len() > MAX_CHALLENGE || !token.bytes().all(plain) {
        return None;
    }
    let answer = hex::encode(key.sign(&Message::of(token.as_bytes()))?);
    Some(serde_json::json!({ "plainToken": token, "encryptedToken": answer }).to_string())
}

/// Whether every signed text has a character that no answered token can have.
pub(super) fn zoom_is_safe_with(template: &Template) -> bool {
    template.has_text_with(':')
}
