//! Signing what is forwarded.

use crate::support::*;

/// Checks the outgoing signatures, and returns the id.
#[track_caller]
fn signed_by(got: &Message, names: &[&str]) -> String {
    let (id, time) = (
        got.header("webhook-id").unwrap().to_owned(),
        got.header("webhook-timestamp").unwrap().parse().unwrap(),
    );
    assert!(now() - time < 60);
    let expected = Event {
        id: id.clone(),
        time,
        body: got.body.clone(),
    }
    .signed(names);
    assert_eq!(
        got.header("webhook-signature"),
        expected.header("webhook-signature")
    );
    assert_eq!(
        got.headers
            .iter()
            .filter(|(name, _)| name.starts_with("webhook"))
            .count(),
        3
    );
    id
}

#[test]
fn the_app_gets_one_signature_for_each_usable_outgoing_secret_and_a_stable_id() {
    let proxy = serve(
        "scheme = 'github'\nsecrets = [{ value = 'a' }, { value = 'b' }]\nresign = { keyring = \
         'out.toml' }",
    );
    assert_eq!(
        (proxy.status(&github("a", "1")), proxy.app.count()),
        (503, 0),
        "nothing goes out unsigned"
    );
    proxy
        .pipe(secret("first"), "secret add r first --resign")
        .exits(0);
    wait_until("the outgoing secret", || {
        proxy.status(
            &github("a", "1")
                .with("webhook-id", "forged")
                .with("webhook_signature", "forged"),
        ) == 200
    });
    let id = signed_by(&proxy.app.last(), &["first"]);
    assert_ne!(id, "forged");

    proxy
        .pipe(secret("second"), "secret rotate r second --resign")
        .exits(0)
        .says(&["The running proxy has it"]);
    proxy.send(&github("b", "1"));
    assert_eq!(signed_by(&proxy.app.last(), &["second", "first"]), id);

    proxy
        .run("secret retire r first --resign")
        .exits(1)
        .says(&["only the app sees"]);
    proxy
        .run("secret retire r first --resign --force --after 0")
        .exits(0);
    proxy.wait_for_metric("resign_secret_state secret=first state=retired", 1);
    proxy.send(&github("a", "2"));
    assert_ne!(signed_by(&proxy.app.last(), &["second"]), id);
}

#[test]
fn a_late_delivery_keeps_its_id_and_is_signed_afresh() {
    let proxy = serve(&format!(
        "^hold.path = 'held.db'\nhold_unverified = '1h'\nresign.secrets = {{ value = '<out>' \
         }}\n{KEYRING}"
    ));
    let event = event().aged(200);
    proxy.send(&event.signed(&["late"]));
    proxy.add("late");
    assert_eq!(signed_by(&proxy.app.wait_for(1)[0], &["out"]), event.id);
}

fn same(scheme: &str, app_secret: &str, rest: &str) -> Proxy {
    serve(&format!(
        "scheme = '{scheme}'\n{NEW_AND_OLD}\nresign.scheme = 'same'\nresign.secrets = \
         {app_secret}\n{rest}"
    ))
}

/// The second hookvet stands for an app that knows one secret; the vectors vouch for its check.
#[test]
fn every_shared_secret_and_token_scheme_is_signed_so_that_only_the_apps_secret_verifies() {
    let mut schemes = site("").builtins();
    schemes.retain(|it| it.has_shared_secret() && !it.has_signature_in_body());
    assert!(schemes.len() > 240);
    // These read as text, as hex and as base64.
    let (senders, apps) = ("0123456789abcdef".repeat(2), "fedcba9876543210".repeat(2));
    let route = |scheme: &Builtin, rest: String| {
        format!("[routes.{0}]\npath = '/{0}'\n{rest}\n", scheme.name())
    };
    let of_app = |it: &Builtin| {
        route(
            it,
            format!(
                "{}\nupstream = '<app>'\nsecrets.value = '{apps}'",
                it.settings()
            ),
        )
    };
    let app = serve(&format!(
        "{KEYRING}\n{}",
        schemes.iter().map(of_app).collect::<String>()
    ));
    for is_same in [true, false] {
        // Only the sender's own route has the values that a scheme needs.
        schemes.retain(|it| is_same || !it.settings().contains("expect"));
        // It signs forms alone, and this sender's body is JSON.
        schemes.retain(|it| is_same || it.name() != "plivo");
        let of_proxy = |it: &Builtin| {
            let (settings, outgoing) = if is_same {
                (it.settings(), "same")
            } else {
                ("scheme = 'linear'".into(), it.name())
            };
            route(
                it,
                format!(
                    "{settings}\nupstream = 'http://{}'\nsecrets.value = '{senders}'\nresign = \
                     {{ scheme = '{outgoing}', secrets.value = '{apps}' }}",
                    app.public
                ),
            )
        };
        let proxy = serve(&format!(
            "{KEYRING}\n{}",
            schemes.iter().map(of_proxy).collect::<String>()
        ));
        for scheme in &schemes {
            proxy.write("one.toml", of_proxy(scheme));
            proxy
                .run(&format!("send {} --config one.toml", scheme.name()))
                .exits(0)
                .says(&["from app"]);
            assert_lacks(&app.app.last().head(), &[&senders, &base64(&senders)]);
        }
    }
}

