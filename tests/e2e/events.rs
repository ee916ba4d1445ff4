//! What counts as one event: for the replay guard, `dedupe`, holding and the app's `webhook-id`.

use crate::support::*;

const SECRET: &str = "user:password";
const STORE: &str = "^hold.path = 'held.db'\nhold_unverified = '1h'";

/// As Zendesk signs: a whole second and the body.
pub fn zendesk(secret: &str, second: i64, body: &str) -> Message {
    let time = jiff::Timestamp::from_second(second).unwrap().to_string();
    request("POST", "/hook")
        .with(
            "x-zendesk-webhook-signature",
            base64(hmac(secret, format!("{time}{body}"))),
        )
        .with("x-zendesk-webhook-signature-timestamp", time)
        .body(body)
}

/// A delivery in any scheme, as `hookvet send` signs it, without the mark of a test.
fn signed_in(scheme: &str, proxy: &Proxy, body: &str) -> Message {
    // A token is never printed.
    let token = match scheme {
        "basic" => Some(("authorization", format!("Basic {}", base64(SECRET)))),
        "bearer" => Some(("authorization", format!("Bearer {SECRET}"))),
        "token" => Some(("x-webhook-token", SECRET.into())),
        "gitlab-token" => Some(("x-gitlab-token", SECRET.into())),
        _ => None,
    };
    if let Some((name, value)) = token {
        return request("POST", "/hook").with(name, value).body(body);
    }
    let printed = proxy
        .write("body", body)
        .run("send r --dry-run --body body")
        .exits(0)
        .stdout;
    let lines = printed
        .split('\'')
        .filter_map(|quoted| quoted.split_once(": "));
    let delivery = lines.fold(request("POST", "/hook"), |it, (name, value)| {
        it.with(name, value)
    });
    delivery.without("hookvet-test-proof").body(body)
}

#[track_caller]
fn forwarded<const N: usize>(proxy: &Proxy, deliveries: [Message; N]) -> [bool; N] {
    deliveries.map(|delivery| {
        let reply = proxy.send(&delivery);
        assert_eq!(reply.status(), 200);
        reply.text() == "from app"
    })
}

#[test]
fn calls_in_one_second_that_differ_in_url_or_method_are_separate_events() {
    let proxy = serve("scheme = 'zendesk'\nsecrets = { value = 'a' }");
    for body in ["", r#"{"status":"solved"}"#] {
        let call = zendesk("a", now(), body);
        let calls = [("GET", 1), ("GET", 2), ("DELETE", 2), ("GET", 2)].map(|(method, ticket)| {
            call.clone()
                .by(method)
                .to(&format!("/hook?ticket={ticket}"))
        });
        assert_eq!(forwarded(&proxy, calls), [true, true, true, false]);
    }
}

