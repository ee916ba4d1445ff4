//! What senders ask before their first delivery.

use super::*;

fn confirmations(server: &App) -> Vec<String> {
    let targets = server.seen().into_iter().map(|it| it.target().to_owned());
    targets.filter(|it| it.starts_with("/?")).collect()
}

#[test]
fn only_a_verified_subscription_to_the_expected_topic_is_confirmed() {
    let (server, elsewhere, kind) = (App::start(), App::start(), "SubscriptionConfirmation");
    server.serve_as_sns(&[NEW], 200);
    let proxy = serve(&server.for_sns());
    for (request, status) in [
        (Rsa(2, "new").sns(kind, |_| {}), 401),
        (
            NEW.sns(kind, |it| {
                it["TopicArn"] = "arn:aws:sns:eu-west-1:999:theirs".into()
            }),
            401,
        ),
        (
            NEW.sns(kind, |it| {
                it["SubscribeURL"] = format!("{}/?Action=x", elsewhere.url).into()
            }),
            403,
        ),
        (
            NEW.sns(kind, |it| {
                it["SubscribeURL"] = format!("{SNS_HOST}.example/?Action=x").into()
            }),
            403,
        ),
        // To follow its URL would subscribe again.
        (NEW.sns("UnsubscribeConfirmation", |_| {}), 200),
    ] {
        assert_eq!(proxy.status(&request), status);
    }
    assert_eq!(
        (
            confirmations(&server).len(),
            elsewhere.count(),
            proxy.app.count()
        ),
        (0, 0, 1)
    );

    assert_eq!(proxy.status(&NEW.sns(kind, |_| {})), 200);
    assert_eq!(
        confirmations(&server),
        ["/?Action=ConfirmSubscription&Token=token-of-sns"]
    );
    assert_eq!(
        (
            proxy.metric("requests_total outcome=handshake"),
            proxy.app.count()
        ),
        (1, 1)
    );
    proxy.logged("confirmed a subscription");
    assert_lacks(&proxy.log.lock(), &["token-of-sns"]);
}

#[test]
fn a_route_that_only_observes_or_fetches_nothing_confirms_nothing() {
    let (server, confirmation) = (App::start(), NEW.sns("SubscriptionConfirmation", |_| {}));
    server.serve_as_sns(&[NEW], 200);
    assert_eq!(
        serve(&format!("{}\nmode = 'observe'", server.for_sns())).status(&confirmation),
        503
    );
    assert_eq!(confirmations(&server).len(), 0);
    let site = site(&format!(
        "scheme = 'sns'\nexpect.topic_arn = '{TOPIC}'\nsecrets.file = 'sns.pem'"
    ));
    let proxy = site.write("sns.pem", NEW.certificate()).serve();
    assert_eq!((proxy.status(&confirmation), proxy.app.count()), (200, 1));
}

#[test]
fn ebays_challenge_is_answered_as_its_sdk_does() {
    let site = site(
        "scheme = 'ebay'\nsecrets.file = 'key.pub'\npublic_url = \
         'https://hooks.example.com/ebay'\nverify_token.value = \
         'made-up-token-0123456789abcdefghij'",
    );
    let proxy = site
        .write(
            "key.pub",
            rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
                .unwrap()
                .public_key_pem(),
        )
        .serve();
    let answer = proxy.send(&request("GET", "/hook?challenge_code=made-up-code"));
    assert_eq!(
        answer.json(),
        json!({ "challengeResponse": "e08f65462678ea20d93fb8464e5a06f353b7faf03889a31b16e46ffbe8b404a3" })
    );
    assert_eq!(answer.header("content-type"), Some("application/json"));
    assert_eq!(
        (proxy.status(&request("GET", "/hook")), proxy.app.count()),
        (403, 0)
    );
}

#[test]
fn graphs_token_is_echoed_as_text_but_never_in_place_of_an_events_delivery() {
    let server = App::publishing(&[NEW]);
    let proxy = serve(&format!(
        "scheme = 'microsoft-graph-rich'\nexpect = {{ audience = 'a', tenant_id = 't' \
         }}\nkeys_url = '{}'",
        server.url
    ));
    let asking = request("POST", "/hook?validationToken=Validation%3A+%3Cscript%3E");
    let answer = proxy.send(&asking);
    assert_eq!(
        (answer.status(), answer.text().as_str()),
        (200, "Validation: <script>")
    );
    assert_has(&answer.head(), &["content-type: text/plain", "nosniff"]);
    assert_eq!(
        (
            proxy.status(&asking.body(r#"{"value":[]}"#)),
            proxy.app.count()
        ),
        (401, 0)
    );
}

#[test]
fn circles_head_is_answered() {
    let proxy =
        serve("scheme = 'circle'\nkeys_url = 'http://127.0.0.1:1'\nkeys_secret.value = 'a'");
    let mut connection = Connection::to(proxy.public);
    connection
        .write(request("HEAD", "/hook").with("connection", "close").bytes())
        .unwrap();
    assert_has(
        &std::io::read_to_string(&mut connection.0).unwrap(),
        &["HTTP/1.1 200"],
    );
    assert_eq!(
        (proxy.status(&request("GET", "/hook")), proxy.app.count()),
        (405, 0)
    );
}
