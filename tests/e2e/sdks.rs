//! The senders' own npm packages on both sides of the proxy.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::support::*;

/// Has the package sign and send one delivery, and returns the status and the reply.
fn deliver(proxy: &Proxy, package: &str, secret: &str) -> String {
    let mut node = proxy.program("node");
    node.arg(repository("tests/node/sender.mjs"))
        .args([package, &format!("http://{}/hook?from=sdk", proxy.public)]);
    Ran::of(&mut node, secret.as_bytes())
        .exits(0)
        .stdout
        .trim()
        .to_owned()
}

/// A Node app that verifies with `standardwebhooks` and the secret in the file `app.secret`.
fn behind_node_app(route: &str) -> (Proxy, Child) {
    let site = site(route);
    let mut app = Child(
        site.program("node")
            .arg(repository("tests/node/app.mjs"))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let url = BufReader::new(app.0.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    site.write(
        "hookvet.toml",
        site.read("hookvet.toml").replace(&site.app.url, &url),
    );
    (site.serve(), app)
}

#[test]
#[ignore = "needs Node.js and `npm ci` in tests/node"]
fn standardwebhooks_signs_and_verifies_again_behind_the_proxy_across_a_rotation() {
    let (proxy, _app) = behind_node_app(KEYRING);
    let send = |name: &str| {
        proxy.write("app.secret", secret(name));
        deliver(&proxy, "standardwebhooks", &secret(name))
    };
    proxy.add("old");
    assert_eq!(["old", "new"].map(send), ["200 verified héllo 🎉", "401"]);
    proxy.pipe(secret("new"), "secret rotate r new").exits(0);
    assert_eq!(["old", "new"].map(send), ["200 verified héllo 🎉"; 2]);
    proxy.run("secret revoke r old").exits(0);
    assert_eq!(["old", "new"].map(send), ["401", "200 verified héllo 🎉"]);
}

#[test]
#[ignore = "needs Node.js and `npm ci` in tests/node"]
fn stripe_github_and_twilio_sign_live_deliveries() {
    for (scheme, package) in [
        ("stripe", "stripe"),
        ("github", "octokit"),
        ("twilio", "twilio-form"),
        ("twilio", "twilio-json"),
    ] {
        let proxy = serve(&format!("scheme = '{scheme}'\n{NEW_AND_OLD}"));
        assert_eq!(
            ["new", "old", "stranger"].map(|name| deliver(&proxy, package, &secret(name))),
            ["200 from app", "200 from app", "401"],
            "{package}"
        );
    }
}

#[test]
#[ignore = "needs Node.js and `npm ci` in tests/node"]
fn standardwebhooks_accepts_what_is_resigned_through_a_rotation_of_the_outgoing_secret() {
    let (proxy, _app) = behind_node_app(&format!(
        "scheme = 'stripe'\nresign.keyring = 'out.toml'\n{NEW_AND_OLD}"
    ));
    let app_with = |secret: &str| {
        proxy.write("app.secret", secret.trim());
        deliver(&proxy, "stripe", &crate::support::secret("new"))[..3].to_owned()
    };
    let [first, second] = ["first", "second"].map(|id| {
        proxy
            .run(&format!("secret rotate r {id} --resign --generate"))
            .exits(0)
            .stdout
    });
    proxy.wait_for_metric("resign_secret_state secret=second state=current", 1);
    assert_eq!(
        [
            app_with(&first),
            app_with(&second),
            app_with(&secret("stranger"))
        ],
        ["200", "200", "400"]
    );
    proxy.run("secret revoke r first --resign").exits(0);
    proxy.wait_for_metric("resign_secret_state secret=first state=revoked", 1);
    assert_eq!([app_with(&first), app_with(&second)], ["400", "200"]);
}

#[test]
#[ignore = "needs Node.js and `npm ci` in tests/node"]
fn jose_and_http_message_signatures_sign_live_deliveries_each_with_a_new_key() {
    let site = Site::with_app(App::start());
    let mut node = site.program("node");
    node.arg(repository("tests/node/public-keys.mjs"));
    let mut sender = Child(
        node.stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut said = BufReader::new(sender.0.stdout.take().unwrap()).lines();
    let (keys_url, mut orders) = (
        said.next().unwrap().unwrap(),
        sender.0.stdin.take().unwrap(),
    );
    let manual = std::fs::read_to_string(repository("docs/schemes.md")).unwrap();
    let own = blocks(&manual, "toml")
        .into_iter()
        .find(|it| it.contains("envelope"))
        .unwrap();
    let jose = "RS256 RS384 RS512 PS256 PS512 ES256 ES384 ES512 EdDSA";
    let own = own.replace(
        r#"["RS256", "ES256"]"#,
        &format!("{:?}", Vec::from_iter(jose.split(' '))),
    );
    for (kind, scheme, algorithms) in [
        ("jwt", "scheme = 'initech'\nexpect.audience = 'ours'", jose),
        ("jws", "scheme = 'saleor'\nreject_status = 401", "RS256"),
        (
            "rfc9421",
            "scheme = 'rfc9421'",
            "ed25519 ecdsa-p256-sha256 ecdsa-p384-sha384 rsa-v1_5-sha256 rsa-pss-sha512",
        ),
    ] {
        site.configure(&format!("{scheme}\nkeys_url = '{keys_url}'\n{own}"));
        let proxy = site.serve();
        for algorithm in algorithms.split(' ') {
            writeln!(
                orders,
                "{kind} {algorithm} http://{}/hook?a=%2F",
                proxy.public
            )
            .unwrap();
            assert_eq!(
                said.next().unwrap().unwrap(),
                "200 401",
                "{kind} {algorithm}"
            );
        }
    }
    assert_eq!(site.app.count(), 15);
}
