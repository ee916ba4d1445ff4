//! Each built-in that takes a public key, through the proxy and on to an app with one secret.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CustomExtension, DnType, IsCa, KeyPair,
};

use super::*;

/// The private key with any certificates, and what the route lists for it.
fn pair_for(scheme: &Value, number: usize) -> (String, String) {
    let algorithm = scheme["algorithm"].as_str().unwrap();
    let pair = match algorithm {
        _ if scheme["name"] == "apple-app-store" => return like_apples(),
        _ if algorithm.starts_with("rsa") => {
            let pair = Rsa(number, "").pair();
            return (pair.serialize_pem(), pair.public_key_pem());
        }
        _ if algorithm.starts_with("ecdsa-p521") => {
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P521_SHA512)
        }
        _ if algorithm.starts_with("ecdsa") => {
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
        }
        _ => KeyPair::generate_for(&rcgen::PKCS_ED25519),
    };
    pair.map(|it| (it.serialize_pem(), it.public_key_pem()))
        .unwrap()
}

fn like_apples() -> (String, String) {
    let named = |name: &str, is_ca, marker: &[u64]| {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = is_ca;
        let oid = [&[1, 2, 840, 113635, 100, 6], marker].concat();
        params
            .custom_extensions
            .push(CustomExtension::from_oid_content(&oid, vec![5, 0]));
        params
    };
    let (authority, new) = (IsCa::Ca(BasicConstraints::Unconstrained), || {
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
    });
    let root = CertifiedIssuer::self_signed(named("root", authority, &[0]), new()).unwrap();
    let middle =
        CertifiedIssuer::signed_by(named("middle", authority, &[2, 1]), new(), &root).unwrap();
    let key = new();
    let leaf = named("leaf", IsCa::NoCa, &[11, 1])
        .signed_by(&key, &middle)
        .unwrap();
    (
        [key.serialize_pem(), leaf.pem(), middle.pem(), root.pem()].concat(),
        root.pem(),
    )
}

fn route(scheme: &Value, site: &Site, ids: [&str; 2]) -> String {
    let name = scheme["name"].as_str().unwrap();
    let value = |key: &String| match key.as_str() {
        "topic_arn" => format!("expect.{key} = '{TOPIC}'\n"),
        "environment" => format!("expect.{key} = 'Production'\n"),
        "app_apple_id" => format!("expect.{key} = 1234\n"),
        _ => format!("expect.{key} = 'ours'\n"),
    };
    let expect: String = scheme["expect"]
        .as_object()
        .unwrap()
        .keys()
        .map(value)
        .collect();
    let secrets = ids
        .map(|id| format!("{{ id = '{id}', file = '{name}.{id}.pub' }}"))
        .join(", ");
    site.fill(&format!(
        "[routes.{name}]\npath = '/{name}'\nscheme = '{name}'\nupstream = '<app>'\nsecrets = \
         [{secrets}]\nresign = {{ scheme = 'standard', secrets.value = '<out>' }}\n{expect}"
    ))
}

#[test]
fn each_takes_an_old_and_a_new_key_and_no_other_and_is_signed_anew_for_the_app() {
    let site = site(NEW_AND_OLD);
    let mut all = site.builtins();
    all.retain(|it| !it.has_shared_secret());
    let schemes: Vec<_> = all.iter().map(|it| &it.0).collect();
    assert!(schemes.len() >= 30);
    for scheme in &schemes {
        for (number, id) in ["new", "old", "stranger"].into_iter().enumerate() {
            let (name, (private, public)) =
                (scheme["name"].as_str().unwrap(), pair_for(scheme, number));
            site.write(&format!("{name}.{id}.key"), private)
                .write(&format!("{name}.{id}.pub"), public);
        }
    }
    let routes: String = schemes
        .iter()
        .map(|it| route(it, &site, ["new", "old"]))
        .collect();
    let proxy = site.write("hookvet.toml", routes).serve();
    for scheme in &schemes {
        let name = scheme["name"].as_str().unwrap();
        let send = |id: &str| {
            proxy.write(
                "one.toml",
                route(
                    scheme,
                    &proxy,
                    [id, if id == "new" { "old" } else { "new" }],
                ),
            );
            proxy.run(&format!(
                "send {name} --private-key {name}.{id}.key --config one.toml"
            ))
        };
        for id in ["new", "old"] {
            send(id).exits(0);
            let got = proxy.app.last();
            assert_has(
                &got.head(),
                &[
                    &format!("hookvet-route: {name}\r"),
                    &format!("hookvet-secret-id: {id}"),
                    "hookvet-test: true",
                ],
            );
            assert_eq!(got.header("authorization"), None);
            let [id, time] = ["webhook-id", "webhook-timestamp"].map(|it| got.header(it).unwrap());
            let signed = [format!("{id}.{time}.").as_bytes(), &got.body].concat();
            assert_eq!(
                got.header("webhook-signature").unwrap(),
                format!("v1,{}", base64(hmac(key("out"), signed)))
            );
        }
        send("stranger").exits(1).says(&["Not verified"]);
    }
    assert_eq!(proxy.app.count(), 2 * schemes.len());
    proxy
        .run("send wise --private-key wise.stranger.key")
        .exits(2)
        .says(&["does not have this key's public half"]);
    proxy
        .run("send wise --private-key wise.new.pub")
        .exits(2)
        .says(&["has no private key"]);
}

