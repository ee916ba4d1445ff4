//! Configs, flags and pasted keys, and what `check` and `verify` make of them.

use super::*;

#[test]
fn a_route_that_lacks_what_its_scheme_needs_is_refused_with_where_to_find_it() {
    let local = "keys_url = 'http://127.0.0.1:1/keys'";
    for (rest, told) in [
        (
            "scheme = 'sns'".into(),
            "proves nothing; add expect.topic_arn = \"…\": the topic's ARN",
        ),
        (
            "scheme = 'google-pubsub'\nexpect.audience = 'a'".into(),
            "add expect.email",
        ),
        (
            "scheme = 'google-pubsub'\nexpect = { audience = 'a', email = '' }".into(),
            "`email` is empty",
        ),
        (
            "scheme = 'google-pubsub'\nexpect = { audience = 'a', email = [] }".into(),
            "add expect.email",
        ),
        (
            format!("{PUBSUB}\n").replace("audience", "audiance"),
            "`audience`",
        ),
        (
            "scheme = 'sns'\nexpect.topic_arn = 'orders'".into(),
            "not one topic's ARN",
        ),
        (
            "scheme = 'apple-app-store'\nexpect = { bundle_id = 'a', environment = 'Production' }"
                .into(),
            "add expect.app_apple_id",
        ),
        (
            "scheme = 'apple-app-store'\nexpect = { bundle_id = 'a', environment = 'Xcode' }"
                .into(),
            "one of: Production, Sandbox",
        ),
        (
            "scheme = 'paypal'\nexpect.webhook_id = ['a', 'b']".into(),
            "only one value",
        ),
        (
            "scheme = 'kinde'".into(),
            "give `keys_url`, or paste the key into `secrets`: https://SUBDOMAIN",
        ),
        (
            "scheme = 'kinde'\nkeys_url = 'http://keys.example/jwks'".into(),
            "http on loopback",
        ),
        (
            "scheme = 'kinde'\nkeys_url = 'https://{kid}.example/jwks'".into(),
            "only after the host",
        ),
        (
            "scheme = 'plaid'".into(),
            "add `keys_client_id` and `keys_secret`",
        ),
        (
            format!("{NEW_AND_OLD}\nscheme = 'github'\n{local}"),
            "publishes no keys",
        ),
        (
            format!("{NEW_AND_OLD}\nexpect.audience = 'a'"),
            "checks no value of yours",
        ),
        (
            format!("scheme = 'rfc9421'\n{local}\nexpect.components = '@status'"),
            "`components` takes",
        ),
        (
            format!("{PUBSUB}\n{local}\nresign = {{ scheme = 'same', secrets.value = 'a' }}"),
            "only a public key",
        ),
    ] {
        site(&rest).run("check").exits(2).says(&[told]);
    }
}

#[test]
fn check_says_what_a_signature_does_not_prove_and_fetches_only_when_asked() {
    let server = App::publishing(&[NEW]);
    let site = site(&server.for_pubsub());
    site.run("check")
        .exits(0)
        .says(&["nothing binds the body", "--online"]);
    for (rest, told) in [
        (
            "scheme = 'kick'",
            "another of the sender's customers can pass on",
        ),
        (
            "scheme = 'circle'\nkeys_secret.value = 'a'",
            "give `subscription_id`",
        ),
        (
            "scheme = 'paypal'\nexpect.webhook_id = 'WEBHOOK_ID'",
            "anyone can have the sender sign",
        ),
        (
            "scheme = 'paypal'\nexpect.webhook_id = 'ours'",
            "only a CRC-32",
        ),
    ] {
        crate::support::site(&format!("{rest}\nkeys_url = '{}'", server.url))
            .run("check")
            .exits(0)
            .says(&[told]);
    }
    site.write("saved.http", NEW.push().bytes());
    site.run("verify --route r --request saved.http")
        .exits(2)
        .says(&["--online"]);
    assert_eq!(server.count(), 0);
    site.run("check --online").exits(0).says(&["new (current)"]);
    site.run("verify --route r --request saved.http --online")
        .exits(0)
        .says(&["signed with `new`"]);

    let flags = "verify --scheme google-pubsub --request saved.http --secret-file keys.json --expect \
         email=push@example.com";
    site.write("keys.json", jwks(&[OLD, NEW]))
        .run(flags)
        .exits(2)
        .says(&["add --expect audience="]);
    site.run(&format!("{flags} --expect audience=other"))
        .exits(1)
        .says(&["wrong_claim"]);
    site.run(&format!(
        "{flags} --expect audience=other --expect audience=ours"
    ))
    .exits(0);
    crate::support::site(
        "scheme = 'apple-app-store'\nexpect = { bundle_id = 'a', environment = 'Sandbox' }",
    )
    .run("check")
    .exits(0)
    .says(&["built-in (current)"]);
}

