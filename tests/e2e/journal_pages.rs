//! The journal through the admin API and the dashboard.

use serde_json::json;

use crate::journal::{column, keeping, list, recorded};
use crate::support::*;

fn with_dashboard() -> Proxy {
    let other =
        "[routes.other]\npath = '/x'\nupstream = '<app>'\nkeep = '1h'\nsecrets.value = '<new>'";
    serve(&keeping("", &format!("{ADMIN}\n{NEW_AND_OLD}\n{other}")))
}

/// The third is a forgery, and the fourth is on another route.
fn with_four_deliveries() -> Proxy {
    let proxy = with_dashboard();
    for request in [
        signed("new"),
        signed("old"),
        signed("stranger"),
        signed("new").to("/x"),
    ] {
        proxy.send(&request);
        proxy.get("/status");
    }
    recorded(&proxy, 4);
    proxy
}

#[test]
fn the_api_lists_pages_and_shows_what_the_command_does() {
    let proxy = with_four_deliveries();
    let api = |path: &str| get(&proxy, &format!("/api/v1/{path}"));
    assert_eq!(
        api("deliveries").json()["deliveries"],
        json!(list(&proxy, ""))
    );
    let ids = |query: &str| {
        column(
            api(&format!("routes/r/deliveries?{query}")).json()["deliveries"]
                .as_array()
                .unwrap(),
            "id",
        )
    };
    assert_eq!(
        ["limit=2", "limit=2&before=2", "status=2xx&since=1h"].map(ids),
        [json!([3, 2]), json!([1]), json!([2, 1])]
    );
    assert_eq!(
        api("routes/r/deliveries/2").json(),
        proxy.run("deliveries show 2 --json").json()
    );
    let statuses = [
        "deliveries/4",
        "deliveries/x",
        "deliveries?sinse=1h",
        "deliveries?status=x",
        "deliveries/1/resend",
        "deliveries/resend",
        "resends/1",
    ];
    assert_eq!(
        statuses.map(|path| api(&format!("routes/r/{path}")).status()),
        [404, 404, 400, 400, 405, 405, 404]
    );
    for path in ["/api/v1/deliveries", "/routes/r/deliveries/1"] {
        assert_eq!(ask(&proxy, &request("GET", path)).status(), 401);
    }
}

#[test]
fn the_api_counts_a_range_first_and_sends_nothing_newer_than_it_counted() {
    let proxy = with_four_deliveries();
    let counted = post(&proxy, "deliveries/resend", &json!({ "since": "1h" })).json();
    assert_eq!(
        [&counted["count"], &counted["left_out"]],
        [&json!(2), &json!({ "unverified": 1 })]
    );
    proxy.send(&signed("new"));
    recorded(&proxy, 5);
    assert_eq!(
        ["3", "4"].map(|id| post(&proxy, &format!("deliveries/{id}/resend"), &json!({})).status()),
        [409, 404]
    );
    assert_eq!(proxy.app.count(), 4);

    let order = json!({ "since": "1h", "through": counted["through"], "confirm": true, "reason": "outage" });
    assert_eq!(
        post(&proxy, "deliveries/resend", &order).json()["resend"]["total"],
        2
    );
    wait_until("the end", || {
        get(&proxy, "/api/v1/routes/r/resends/1").json()["delivered"] == 2
    });
    assert_eq!(proxy.app.count(), 6);
    let event = get(&proxy, "/api/v1/routes/r/audit").json()["events"][0].clone();
    assert_has(
        &event.to_string(),
        &["resend", "outage", "api (", "2 deliveries"],
    );
    assert_eq!(
        get(&proxy, "/api/v1/routes/other/audit").json()["events"],
        json!([])
    );
}

#[test]
#[ignore = "needs Node.js, Chromium and `npm ci` in tests/node"]
fn in_a_browser_hostile_deliveries_stay_text_and_are_found_and_resent() {
    let proxy = with_dashboard();
    let (id, markup) = (
        "\"><img src=x onerror=alert(1)>&outcome=held`",
        "</pre><script>alert(2)</script>",
    );
    proxy.app.behave(move |request, to| {
        let status = if request.header("hookvet-resent").is_some() {
            200
        } else {
            400
        };
        write!(
            to,
            "HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{markup}",
            markup.len()
        )
    });
    let body = json!({ "note": markup, "long": "x".repeat(3000) }).to_string();
    proxy.send(
        &Event {
            id: id.into(),
            ..event().body(body)
        }
        .signed(&["new"])
        .with("user-agent", markup),
    );
    proxy.send(
        &event()
            .body(b"\xff\xfe<svg onload=alert(3)>\x1b")
            .signed(&["stranger"]),
    );
    proxy.send(&signed("new").to("/hook/\"onfocus=alert(4)"));
    recorded(&proxy, 3);

    std::thread::scope(|scope| {
        let browser = scope.spawn(|| {
            let mut node = proxy.program("node");
            node.arg(repository("tests/node/journal.mjs")).args([
                &format!("http://{}", proxy.admin.unwrap()),
                TOKEN,
                id,
                markup,
            ]);
            Ran::of(&mut node, b"").exits(0);
        });
        wait_until("the browser to watch", || {
            proxy.path("watching").exists() || browser.is_finished()
        });
        proxy.send(
            &Event {
                id: "meanwhile".into(),
                ..event()
            }
            .signed(&["new"]),
        );
    });
    let resent = proxy
        .app
        .seen()
        .into_iter()
        .filter(|it| it.header("hookvet-resent").is_some());
    assert_eq!(
        resent
            .map(|it| it.header("webhook-id").unwrap().to_owned())
            .collect::<Vec<_>>(),
        [id, "meanwhile"]
    );
}
