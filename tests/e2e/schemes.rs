//! Every scheme through the running proxy, custom ones, and handshakes.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
use sha2::Digest;

use crate::support::*;

#[test]
fn every_scheme_that_can_sign_round_trips_with_an_old_and_a_new_secret() {
    let site = site(NEW_AND_OLD);
    let mut schemes = site.builtins();
    schemes.retain(Builtin::has_shared_secret);
    assert!(schemes.len() >= 250);
    let route = |scheme: &Builtin, [new, old]: [&str; 2]| {
        let (name, settings) = (scheme.name(), scheme.settings());
        format!(
            "[routes.{name}]\npath = '/{name}'\n{settings}\nupstream = '{}'\nsecrets = [{{ \
             id = 'new', value = '{new}' }}, {{ id = 'old', value = '{old}' }}, {{ id = 'gone', \
             value = 'dddd', expires_at = 2020-01-01 }}]\n",
            site.app.url
        )
    };
    // These read as text, hex and base64 alike.
    let secrets = ["aaaa1111", "bbbb2222"];
    site.write(
        "hookvet.toml",
        schemes
            .iter()
            .map(|scheme| route(scheme, secrets))
            .collect::<String>(),
    );
    let proxy = site.serve();
    for scheme in &schemes {
        let name = scheme.name();
        proxy.write("one.toml", route(scheme, secrets));
        for id in ["new", "old"] {
            proxy
                .run(&format!("send {name} --secret {id} --config one.toml"))
                .exits(0);
            assert_has(
                &proxy.app.last().head(),
                &[
                    &format!("hookvet-route: {name}\r"),
                    &format!("hookvet-secret-id: {id}"),
                    "hookvet-test: true",
                ],
            );
        }
        proxy
            .run(&format!("send {name} --secret gone --config one.toml"))
            .exits(1);
    }
    assert_eq!(
        (
            proxy.app.count(),
            proxy.metric("verification_failures_total reason=retired_secret")
        ),
        (2 * schemes.len(), schemes.len() as u64)
    );
}

#[test]
fn the_senders_without_an_sdk_are_read_as_they_document() {
    let event = event();
    let raw = |key: &[u8]| event.with_signature(&event.signature(key));
    let body_only = |header: &str, prefix: &str| {
        request("POST", "/hook")
            .with(
                header,
                format!("{prefix}{}", hex::encode(hmac("abcd", "{}"))),
            )
            .body("{}")
    };
    for (scheme, secret, deliveries) in [
        (
            "hooksbase",
            "sws_-_8",
            vec![raw(b"sws_-_8"), raw(b"-_8"), raw(&[0xfb, 0xff])],
        ),
        ("hookmesh", "whsec_abcd", vec![raw(b"whsec_abcd")]),
        ("biore", "abcd", vec![body_only("x-webhook-signature", "")]),
        (
            "storno",
            "abcd",
            vec![
                body_only("x-webhook-signature", ""),
                body_only("x-storno-signature", "sha256="),
            ],
        ),
        (
            "docusign",
            "abcd",
            vec![
                request("POST", "/hook")
                    .with("x-docusign-signature-1", base64([0; 32]))
                    .with("x-docusign-signature-12", base64(hmac("abcd", ""))),
            ],
        ),
    ] {
        let proxy = serve(&format!(
            "scheme = '{scheme}'\nsecrets = {{ value = '{secret}' }}"
        ));
        for delivery in deliveries {
            assert_eq!(
                [
                    proxy.status(&delivery),
                    proxy.status(&delivery.body("changed"))
                ],
                [200, 401],
                "{scheme}"
            );
        }
    }
}

