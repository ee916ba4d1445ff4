//! Signatures and tokens in JSON, a form or the query, and bodies that are not signed whole.

use sha2::{Digest, Sha256};

use super::*;

fn mailgun(token: &str, event: &str) -> Message {
    let time = now().to_string();
    let signature = json!({ "timestamp": time, "token": token, "signature": hex_mac(format!("{time}{token}")) });
    post_json(json!({ "signature": signature, "event-data": { "event": event } }))
}

fn with_change(request: &Message, from: &str, to: &str) -> Message {
    assert_has(&request.text(), &[from]);
    request.clone().body(request.text().replacen(from, to, 1))
}

#[test]
fn a_one_time_token_is_not_taken_twice_and_only_a_true_repeat_gets_200() {
    let proxy = serve(&route("mailgun", &format!("{STORE}\nkeep = '1h'")));
    let first = mailgun("token-1", "delivered");
    let reused = with_change(&first, "delivered", "complained");
    proxy.app.answer(500);
    assert_eq!(proxy.status(&first), 500);
    proxy.app.answer(200);
    let requests = [
        &first,
        &first,
        &reused,
        &reused,
        &first.clone().to("/hook?a=1"),
        &mailgun("token-2", "delivered"),
    ];
    assert_eq!(
        requests.map(|it| proxy.status(it)),
        [200, 200, 401, 401, 200, 200]
    );
    assert_eq!(proxy.app.count(), 3);
    assert_has(
        &proxy.last_failure().to_string(),
        &["altered_body", "one-time signature"],
    );
    wait_until("its record", || {
        proxy
            .run("deliveries list --outcome rejected")
            .stdout
            .contains("altered_body")
    });
    proxy.run("deliveries resend 4").exits(1);
}

#[test]
fn a_one_time_token_of_a_held_delivery_is_taken_too() {
    let proxy = serve(&route(
        "mailgun",
        &format!("{STORE}\nhold_undelivered = '1h'"),
    ));
    proxy
        .app
        .behave(|_, to| reply(503, "retry-after: 600\r\n", "", to));
    let first = mailgun("token-1", "delivered");
    let requests = [
        &first,
        &with_change(&first, "delivered", "complained"),
        &first,
    ];
    assert_eq!(requests.map(|it| proxy.status(it)), [202, 401, 200]);
}

#[test]
fn a_one_time_token_that_verifies_late_is_taken_once_and_the_other_request_is_kept() {
    let proxy = serve(&format!(
        "{STORE}\nscheme = 'mailgun'\nhold_unverified = '1h'\n{KEYRING}"
    ));
    let first = mailgun("token-1", "delivered");
    let other = with_change(&first, "delivered", "complained");
    assert_eq!([&first, &other].map(|it| proxy.status(it)), [503; 2]);
    proxy.wait_for_metric("held_deliveries", 2);
    proxy.pipe(SECRET, "secret add r ours").exits(0);
    proxy.wait_for_metric("held_deliveries state=dead", 1);
    proxy.run("held list").says(&["one-time signature"]);
    assert_eq!([&first, &other].map(|it| proxy.status(it)), [200, 401]);
    assert_eq!(proxy.app.count(), 1);
}

#[test]
fn a_signed_form_field_cannot_be_overruled_from_the_query_or_in_another_spelling() {
    let proxy = serve(&route("braintree", ""));
    proxy.run("send r").exits(0);
    let sent = post_form(&proxy.app.last().text());
    let changed = [
        sent.clone().to("/hook?bt_payload=x"),
        sent.clone().body(sent.text() + "&bt[payload=x"),
    ];
    assert_eq!(changed.map(|it| proxy.status(&it)), [401; 2]);
    proxy.run("status").says(&["read twice"]);
    assert_eq!(proxy.status(&sent.to("/hook?shop=1")), 200);
}

#[test]
fn a_get_that_may_be_an_event_is_never_taken_for_a_probe() {
    let get = |rest: &str| request("GET", &format!("/hook?token={SECRET}{rest}"));
    let proxy = serve(&route("url-token", ""));
    assert_eq!(
        [get(""), get("&order=1")].map(|it| proxy.status(&it)),
        [200, 405]
    );
    let proxy = serve(&route("url-token", "methods = 'GET'"));
    assert_eq!(
        [get(""), get("&order=1"), get("x")].map(|it| proxy.status(&it)),
        [200, 200, 401]
    );
    assert_eq!(proxy.app.count(), 2);
}

