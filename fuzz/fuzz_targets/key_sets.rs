//! No reply of a key server, and no pasted key or certificate, panics its reader.
#![no_main]

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hookvet::internals::Route;

const SCHEMES: [&str; 4] = ["rfc9421", "apple-app-store", "truelayer", "sns"];
static ROUTES: LazyLock<Vec<Route>> =
    LazyLock::new(|| SCHEMES.into_iter().filter_map(Route::builtin).collect());

libfuzzer_sys::fuzz_target!(|document: &[u8]| {
    for route in ROUTES.iter() {
        route.read_secret(document);
        route.read_secret(STANDARD.encode(document).as_bytes());
    }
});