#[test]
fn each_senders_topic_tells_its_events_apart_and_other_headers_do_not() {
    for (scheme, topic) in [
        ("bitbucket", "x-event-key"),
        ("forgejo", "x-forgejo-event"),
        ("gitea", "x-gitea-event"),
        ("github", "x-github-event"),
        ("gitlab-token", "x-gitlab-event"),
        ("helpscout", "x-helpscout-event"),
        ("sanity", "sanity-operation"),
        ("sentry", "sentry-hook-resource"),
        ("shopify", "x-shopify-shop-domain"),
        ("shopify", "x-shopify-topic"),
        ("woocommerce", "x-wc-webhook-topic"),
    ] {
        let proxy = serve(&format!(
            "scheme = '{scheme}'\ndedupe = '1h'\nsecrets = {{ value = '{SECRET}' }}"
        ));
        let first = signed_in(scheme, &proxy, r#"{"id":7}"#).with(topic, "created");
        let others = [
            first.clone().with(topic, "updated"),
            first.clone().with("x-other", 1).with("connection", topic),
        ];
        assert_eq!(forwarded(&proxy, [first]), [true], "{scheme}");
        assert_eq!(forwarded(&proxy, others), [true, false], "{scheme}");
    }
}

#[test]
fn the_url_tells_events_apart_where_the_body_is_a_template_or_empty_and_no_id_is_signed() {
    let templates = [
        "basic",
        "bearer",
        "calcom",
        "customerio",
        "grafana",
        "sanity",
        "token",
        "zendesk",
    ];
    let cases = templates
        .map(|scheme| (scheme, "{}", true))
        .into_iter()
        .chain([
            ("slack", "", true),
            ("typeform", "", true),
            ("slack", "{}", false),
            ("standard", "", false),
        ]);
    for (scheme, body, is_new) in cases {
        let value = if scheme == "standard" { "<a>" } else { SECRET };
        let proxy = serve(&format!(
            "scheme = '{scheme}'\ndedupe = '1h'\nsecrets = {{ value = '{value}' }}"
        ));
        let call = signed_in(scheme, &proxy, body);
        let calls = ["/hook?n=1", "/hook?n=2", "/hook?n=1"].map(|target| call.clone().to(target));
        assert_eq!(
            forwarded(&proxy, calls),
            [true, is_new, false],
            "{scheme} {body}"
        );
    }
}

#[test]
fn a_scheme_of_your_own_counts_its_signed_headers_and_the_parts_that_it_lists() {
    let route = |parts: &str| {
        format!(
            "scheme = 'own'\ndedupe = '1h'\nsecrets = {{ value = 'a' }}
            [schemes.own]\nsigned = '{{header:Kind}}.{{body}}'\nsignature.header = \
            'Signature'\ndistinct_by = {parts}"
        )
    };
    site(&route("['query']"))
        .run("check")
        .exits(2)
        .says(&["distinct_by", r#"use "url", "method" or "header:NAME""#]);
    let proxy = serve(&route("'header:Shop'"));
    let calls = [
        ("a", "11", 1),
        ("a1", "1", 1),
        ("a1", "1", 2),
        ("a1", "1", 2),
    ]
    .map(|(kind, body, shop)| {
        let signature = hex::encode(hmac("a", format!("{kind}.{body}")));
        request("POST", "/hook")
            .with("kind", kind)
            .with("shop", shop)
            .with("signature", signature)
            .body(body)
    });
    assert_eq!(forwarded(&proxy, calls), [true, true, true, false]);
}

#[test]
fn held_events_with_one_body_stay_apart_by_topic_and_without_dedupe_by_delivery_id() {
    for (dedupe, expected) in [
        ("off", &["push 1", "ping 1", "push 2", "push 3"][..]),
        ("1h", &["push 1", "ping 1"]),
    ] {
        let proxy = serve(&format!(
            "{STORE}\nscheme = 'github'\ndedupe = '{dedupe}'\n{KEYRING}"
        ));
        let send = |topic, id| {
            proxy.status(
                &github(&secret("late"), "{}")
                    .with("x-github-event", topic)
                    .with("x-github-delivery", id),
            )
        };
        proxy.add("old");
        assert_eq!(
            [
                send("push", 1),
                send("ping", 1),
                send("push", 1),
                send("push", 2)
            ],
            [401; 4]
        );
        proxy.wait_for_metric("held_deliveries", 4);
        proxy.add("late").app.wait_for(1);
        proxy.wait_for_metric("held_deliveries", 0);
        assert_eq!([send("push", 2), send("push", 3)], [200; 2]);
        let seen = proxy.app.seen().into_iter().map(|got| {
            ["x-github-event", "x-github-delivery"]
                .map(|name| got.header(name).unwrap().to_owned())
                .join(" ")
        });
        assert_eq!(seen.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_released_bodiless_call_does_not_stand_in_for_later_ones() {
    let proxy = site(&format!("{STORE}\nscheme = 'zendesk'\n{KEYRING}"))
        .add("old")
        .serve();
    let call = |ticket| {
        zendesk(&secret("new"), now() - ticket, "")
            .by("GET")
            .to(&format!("/hook?ticket={ticket}"))
    };
    assert_eq!(proxy.status(&call(1)), 409);
    proxy.add("new").app.wait_for(1);
    proxy.wait_for_metric("held_deliveries", 0);
    assert_eq!(forwarded(&proxy, [2, 3, 1].map(call)), [true, true, false]);
}

#[test]
fn separate_events_get_separate_ids_when_they_are_signed_for_the_app() {
    let proxy =
        serve("scheme = 'github'\nsecrets = { value = 'a' }\nresign.secrets = { value = '<out>' }");
    for (topic, id) in [("push", 1), ("ping", 1), ("push", 2), ("push", 1)] {
        proxy.send(
            &github("a", "{}")
                .with("x-github-event", topic)
                .with("x-github-delivery", id),
        );
    }
    let ids = proxy.app.ids();
    assert!(
        ids[0] != ids[1] && ids[0] != ids[2] && ids[0] == ids[3],
        "{ids:?}"
    );
}

#[test]
fn equal_calls_in_one_second_are_all_held_if_their_ids_differ() {
    let proxy = site(&format!(
        "{STORE}\nhold_undelivered = '1h'\nscheme = 'zendesk'\n{KEYRING}"
    ))
    .add("old")
    .serve();
    proxy.app.answer(500);
    for (name, statuses) in [("old", [202, 202, 200]), ("new", [409; 3])] {
        let call = zendesk(&secret(name), now(), name);
        assert_eq!(
            [1, 2, 2]
                .map(|id| proxy.status(&call.clone().with("x-zendesk-webhook-invocation-id", id))),
            statuses
        );
    }
    proxy.wait_for_metric("held_deliveries", 5);
    proxy.app.answer(200);
    proxy.add("new");
    proxy.wait_for_metric("held_deliveries", 0);
    assert_eq!(
        (
            proxy.metric("held_released_total"),
            proxy.metric("held_discarded_total")
        ),
        (4, 1)
    );
}
