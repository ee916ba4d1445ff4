//! The admin API and the dashboard.

use serde_json::{Value, json};

use crate::support::*;

fn admin_site(admin: &str, route: &str) -> Site {
    let site = site(&format!(
        "^admin = {{ listen = '127.0.0.1:0', token = {{ file = 'token' }}{admin} }}\n{route}"
    ));
    site.write("token", TOKEN);
    site
}

fn dashboard(admin: &str) -> Proxy {
    admin_site(admin, KEYRING).add("old").serve()
}

#[track_caller]
fn assert_error(reply: &Message, status: u16, code: &str) -> String {
    assert_eq!(
        (reply.status(), &reply.json()["error"]["code"]),
        (status, &code.into()),
        "{}",
        reply.text()
    );
    reply.json()["error"]["message"]
        .as_str()
        .unwrap()
        .to_owned()
}

/// The cookie and the CSRF token.
fn log_in(proxy: &Proxy) -> (String, String) {
    let reply = ask(
        proxy,
        &request("POST", "/login").body(format!("token={TOKEN}&next=//elsewhere.example")),
    );
    assert_eq!((reply.status(), reply.header("location")), (303, Some("/")));
    assert_has(
        reply.header("set-cookie").unwrap(),
        &["HttpOnly", "SameSite=Strict"],
    );
    let cookie = reply
        .header("set-cookie")
        .unwrap()
        .split(';')
        .next()
        .unwrap()
        .to_owned();
    let page = ask(proxy, &request("GET", "/").with("cookie", &cookie)).text();
    (
        cookie,
        page.split(r#"name="csrf" value=""#).nth(1).unwrap()[..64].to_owned(),
    )
}

#[test]
fn nothing_is_served_without_the_token_or_on_another_listener() {
    let proxy = dashboard("");
    for path in ["/", "/routes/r", "/api/v1/routes", "/api/v1/routes/r/audit"] {
        let reply = ask(
            &proxy,
            &request("GET", path).with("cookie", "hookvet_session=guess"),
        );
        assert_eq!(reply.status(), 401, "{path}");
        assert_lacks(&reply.text(), &["old", "/hook"]);
        let reply = get(&proxy, path);
        assert_eq!(reply.status(), 200, "{path}");
        assert_has(
            &reply.head(),
            &[
                "default-src 'none'",
                "frame-ancestors 'none'",
                "x-frame-options: DENY",
                "cache-control: no-store",
            ],
        );
        assert_eq!(
            [proxy.public, proxy.metrics].map(|it| try_send(it, &bearing(request("GET", path)))
                .unwrap()
                .status()),
            [404, 404]
        );
    }
    for authorization in [
        "",
        "Bearer ",
        "Bearer wrong",
        &format!("Bearer {TOKEN}x"),
        TOKEN,
    ] {
        assert_error(
            &ask(
                &proxy,
                &request("POST", "/api/v1/routes/r/secrets/old/revoke")
                    .with("authorization", authorization),
            ),
            401,
            "unauthorized",
        );
    }
    assert_eq!(proxy.status(&signed("old")), 200);
}

#[test]
fn a_browsers_writes_need_the_csrf_token() {
    let proxy = dashboard("");
    let ((cookie, csrf), (_, others)) = (log_in(&proxy), log_in(&proxy));
    let write = |path: &str, body: String| {
        ask(
            &proxy,
            &request("POST", path).with("cookie", &cookie).body(body),
        )
    };
    for body in [String::new(), "csrf=".into(), format!("csrf={others}")] {
        assert_eq!(
            write("/routes/r/secrets/old/revoke", body.clone()).status(),
            403
        );
        assert_error(
            &write("/api/v1/routes/r/secrets/old/revoke", body),
            403,
            "csrf",
        );
    }
    assert_eq!(
        ask(
            &proxy,
            &request("GET", "/routes/r/secrets/old/revoke").with("cookie", &cookie)
        )
        .status(),
        200
    );
    assert_eq!(proxy.status(&signed("old")), 200);
    assert_eq!(
        write("/routes/r/secrets/old/revoke", format!("csrf={csrf}")).status(),
        303
    );
    assert_eq!(proxy.status(&signed("old")), 503);
    write("/logout", format!("csrf={csrf}"));
    assert_eq!(
        ask(&proxy, &request("GET", "/").with("cookie", &cookie)).status(),
        401
    );
}

#[test]
fn the_token_rotates_and_its_sessions_end_with_it() {
    let proxy = dashboard("");
    let home = request("GET", "/").with("cookie", log_in(&proxy).0);
    proxy.write("token", "another-token-of-adequate-length");
    wait_until("the session to end", || ask(&proxy, &home).status() == 401);
    assert_eq!(
        ask(
            &proxy,
            &home.with("authorization", "Bearer another-token-of-adequate-length")
        )
        .status(),
        200
    );
}

#[test]
fn guessing_is_slowed_and_then_turned_away() {
    let proxy = dashboard("");
    let home = request("GET", "/").with("cookie", log_in(&proxy).0);
    let guess = || ask(&proxy, &request("POST", "/login").body("token=guess"));
    (0..3).for_each(|_| assert_eq!(guess().status(), 401));
    let start = std::time::Instant::now();
    let replies = at_once(12, |_| guess());
    assert!(
        replies
            .iter()
            .any(|reply| reply.status() == 429 && reply.header("retry-after").is_some())
    );
    assert!(
        start.elapsed().as_secs()
            >= replies.iter().filter(|reply| reply.status() == 401).count() as u64
    );
    assert_eq!(
        (ask(&proxy, &home).status(), get(&proxy, "/").status()),
        (200, 200)
    );
}

#[test]
fn a_rotation_through_the_api_is_live_at_once_and_audited() {
    let proxy = dashboard("");
    let added = post(
        &proxy,
        "rotate",
        &json!({ "id": "new", "value": { "key": secret("new") }, "overlap": "2h", "reason": "drill" }),
    );
    assert_eq!(
        (&added.json()["id"], proxy.status(&signed("new"))),
        (&"new".into(), 200)
    );
    assert_eq!(
        post(&proxy, "test", &json!({ "secret": "old" })).json()["test"]["secret"],
        "old"
    );
    assert_has(
        &assert_error(
            &post(&proxy, "secrets/old/retire", &json!({})),
            409,
            "refused",
        ),
        &["cannot be known"],
    );
    post(
        &proxy,
        "secrets/old/retire",
        &json!({ "force": true, "after": 0 }),
    );
    assert_eq!(proxy.status(&signed("old")), 401);
    post(&proxy, "secrets/old/restore", &json!({}));
    assert_eq!(proxy.status(&signed("old")), 200);
    proxy
        .run("secret log r")
        .says(&["api (token) from 127.0.0.1", "drill", "restore"]);
    let traffic = get(&proxy, "/api/v1/routes/r/traffic").json();
    let total = |counts: &Value| {
        counts
            .as_array()
            .unwrap()
            .iter()
            .map(|count| count.as_u64().unwrap())
            .sum::<u64>()
    };
    assert_eq!(
        [
            &traffic["hour"]["secrets"][1]["counts"],
            &traffic["day"]["failures"]
        ]
        .map(total),
        [1, 1]
    );

    assert_error(
        &post(&proxy, "secrets/absent/revoke", &json!({})),
        404,
        "not_found",
    );
    assert_error(
        &post(
            &proxy,
            "rotate",
            &json!({ "generate": true, "overlap": "soon" }),
        ),
        400,
        "bad_request",
    );
    assert_has(
        &assert_error(
            &post(&proxy, "rotate", &json!({ "genrate": true })),
            400,
            "bad_request",
        ),
        &["`generate`"],
    );
    assert_error(&get(&proxy, "/api/v1/routes/absent"), 404, "not_found");
    assert_error(
        &get(&proxy, "/api/v1/routes/r/test"),
        405,
        "method_not_allowed",
    );
}

#[test]
fn only_generate_and_reveal_return_a_secret() {
    let proxy = dashboard("");
    let generated = post(
        &proxy,
        "secrets",
        &json!({ "generate": true, "id": "made" }),
    )
    .json()["secret"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_has(&proxy.read("keys.toml"), &[&generated]);
    assert_error(
        &post(&proxy, "secrets/old/reveal", &json!({})),
        403,
        "forbidden",
    );
    for path in [
        "/",
        "/routes/r",
        "/routes/r/secrets/old/retire",
        "/api/v1/routes",
        "/api/v1/routes/r",
        "/api/v1/routes/r/secrets",
        "/api/v1/routes/r/audit",
    ] {
        assert_lacks(
            &get(&proxy, path).text(),
            &[&generated[6..20], &secret("old")[6..20], TOKEN, "Reveal"],
        );
    }
    let proxy = dashboard(", allow_reveal = true");
    assert_eq!(
        post(&proxy, "secrets/old/reveal", &json!({})).json()["secret"],
        secret("old")
    );
    assert_eq!(
        get(&proxy, "/api/v1/routes/r/audit").json()["events"][0]["action"],
        "reveal"
    );
}

#[test]
fn rotations_and_tests_are_limited_to_ten_an_hour_and_revocation_never() {
    let proxy = dashboard("");
    assert_error(
        &post(&proxy, "rotate", &json!({ "value": "whsec_***" })),
        400,
        "bad_request",
    );
    for (path, body) in [("rotate", json!({ "generate": true })), ("test", json!({}))] {
        (0..10).for_each(|_| assert_eq!(post(&proxy, path, &body).status(), 200));
        let reply = post(&proxy, path, &body);
        assert_error(&reply, 429, "throttled");
        assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() > 3000);
    }
    for secret in get(&proxy, "/api/v1/routes/r/secrets").json()["secrets"]
        .as_array()
        .unwrap()
    {
        assert_eq!(
            post(
                &proxy,
                &format!("secrets/{}/revoke", secret["id"].as_str().unwrap()),
                &json!({})
            )
            .status(),
            200
        );
    }
    assert_eq!(proxy.metric("secret_state state=revoked"), 11);
}

#[test]
fn a_source_that_hookvet_does_not_write_gets_directions_and_no_dead_button() {
    let site = admin_site("", "secrets = { dir = 'mounted' }");
    let page = get(&site.write("mounted/a", secret("a")).serve(), "/routes/r").text();
    assert_has(&page, &["Change it in the file mounted/a", "put a file in"]);
    assert_lacks(&page, &["Retire", "Revoke", "Rotate<"]);
}

#[test]
fn held_deliveries_stay_text_and_only_verified_ones_can_be_released() {
    let proxy = admin_site(
        "",
        &format!(
            "^hold.path = 'held.db'\nhold_unverified = '1h'\nhold_undelivered = '1h'\n{NEW_AND_OLD}"
        ),
    )
    .serve();
    let markup = "<img src=x onerror=alert(1)>";
    proxy.send(
        &Event {
            id: markup.into(),
            ..event()
        }
        .body(markup)
        .signed(&["stranger"])
        .with("x-note", markup),
    );
    proxy.app.behave(|_, to| {
        to.write_all(b"HTTP/1.1 503 X\r\nretry-after: 3000\r\ncontent-length: 0\r\n\r\n")
    });
    assert_eq!(proxy.status(&signed("new")), 202);
    for path in ["/routes/r", "/routes/r/held/1"] {
        let page = get(&proxy, path).text();
        assert_has(&page, &["&lt;img src=x"]);
        assert_lacks(&page, &[markup]);
    }
    assert_eq!(
        get(&proxy, "/api/v1/routes/r/held?after=1").json()["held"][0]["state"],
        "undelivered"
    );
    assert_error(&post(&proxy, "held/1/release", &json!({})), 409, "refused");
    proxy.app.answer(200);
    assert_eq!(
        ["held/1/drop", "held/2/release"].map(|path| post(&proxy, path, &json!({})).status()),
        [200, 200]
    );
    proxy.wait_for_metric("held_deliveries", 0);
    assert_eq!(proxy.app.count(), 2);
}

#[test]
fn the_listener_speaks_tls_and_then_marks_its_cookie_secure() {
    let (site, authority) = (
        admin_site(", tls = { cert = 'tls.crt', key = 'tls.key' }", KEYRING),
        Authority::create(),
    );
    authority.issue(2100).install(&site);
    let proxy = site.serve();
    let reply = authority
        .connect(proxy.admin.unwrap(), None)
        .send(&request("POST", "/login").body(format!("token={TOKEN}")))
        .unwrap();
    assert_has(reply.header("set-cookie").unwrap(), &["; Secure"]);
}

#[test]
#[ignore = "needs Chromium, Node.js and `npm ci` in tests/node"]
fn a_browser_takes_a_route_through_a_rotation_while_deliveries_flow() {
    let proxy = admin_site("", &format!("^rotation.quiet_period = '2s'\n{KEYRING}"))
        .add("old")
        .serve();
    proxy.send(
        &Event {
            id: "<img src=x onerror=alert(1)>".into(),
            ..event()
        }
        .signed(&["stranger"]),
    );
    // The script makes this file when the sender is to switch.
    let worker = |_| {
        || {
            assert_eq!(
                proxy.status(&signed(if proxy.path("switched").exists() {
                    "new"
                } else {
                    "old"
                })),
                200
            )
        }
    };
    under_load(1, worker, |_| {
        let mut node = proxy.program("node");
        node.arg(repository("tests/node/dashboard.mjs")).args([
            &format!("http://{}", proxy.admin.unwrap()),
            TOKEN,
            &secret("new"),
        ]);
        Ran::of(&mut node, b"").exits(0);
    });
    let trail = proxy.run("secret log r --json").json();
    assert_eq!(
        trail
            .as_array()
            .unwrap()
            .iter()
            .map(|event| event["action"].as_str().unwrap())
            .collect::<Vec<_>>(),
        ["add", "add", "retire", "restore"]
    );
}

#[test]
fn a_rotation_among_several_secrets_in_use_waits_to_be_told_which_it_replaces() {
    let proxy = admin_site("", KEYRING)
        .add("account")
        .add("connect")
        .serve();
    let asked = post(
        &proxy,
        "rotate",
        &json!({ "id": "next", "value": secret("next") }),
    )
    .json();
    assert_eq!(asked["candidates"], json!(["connect", "account"]));
    assert_lacks(&proxy.read("keys.toml"), &["expires_at"]);
    assert_has(
        &get(&proxy, "/routes/r").text(),
        &[r#"<select name="replaces">"#, "<option>account</option>"],
    );
    let told = post(
        &proxy,
        "rotate",
        &json!({ "id": "next", "replaces": "account" }),
    )
    .json();
    assert_has(
        told["message"].as_str().unwrap(),
        &["`account` is accepted until"],
    );
    assert_eq!(proxy.read("keys.toml").matches("expires_at").count(), 1);
}
