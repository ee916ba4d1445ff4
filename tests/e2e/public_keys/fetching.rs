//! A key server that rotates, fails, stalls and lies.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::*;

#[test]
fn keys_are_fetched_ahead_of_need_and_are_secrets_like_any_other() {
    let server = App::publishing(&[NEW, OLD]);
    let proxy = fetching_from(&server, &format!("{ADMIN}\n{KEYRING}"));
    assert_eq!([NEW, OLD].map(|key| proxy.status(&key.push())), [200, 200]);
    assert_eq!(
        (server.count(), proxy.app.last().header("hookvet-secret-id")),
        (1, Some("old"))
    );
    assert_eq!(
        [
            "secret_matches_total secret=old",
            "secret_state secret=new state=current",
            "key_fetches_total result=success"
        ]
        .map(|it| proxy.metric(it)),
        [1; 3]
    );
    assert_eq!(proxy.status(&Rsa(2, "old").push()), 401);
    assert_lacks(
        &proxy
            .run("status")
            .exits(0)
            .says(&["new", "overlapping"])
            .all,
        &["retir"],
    );
    assert_has(
        &get(&proxy, "/routes/r").text(),
        &["Fetched from", &server.url, ">old<"],
    );
    proxy.run("secret list").exits(0).says(&["new", "old"]);

    proxy.run("secret revoke r old").exits(0);
    assert_eq!(proxy.status(&OLD.push()), 401);
    assert_eq!(proxy.last_failure()["reason"], "revoked_secret");
    assert_eq!(proxy.status(&NEW.push()), 200);
    proxy
        .pipe(STRANGER.pair().public_key_pem(), "secret add r mine")
        .exits(1)
        .says(&["would stop", "--force"]);
}

#[test]
fn rotations_under_load_refuse_nothing() {
    let server = App::publishing(&[Rsa(0, "k0")]);
    let (proxy, present) = (fetching_from(&server, ""), AtomicUsize::new(0));
    let names: Vec<_> = (0..=8).map(|number| format!("k{number}")).collect();
    let key = |number: usize| Rsa(number % 3, &names[number]);
    let requests: Vec<_> = (0..=8).map(|number| key(number).push()).collect();
    let sent = at_once(5, |thread| {
        if thread > 0 {
            let mut statuses = Vec::new();
            while let Some(request) = requests.get(present.load(SeqCst)) {
                statuses.push(proxy.status(request));
            }
            assert!(statuses.iter().all(|it| *it == 200), "{statuses:?}");
            return statuses.len();
        }
        for (number, name) in names.iter().enumerate().skip(1) {
            server.publish(&(0..=number).map(key).collect::<Vec<_>>(), 3600);
            present.store(number, SeqCst);
            wait_until("the new key's use", || proxy.app.last_secret() == *name);
        }
        present.store(9, SeqCst);
        0
    });
    assert_eq!(proxy.app.count(), sent.iter().sum::<usize>());
    assert!(server.count() <= 1 + 8 + 2, "{}", server.count());
}

impl App {
    fn last_secret(&self) -> String {
        let last = (self.count() > 0).then(|| self.last());
        last.and_then(|it| it.header("hookvet-secret-id").map(str::to_owned))
            .unwrap_or_default()
    }
}

#[test]
fn a_key_that_a_good_fetch_omits_goes_when_the_cache_headers_say_so() {
    let server = App::start();
    server.publish(&[NEW, OLD], 1);
    let proxy = fetching_from(&server, "");
    let set = jwks(&[NEW]);
    server.behave(move |request, to| match request.header("if-none-match") {
        Some("\"2\"") => reply(304, "cache-control: max-age=1\r\n", "", to),
        _ => reply(200, "etag: \"2\"\r\ncache-control: max-age=1\r\n", &set, to),
    });
    proxy.wait_for_metric("usable_secrets", 1);
    wait_until("a conditional request", || {
        server.last().header("if-none-match").is_some()
    });
    assert_has(
        &proxy.rejects(&OLD.push(), "unknown_key", "none"),
        &["`old`", "does not publish"],
    );
    assert_eq!(
        (
            proxy.status(&NEW.push()),
            proxy.metric("key_fetches_total result=failure")
        ),
        (200, 0)
    );
}

