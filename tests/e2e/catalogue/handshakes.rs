//! Registration requests and probes, as each sender makes them.

use super::*;

/// A scheme, its sender's request, and texts of which the reply must have each.
fn all() -> Vec<(&'static str, Message, Vec<String>)> {
    let get = |query: &str| request("GET", &format!("/hook{query}"));
    let (post, head) = (|| request("POST", "/hook"), || request("HEAD", "/hook"));
    let uuid = "890e4665-4dfe-4ab1-b689-ed553bceeed0";
    let consent = || request("OPTIONS", "/hook").with("webhook-request-origin", "grid.example");
    let consented = [
        "webhook-allowed-origin: grid.example",
        "webhook-allowed-rate: *",
        "allow: POST",
    ];
    let echoed = ["text/plain", "nosniff", "\r\n\r\n<b> {mac}"];
    let (x, linkedin) = (
        format!(
            r#"{{"response_token":"sha256={}"}}"#,
            base64(hmac(SECRET, "Mz-_"))
        ),
        hex_mac(uuid),
    );
    let (smartcar, zoom) = (
        format!(r#"{{"challenge":"{}"}}"#, hex_mac("made-up")),
        hex_mac("plain"),
    );
    let validation = r#"{"event":"endpoint.url_validation","payload":{"plainToken":"plain"}}"#;
    let time = now();
    let table: Vec<(_, _, &[&str])> = vec![
        ("dropbox", get("?challenge=%3Cb%3E+{mac}"), &echoed),
        ("nylas", get("?challenge=%3Cb%3E+{mac}"), &echoed),
        (
            "microsoft-graph",
            post().to("/hook?validationToken=%3Cb%3E+{mac}"),
            &echoed,
        ),
        (
            "sharepoint",
            post().to("/hook?validationtoken=%3Cb%3E+{mac}"),
            &echoed,
        ),
        (
            "worldline",
            get("").with("x-gcs-webhooks-endpoint-verification", "<b> {mac}"),
            &echoed,
        ),
        (
            "meta",
            get("?hub.mode=subscribe&hub.verify_token=agreed&hub.challenge=%3Cb%3E+{mac}"),
            &echoed,
        ),
        (
            "okta",
            get("").with("x-okta-verification-challenge", "a\"b"),
            &["application/json", r#"{"verification":"a\"b"}"#],
        ),
        (
            "monday",
            post_json(json!({ "challenge": "c" })),
            &[r#"{"challenge":"c"}"#],
        ),
        (
            "smartsheet",
            post_json(json!({ "challenge": "c", "webhookId": 1 }))
                .with("smartsheet-hook-challenge", "c"),
            &[
                "smartsheet-hook-response: c",
                r#"{"smartsheetHookResponse":"c"}"#,
            ],
        ),
        (
            "ringcentral",
            post().with("validation-token", "c"),
            &["validation-token: c"],
        ),
        (
            "azure-event-grid",
            post_json(json!([{ "id": "1", "data": { "validationCode": "c" } }]))
                .with("aeg-event-type", "SubscriptionValidation"),
            &[r#"{"validationResponse":"c"}"#],
        ),
        ("azure-event-grid", consent(), &consented),
        ("cloudevents", consent(), &consented),
        (
            "adobe-sign",
            get("").with("x-adobesign-clientid", SECRET),
            &["x-adobesign-clientid: a6ec"],
        ),
        (
            "strava",
            get("?token=t&hub.mode=subscribe&hub.verify_token=agreed&hub.challenge=c"),
            &[r#"{"hub.challenge":"c"}"#],
        ),
        (
            "oura",
            get("?verification_token=agreed&challenge=c"),
            &[r#"{"challenge":"c"}"#],
        ),
        ("trello", head(), &[]),
        ("mandrill", head(), &[]),
        ("intercom", head(), &[]),
        ("mailchimp", get(""), &[]),
        ("url-token", get("?token=t"), &[]),
        ("exact-online", post(), &[]),
        (
            "scrapfly",
            post_json(json!({ "ping": "OK" })).with("x-scrapfly-webhook-resource-type", "ping"),
            &[],
        ),
        (
            "bitbucket",
            post_json(json!({ "test": true })).with("x-event-key", "diagnostics:ping"),
            &[],
        ),
        (
            "vercel-log-drains",
            post_json("{}"),
            &["x-vercel-verify: shown"],
        ),
        ("woocommerce", post_form("webhook_id=12"), &[]),
        ("slack", post_form("ssl_check=1&token=xxx"), &[]),
        (
            "asana",
            post().with("x-hook-secret", "theirs"),
            &["x-hook-secret: theirs"],
        ),
        (
            "clio",
            post_json(json!({ "data": {} })).with("x-hook-secret", "theirs"),
            &["x-hook-secret: theirs"],
        ),
        (
            "notion",
            post_json(json!({ "verification_token": "secret_0123456789abcdef" })),
            &[],
        ),
        // This answer is the one that Braintree's SDK gives.
        (
            "braintree",
            get("?bt_challenge=0123456789abcdef0123"),
            &["ours|488a95a55ef36d5c734c1ea067364be50ba5928c"],
        ),
    ];
    let with_macs = [
        ("twitter", get("?crc_token=Mz-_"), x),
        (
            "linkedin",
            get(&format!("?challengeCode={uuid}")),
            format!(r#"{{"challengeCode":"{uuid}","challengeResponse":"{linkedin}"}}"#),
        ),
        (
            "smartcar",
            post_json(json!({ "eventType": "VERIFY", "data": { "challenge": "made-up" } })),
            smartcar,
        ),
        (
            "zoom",
            post_json(validation)
                .with("x-zm-request-timestamp", time)
                .with(
                    "x-zm-signature",
                    format!("v0={}", hex_mac(format!("v0:{time}:{validation}"))),
                ),
            zoom,
        ),
    ];
    let plain = table.into_iter().map(|(scheme, request, texts)| {
        (
            scheme,
            request,
            texts.iter().map(|it| it.to_string()).collect(),
        )
    });
    plain
        .chain(with_macs.map(|(scheme, request, text)| (scheme, request, vec![text])))
        .collect()
}

fn serving(scheme: &str) -> Proxy {
    serve(&route(
        scheme,
        match scheme {
            "meta" | "strava" | "oura" => "verify_token.value = 'agreed'",
            "vercel-log-drains" => "expect.verify = 'shown'",
            _ => "",
        },
    ))
}

#[test]
fn each_is_answered_as_its_sender_wants_and_none_is_forwarded() {
    for (scheme, handshake, texts) in all() {
        let proxy = serving(scheme);
        let reply = proxy.send(&handshake);
        assert_eq!(reply.status(), 200, "{scheme}");
        assert_has(
            &String::from_utf8(reply.bytes()).unwrap(),
            &texts.iter().map(String::as_str).collect::<Vec<_>>(),
        );
        assert_eq!(
            (
                proxy.metric("requests_total outcome=handshake"),
                proxy.app.count()
            ),
            (1, 0),
            "{scheme}"
        );
    }
}

#[test]
fn that_list_has_every_scheme_with_a_handshake_of_its_own() {
    // The tests of public keys have these.
    let elsewhere = ["circle", "ebay", "microsoft-graph-rich", "sns"];
    let (site, listed) = (site(NEW_AND_OLD), all());
    let is_own = |it: &&Builtin| it.0["has_handshake"] == true && it.0["alias_of"].is_null();
    for name in site.builtins().iter().filter(is_own).map(Builtin::name) {
        let is_listed =
            listed.iter().any(|(scheme, ..)| *scheme == name) || elsewhere.contains(&name);
        let is_standards = || {
            site.run(&format!("schemes {name}"))
                .stdout
                .contains(r#"= "standard""#)
        };
        assert!(is_listed || is_standards(), "{name}");
    }
}

#[test]
fn an_event_with_the_marks_of_a_handshake_reaches_the_app() {
    let mut seen = 0;
    for (scheme, handshake, _) in all()
        .into_iter()
        .filter(|(_, it, _)| it.start.starts_with("POST"))
    {
        // For these, the body or a header of the sender's own says that it is no event.
        if ["azure-event-grid", "smartcar", "zoom"].contains(&scheme) {
            continue;
        }
        let (proxy, mut arguments) = (
            serving(scheme),
            vec!["send".to_owned(), "r".into(), handshake.target().into()],
        );
        let marks = handshake.headers.iter().filter(|(name, _)| {
            !["host", "content-type", "content-length"].contains(&name.as_str())
        });
        arguments.extend(marks.map(|(name, value)| format!("--header={name}: {value}")));
        Ran::of(
            &mut proxy.command(&arguments.iter().map(String::as_str).collect::<Vec<_>>()),
            b"",
        )
        .exits(0);
        assert_eq!(proxy.app.count(), 1, "{scheme}");
        seen += 1;
    }
    assert!(seen >= 14);
}

#[test]
fn an_unsigned_request_with_more_than_a_handshake_has_is_refused() {
    for (scheme, request) in [
        ("woocommerce", post_form("webhook_id=12&order=7")),
        ("slack", post_form("ssl_check=1&command=/deploy")),
        (
            "monday",
            post_json(json!({ "challenge": "c", "event": {} })),
        ),
        (
            "notion",
            post_json(
                json!({ "verification_token": "secret_0123456789abcdef", "type": "page.created" }),
            ),
        ),
        (
            "vercel-log-drains",
            post_json(json!([{ "message": "a line" }])),
        ),
        ("ringcentral", post_json("{}").with("validation-token", "c")),
        (
            "microsoft-graph",
            post_json(json!({ "value": [] }))
                .to("/hook?validationToken=c")
                .chunked(4),
        ),
        (
            "adobe-sign",
            request("GET", "/hook").with("x-adobesign-clientid", "another"),
        ),
        (
            "oura",
            request("GET", "/hook?verification_token=guessed&challenge=c"),
        ),
        ("dropbox", request("GET", "/hook")),
    ] {
        let proxy = serving(scheme);
        assert!((401..=405).contains(&proxy.status(&request)), "{scheme}");
        assert_eq!(proxy.app.count(), 0);
    }
}

/// The forger asks for the MAC of the text that it wants signed, and then sends that text.
#[test]
fn no_answer_made_with_a_secret_serves_as_a_signature() {
    let event = r#"{"paid":true}"#;
    let (uuid, digits) = (
        "890e4665-4dfe-4ab1-b689-ed553bceeed0",
        "0123456789abcdef0123",
    );
    let asking = |name: &str, text: &str| {
        let query = form_urlencoded::Serializer::new(String::new())
            .append_pair(name, text)
            .finish();
        request("GET", &format!("/hook?{query}"))
    };
    let smartcar =
        |text: &str| post_json(json!({ "eventType": "VERIFY", "data": { "challenge": text } }));
    let braintree =
        format!("bt_payload={digits}&bt_signature=k|488a95a55ef36d5c734c1ea067364be50ba5928c");
    for (scheme, for_an_event, answered, reused) in [
        (
            "twitter",
            asking("crc_token", event),
            asking("crc_token", "1234"),
            post_json("1234").with(
                "x-twitter-webhooks-signature",
                format!("sha256={}", base64(hmac(SECRET, "1234"))),
            ),
        ),
        (
            "linkedin",
            asking("challengeCode", &format!("hmacsha256={event}")),
            asking("challengeCode", uuid),
            post_json(uuid).with("x-li-signature", hex_mac(uuid)),
        ),
        (
            "smartcar",
            smartcar(event),
            smartcar("true"),
            post_json("true").with("sc-signature", hex_mac("true")),
        ),
        (
            "braintree",
            asking("bt_challenge", &base64("<notification/>")),
            asking("bt_challenge", digits),
            post_form(&braintree),
        ),
    ] {
        let proxy = serving(scheme);
        assert_eq!(
            [for_an_event, answered, reused].map(|it| proxy.status(&it)),
            [403, 200, 401],
            "{scheme}"
        );
        assert_eq!(proxy.app.count(), 0);
    }
}

fn standard_response(proxy: &Proxy, path: &str, challenge: &str) -> String {
    let reply = proxy.send(
        &post_json("{}")
            .to(path)
            .with("webhook-challenge", challenge),
    );
    reply
        .header("webhook-challenge-response")
        .unwrap()
        .to_owned()
}

#[test]
fn the_standard_challenge_is_answered_as_the_library_does_and_with_no_signature() {
    let proxy = serve("secrets.value = 'whsec_fEfhn6dHsFrqL4n5n4z2IVsDX0JHP6Au/6osJisEOro='");
    assert_eq!(
        standard_response(&proxy, "/hook", "made-up-challenge"),
        "v1,r46GULlXoYQTd+/TnjYiXL6zGMvgBO7C0Aff2Ojt8KM="
    );

    let (proxy, forged) = (serve(NEW_AND_OLD), event().body("{}"));
    let response = standard_response(
        &proxy,
        "/hook",
        &String::from_utf8(forged.content()).unwrap(),
    );
    assert_eq!(
        (
            proxy.status(&forged.with_signature(&response)),
            proxy.app.count()
        ),
        (401, 0)
    );
    let marked = signed("new").with("webhook-challenge", "c");
    assert_eq!((proxy.status(&marked), proxy.app.count()), (200, 1));
}

#[test]
fn a_challenge_does_not_tell_which_tenants_there_are() {
    let site = site("keyring = 'tenants/{tenant}.toml'").with_tenants();
    let proxy = site.add_tenant("acme").serve();
    let [known, unknown, again, other] = ["acme", "nobody", "nobody", "none"]
        .map(|name| standard_response(&proxy, &format!("/hooks/{name}"), "c"));
    assert_eq!(
        known,
        format!("v1,{}", base64(hmac(hmac(key("acme"), "wev-v1"), "c")))
    );
    assert!(unknown.len() == known.len() && unknown == again && unknown != other);
}

#[test]
fn a_handshake_that_must_verify_is_not_held_for_the_app() {
    let proxy = serve(&format!(
        "{STORE}\nscheme = 'zoom'\nhold_unverified = '1h'\nsecrets.value = 'another'"
    ));
    let (_, validation, _) = all().pop().unwrap();
    assert_eq!(
        [&validation, &validation.clone().body("{}")].map(|it| proxy.status(it)),
        [503; 2]
    );
    proxy.wait_for_metric("held_deliveries", 1);
    assert_lacks(&proxy.run("held show 1").exits(0).all, &["plainToken"]);
}

#[test]
fn metas_handshake_is_answered_though_it_has_each_parameter_in_two_spellings() {
    let proxy = serve(&route("meta", "verify_token.value = 'ours'"));
    let dotted = "hub.mode=subscribe&hub.challenge=17&hub.verify_token=ours";
    let reply = proxy.send(&request(
        "GET",
        &format!("/hook?{dotted}&{}", dotted.replace('.', "_")),
    ));
    assert_eq!(reply.text(), "17");
}

#[test]
fn check_warns_of_an_answer_that_lacks_its_kid_or_could_sign_for_another_route() {
    let other = format!(
        "[routes.other]\npath = '/other'\nupstream = '<app>'\nscheme = 'github'\nsecrets.value = \
         '{SECRET}'"
    );
    let warnings = [
        "as `kid` in the secret's entry",
        "`other` has this route's secret",
    ];
    site(&route("braintree", &other))
        .run("check")
        .says(&warnings);
    let named = format!("scheme = 'braintree'\nsecrets = {{ kid = 'public', value = '{SECRET}' }}");
    assert_lacks(&site(&named).run("check").all, &warnings);
}
