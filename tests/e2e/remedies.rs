//! Each remedy for a failed verification is followed as it is written, and must then work.

use crate::support::*;

/// The text between `before` and the next `end`.
#[track_caller]
fn between<'a>(text: &'a str, before: &str, end: char) -> &'a str {
    let (_, rest) = text
        .split_once(before)
        .unwrap_or_else(|| panic!("no {before:?} in: {text}"));
    rest.split(end).next().unwrap()
}

/// The line that a remedy says to put in the config.
#[track_caller]
fn setting(remedy: &str) -> String {
    between(remedy, "set ", '\n')
        .split(" on th")
        .next()
        .unwrap()
        .to_owned()
}

#[track_caller]
fn remedy(proxy: &Proxy, request: &Message) -> String {
    assert_eq!(proxy.status(request), 401);
    proxy.last_failure()["remedy"].as_str().unwrap().to_owned()
}

#[track_caller]
fn comes_through(proxy: &Proxy, request: &Message) {
    wait_until("the remedy to work", || proxy.status(request) == 200);
    assert_eq!(proxy.app.last().body, request.body);
}

fn square(signed_url: &str, path: &str) -> Message {
    let signature = base64(hmac("a", format!("{signed_url}{{}}")));
    request("POST", path)
        .with("x-square-hmacsha256-signature", signature)
        .body("{}")
}

const SQUARE: &str = "scheme = 'square'\nsecrets = { id = 'a', value = 'a' }";

