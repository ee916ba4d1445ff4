//! Keys that are fetched one at a time, by an id or a URL from the request.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use rcgen::{KeyPair, SigningKey};
use sha2::Digest;

use super::*;

fn as_sns(keys: &[Rsa]) -> App {
    let server = App::start();
    server.serve_as_sns(keys, 200);
    server
}

#[test]
fn a_certificate_is_fetched_once_and_only_from_the_routes_own_host() {
    let (server, elsewhere) = (as_sns(&[NEW, OLD]), as_sns(&[STRANGER]));
    let proxy = serve(&server.for_sns());
    proxy.run("status").exits(0);
    for key in [OLD, NEW, OLD, NEW] {
        assert_eq!(proxy.status(&key.sns("Notification", |_| {})), 200);
    }
    for url in [
        format!("{}/SimpleNotificationService-stranger.pem", elsewhere.url),
        "https://sns.s3-us-west-2.amazonaws.com/SimpleNotificationService-stranger.pem".into(),
        "https://sns.us-east-1.amazonaws.com/SimpleNotificationService-stranger.pem".into(),
        format!("{SNS_HOST}/SimpleNotificationService-x/../../admin.pem"),
        format!("{SNS_HOST}/SimpleNotificationService-x?Action=Publish&.pem"),
    ] {
        proxy.rejects(
            &STRANGER.sns("Notification", |it| it["SigningCertURL"] = url.into()),
            "untrusted_key",
            "none",
        );
    }
    let foreign = STRANGER.sns("Notification", |it| {
        it["TopicArn"] = "arn:aws:sns:eu-west-1:999:theirs".into()
    });
    assert_has(
        &proxy.rejects(&foreign, "wrong_claim", "none"),
        &["999:theirs", "`topic_arn`"],
    );
    assert_eq!((server.count(), elsewhere.count()), (2, 0));
    for _ in 0..3 {
        proxy.rejects(&STRANGER.sns("Notification", |_| {}), "unknown_key", "none");
    }
    assert_eq!((server.count(), proxy.app.count()), (3, 4));
}

#[test]
fn a_flood_of_unknown_certificates_keeps_no_real_one_out() {
    let server = as_sns(&[NEW, OLD]);
    let proxy = serve(&server.for_sns());
    let [old, new, forged] = [OLD, NEW, STRANGER].map(|key| key.sns("Notification", |_| {}));
    assert_eq!(proxy.status(&old), 200);
    let began = std::time::Instant::now();
    let flood = || {
        for _ in 0..100 {
            let request = forged
                .clone()
                .body(forged.text().replace("stranger", &fresh_id()));
            assert!([401, 503].contains(&proxy.status(&request)));
        }
    };
    wait_until("the new certificate", || {
        flood();
        assert_eq!(proxy.status(&old), 200);
        let status = proxy.status(&new);
        assert_ne!(status, 401);
        status == 200
    });
    assert!(
        server.count() <= 10 + 2 * (began.elapsed().as_secs() as usize + 1),
        "{} fetches",
        server.count()
    );
    assert_eq!(proxy.metric("usable_secrets"), 2);
}