#[test]
fn public_keys_rotate_like_secrets() {
    let ed25519 = [1, 2, 3].map(|seed| Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap());
    let p256 = [(); 3].map(|()| EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap());
    type Sign<'a> = &'a dyn Fn(usize, &Event) -> Message;
    let stamped = |event: &Event| [event.time.to_string().as_bytes(), &event.body].concat();
    let plain = |event: &Event| request("POST", "/hook").body(&event.body);
    let v1a: Sign = &|at, event| {
        event.with_signature(&format!(
            "v1a,{}",
            base64(ed25519[at].sign(&event.content()))
        ))
    };
    let v2a: Sign = &|at, event| {
        event.with_signature(&format!(
            "v2a,{}",
            base64(ed25519[at].sign(&sha2::Sha256::digest(
                [b"ep_1.", &event.content()[..]].concat()
            )))
        ))
    };
    let discord: Sign = &|at, event| {
        plain(event).with("x-signature-timestamp", event.time).with(
            "x-signature-ed25519",
            hex::encode(ed25519[at].sign(&stamped(event))),
        )
    };
    let sendgrid: Sign = &|at, event| {
        let signature = p256[at]
            .sign(&aws_lc_rs::rand::SystemRandom::new(), &stamped(event))
            .unwrap();
        plain(event)
            .with("x-twilio-email-event-webhook-timestamp", event.time)
            .with("x-twilio-email-event-webhook-signature", base64(signature))
    };
    let whpk = ed25519
        .each_ref()
        .map(|pair| format!("whpk_{}", base64(pair.public_key())));
    for (scheme, keys, sign) in [
        ("standard", whpk.clone(), v1a),
        ("standard", whpk, v2a),
        (
            "discord",
            ed25519
                .each_ref()
                .map(|pair| hex::encode(pair.public_key())),
            discord,
        ),
        (
            "sendgrid",
            p256.each_ref().map(|pair| base64(pair.public_key())),
            sendgrid,
        ),
    ] {
        let proxy = serve(&format!(
            "scheme = '{scheme}'\nendpoint_id = 'ep_1'\n{KEYRING}"
        ));
        proxy.pipe(&keys[0], "secret add r old").exits(0);
        proxy.pipe(&keys[1], "secret rotate r new").exits(0);
        assert_eq!(
            [0, 1, 2].map(|at| proxy.status(&sign(at, &event()))),
            [200, 200, 401],
            "{scheme}"
        );
        assert_eq!(proxy.metric("secret_matches_total secret=old"), 1);
        proxy
            .run("send r")
            .exits(1)
            .says(&["only the sender can sign"]);
    }
}

#[test]
fn shared_tokens_rotate_and_are_never_printed() {
    for (scheme, header, written) in [
        (
            "bearer",
            "authorization",
            (|token| format!("bearer {token}")) as fn(&str) -> String,
        ),
        ("basic", "authorization", |token| {
            format!("Basic {}", base64(token))
        }),
        ("gitlab-token", "x-gitlab-token", str::to_owned),
        ("mine", "x-api-key", str::to_owned),
    ] {
        let proxy = serve(&format!(
            "scheme = '{scheme}'\nsecrets = [{{ value = 'me:new one' }}, {{ value = 'me:old' \
             }}]\n[schemes.mine]\nextends = 'token'\nsignature.header = 'X-Api-Key'"
        ));
        let with = |token| request("POST", "/hook").with(header, written(token));
        assert_eq!(
            ["me:new one", "me:old", "me:ol", "me:oldd"].map(|token| proxy.status(&with(token))),
            [200, 200, 401, 401],
            "{scheme}"
        );
        assert_eq!(
            proxy.status(&with("guess").plus(header, written("me:old"))),
            401
        );
        assert_lacks(
            &proxy.run("send r --dry-run").exits(0).all,
            &["me:new", &base64("me:new one")],
        );
    }
}

#[test]
fn a_signed_get_passes_with_its_public_url() {
    let proxy = serve(
        "scheme = 'hubspot'\npublic_url = 'https://public.example/in'\nsecrets = { value = 'a' }",
    );
    let time = now() * 1000;
    let signature = base64(hmac(
        "a",
        format!("GEThttps://public.example/in?to=a@b{time}"),
    ));
    let get = request("GET", "/hook?to=a%40b")
        .with("x-hubspot-request-timestamp", time)
        .with("x-hubspot-signature-v3", signature);
    assert_eq!(
        [
            proxy.status(&get),
            proxy.status(&get.clone().to("/hook?to=c")),
            proxy.status(&get.by("POST"))
        ],
        [200, 503, 503]
    );
    assert_eq!(proxy.app.last().start, "GET /hook?to=a%40b HTTP/1.1");
}

#[test]
fn a_body_signed_before_gzip_is_forwarded_as_it_came() {
    let proxy = serve(&format!("signed_before_gzip = true\n{NEW_AND_OLD}"));
    let zipped = |wire: &[u8]| {
        event()
            .body("{}")
            .signed(&["new"])
            .with("content-encoding", "gzip")
            .body(wire)
    };
    assert_eq!(
        (proxy.status(&zipped(&gzip(b"{}"))), proxy.app.last().body),
        (200, gzip(b"{}"))
    );
    assert_eq!(
        proxy.status(&zipped(&[gzip(b"{}"), gzip(b"!!")].concat())),
        401
    );
    assert_eq!(proxy.status(&signed("new")), 200);
}

