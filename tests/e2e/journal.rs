//! What the journal records, how it is searched, and its bounds.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::*;

/// For a route's section, with `hold` for the store's other settings.
pub fn keeping(hold: &str, more: &str) -> String {
    let secrets =
        if more.contains("keyring") || more.contains("secrets") && !more.contains("resign") {
            ""
        } else {
            NEW_AND_OLD
        };
    format!("^hold = {{ path = 'held.db'{hold} }}\nkeep = '1h'\n{secrets}\n{more}")
}

/// Newest first.
#[track_caller]
pub fn list(site: &Site, filters: &str) -> Vec<Value> {
    let line = format!("deliveries list --json {filters}");
    site.run(line.trim())
        .exits(0)
        .json()
        .as_array()
        .unwrap()
        .clone()
}

/// Waits for the journal to have this many, and returns them oldest first.
#[track_caller]
pub fn recorded(site: &Site, count: usize) -> Vec<Value> {
    let all = wait_for(&format!("{count} in the journal"), || {
        Some(list(site, "--limit 100000")).filter(|all| all.len() >= count)
    });
    assert_eq!(all.len(), count);
    all.into_iter().rev().collect()
}

pub fn column(rows: &[Value], key: &str) -> Value {
    rows.iter().map(|row| row[key].clone()).collect()
}

#[test]
fn each_request_is_recorded_once_with_what_became_of_it() {
    let site = Site::with_app(App::start_on_socket()).configured(&keeping("", "max_body = '1KiB'"));
    let (proxy, first) = (site.serve(), signed("old"));
    let altered = event().body("a").signed(&["new"]).body("a\n");
    let large = event().body([0; 2000]).signed(&["new"]);
    for request in [
        &first,
        &first,
        &event().aged(999).signed(&["new"]),
        &altered,
        &large,
        &signed("new").to("/hook/"),
    ] {
        proxy.send(request);
        proxy.get("/status");
    }
    proxy.send(&request("GET", "/.env"));
    proxy.app.behave(|_, to| {
        to.write_all(b"HTTP/1.1 422 X\r\nconnection: close\r\n\r\nfrom app")
            .and(Err(CLOSE.into()))
    });
    proxy.send(&signed("new"));
    proxy.app.set_up(false);
    proxy.send(&signed("new"));

    let rows = recorded(&proxy, 8);
    let facts = |row: &Value| {
        Value::from_iter(
            ["outcome", "reason", "secret", "app_status", "attempts"].map(|key| row[key].clone()),
        )
    };
    assert_eq!(
        rows.iter().map(facts).collect::<Value>(),
        json!([
            ["forwarded", null, "old", 200, 1],
            ["duplicate", null, "old", null, 0],
            ["rejected", "stale_timestamp", "new", null, 0],
            ["rejected", "altered_body", "new", null, 0],
            ["refused", "body_too_large", null, null, 0],
            ["refused", "unknown_path", null, null, 0],
            ["forwarded", "app_4xx", "new", 422, 1],
            ["upstream_error", "app_unreachable", "new", null, 1],
        ])
    );
    assert_eq!(rows[0].as_object().unwrap().len(), 9);
    assert_eq!(
        (&rows[0]["route"], rows[0]["delivery_id"].as_str()),
        (&json!("r"), first.header("webhook-id"))
    );
    proxy.run("held list").says(&["Nothing is held"]);
    proxy.run("deliveries show 7").exits(0).says(&[
        "the app answered 422: from app",
        "POST /hook",
        r#"{"number":"#,
    ]);
    proxy
        .run("deliveries show 8")
        .exits(0)
        .says(&["is unreachable"]);
    proxy
        .run("deliveries show 99")
        .exits(1)
        .says(&["there is no delivery 99"]);
    assert_eq!(list(&proxy.stop(), "").len(), 8);
}