#[test]
fn a_route_with_pasted_keys_fetches_nothing() {
    let server = App::publishing(&[NEW, OLD]);
    let site = site(&format!("{}\n{KEYRING}", server.for_pubsub()));
    site.pipe(jwks(&[OLD]), "secret add r first --force")
        .exits(0);
    site.run("check").exits(0).says(&["fetches none"]);
    let proxy = site.serve();
    assert_has(
        &proxy.rejects(&NEW.push(), "unknown_key", "none"),
        &["which the route lacks"],
    );
    proxy
        .pipe(jwks(&[OLD, NEW]), "secret rotate r second")
        .exits(0);
    assert_eq!(
        (
            [OLD, NEW].map(|key| proxy.status(&key.push())),
            server.count()
        ),
        ([200, 200], 0)
    );
}

#[test]
fn a_key_is_read_in_every_form_that_senders_publish() {
    let pem = NEW.pair().public_key_pem();
    let site = site(&format!("{PUBSUB}\nsecrets.file = 'key'"));
    site.write("saved.http", NEW.push().bytes());
    for form in [
        pem.clone().into_bytes(),
        utf16(&pem.replace('\n', "\r\n")),
        pem.replace('\n', " ").into(),
        pem.replace('\n', "").into(),
        pem.replace('\n', "\\n").into(),
        json!(pem).to_string().into(),
        base64(rcgen::PublicKeyData::subject_public_key_info(NEW.pair())).into(),
        base64(&pem).into(),
        NEW.certificate().into(),
        NEW.jwk().to_string().into(),
        serde_json::to_string_pretty(
            &json!({ "keys": [{ "kty": "unknown" }, OLD.jwk(), NEW.jwk()] }),
        )
        .unwrap()
        .into(),
    ] {
        site.write("key", form)
            .run("verify --route r --request saved.http")
            .exits(0);
    }
    let with = |name: &str, value: &str| {
        let mut jwk = NEW.jwk();
        jwk[name] = value.into();
        jwk
    };
    for (form, told) in [
        (NEW.pair().serialize_pem(), "is a private key"),
        (base64(NEW.pair().serialized_der()), "is a private key"),
        (base64(NEW.pair().serialize_pem()), "is a private key"),
        (
            json!({ "keys": [OLD.jwk(), with("d", "AQAB")] }).to_string(),
            "is a private key",
        ),
        (
            with("n", &base64url([0xff; 128])).to_string(),
            "only 1024 bits",
        ),
        (with("use", "enc").to_string(), "not for signatures"),
        (pem[..200].into(), "damaged or cut short"),
        (
            rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
                .unwrap()
                .public_key_pem(),
            "not a public key of the kind",
        ),
    ] {
        let told = site.write("key", &form).run("check").exits(2).says(&[told]);
        assert_lacks(&told.all, &[&form[60..90]]);
    }
}

#[test]
fn a_public_key_is_no_shared_secret_where_a_scheme_takes_both() {
    let spki = base64(rcgen::PublicKeyData::subject_public_key_info(NEW.pair()));
    let proxy = serve(&format!("scheme = 'fusionauth'\nsecrets.value = '{spki}'"));
    let claims =
        json!({ "request_body_sha256": base64(<sha2::Sha256 as sha2::Digest>::digest("{}")) });
    let signed = format!(
        "{}.{}",
        base64url(r#"{"alg":"HS256"}"#),
        base64url(claims.to_string())
    );
    let tokens = [
        format!("{signed}.{}", base64url(hmac(&spki, &signed))),
        NEW.jwt(&claims),
    ];
    assert_eq!(
        tokens.map(|it| proxy.status(
            &request("POST", "/hook")
                .with("x-fusionauth-signature-jwt", it)
                .body("{}")
        )),
        [401, 200]
    );
}

#[test]
fn a_sidecar_needs_only_flags() {
    let (server, site) = (App::publishing(&[NEW]), Site::with_app(App::start()));
    let flags = format!(
        "--upstream {} --scheme google-pubsub --keys-url {} --expect audience=other --expect \
         audience=ours",
        site.app.url, server.url
    );
    site.run(&format!("check {flags}"))
        .exits(2)
        .says(&["add --expect email=…"]);
    for more in ["", " --state-dir state"] {
        let flags = format!("{flags} --expect email=push@example.com{more}");
        assert_eq!(
            site.serve_with(&flags.split(' ').collect::<Vec<_>>())
                .status(&NEW.push()),
            200
        );
    }
}

#[test]
fn each_tenant_has_its_own_values() {
    let site = site(
        "scheme = 'google-pubsub'\nexpect = { audience = 'for-{tenant}', email = \
         'push@example.com' }\nsecrets.file = 'keys/{tenant}'",
    )
    .with_tenants();
    let proxy = site
        .write("keys/acme", jwks(&[NEW]))
        .write("keys/globex", jwks(&[NEW]))
        .serve();
    let request = push_with(&NEW.token_for("for-acme"));
    assert_eq!(
        ["/hooks/acme", "/hooks/globex"].map(|path| proxy.status(&request.clone().to(path))),
        [200, 401]
    );
}