#[test]
fn the_advised_public_url_works_for_every_path_of_the_route() {
    for (route, paths) in [
        ("/*", ["/sms", "/voice"]),
        ("/*", ["/", "/sms"]),
        ("/in/*", ["/in/a/b", "/in"]),
    ] {
        let site = site("");
        let configure = |more: &str| {
            let config = site
                .config(&format!("{SQUARE}\n{more}"))
                .replace(r#""/hook""#, &format!("{route:?}"));
            site.replace("hookvet.toml", config);
        };
        configure("");
        let proxy = site.serve();
        let requests = paths.map(|path| square(&format!("https://hooks.example{path}"), path));
        configure(&setting(&remedy(&proxy, &requests[0])));
        requests
            .iter()
            .for_each(|request| comes_through(&proxy, request));
    }
}

#[test]
fn where_no_public_url_can_help_the_remedy_does_not_offer_one() {
    let site = site("");
    let proxy = site
        .write("hookvet.toml", site.config(SQUARE).replace("/hook", "/*"))
        .serve();
    let remedy = remedy(&proxy, &square("http://hooks.example/sms/", "/sms"));
    assert_lacks(&remedy, &["public_url"]);
    let path = between(&remedy, "a URL that ends in ", ' ');
    comes_through(
        &proxy,
        &square(&format!("http://hooks.example{path}"), path),
    );
}

#[test]
fn a_mismatch_of_a_scheme_that_signs_the_url_shows_the_one_that_was_checked() {
    let proxy = serve(SQUARE);
    let request = square("https://public.example/in?token=1", "/hook?token=1");
    let remedy = proxy.rejects(&request, "mismatch", "none");
    assert_has(
        &remedy,
        &["the URL http://hooks.example/hook;", "`public_url`"],
    );
    proxy.configure(&format!(
        "public_url = 'https://public.example/in'\n{SQUARE}"
    ));
    comes_through(&proxy, &request);
}

#[test]
fn a_sidecar_is_told_its_flags() {
    let site = Site::with_app(App::start()).env("HOOKVET_SECRET", "a");
    let zipped = github("a", "{}")
        .with("content-encoding", "gzip")
        .body(gzip(b"{}"));
    let github = github("a", "{}").with("x-github-delivery", "1");
    for (scheme, request) in [
        ("square", square("https://hooks.example/sms", "/sms")),
        ("github", zipped),
        ("square", github),
    ] {
        let mut flags = vec!["--upstream", &site.app.url, "--scheme", scheme];
        let remedy = remedy(&site.serve_with(&flags), &request);
        let advised = between(&remedy, "restart with ", '\n');
        flags.truncate(if advised.starts_with("--scheme") {
            2
        } else {
            4
        });
        flags.extend(advised.split(' '));
        comes_through(&site.serve_with(&flags), &request);
    }
}

#[test]
fn a_secret_read_another_way_works_once_it_is_read_that_way() {
    let event = event();
    let request = event.with_signature(&event.signature(secret("a")));
    let proxy = serve("secrets = { value = '<a>' }");
    let line = setting(&remedy(&proxy, &request));
    proxy.configure(&format!("secrets = {{ value = '<a>', {line} }}"));
    comes_through(&proxy, &request);

    let site = Site::with_app(App::start());
    let flags = ["--upstream", &site.app.url, "--state-dir", "state"];
    let remedy = remedy(
        &site
            .clone()
            .env("HOOKVET_SECRET", secret("a"))
            .serve_with(&flags[..2]),
        &request,
    );
    assert_has(
        &remedy,
        &["restart with --state-dir and without", "HOOKVET_SECRET"],
    );
    let sidecar = site.serve_with(&flags);
    let command = between(&remedy, "`hookvet ", '`');
    sidecar
        .pipe(secret("a"), &format!("{command} --state-dir state"))
        .exits(0);
    comes_through(&sidecar, &request);
}

#[test]
fn another_senders_headers_are_named() {
    let secrets = "secrets = { value = '<a>' }";
    let proxy = serve(secrets);
    let signature = hex::encode(hmac(secret("a"), format!("{}.{{}}", now())));
    let stripe = request("POST", "/hook")
        .with("stripe-signature", format!("t={},v1={signature}", now()))
        .body("{}");
    let named = proxy.rejects(&stripe, "missing_header", "none");
    assert_has(
        &remedy(&proxy, &github("a", "{}")),
        &["`github`", "`meta`", "name it in `scheme`"],
    );
    let bearer = request("POST", "/hook").with("authorization", "Bearer a");
    assert_lacks(&remedy(&proxy, &bearer), &["has the headers of"]);
    proxy.configure(&format!("{}\n{secrets}", setting(&named)));
    comes_through(&proxy, &stripe);
}

#[test]
fn a_secret_lately_replaced_or_deleted_at_its_source_is_named() {
    let site = site("secrets = { dir = 'keys' }");
    let proxy = site
        .write("keys/one", secret("first"))
        .write("keys/two", secret("second"))
        .serve();
    site.replace("keys/one", secret("third"));
    std::fs::remove_file(site.path("keys/two")).unwrap();
    for (key, id) in [("first", "one"), ("second", "two")] {
        proxy.settles(key, 401);
        let remedy = proxy.rejects(&signed(key), "removed_secret", "none");
        assert_has(
            &remedy,
            &[
                &format!("`{id}` had"),
                &format!("keys/{id}"),
                "add that value again",
            ],
        );
        site.replace(&format!("keys/{key}"), secret(key));
        comes_through(&proxy, &signed(key));
    }
    proxy.rejects(&signed("stranger"), "mismatch", "none");
}

#[test]
fn a_revoked_secret_that_was_removed_is_never_asked_for_again() {
    let proxy = site(KEYRING).add("leaked").add("new").serve();
    proxy.run("secret revoke r leaked").exits(0);
    proxy.settles("leaked", 401);
    proxy.run("secret remove r leaked").exits(0);
    wait_until("the reload", || {
        proxy.series("secret_state secret=leaked").is_none()
    });
    let remedy = proxy.rejects(&signed("leaked"), "removed_secret", "none");
    assert_has(&remedy, &["leaked value"]);
    assert_lacks(&remedy, &["again"]);
}

#[test]
fn a_retired_secret_comes_back_in_the_way_that_its_source_allows() {
    let entry = |expiry| {
        format!("{KEYRING}\nsecrets = {{ id = 'own', value = '<own>', expires_at = {expiry} }}")
    };
    let site = site(&entry("2020-01-01"));
    site.add("old")
        .add("new")
        .run("secret retire r old --after 0s --force")
        .exits(0);
    let proxy = site.serve();
    proxy
        .run(between(&remedy(&proxy, &signed("old")), "`hookvet ", '`'))
        .exits(0);
    comes_through(&proxy, &signed("old"));

    assert_has(&remedy(&proxy, &signed("own")), &["a later `expires_at`"]);
    proxy.configure(&entry("2100-01-01"));
    comes_through(&proxy, &signed("own"));
}

#[test]
fn the_remedies_that_name_a_setting_work_and_their_advice_goes_with_them() {
    let (plain, late) = (
        "secrets = { value = '<a>' }",
        event().aged(900).signed(&["a"]),
    );
    let in_millis = Event {
        time: now() * 1000,
        ..event()
    }
    .signed(&["a"]);
    let zipped = event()
        .body("{}")
        .signed(&["a"])
        .with("content-encoding", "gzip")
        .body(gzip(b"{}"));
    let extended = format!(
        "^schemes.standard = {{ extends = 'standard', timestamp.format = \"milliseconds\" \
         }}\n{plain}"
    );
    let neighbour =
        "[routes.other]\npath = '/other'\nupstream = '<app>'\nsecrets = { value = '<b>' }";
    for (before, request, words, after) in [
        (
            plain.into(),
            late,
            "raise `tolerance`",
            format!("tolerance = '1h'\n{plain}"),
        ),
        (
            plain.into(),
            in_millis,
            r#"timestamp.format = "milliseconds""#,
            extended,
        ),
        (
            plain.into(),
            zipped,
            "set signed_before_gzip = true",
            format!("signed_before_gzip = true\n{plain}"),
        ),
        (
            plain.into(),
            signed("b"),
            "so add that",
            "secrets = [{ value = '<a>' }, { value = '<b>' }]".into(),
        ),
        (
            format!("{plain}\n{neighbour}"),
            signed("b"),
            "move the secret",
            "secrets = { value = '<b>' }".into(),
        ),
        (
            "secrets = [{ value = '<b>' }, { value = '<a>', not_before = 2100-01-01 }]".into(),
            signed("a"),
            "`not_before`; move that time or remove it",
            "secrets = [{ value = '<b>' }, { value = '<a>' }]".into(),
        ),
    ] {
        let proxy = serve(&before);
        assert_has(&remedy(&proxy, &request), &[words]);
        proxy.run("status").exits(1).says(&[words]);
        proxy.configure(&after);
        proxy.wait_for_metric("reloads_total result=success", 1);
        assert_lacks(&proxy.run("status").exits(0).all, &[words]);
        comes_through(&proxy, &request);
    }
}
