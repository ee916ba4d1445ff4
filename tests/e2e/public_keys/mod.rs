//! Senders that sign with keys of their own.

mod by_id;
mod every_scheme;
mod fetching;
mod handshakes;
mod keeping;
mod setting_up;

use serde_json::{Value, json};

use crate::support::*;

const OLD: Rsa = Rsa(0, "old");
const NEW: Rsa = Rsa(1, "new");
const STRANGER: Rsa = Rsa(2, "stranger");
const STORE: &str = "^hold.path = 'held.db'";

/// Once it has had its first keys.
fn fetching_from(server: &App, rest: &str) -> Proxy {
    let proxy = Site::with_app(App::start_on_socket())
        .configured(&format!("{}\n{rest}", server.for_pubsub()))
        .serve();
    wait_until("the keys", || proxy.series("usable_secrets").is_some());
    proxy
}