#[test]
fn every_signature_that_the_app_might_read_is_replaced_or_removed() {
    let proxy = same(
        "github",
        "[{ value = 'current' }, { value = 'previous' }]",
        "",
    );
    let request = github(&secret("new"), "{}")
        .with("x-hub-signature", "sha1=the-senders")
        .with("x_hub_signature", "sha1=the-senders")
        .with("x-github-delivery", "d-1");
    assert_eq!(proxy.status(&request), 200);
    let got = proxy.app.last();
    assert_lacks(&got.head(), &["the-senders"]);
    // One signature, since GitHub's receivers compare the whole header.
    assert_eq!(
        got.header("x-hub-signature-256"),
        github("current", "{}").header("x-hub-signature-256")
    );
    // From `printf {} | openssl dgst -sha1 -hmac current`.
    assert_eq!(
        got.header("x-hub-signature"),
        Some("sha1=f15f9a3607429d7d57019b0e603f4abb1d9e5342")
    );
    assert_eq!(
        (got.header("x-github-delivery"), got.text()),
        (Some("d-1"), "{}".into())
    );

    let proxy = serve(&format!(
        "scheme = 'github'\n{NEW_AND_OLD}\nresign = {{ scheme = 'standard', secrets.value = \
         '<out>' }}"
    ));
    proxy.send(&request.clone().with("svix-signature", "the-senders"));
    signed_by(&proxy.app.last(), &["out"]);
    assert_lacks(&proxy.app.last().head(), &["x-hub", "the-senders"]);

    // With no scheme named, the app may be checking both.
    let proxy = serve(&format!(
        "scheme = 'github'\n{NEW_AND_OLD}\nresign.secrets.value = '<out>'"
    ));
    proxy.send(&request);
    assert_eq!(
        proxy.app.last().header("x-hub-signature-256"),
        request.header("x-hub-signature-256")
    );
}

#[test]
fn the_new_signature_takes_the_form_of_the_senders() {
    let proxy = same("svix", "{ value = '<out>' }", "");
    let sent = event().aged(200);
    proxy.send(&sent.signed(&["new"]));
    assert_eq!(signed_by(&proxy.app.last(), &["out"]), sent.id);

    let proxy = same("storno", "{ value = 'app' }", "");
    let signature = |key: &str| format!("sha256={}", hex::encode(hmac(key, "{}")));
    proxy.send(
        &request("POST", "/hook")
            .with("x-storno-signature", signature(&secret("new")))
            .body("{}"),
    );
    assert_eq!(
        proxy.app.last().header("x-storno-signature"),
        Some(&*signature("app"))
    );

    let proxy = same("getstream", "{ value = 'app' }", "");
    let signature = |key: &str| hex::encode(hmac(key, "{}"));
    let zipped = request("POST", "/hook")
        .with("content-encoding", "gzip")
        .body(gzip(b"{}"));
    proxy.send(&zipped.with("x-signature", signature(&secret("new"))));
    assert_eq!(
        proxy.app.last().header("x-signature"),
        Some(&*signature("app"))
    );
    assert_eq!(proxy.app.last().body, gzip(b"{}"));
}

#[test]
fn a_url_is_signed_as_the_app_will_rebuild_it() {
    const HEADER: &str = "x-square-hmacsha256-signature";
    let signature = |key: &str, url: &str| base64(hmac(key, format!("{url}?a=1{{}}")));
    let (direct, public) = ("http://hooks.test/hook", "https://shop.test/square");
    let with_public = "public_url = 'https://shop.test/square'";
    for (keys, path, senders, apps) in [
        ("", "", direct, direct),
        ("", "/in", direct, "http://hooks.test/in"),
        (
            "upstream_host = 'app.test'",
            "",
            direct,
            "http://app.test/hook",
        ),
        (
            "resign.url = 'https://old.test/x'",
            "/in",
            direct,
            "https://old.test/x",
        ),
        (with_public, "", public, public),
        (with_public, "/in", public, "https://shop.test/in"),
    ] {
        let site = site(&format!(
            "scheme = 'square'\nsecrets.value = 'sender'\nresign.scheme = \
             'same'\nresign.secrets.value = 'app'\n{keys}"
        ));
        site.write(
            "hookvet.toml",
            site.read("hookvet.toml")
                .replace(&site.app.url, &format!("{}{path}", site.app.url)),
        );
        let sent = request("POST", "/hook?a=1")
            .with("host", "hooks.test")
            .with(HEADER, signature("sender", senders))
            .body("{}");
        assert_eq!(site.serve().status(&sent), 200);
        assert_eq!(
            site.app.last().header("x-forwarded-proto"),
            apps.split(':').next()
        );
        assert_eq!(
            site.app.last().header(HEADER),
            Some(&*signature("app", apps)),
            "{keys} {path}"
        );
    }
}

#[test]
fn check_says_what_cannot_be_renewed() {
    let check = |scheme: &str, outgoing: &str| {
        site(&format!(
            "scheme = '{scheme}'\n{KEYRING}\nresign = {{ scheme = '{outgoing}', keyring = \
             'out.toml' }}"
        ))
        .run("check")
    };
    check("linear", "same")
        .exits(0)
        .says(&["time is inside the body"]);
    check("github", "linear")
        .exits(2)
        .says(&["time in the body"]);
    check("discord", "same")
        .exits(2)
        .says(&["only a public key", "shared-secret scheme"]);
    check("discord", "stripe").exits(0);
}

#[test]
fn status_asks_for_a_new_app_secret_once_its_value_is_revoked() {
    let site = site(&format!(
        "{KEYRING}\nresign = {{ scheme = 'same', secrets.file = 'app.secret' }}"
    ));
    let proxy = site
        .write("app.secret", secret("first"))
        .add("first")
        .add("second")
        .serve();
    proxy.run("status").exits(0);
    for verb in ["revoke", "remove"] {
        proxy.run(&format!("secret {verb} r first")).exits(0);
        proxy
            .run("status")
            .exits(1)
            .says(&["has a revoked value", "secret generate r --resign"]);
    }
    proxy.replace(
        "app.secret",
        proxy.run("secret generate r --resign").exits(0).stdout,
    );
    wait_until("the advice to go", || proxy.run("status").code == 0);
}
