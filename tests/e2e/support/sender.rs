//! Signs as senders do.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::{Message, now, request};

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    base64::engine::general_purpose::STANDARD.encode(bytes)
}

pub fn hmac(key: impl AsRef<[u8]>, message: impl AsRef<[u8]>) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(key.as_ref())
        .unwrap()
        .chain_update(message)
        .finalize()
        .into_bytes()
        .to_vec()
}

/// The key that goes by this name in tests.
pub fn key(name: &str) -> Vec<u8> {
    Sha256::digest(name).to_vec()
}

/// That key as a Standard Webhooks secret.
pub fn secret(name: &str) -> String {
    format!("whsec_{}", base64(key(name)))
}

/// A Standard Webhooks event.
#[derive(Clone)]
pub struct Event {
    pub id: String,
    pub time: i64,
    pub body: Vec<u8>,
}

/// A new one each time.
pub fn event() -> Event {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let number = COUNT.fetch_add(1, Relaxed);
    Event {
        id: format!("msg_{number}"),
        time: now(),
        body: format!(r#"{{"number":{number}}}"#).into(),
    }
}

/// A new event, signed with the key of this name.
pub fn signed(name: &str) -> Message {
    event().signed(&[name])
}

/// A new event for this tenant, signed with the key of that name.
pub fn for_tenant(tenant: &str, key: &str) -> Message {
    signed(key).to(&format!("/hooks/{tenant}"))
}

impl Event {
    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self {
            body: body.as_ref().to_vec(),
            ..self
        }
    }

    pub fn aged(&self, seconds: i64) -> Self {
        Self {
            time: self.time - seconds,
            ..self.clone()
        }
    }

    pub fn content(&self) -> Vec<u8> {
        [format!("{}.{}.", self.id, self.time).as_bytes(), &self.body].concat()
    }

    pub fn signature(&self, key: impl AsRef<[u8]>) -> String {
        format!("v1,{}", base64(hmac(key, self.content())))
    }

    pub fn with_signature(&self, signature: &str) -> Message {
        let request = request("POST", "/hook")
            .with("webhook-id", &self.id)
            .with("webhook-timestamp", self.time);
        request
            .with("webhook-signature", signature)
            .body(&self.body)
    }

    pub fn signed(&self, names: &[&str]) -> Message {
        self.with_signature(
            &names
                .iter()
                .map(|name| self.signature(key(name)))
                .collect::<Vec<_>>()
                .join(" "),
        )
    }
}

/// As GitHub signs: the body alone, under the secret's text.
pub fn github(secret: &str, body: impl AsRef<[u8]>) -> Message {
    let signature = format!("sha256={}", hex::encode(hmac(secret, &body)));
    request("POST", "/hook")
        .with("x-hub-signature-256", signature)
        .body(body)
}
