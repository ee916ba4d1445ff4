//! What each sender makes of a reply, and how it rotates.

use super::*;

#[test]
fn a_rejection_has_a_status_that_its_sender_retries() {
    let final_on_401 = [
        "clickup",
        "sanity",
        "nango",
        "elevenlabs",
        "hubspot",
        "hubspot-v1",
        "okta",
        "zoom",
        "pagerduty",
        "typeform",
    ];
    let others = [("zendesk", 409), ("postmark", 401), ("xero", 401)];
    for (scheme, status) in final_on_401.map(|it| (it, 503)).into_iter().chain(others) {
        assert_eq!(
            serve(&route(scheme, "")).status(&post_json("{}")),
            status,
            "{scheme}"
        );
    }
}

#[test]
fn a_held_delivery_gets_what_its_sender_counts_as_success() {
    let listed = site(NEW_AND_OLD).builtins();
    for name in [
        "linear",
        "paddle",
        "webflow",
        "cashfree",
        "paystack",
        "lemonsqueezy",
        "xero",
        "quickbooks",
        "zoom",
        "meta",
    ] {
        assert_eq!(
            listed.iter().find(|it| it.name() == name).unwrap().0["held_status"],
            200,
            "{name}"
        );
    }
    let delivery = post_json("{}").with("x-signature", hex_mac("{}"));
    for (scheme, own, status) in [
        ("lemonsqueezy", "", 200),
        ("clickup", "", 202),
        ("clickup", "held_status = 200", 200),
    ] {
        let proxy = serve(&route(
            scheme,
            &format!("{STORE}\nhold_undelivered = '1h'\n{own}"),
        ));
        proxy.app.answer(503);
        assert_eq!(
            (
                proxy.status(&delivery),
                proxy.metric("requests_total outcome=held")
            ),
            (status, 1)
        );
    }
}

#[test]
fn a_last_retry_with_its_first_timestamp_arrives_and_its_replay_does_not() {
    let stamped = |header: &'static str, age: i64| {
        let time = now() - age;
        post_json("{}").with(
            header,
            format!("t={time},v1={}", hex_mac(format!("{time}.{{}}"))),
        )
    };
    let linear = json!({ "webhookTimestamp": (now() - 7 * 3600 - 60) * 1000 }).to_string();
    for (scheme, retry) in [
        (
            "linear",
            post_json(&linear).with("linear-signature", hex_mac(&linear)),
        ),
        (
            "tailscale",
            stamped("tailscale-webhook-signature", 24 * 3600),
        ),
        ("calendly", stamped("calendly-webhook-signature", 24 * 3600)),
        ("mailchimp", stamped("x-mailchimp-signature", 75 * 60)),
    ] {
        let proxy = serve(&route(scheme, ""));
        assert_eq!(
            (
                proxy.status(&retry),
                proxy.status(&retry),
                proxy.app.count()
            ),
            (200, 200, 1),
            "{scheme}"
        );
    }
}