#[test]
fn a_held_delivery_keeps_its_id_and_its_attempts_when_it_has_been_delivered() {
    let proxy = site(&keeping(
        "",
        &format!("{KEYRING}\nhold_unverified = '1h'\nhold_undelivered = '1h'"),
    ))
    .add("old")
    .serve();
    proxy.app.answer(503);
    assert_eq!(
        [signed("old"), signed("new")].map(|it| proxy.status(&it)),
        [202, 401]
    );
    let rows = recorded(&proxy, 2);
    assert_eq!(
        [column(&rows, "outcome"), column(&rows, "reason")],
        [json!(["held", "rejected"]), json!(["app_5xx", "mismatch"])]
    );
    proxy.app.answer(200);
    proxy.add("new");
    proxy.wait_for_metric("held_released_total", 2);

    let rows = recorded(&proxy, 2);
    assert_eq!(
        ["id", "outcome", "app_status", "secret"].map(|key| column(&rows, key)),
        [
            json!([1, 2]),
            json!(["forwarded", "forwarded"]),
            json!([200, 200]),
            json!(["old", "new"])
        ]
    );
    let history = proxy.run("deliveries show 1 --json").json()["history"]
        .as_array()
        .unwrap()
        .clone();
    assert_eq!(
        (&history[0]["status"], &history.last().unwrap()["status"]),
        (&json!(503), &json!(200))
    );
    assert_eq!(rows[0]["attempts"], history.len());
    assert_eq!(
        [
            list(&proxy, "--status 2xx").len(),
            list(&proxy, "--outcome held").len()
        ],
        [2, 0]
    );
    assert_eq!(
        [
            proxy.metric("held_deliveries"),
            proxy.metric("journal_deliveries")
        ],
        [0, 2]
    );
}

#[test]
fn a_delivery_held_unverified_gets_the_cause_that_is_found_later() {
    let proxy = serve(&keeping("", "hold_unverified = '1s'"));
    proxy.send(&event().body("a").signed(&["new"]).body("a\n"));
    proxy.logged("expired without ever verifying");
    assert_eq!(
        column(&recorded(&proxy, 1), "reason"),
        json!(["altered_body"])
    );
}

#[test]
fn a_route_that_observes_records() {
    let proxy = serve(&keeping("", "mode = 'observe'"));
    assert_eq!(proxy.status(&signed("new")), 503);
    assert_eq!(column(&recorded(&proxy, 1), "outcome"), json!(["observed"]));
    proxy
        .run("deliveries resend 1")
        .exits(1)
        .says(&["only observes"]);
}