#[test]
fn whatever_a_server_answers_instead_the_last_good_keys_stay_and_the_trouble_is_named() {
    let (server, elsewhere) = (App::publishing(&[NEW]), App::publishing(&[STRANGER]));
    let proxy = fetching_from(&server, "");
    let moved = format!("location: {}/certs\r\n", elsewhere.url);
    let short = json!({ "keys": [{ "kty": "RSA", "kid": "stranger", "n": base64url([0xff; 128]), "e": "AQAB" }] });
    let shared = json!({ "keys": [{ "kty": "oct", "kid": "stranger", "k": "c2VjcmV0" }] });
    let many =
        json!({ "keys": (0..501).map(|it| Rsa(2, &it.to_string()).jwk()).collect::<Vec<_>>() });
    for (status, headers, body, told) in [
        (500, String::new(), "TOKEN-OF-THEIRS".into(), "answered 500"),
        (302, moved, String::new(), "redirects are not followed"),
        (
            200,
            String::new(),
            "<html>TOKEN-OF-THEIRS".into(),
            "no key that can be used",
        ),
        (200, String::new(), short.to_string(), "only 1024 bits"),
        (
            200,
            String::new(),
            r#"{"keys":[]}"#.into(),
            "no key that can be used",
        ),
        (200, String::new(), shared.to_string(), "does not know"),
        (
            200,
            String::new(),
            json!({ "jwks_uri": elsewhere.url }).to_string(),
            "on another host",
        ),
        (200, String::new(), many.to_string(), "more than 500 keys"),
        (200, String::new(), " ".repeat(3 << 20), "more than 2 MiB"),
    ] {
        server.behave(move |_, to| reply(status, &headers, &body, to));
        proxy.signal(rustix::process::Signal::HUP);
        wait_until(told, || proxy.run("status").all.contains(told));
        assert_eq!(
            [NEW, STRANGER].map(|key| proxy.status(&key.push())),
            [200, 503],
            "{told}"
        );
        assert_eq!(proxy.metric("trouble reason=keys_unavailable"), 1);
    }
    assert_lacks(&proxy.log.lock(), &["TOKEN-OF-THEIRS"]);
    assert_eq!(elsewhere.count(), 0);
    server.publish(&[NEW, OLD], 3600);
    proxy.signal(rustix::process::Signal::HUP);
    proxy.wait_for_metric("trouble reason=keys_unavailable", 0);
    wait_until("the new set", || proxy.status(&OLD.push()) == 200);
}

#[test]
fn a_server_that_stalls_holds_up_neither_the_start_nor_a_known_key_and_is_asked_once() {
    let server = App::publishing(&[OLD]);
    server.pause(true);
    let proxy = serve(&server.for_pubsub());
    server.wait_for(1);
    assert_eq!(proxy.status(&OLD.push()), 503);
    server.pause(false);
    wait_until("the keys", || proxy.status(&OLD.push()) == 200);

    server.publish(&[NEW, OLD], 3600);
    server.pause(true);
    let (before, [old, new]) = (server.count(), [OLD, NEW].map(Rsa::push));
    let statuses = at_once(9, |thread| {
        if thread > 0 {
            return proxy.status(&new);
        }
        server.wait_for(before + 1);
        let status = proxy.status(&old);
        assert_eq!(server.count(), before + 1);
        server.pause(false);
        status
    });
    assert_eq!(statuses, [200; 9]);
}

#[test]
fn a_flood_of_unknown_ids_causes_few_fetches_and_keeps_no_real_key_out() {
    let server = App::publishing(&[OLD]);
    let (proxy, began) = (fetching_from(&server, ""), Instant::now());
    let (token, old, new) = (STRANGER.token_for("ours"), OLD.push(), NEW.push());
    let forged = || {
        let header = base64url(json!({ "alg": "RS256", "kid": fresh_id() }).to_string());
        push_with(&format!("{header}.{}", token.split_once('.').unwrap().1))
    };
    let flood = || (0..20).for_each(|_| assert!([401, 503].contains(&proxy.status(&forged()))));
    flood();
    server.publish(&[NEW, OLD], 3600);
    wait_until("the new key", || {
        flood();
        assert_eq!(proxy.status(&old), 200);
        let status = proxy.status(&new);
        assert_ne!(status, 401);
        status == 200
    });
    let allowed = 1 + 3 + 1 + began.elapsed().as_secs() as usize / 5 + 1;
    assert!(server.count() <= allowed, "{} fetches", server.count());
    assert_eq!(proxy.metric("trouble reason=keys_unavailable"), 0);
}

