//! No query, form or JSON panics a scheme that looks into them, and none verifies without the secret.
#![no_main]

use std::sync::LazyLock;

use hookvet::internals::Route;

const TYPES: [&str; 3] = [
    "application/json",
    "application/x-www-form-urlencoded",
    "multipart/form-data; boundary=b",
];

static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let all = Route::all_builtin().into_iter();
    all.filter(Route::reads_fields).collect()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(([scheme, kind], rest)) = input.split_first_chunk() else {
        return;
    };
    let route = &ROUTES[usize::from(*scheme) % ROUTES.len()];
    let mut parts = rest.splitn(3, |&byte| byte == 0);
    let [body, query, lines] = std::array::from_fn(|_| parts.next().unwrap_or_default());
    let request = route
        .fill(lines, body)
        .with_type(TYPES[usize::from(*kind) % TYPES.len()])
        .with_query(&String::from_utf8_lossy(query));
    route.look_into(&request);
    // A token is compared as it is, so the fuzzer can stumble on it.
    assert!(!route.verifies(request, true) || !route.protects_the_body());
});
