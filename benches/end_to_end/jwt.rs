//! A delivery with a JWT, beside its signature's bare check and a delivery with an HMAC.

use std::time::Instant;

use aws_lc_rs::signature::{ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256};
use serde_json::json;

use crate::load::{Figures, Plan, Sink};
use crate::support::*;
use crate::{compare, measure, pinned};

const KEY: Rsa = Rsa(0, "k");
/// Far more than hookvet remembers, and few enough to sign in half a minute.
const TOKENS: usize = 40_000;

pub fn run(sink: &Sink) {
    let server = App::publishing(&[KEY]);
    let with_hmac = pinned(sink, "");
    let with_jwt = pinned(sink, "").configured(&server.for_pubsub());
    let tokens: Vec<_> = (0..TOKENS).map(token).collect();
    let pushes = |token: &dyn Fn(usize) -> usize| {
        Plan::distinct(|number| {
            let body = json!({ "message": { "messageId": number, "data": "x".repeat(980) } });
            push_with(&tokens[token(number)]).body(body.to_string())
        })
    };
    let hmac = Plan::new("new", 1 << 10);
    let (fresh, reused) = (pushes(&|number| number % TOKENS), pushes(&|_| 0));
    compare(&[
        ("a bare RS256 check", &|| bare_check(&tokens)),
        ("an HMAC delivery", &|| measure(&with_hmac, &hmac)),
        ("a new token each", &|| measure(&with_jwt, &fresh)),
        ("one token for all", &|| measure(&with_jwt, &reused)),
    ]);
}

fn token(number: usize) -> String {
    KEY.jwt(&json!({
        "iss": "accounts.google.com", "aud": "ours", "email": "push@example.com",
        "email_verified": true, "iat": now(), "exp": now() + 3600, "jti": number,
    }))
}

/// With the key already parsed, which is the least that a check can cost.
fn bare_check(tokens: &[String]) -> Figures {
    use base64::Engine;

    let key = ParsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, KEY.pair().public_key_raw());
    let (key, url_safe) = (key.unwrap(), base64::prelude::BASE64_URL_SAFE_NO_PAD);
    let parts = tokens.iter().map(|token| token.rsplit_once('.').unwrap());
    let parts: Vec<_> = parts
        .map(|(signed, signature)| (signed, url_safe.decode(signature).unwrap()))
        .collect();
    let start = Instant::now();
    for (signed, signature) in &parts {
        key.verify_sig(signed.as_bytes(), signature).unwrap();
    }
    let each = start.elapsed().as_secs_f64() / parts.len() as f64;
    Figures {
        cpu_us: each * 1e6,
        p99_ms: 0.0,
        per_second: 1.0 / each,
    }
}