#[test]
fn a_request_that_is_not_for_the_route_causes_no_fetch() {
    let server = App::publishing(&[OLD]);
    let proxy = fetching_from(&server, "");
    let expired = NEW.jwt(&json!({ "iss": "accounts.google.com", "aud": "ours", "email": "push@example.com", "email_verified": true, "iat": 1, "exp": 2 }));
    assert_eq!(proxy.status(&push_with(&expired)), 401);
    for key in [NEW, OLD] {
        let remedy = proxy.rejects(
            &push_with(&key.token_for("the\nirs`")),
            "wrong_claim",
            "none",
        );
        assert_has(
            &remedy,
            &[
                "the claim `aud` is `the\\nirs%60`",
                "`audience`",
                "only if that is yours",
            ],
        );
    }
    throughout(Duration::from_millis(300), || assert_eq!(server.count(), 1));
}

#[test]
fn keys_are_found_by_discovery_over_tls_and_two_routes_share_the_fetch_across_an_edit() {
    let authority = Authority::create();
    let server = App::start_with_tls(authority.issue(2100).server());
    let (discovery, set) = (
        json!({ "jwks_uri": format!("{}/keys", server.url) }).to_string(),
        jwks(&[NEW]),
    );
    server.behave(move |request, to| {
        reply(
            200,
            "",
            if request.target() == "/keys" {
                &set
            } else {
                &discovery
            },
            to,
        )
    });
    let site = site(&server.for_pubsub());
    site.run("check --online")
        .exits(2)
        .says(&["failed the TLS handshake", "`keys_ca`"]);
    site.write("ca.pem", authority.pem())
        .configure(&format!("{}\nkeys_ca = 'ca.pem'", server.for_pubsub()));
    assert_eq!(site.serve().status(&NEW.push()), 200);

    let server = App::publishing(&[NEW]);
    let second = format!(
        "[routes.second]\npath = '/second'\nupstream = '<app>'\n{}",
        server.for_pubsub()
    );
    let proxy = fetching_from(&server, &second);
    proxy.configure(&format!(
        "{}\nreject_status = 403\n{second}",
        server.for_pubsub()
    ));
    wait_until("the edit", || {
        proxy.status(&request("POST", "/hook")) == 403
    });
    assert_eq!(
        [NEW.push(), NEW.push().to("/second")].map(|it| proxy.status(&it)),
        [200, 200]
    );
    assert_eq!(server.count(), 1);
}

#[test]
fn where_requests_name_no_key_a_mismatch_looks_for_a_new_one() {
    let server = App::publishing(&[OLD]);
    let proxy = serve(&format!(
        "scheme = 'wise'\nreject_status = 401\nexpect.subscription_id = 'ours'\nkeys_url = '{}'",
        server.url
    ));
    let body = r#"{"subscription_id":"ours"}"#;
    let status = |key: Rsa| {
        proxy.status(
            &request("POST", "/hook")
                .with("x-signature-sha256", base64(key.sign(body)))
                .body(body),
        )
    };
    assert_eq!(status(OLD), 200);
    server.publish(&[NEW], 3600);
    assert_eq!([NEW, OLD].map(status), [200, 401]);
}

#[test]
fn a_new_key_under_the_old_keys_id_refuses_nothing() {
    let server = App::publishing(&[Rsa(0, "only")]);
    let proxy = fetching_from(&server, "");
    assert_eq!(proxy.status(&Rsa(0, "only").push()), 200);
    server.publish(&[Rsa(1, "only")], 3600);
    assert_eq!(
        [1, 0].map(|key| proxy.status(&Rsa(key, "only").push())),
        [200, 401]
    );
}