#[test]
fn a_token_after_a_mistyped_question_mark_stays_out_of_the_log() {
    let proxy = serve(&route("url-token", "^log.access = true"));
    for mark in ["&", "%3F"] {
        assert_eq!(
            proxy.status(&request("POST", &format!("/hook{mark}token={SECRET}"))),
            404
        );
    }
    proxy.status(&request("POST", "/last"));
    proxy.logged("/last");
    assert_lacks(&proxy.log.lock(), &[SECRET]);
}

#[test]
fn a_nonce_is_taken_once_even_without_a_timestamp() {
    let proxy = serve(&route("plivo-v2", "public_url = 'https://h.example'"));
    let message = post_form("Text=a")
        .with("x-plivo-signature-v2-nonce", "1")
        .with(
            "x-plivo-signature-v2",
            base64(hmac(SECRET, "https://h.example/hook1")),
        );
    let others = [
        message.clone().body("Text=b"),
        message.clone().to("/hook?Text=b"),
    ];
    assert_eq!(proxy.status(&message), 200);
    assert_eq!(others.map(|it| proxy.status(&it)), [401; 2]);
}

#[test]
fn two_events_with_one_signature_both_arrive() {
    let proxy = serve(&route("dropbox-sign", "dedupe = '1h'"));
    let event = json!({ "event_time": now().to_string(), "event_type": "signed" });
    let hash = hex_mac(format!("{}signed", event["event_time"].as_str().unwrap()));
    let about = |document: u32| {
        let mut json = json!({ "event": event, "signature_request": document });
        json["event"]["event_hash"] = hash.as_str().into();
        let part = format!(
            "--b\r\nContent-Disposition: form-data; name=\"json\"\r\n\r\n{json}\r\n--b--\r\n"
        );
        request("POST", "/hook")
            .with("content-type", "multipart/form-data; boundary=b")
            .body(part)
    };
    let replies = [1, 2, 2].map(|document| proxy.send(&about(document)).text());
    assert_eq!(
        replies,
        ["from app", "from app", "Hello API Event Received"]
    );
}

fn graph(states: &[&str]) -> Message {
    post_json(
        json!({ "value": states.iter().map(|it| json!({ "clientState": it })).collect::<Vec<_>>() }),
    )
}

#[test]
fn every_item_of_a_batch_must_pass_and_each_of_its_secrets_is_needed() {
    let proxy = serve(&format!("scheme = 'microsoft-graph'\n{KEYRING}"));
    let (old, new) = (secret("old"), secret("new"));
    proxy.add("old").add("new");
    let batches = [
        graph(&[&new, &old, &new]),
        graph(&[&new, "guess"]),
        graph(&[]),
        post_json(json!({ "value": [{ "clientState": new }, {}] })),
    ];
    assert_eq!(batches.map(|it| proxy.status(&it)), [200, 401, 401, 401]);
    assert_eq!(proxy.status(&graph(&[new.as_str(); 1000])), 200);
    proxy
        .run("secret retire r old")
        .exits(1)
        .says(&["last needed"]);
}