#[test]
fn paypals_certificate_must_be_for_its_name_and_from_a_trusted_authority() {
    let (authority, other) = (Authority::create(), Authority::create());
    let certificates = [
        (
            "CERT-good",
            authority.certify(NEW.pair(), "messageverificationcerts.paypal.com"),
        ),
        ("CERT-name", authority.certify(NEW.pair(), "shop.example")),
        (
            "CERT-root",
            other.certify(NEW.pair(), "messageverificationcerts.paypal.com"),
        ),
        ("CERT-bare", NEW.pair().public_key_pem()),
    ];
    let server = App::start();
    server.behave(move |request, to| {
        let id = request
            .target()
            .strip_prefix("/v1/notifications/certs/")
            .unwrap();
        reply(
            200,
            "",
            &certificates.iter().find(|it| it.0 == id).unwrap().1,
            to,
        )
    });
    let site = site(&format!(
        "scheme = 'paypal'\nexpect.webhook_id = 'WH1'\nkeys_url = '{}'\nkeys_ca = 'ca.pem'",
        server.url
    ));
    let proxy = site.write("ca.pem", authority.pem()).serve();
    let delivery = |certificate: &str, webhook: &str| {
        // The CRC-32 of `{}`.
        let (id, time) = (fresh_id(), time_in(0));
        request("POST", "/hook")
            .with(
                "paypal-transmission-sig",
                base64(NEW.sign(format!("{id}|{time}|{webhook}|2745614147"))),
            )
            .with("paypal-transmission-id", id)
            .with("paypal-transmission-time", time)
            .with(
                "paypal-cert-url",
                format!("https://api.paypal.com/v1/notifications/certs/{certificate}"),
            )
            .body("{}")
    };
    assert_eq!(proxy.status(&delivery("CERT-good", "WH1")), 200);
    assert_has(
        &proxy.rejects(&delivery("CERT-name", "WH1"), "untrusted_key", "none"),
        &["for another name"],
    );
    assert_has(
        &proxy.rejects(&delivery("CERT-root", "WH1"), "untrusted_key", "none"),
        &["not issued by an authority"],
    );
    assert_has(
        &proxy.rejects(&delivery("CERT-good", "WH2"), "mismatch", "CERT-good"),
        &["`webhook_id`"],
    );
    assert_eq!(
        (
            proxy.status(&delivery("CERT-bare", "WH1")),
            proxy.app.count()
        ),
        (503, 1)
    );
}

#[test]
fn plaid_is_asked_with_the_credentials_which_go_into_no_output_and_rotate() {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let (server, public) = (App::start(), key.public_key_pem());
    server.behave(move |request, to| {
        match (
            request.json()["secret"].as_str(),
            request.json()["key_id"].as_str(),
        ) {
            (Some("the-right-secret"), Some("k1")) => reply(
                200,
                "",
                &json!({ "key": { "kid": "k1", "key": public } }).to_string(),
                to,
            ),
            (Some("the-right-secret"), _) => reply(
                400,
                "",
                r#"{"error_code":"INVALID_WEBHOOK_VERIFICATION_KEY_ID"}"#,
                to,
            ),
            _ => reply(400, "", &format!("INVALID_API_KEYS {}", request.text()), to),
        }
    });
    let site = site(&format!(
        "scheme = 'plaid'\nkeys_url = '{}'\nkeys_client_id = 'me'\nkeys_secret.file = 'plaid'",
        server.url
    ));
    let proxy = site.write("plaid", "the-wrong-secret\n").serve();
    let pair =
        EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, key.serialized_der()).unwrap();
    let delivery = |kid: &str| {
        let claims =
            json!({ "iat": now(), "request_body_sha256": hex::encode(sha2::Sha256::digest("{}")) });
        let signed = format!(
            "{}.{}",
            base64url(json!({ "alg": "ES256", "kid": kid }).to_string()),
            base64url(claims.to_string())
        );
        let signature = pair
            .sign(&aws_lc_rs::rand::SystemRandom::new(), signed.as_bytes())
            .unwrap();
        request("POST", "/hook")
            .with(
                "plaid-verification",
                format!("{signed}.{}", base64url(signature)),
            )
            .body("{}")
    };
    assert_eq!(proxy.status(&delivery("k1")), 503);
    let told = proxy
        .run("status")
        .exits(1)
        .says(&["answered 400", "`keys_secret`"])
        .all;
    assert_eq!(
        (server.last().target(), &server.last().json()["client_id"]),
        ("/webhook_verification_key/get", &json!("me"))
    );
    proxy.write("plaid", "the-right-secret\n");
    wait_until("the key", || proxy.status(&delivery("k1")) == 200);
    assert_eq!(
        [delivery("k2"), delivery("../\"x")].map(|it| proxy.status(&it)),
        [401, 401]
    );
    assert_eq!(server.last().json()["key_id"], "k2");
    assert_lacks(
        &(told + &proxy.log.lock() + &proxy.get("/status").text()),
        &["the-wrong-secret", "the-right-secret"],
    );
}