#[test]
fn a_sender_that_waits_to_be_asked_for_its_password_is_asked() {
    let challenge = |scheme| {
        serve(&route(scheme, ""))
            .send(&post_json("{}"))
            .header("www-authenticate")
            .map(str::to_owned)
    };
    assert_eq!(challenge("basic").unwrap(), r#"Basic realm="hookvet""#);
    assert_eq!(
        (challenge("postmark").is_some(), challenge("xero")),
        (true, None)
    );
}

#[test]
fn a_signature_that_was_split_at_its_comma_reaches_the_app_whole() {
    let (proxy, whole) = (serve(NEW_AND_OLD), event().signed(&["new", "old"]));
    let line = whole.header("webhook-signature").unwrap();
    let split = line.split(',').fold(
        whole.clone().without("webhook-signature"),
        |request, part| request.plus("webhook-signature", part),
    );
    assert_eq!(proxy.status(&split), 200);
    assert_eq!(proxy.app.last().header("webhook-signature"), Some(line));
}

#[test]
fn a_url_that_is_only_a_host_may_be_signed_without_its_slash() {
    let site = site(&route("square", "public_url = 'https://h.example'"));
    site.write(
        "hookvet.toml",
        site.read("hookvet.toml").replace("\"/hook\"", "\"/\""),
    );
    let proxy = site.serve();
    for (url, status) in [
        ("https://h.example", 200),
        ("https://h.example/", 200),
        ("https://h.example/a", 401),
    ] {
        let signature = base64(hmac(SECRET, format!("{url}{{}}")));
        assert_eq!(
            proxy.status(
                &post_json("{}")
                    .to("/")
                    .with("x-square-hmacsha256-signature", signature)
            ),
            status
        );
    }
}

#[test]
fn rotating_for_shopify_starts_no_clock_and_says_what_to_do_there() {
    let proxy = serve(&format!("{ADMIN}\nscheme = 'shopify'\n{KEYRING}"));
    let by = |name: &str| {
        post_json("{}").with("x-shopify-hmac-sha256", base64(hmac(secret(name), "{}")))
    };
    proxy.add("old");
    proxy
        .pipe(secret("new"), "secret rotate r new")
        .exits(0)
        .says(&["`old` has no expiry", "Revoke it at Shopify"]);
    assert_eq!(proxy.status(&by("old")), 200);
    proxy
        .write("saved.http", by("old").bytes())
        .run(&format!(
            "verify --route r --request saved.http --at {}",
            now() + 90 * 86_400
        ))
        .exits(0);
    proxy
        .run("status")
        .exits(0)
        .says(&["revoke old at Shopify"]);
    assert_has(
        &get(&proxy, "/routes/r").text(),
        &["Rotating at Shopify", "Generate a new client secret"],
    );

    proxy
        .pipe("", "secret rotate r new --replaces old --overlap 1h")
        .exits(0)
        .says(&["accepted until"]);
    proxy
        .run("status")
        .exits(1)
        .says(&["old expires in", "revoke old at Shopify"]);
}

#[test]
fn nothing_is_said_of_a_rotation_that_is_not_known() {
    let proxy = serve(&format!("{ADMIN}\nscheme = 'clerk'\n{NEW_AND_OLD}"));
    assert_lacks(&get(&proxy, "/routes/r").text(), &["Rotating at"]);
    assert_lacks(&proxy.run("schemes clerk").exits(0).stdout, &["rotation"]);
    proxy
        .run("schemes square")
        .exits(0)
        .says(&["rotation_steps", "hookvet secret rotate"]);
}

#[test]
fn the_secret_is_taken_from_each_senders_rotate_reply_and_no_reply_is_lost() {
    for (scheme, reply) in [
        (
            "square",
            json!({ "key": "of something else", "signature_key": SECRET }),
        ),
        (
            "nango",
            json!({ "data": { "webhook_signing_key": SECRET } }),
        ),
        (
            "twilio",
            json!({ "account_sid": "AC1", "secondary_auth_token": SECRET }),
        ),
        ("webflow", json!({ "id": "1", "secretKey": SECRET })),
    ] {
        let site = site(&format!("scheme = '{scheme}'\n{KEYRING}"));
        site.pipe(reply.to_string(), "secret rotate r").exits(0);
        assert_has(&site.read("keys.toml"), &[SECRET]);
    }
    let site = site(KEYRING);
    let told = site
        .pipe(
            json!({ "unheard_of": SECRET }).to_string(),
            "secret rotate r",
        )
        .exits(1)
        .all;
    let saved = told
        .split("saved in ")
        .nth(1)
        .unwrap()
        .split(';')
        .next()
        .unwrap();
    assert_has(&std::fs::read_to_string(saved).unwrap(), &[SECRET]);
    assert_lacks(&told, &[SECRET]);
}

#[test]
fn re_signing_keeps_what_the_senders_sdk_reads_beside_the_signature() {
    let resign = "resign = { scheme = 'same', secrets.value = 'YXBwcw==' }";
    let forwarded = |scheme, header: &str, given: &[&str]| {
        let proxy = serve(&format!(
            "scheme = '{scheme}'\nsecrets = {{ value = 'c2VuZGVycw==', kid = 'app-key' }}\n{resign}"
        ));
        Ran::of(&mut proxy.command(&[&["send"], given].concat()), b"").exits(0);
        proxy.app.last().header(header).unwrap().to_owned()
    };
    assert!(forwarded("sinch-voice", "authorization", &[]).starts_with("Application app-key:"));
    let hygraph = forwarded(
        "hygraph",
        "gcms-signature",
        &["-H", "gcms-signature: env=staging"],
    );
    assert!(
        hygraph.starts_with("sign=") && hygraph.contains("=, env=staging, t=1"),
        "{hygraph}"
    );
    assert_eq!(
        forwarded(
            "pinwheel",
            "x-timestamp",
            &["-H", "x-timestamp: 1790000000000"]
        )
        .len(),
        13
    );
}
