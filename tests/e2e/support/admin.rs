//! Requests to the admin listener.

use serde_json::Value;

use super::{Message, Proxy, request, try_send};

pub const TOKEN: &str = "a-token-of-adequate-length";

pub fn ask(proxy: &Proxy, request: &Message) -> Message {
    try_send(proxy.admin.unwrap(), request).unwrap()
}

pub fn bearing(request: Message) -> Message {
    request.with("authorization", format!("Bearer {TOKEN}"))
}

pub fn get(proxy: &Proxy, path: &str) -> Message {
    ask(proxy, &bearing(request("GET", path)))
}

pub fn post(proxy: &Proxy, path: &str, body: &Value) -> Message {
    ask(
        proxy,
        &bearing(request("POST", &format!("/api/v1/routes/r/{path}"))).body(body.to_string()),
    )
}

/// A config line that turns the listener on.
pub const ADMIN: &str =
    "^admin = { listen = '127.0.0.1:0', token.value = 'a-token-of-adequate-length' }";