#[test]
fn circle_is_asked_with_its_bearer_token_and_another_key_than_was_asked_for_is_not_believed() {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let (server, public) = (
        App::start(),
        base64(rcgen::PublicKeyData::subject_public_key_info(&key)),
    );
    server.behave(move |_, to| {
        reply(
            200,
            "",
            &json!({ "data": { "id": "k1", "publicKey": public } }).to_string(),
            to,
        )
    });
    let proxy = serve(&format!(
        "scheme = 'circle'\nkeys_url = '{}/v2/cpn/{{kid}}'\nkeys_secret.value = 'api-key'",
        server.url
    ));
    let status = |kid: &str| {
        proxy.status(
            &request("POST", "/hook")
                .with("x-circle-key-id", kid)
                .with("x-circle-signature", base64(key.sign(b"{}").unwrap()))
                .body("{}"),
        )
    };
    assert_eq!(status("k1"), 200);
    assert_eq!(
        (
            server.last().target(),
            server.last().header("authorization")
        ),
        ("/v2/cpn/k1", Some("Bearer api-key"))
    );
    assert_eq!(status("k2"), 503);
}

#[test]
fn ebay_gets_one_token_for_all_its_keys() {
    let (key, server) = (
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(),
        App::start(),
    );
    let document =
        json!({ "key": key.public_key_pem().replace('\n', ""), "digest": "SHA1" }).to_string();
    server.behave(move |request, to| {
        match (request.target(), request.header("authorization").unwrap()) {
            ("/identity/v1/oauth2/token", basic)
                if basic == format!("Basic {}", base64("app:cert")) =>
            {
                assert_has(
                    &request.text(),
                    &["grant_type=client_credentials&scope=https%3A"],
                );
                reply(
                    200,
                    "",
                    r#"{"access_token":"granted","expires_in":7200}"#,
                    to,
                )
            }
            (path, "Bearer granted")
                if path.starts_with("/commerce/notification/v1/public_key/") =>
            {
                reply(200, "", &document, to)
            }
            _ => reply(401, "", "", to),
        }
    });
    let proxy = serve(&format!(
        "scheme = 'ebay'\nkeys_url = '{}'\nkeys_client_id = 'app'\nkeys_secret.value = 'cert'",
        server.url
    ));
    proxy
        .write("key.pem", key.serialize_pem())
        .write("key.pub", key.public_key_pem());
    for kid in ["k1", "k2"] {
        proxy.write(
            "one.toml",
            proxy.config(&format!(
                "scheme = 'ebay'\nsecrets = {{ id = '{kid}', file = 'key.pub' }}"
            )),
        );
        proxy
            .run("send --private-key key.pem --config one.toml")
            .exits(0);
    }
    assert_eq!(server.count(), 3);
}

#[test]
fn a_key_that_was_had_stays_when_its_host_begins_to_answer_403() {
    let server = App::start();
    server.serve_as_sns(&[NEW], 200);
    let proxy = serve(&server.for_sns());
    assert_eq!(proxy.status(&NEW.sns("Notification", |_| {})), 200);
    server.answer(403);
    proxy.signal(rustix::process::Signal::HUP);
    proxy.logged("answered 403 for a key that it gave before");
    assert_eq!(proxy.status(&NEW.sns("Notification", |_| {})), 200);
}

#[test]
fn check_online_shows_whether_the_host_of_single_keys_answers() {
    let server = App::start();
    let site = site(&server.for_sns());
    server.answer(500);
    site.run("check --online").exits(2).says(&["answered 500"]);
    server.answer(404);
    site.run("check --online").exits(0).says(&["it answers"]);
}