#[test]
fn every_filter_finds_what_a_look_at_each_delivery_finds() {
    let other =
        "[routes.other]\npath = '/other'\nupstream = '<app>'\nkeep = '1h'\nsecrets.value = '<new>'";
    let proxy = serve(&keeping("", &format!("{NEW_AND_OLD}\n{other}")));
    proxy
        .app
        .behave(|request, to| answer(request.text().parse().unwrap(), to));
    // Over two blocks of the index.
    at_once(4, |seed| {
        let (mut connection, mut random) = (
            Connection::to(proxy.public),
            fastrand::Rng::with_seed(seed as u64),
        );
        for _ in 0..1100 {
            let status = [404, 422, 500]
                .get(random.usize(..200))
                .unwrap_or(&200)
                .to_string();
            let age = if random.usize(..100) == 0 { 999 } else { 0 };
            let path = if random.usize(..50) == 0 {
                "/other"
            } else {
                "/hook"
            };
            connection
                .send(&event().body(status).aged(age).signed(&["new"]).to(path))
                .unwrap();
        }
    });
    let mut all = recorded(&proxy, 4400);
    all.reverse();
    let time = |row: &Value| {
        row["arrived_at"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap()
    };
    assert!(all.is_sorted_by_key(|row| std::cmp::Reverse(time(row))));
    let (since, until, id) = (
        time(&all[3000]),
        time(&all[1500]),
        all[2222]["delivery_id"].as_str().unwrap(),
    );
    let check = |filters: &str, is_wanted: &dyn Fn(&Value) -> bool| {
        for limit in [3, 100_000] {
            let expected: Vec<_> = all
                .iter()
                .filter(|row| is_wanted(row))
                .take(limit)
                .cloned()
                .collect();
            assert!(
                !expected.is_empty()
                    && list(&proxy, &format!("{filters} --limit {limit}")) == expected,
                "{filters}"
            );
        }
    };
    check("other", &|row| row["route"] == "other");
    check(&format!("--delivery-id {id}"), &|row| {
        row["delivery_id"] == id
    });
    check("--outcome rejected", &|row| row["outcome"] == "rejected");
    check("--status 4xx", &|row| {
        row["app_status"] == 404 || row["app_status"] == 422
    });
    check("r --status 500 --since 1h", &|row| {
        row["route"] == "r" && row["app_status"] == 500
    });
    check(&format!("--since {since} --until {until}"), &|row| {
        (since..=until).contains(&time(row))
    });
    assert!(list(&proxy, "--until 1h").is_empty() && list(&proxy, "--delivery-id msg_").is_empty());
}

#[test]
fn filters_that_make_no_sense_are_refused_with_the_remedy() {
    let site = site(&keeping("", ""));
    for (filters, remedy) in [
        ("--since yesterday", "like 90m"),
        ("--since 5", "like 90m"),
        ("--status 4x", "like 404 or 4xx"),
        ("--outcome lost", "forwarded"),
        ("--since 1h --until 2h", "swap them"),
        ("rr", "there is no route `rr`"),
    ] {
        site.run(&format!("deliveries list {filters}"))
            .exits(2)
            .says(&[remedy]);
    }
    self::site(NEW_AND_OLD)
        .run("deliveries list")
        .exits(2)
        .says(&["add [store]"]);
    self::site(&format!("keep = '1h'\n{NEW_AND_OLD}"))
        .run("check")
        .exits(2)
        .says(&["there is no store"]);
    self::site(&format!(
        "^store.path = 'a'\n^hold.path = 'b'\n{NEW_AND_OLD}"
    ))
    .run("check")
    .exits(2)
    .says(&["another name"]);
}

#[test]
fn follow_prints_the_latest_and_then_each_new_match_once() {
    let proxy = serve(&keeping("", ""));
    let requests = [signed("new"), signed("new"), signed("new")];
    proxy.send(&requests[0]);
    recorded(&proxy, 1);
    let mut command = proxy.command(&[
        "deliveries",
        "list",
        "--follow",
        "--json",
        "--outcome",
        "forwarded",
    ]);
    let mut child = Child(command.stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(child.0.stdout.take().unwrap()).lines();
    for (index, request) in requests.iter().enumerate() {
        if index > 0 {
            proxy.send(&signed("stranger"));
            proxy.send(request);
        }
        let row: Value = serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap();
        assert_eq!(row["delivery_id"].as_str(), request.header("webhook-id"));
    }
}

#[test]
fn nothing_shown_has_a_credential_or_can_steer_a_terminal() {
    let proxy = serve(&keeping("", "resign.secrets.value = '<out>'"));
    proxy.app.behave(|request, to| {
        let header = |name| request.header(name).unwrap();
        let signature = header("webhook-signature").replace('/', "\\/");
        let text = format!(
            "\x1b[2Jbad {signature} for {} and {}; {}",
            secret("out"),
            header("cookie"),
            "why ".repeat(500)
        );
        write!(
            to,
            "HTTP/1.1 400 X\r\ncontent-length: {}\r\n\r\n{text}",
            text.len()
        )
    });
    let event = Event {
        id: "a\u{202e}b\\".into(),
        ..event().body("\x1b]0;title\x07")
    };
    proxy.send(
        &event
            .signed(&["new"])
            .with("cookie", "session=opensesame")
            .to("/hook?token=letmein"),
    );
    recorded(&proxy, 1);
    let computed = proxy.app.last().header("webhook-signature").unwrap()[3..20].to_owned();
    for line in [
        "deliveries show 1",
        "deliveries show 1 --json",
        "deliveries list",
    ] {
        let shown = proxy.run(line).exits(0).all;
        assert_lacks(
            &shown,
            &[
                "\x1b",
                "\u{202e}",
                &computed,
                &secret("out")[6..],
                "opensesame",
                "letmein",
                &event.signature(key("new"))[3..],
            ],
        );
        assert!(shown.len() < 2000);
    }
    proxy
        .run("deliveries show 1")
        .says(&["bad v1,(hidden) for (hidden)", "why why"]);
    for spelling in ["a\u{202e}b\\", "a\\u{202e}b\\\\"] {
        assert_eq!(list(&proxy, &format!("--delivery-id {spelling}")).len(), 1);
    }
}

#[test]
fn deliveries_leave_after_the_routes_present_keep() {
    let proxy = serve(&keeping("", ""));
    proxy.send(&signed("new"));
    recorded(&proxy, 1);
    proxy.configure(&keeping("", "").replace("'1h'", "'1s'"));
    proxy.wait_for_metric("journal_deliveries", 0);
    assert_eq!(
        (
            list(&proxy, "").len(),
            proxy.metric("journal_bytes"),
            proxy.metric("journal_evicted_total")
        ),
        (0, 0, 0)
    );
}

#[test]
fn at_its_quota_the_oldest_go_and_status_says_how_far_back_it_reaches() {
    let proxy = serve(&keeping(", max_kept_count = 10", ""));
    let sent: Vec<_> = (0..25)
        .map(|_| signed("new"))
        .inspect(|it| _ = proxy.send(it))
        .collect();
    proxy.wait_for_metric("journal_evicted_total", 15);
    let newest: Value = sent[15..]
        .iter()
        .map(|it| it.header("webhook-id"))
        .collect();
    assert_eq!(column(&recorded(&proxy, 10), "delivery_id"), newest);
    proxy
        .run("status")
        .exits(0)
        .says(&["reaches back only", "hold.max_kept_count"]);
}

#[test]
fn junk_pushes_out_only_junk() {
    let proxy = serve(&keeping(
        ", max_unverified_count = 5, max_kept_count = 5",
        "hold_unverified = '1h'",
    ));
    let junk = |count| (0..count).for_each(|_| _ = proxy.send(&request("POST", "/hook")));
    proxy.send(&signed("new"));
    proxy.send(&signed("next"));
    proxy.wait_for_metric("held_deliveries", 1);
    junk(30);
    proxy.send(&signed("old"));
    wait_until("the last", || {
        list(&proxy, "--outcome forwarded").len() == 2
    });
    proxy.send(&signed("next"));
    proxy.wait_for_metric("held_deliveries", 2);
    assert_eq!(
        [
            list(&proxy, "--outcome rejected").len() as u64,
            proxy.metric("held_evicted_total")
        ],
        [5, 0]
    );
    assert_eq!(list(&proxy, "--outcome forwarded").len(), 2);
}

#[test]
fn while_the_store_is_locked_deliveries_go_on_and_the_gap_is_named() {
    let proxy = serve(&keeping("", ""));
    let other = rusqlite::Connection::open(proxy.path("held.db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    let request = signed("new");
    assert_eq!(proxy.status(&request), 200);
    assert_has(
        &proxy.logged("journal_behind"),
        &[request.header("webhook-id").unwrap()],
    );
    assert_eq!(proxy.metric("journal_skipped_total"), 1);
    other.execute_batch("ROLLBACK").unwrap();
    proxy.send(&signed("new"));
    recorded(&proxy, 1);
}

#[test]
fn on_a_small_disk_the_journal_leaves_room_for_what_must_be_held() {
    let mut site =
        Site::with_app(App::start_on_socket()).configured(&keeping("", "hold_undelivered = '1h'"));
    site.ulimit = Some("ulimit -f 8000");
    let (proxy, mut random) = (site.serve(), fastrand::Rng::with_seed(1));
    let mut noise = || {
        event()
            .body(Vec::from_iter((0..100_000).map(|_| random.u8(..))))
            .signed(&["new"])
    };
    for _ in 0..60 {
        assert_eq!(proxy.status(&noise()), 200);
    }
    wait_until("the journal to give way", || {
        proxy.metric("journal_evicted_total") + proxy.metric("journal_skipped_total") > 0
    });
    proxy.app.set_up(false);
    // Twice what the journal leaves free.
    (0..20).for_each(|_| assert_eq!(proxy.status(&noise()), 202));
}

#[test]
fn a_delivery_that_could_never_fit_on_the_disk_does_not_empty_the_journal() {
    let mut site = site(&keeping("", ""));
    site.ulimit = Some("ulimit -f 8000");
    let (proxy, mut random) = (site.serve(), fastrand::Rng::with_seed(1));
    (0..5).for_each(|_| _ = proxy.send(&signed("new")));
    recorded(&proxy, 5);
    let large = event().body(Vec::from_iter((0..7_000_000).map(|_| random.u8(..))));
    assert_eq!(proxy.status(&large.signed(&["new"])), 200);
    proxy.wait_for_metric("journal_skipped_total", 1);
    recorded(&proxy, 5);
}

#[test]
fn what_was_held_before_keep_was_set_is_recorded_when_it_is_delivered() {
    let config = keeping("", "hold_undelivered = '1h'");
    let proxy = serve(&config.replace("keep = '1h'", ""));
    proxy.app.answer(503);
    assert_eq!(proxy.status(&signed("new")), 202);
    let site = proxy.stop().configured(&config);
    site.app.answer(200);
    site.serve().wait_for_metric("journal_deliveries", 1);
}

#[test]
fn a_password_that_the_app_repeats_is_hidden() {
    let proxy = serve(&keeping(
        "",
        "scheme = 'basic'\nsecrets.value = 'sender:hunter2'",
    ));
    proxy
        .app
        .behave(|_, to| to.write_all(b"HTTP/1.1 401 X\r\ncontent-length: 11\r\n\r\nbad hunter2"));
    proxy.send(&request("POST", "/hook").with(
        "authorization",
        format!("Basic {}", base64("sender:hunter2")),
    ));
    recorded(&proxy, 1);
    proxy.run("deliveries show 1").says(&["401: bad (hidden)"]);
}

#[test]
fn a_damaged_request_is_neither_shown_nor_resent() {
    let proxy = serve(&keeping("", ""));
    proxy.send(&event().body("pay 100").signed(&["new"]));
    recorded(&proxy, 1);
    let store = rusqlite::Connection::open(proxy.path("held.db")).unwrap();
    let change = "UPDATE parcels SET requests = unhex(replace(hex(requests), hex('pay 100'), \
                  hex('pay 900')))";
    store.execute(change, []).unwrap();
    proxy
        .run("deliveries show 1")
        .exits(1)
        .says(&["is damaged"]);
    proxy
        .run("deliveries resend 1")
        .exits(1)
        .says(&["cannot be read"]);
    assert_eq!(proxy.app.count(), 1);
}

on_postgres_too!(
    a_delivery_held_unverified_gets_the_cause_that_is_found_later,
    a_held_delivery_keeps_its_id_and_its_attempts_when_it_has_been_delivered,
    a_password_that_the_app_repeats_is_hidden,
    a_route_that_observes_records,
    at_its_quota_the_oldest_go_and_status_says_how_far_back_it_reaches,
    deliveries_leave_after_the_routes_present_keep,
    each_request_is_recorded_once_with_what_became_of_it,
    every_filter_finds_what_a_look_at_each_delivery_finds,
    follow_prints_the_latest_and_then_each_new_match_once,
    junk_pushes_out_only_junk,
    what_was_held_before_keep_was_set_is_recorded_when_it_is_delivered,
);
