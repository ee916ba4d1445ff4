//! No JWT, JWS, SNS message or RFC 9421 signature panics its reader, and none verifies.
#![no_main]

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hookvet::internals::Route;

static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let all = Route::all_builtin().into_iter();
    all.filter(Route::has_envelope).collect()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [scheme, size, rest @ ..] = input else {
        return;
    };
    let route = &ROUTES[usize::from(*scheme) % ROUTES.len()];
    let mut parts = rest.splitn(3, |&byte| byte == 0);
    let [header, claims, body] = [(); 3].map(|()| parts.next().unwrap_or_default());
    assert!(!route.verifies(route.fill(header, claims), true));

    // The fuzzer would seldom hit on base64 of JSON by itself.
    let signature = vec![1; [32, 64, 132, 256][usize::from(*size) % 4]];
    let token = [header, claims, &signature].map(|part| URL_SAFE_NO_PAD.encode(part));
    assert!(!route.verifies(route.carry(&token.join("."), body), true));
    assert!(!route.verifies(route.carry(&token[0], body), true));
});