#[test]
fn a_token_that_google_reuses_carries_many_events_and_none_is_taken_for_a_repeat() {
    let proxy = fetching_from(
        &App::publishing(&[NEW]),
        &format!("{STORE}\ndedupe = '1h'\nhold_undelivered = '1h'"),
    );
    let token = NEW.token_for("ours");
    let events = [(); 3].map(|()| push_with(&token));
    for event in events.iter().chain(&events[..1]) {
        assert_eq!(proxy.status(event), 200);
    }
    assert_eq!(proxy.app.count(), 3);
}

#[test]
fn a_replay_is_known_whatever_is_changed_around_what_sns_signs() {
    let server = App::start();
    server.serve_as_sns(&[NEW], 200);
    let (proxy, message) = (serve(&server.for_sns()), NEW.sns("Notification", |_| {}));
    let with = |member: &str| {
        message
            .clone()
            .body(message.text().replacen('{', &format!("{{ {member},"), 1))
    };
    assert_eq!(
        [&message, &with(r#""MessageAttributes": {}"#)].map(|it| proxy.status(it)),
        [200, 200]
    );
    for member in [
        r#""subject": "unsigned""#,
        r#""SubscribeURL": "http://127.0.0.1:1/""#,
    ] {
        proxy.rejects(&with(member), "malformed_body", "none");
    }
    proxy.rejects(
        &message
            .clone()
            .with("x-amz-sns-message-type", "SubscriptionConfirmation"),
        "malformed_header",
        "none",
    );
    assert_eq!(
        (proxy.app.count(), proxy.app.last().body),
        (1, message.body)
    );
}

#[test]
fn a_token_with_a_shared_secret_is_made_anew_for_an_app_that_keeps_its_own() {
    let proxy = Site::with_app(App::start_on_socket())
        .configured(&format!(
            "{STORE}\nscheme = 'qstash'\npublic_url = \
             'https://in.example/hook'\nhold_undelivered = '1h'\nsecrets.value = \
             'senders'\nresign = {{ scheme = 'same', secrets.value = 'apps' }}"
        ))
        .serve();
    let claims = json!({
        "iss": "Upstash", "sub": "https://in.example/hook", "jti": "jwt_1", "nbf": now() - 200, "exp": now() + 100,
        "body": base64url(<sha2::Sha256 as sha2::Digest>::digest("{}")),
    });
    let signed = format!(
        "{}.{}",
        base64url(r#"{"alg":"HS256"}"#),
        base64url(claims.to_string())
    );
    let token = format!("{signed}.{}", base64url(hmac("senders", &signed)));
    assert_eq!(
        proxy.status(
            &request("POST", "/hook")
                .with("upstash-signature", token)
                .body("{}")
        ),
        200
    );

    let got = proxy.app.last();
    let (signed, signature) = got
        .header("upstash-signature")
        .unwrap()
        .rsplit_once('.')
        .unwrap();
    assert_eq!(signature, base64url(hmac("apps", signed)));
    let payload = base64::Engine::decode(
        &base64::engine::general_purpose::URL_SAFE_NO_PAD,
        signed.split_once('.').unwrap().1,
    );
    let renewed: Value = serde_json::from_slice(&payload.unwrap()).unwrap();
    assert_eq!(
        ["sub", "jti", "body"].map(|it| &renewed[it]),
        ["sub", "jti", "body"].map(|it| &claims[it])
    );
    let [start, end] = ["nbf", "exp"].map(|it| renewed[it].as_i64().unwrap());
    assert!(start > now() - 100 && end == start + 300, "{renewed}");
}
