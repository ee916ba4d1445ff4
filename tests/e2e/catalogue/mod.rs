//! The built-in senders, each with its own habits.

mod fields;
mod finding;
mod habits;
mod handshakes;
mod offers;

use serde_json::json;

use crate::support::*;

const SECRET: &str = "a6ecea0a2657a2c59614492eea3a346a";
const STORE: &str = "^hold.path = 'held.db'";

fn route(scheme: &str, rest: &str) -> String {
    format!("scheme = '{scheme}'\nsecrets = {{ id = 'ours', value = '{SECRET}' }}\n{rest}")
}

fn post_json(body: impl ToString) -> Message {
    request("POST", "/hook")
        .with("content-type", "application/json")
        .body(body.to_string())
}

fn post_form(body: &str) -> Message {
    request("POST", "/hook")
        .with("content-type", "application/x-www-form-urlencoded")
        .body(body)
}

fn hex_mac(text: impl AsRef<[u8]>) -> String {
    hex::encode(hmac(SECRET, text))
}
