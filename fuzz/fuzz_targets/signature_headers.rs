//! No header panics a built-in scheme or its diagnosis, and none verifies without the secret.
#![no_main]

use std::sync::LazyLock;

use hookvet::internals::Route;

static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(Route::all_builtin);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((scheme, rest)) = input.split_first_chunk() else {
        return;
    };
    let route = &ROUTES[usize::from(u16::from_le_bytes(*scheme)) % ROUTES.len()];
    let (lines, body) = rest.split_at(
        rest.iter()
            .position(|&byte| byte == 0)
            .map_or(rest.len(), |at| at + 1),
    );
    let verified = route.verifies(
        route.fill(lines.strip_suffix(&[0]).unwrap_or(lines), body),
        true,
    );
    // A token is compared as it is, so the fuzzer can stumble on it.
    assert!(!verified || !route.protects_the_body());
});