#[test]
fn a_key_that_is_repeated_is_refused_wherever_it_is() {
    let figma = post_json(json!({ "passcode": SECRET }));
    let in_query = post_json("{}").to(&format!("/hook?signature={}", hex_mac("{}")));
    let usps = post_json(json!({ "timestamp": "t", "payload": "p" }))
        .with("x-hmac", base64(hmac(SECRET, "tp")));
    let form = post_form(&format!(
        "timestamp={0}&token=t&signature={1}",
        now() - 5,
        hex_mac(format!("{}t", now() - 5))
    ));
    let batch = graph(&[SECRET]);
    for (scheme, good, bad) in [
        (
            "figma",
            &figma,
            with_change(&figma, "{", r#"{"passcode":"x","#),
        ),
        (
            "usps",
            &usps,
            with_change(&usps, "{", r#"{"p\u0061yload":"forged","#),
        ),
        (
            "usps",
            &usps,
            with_change(&usps, "}", r#","PAYLOAD":"forged"}"#),
        ),
        (
            "usps",
            &usps,
            usps.clone()
                .with("content-type", "application/x-www-form-urlencoded"),
        ),
        (
            "sharepoint",
            &batch,
            with_change(&batch, "{", r#"{"value":[{"resource":"forged"}],"#),
        ),
        (
            "mailgun",
            &form,
            with_change(&form, "token=", "token=x&token="),
        ),
        (
            "pandadoc",
            &in_query,
            in_query
                .clone()
                .to(&format!("{}&signature=00", in_query.target())),
        ),
    ] {
        let proxy = serve(&route(scheme, ""));
        assert_eq!(
            [&bad, good].map(|it| proxy.status(it)),
            [401, 200],
            "{}",
            bad.text()
        );
    }
}

#[test]
fn a_secret_in_the_url_or_the_body_is_in_no_log_page_or_command() {
    let token = "s3cret+/0123456789abcdef=";
    for (scheme, delivery) in [
        (
            "url-token",
            post_json("{}").to(&format!("/hook?token={token}")),
        ),
        ("figma", post_json(json!({ "passcode": token }))),
        (
            "figma",
            post_json(format!(r#"{{"passcode":"{token}","cut"#)),
        ),
        ("microsoft-graph", graph(&[token, "another-of-the-senders"])),
    ] {
        let proxy = serve(&format!(
            "{ADMIN}\n{STORE}\n^log.access = true\nscheme = '{scheme}'\nsecrets.value = '{token}'\nkeep = '1h'"
        ));
        proxy
            .app
            .behave(|got, to| reply(404, "", &format!("no {} {}", got.target(), got.text()), to));
        proxy.send(&delivery);
        proxy.send(
            &delivery
                .clone()
                .to(&delivery.target().replace("/hook", "/hook/")),
        );
        wait_until("its record", || {
            proxy.run("deliveries show 1").all.contains("POST")
        });
        let commands = [
            "deliveries show 1",
            "deliveries show 1 --json",
            "status",
            "send r --dry-run",
        ]
        .map(|it| proxy.run(it).all);
        let pages = ["/routes/r", "/routes/r/deliveries/1"].map(|path| get(&proxy, path).text());
        let all = [commands.concat(), pages.concat(), proxy.log.lock().clone()].concat();
        assert_lacks(&all, &["0123456789abcdef", "another-of"]);
    }
}

#[test]
fn a_token_in_the_url_is_replaced_for_the_app_or_kept_from_it() {
    let delivery = post_json("{}").to(&format!("/hook?a=%2F&token={SECRET}"));
    for (resign, target) in [
        (
            "{ scheme = 'same', secrets.value = 'the apps' }",
            "/hook?a=%2F&token=the%20apps",
        ),
        (
            "{ scheme = 'standard', secrets.value = '<out>' }",
            "/hook?a=%2F",
        ),
    ] {
        let proxy = serve(&route("monday", &format!("resign = {resign}")));
        assert_eq!(
            (proxy.status(&delivery), proxy.app.last().target()),
            (200, target)
        );
    }
    site(&route(
        "adyen",
        "resign = { scheme = 'same', secrets.value = 'abcd' }",
    ))
    .run("check")
    .exits(2)
    .says(&["signature in the body", "`standard`"]);
}

#[test]
fn a_digest_with_its_secret_first_cannot_be_extended() {
    let proxy = serve(&route("hubspot-v1", ""));
    let signed = |body: &[u8]| {
        let digest = hex::encode(Sha256::digest([SECRET.as_bytes(), body].concat()));
        request("POST", "/hook")
            .with("x-hubspot-signature", digest)
            .body(body)
    };
    // An extension is a true digest of the first body, the hash's padding and the forger's text.
    let extended = [&b"[]\x80"[..], &[0; 27], &[1, 16], b"[forged]"].concat();
    assert_eq!(
        [&b"[]"[..], &extended].map(|body| proxy.status(&signed(body))),
        [200, 503]
    );
}

#[test]
fn check_and_the_senders_page_say_of_each_scheme_that_its_body_is_open() {
    let (site, page) = (
        site(NEW_AND_OLD),
        std::fs::read_to_string(repository("docs/senders.md")).unwrap(),
    );
    let mut open = site.builtins();
    open.retain(|it| it.0["leaves_body_open"] == true && it.has_shared_secret());
    assert!(open.len() >= 40);
    for scheme in open {
        site.configure(&format!(
            "{}\nsecrets.value = '{SECRET}'",
            scheme.settings()
        ));
        site.run("check")
            .exits(0)
            .says(&["warning", "whoever sees"]);
        assert_has(
            page.split("not protected").nth(1).unwrap(),
            &[&format!("[{}]", scheme.name())],
        );
    }
}