#[test]
fn a_printed_definition_is_ready_to_paste_and_to_change() {
    let site = site(NEW_AND_OLD);
    let names = site.run("schemes --json").json();
    let print = |scheme: &serde_json::Value| {
        site.run(&format!("schemes {}", scheme["name"].as_str().unwrap()))
            .exits(0)
            .stdout
    };
    let all: String = names.as_array().unwrap().iter().map(print).collect();
    let pasted = site
        .run("schemes github")
        .stdout
        .replace("schemes.github", "schemes.acme")
        .replace("X-Hub-Signature-256", "Acme-Signature");
    site.write(
        "hookvet.toml",
        site.config("scheme = 'acme'\nsecrets = { value = 'a' }") + &all + &pasted,
    );
    let (proxy, delivery) = (site.serve(), github("a", "{}"));
    let renamed = delivery.clone().with(
        "acme-signature",
        delivery.header("x-hub-signature-256").unwrap(),
    );
    assert_eq!(
        [proxy.status(&delivery), proxy.status(&renamed)],
        [401, 200]
    );
}

#[test]
fn an_unsafe_definition_is_refused_even_if_no_route_uses_it() {
    let site = site(&format!(
        "{NEW_AND_OLD}\n[schemes.weak]\nextends = 'stripe'\nsigned = '{{timestamp}}'"
    ));
    site.run("check")
        .exits(2)
        .says(&["hookvet.toml:7: schemes.weak.signed: this does not cover the body"]);
}

#[test]
fn defaults_follow_the_sender() {
    let proxy = serve("scheme = 'pagerduty'\nsecrets = { value = 'a' }");
    assert_eq!(
        proxy.status(&request("POST", "/hook")),
        503,
        "PagerDuty drops a delivery that gets 4xx"
    );
    let large = request("POST", "/hook")
        .with("x-pagerduty-signature", format!("v1={}", "0".repeat(64)))
        .body(vec![0; 5 << 20]);
    assert_eq!(
        (
            proxy.status(&large),
            proxy.metric("requests_total outcome=rejected")
        ),
        (413, 1)
    );
}

#[test]
fn metas_challenge_is_echoed_as_text_only_for_the_right_token() {
    let proxy = serve(
        "scheme = 'meta'\nsecrets = { value = 'app-secret' }\nverify_token = { value = 'right \
         one' }",
    );
    let ask = |token: &str| {
        proxy.send(&request(
            "GET",
            &format!(
                "/hook?hub.mode=subscribe&hub.verify_token={token}&hub.challenge=%3Cscript%3E"
            ),
        ))
    };
    let reply = ask("right+one");
    assert_eq!((reply.status(), reply.text().as_str()), (200, "<script>"));
    assert_has(&reply.head(), &["content-type: text/plain", "nosniff"]);
    assert_eq!(
        ["wrong", "", "app-secret"].map(|token| ask(token).status()),
        [403; 3]
    );
    assert_eq!(
        (
            proxy.metric("requests_total outcome=handshake"),
            proxy.app.count()
        ),
        (1, 0)
    );
}

fn v0(scheme: &str, secret: &str, body: &str) -> Message {
    let (prefix, time) = (if scheme == "zoom" { "x-zm" } else { "x-slack" }, now());
    let signature = format!(
        "v0={}",
        hex::encode(hmac(secret, format!("v0:{time}:{body}")))
    );
    request("POST", "/hook")
        .with(&format!("{prefix}-request-timestamp"), time)
        .with(&format!("{prefix}-signature"), signature)
        .body(body)
}

#[test]
fn zooms_challenge_is_answered_once_verified_and_never_with_a_signature() {
    let proxy = serve("scheme = 'zoom'\nsecrets = [{ value = 'new' }, { value = 'old' }]");
    let challenge = |secret, token: &str| {
        proxy.send(&v0(
            "zoom",
            secret,
            &serde_json::json!({ "event": "endpoint.url_validation", "payload": { "plainToken": token } }).to_string(),
        ))
    };
    assert_eq!(
        challenge("old", "a-B_1").json(),
        serde_json::json!({ "plainToken": "a-B_1", "encryptedToken": hex::encode(hmac("old", "a-B_1")) })
    );
    assert_eq!(challenge("stranger", "a-B_1").text(), "");
    let signed_text = format!("v0:{}:{{}}", now());
    let reply = challenge("new", &signed_text);
    assert_eq!(reply.status(), 403);
    assert_lacks(&reply.text(), &[&hex::encode(hmac("new", signed_text))]);
    assert_eq!(
        (
            proxy.app.count(),
            proxy.status(&v0("zoom", "new", r#"{"event":"meeting.started"}"#))
        ),
        (0, 200)
    );
}

#[test]
fn a_signed_challenge_is_the_apps_to_answer() {
    let proxy = serve("scheme = 'slack'\nsecrets = { value = 'a' }");
    assert_eq!(
        proxy
            .send(&v0(
                "slack",
                "a",
                r#"{"type":"url_verification","challenge":"c"}"#
            ))
            .text(),
        "from app"
    );
}
