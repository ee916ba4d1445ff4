//! `hold_unverified`, `hold_undelivered` and the `held` commands.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::support::*;

const STORE: &str = "^hold.path = 'state/held.db'";

fn unverified(more: &str) -> Site {
    let site = site(&format!(
        "{STORE}\nhold_unverified = '24h'\n{KEYRING}\n{more}"
    ));
    site.add("old");
    site
}

pub fn undelivered(more: &str) -> Site {
    Site::with_app(App::start_on_socket()).configured(&format!(
        "{STORE}\nhold_undelivered = '72h'\n{more}\n{NEW_AND_OLD}"
    ))
}

#[test]
fn a_thousand_deliveries_across_a_cut_over_arrive_once_in_order_and_no_forgery_does() {
    let proxy = unverified("").serve();
    let (mut connection, events) = (Connection::to(proxy.public), [(); 1000].map(|()| event()));
    for event in &events {
        let replies = [event.signed(&["new"]), signed("stranger")]
            .map(|it| connection.send(&it).unwrap().without("date").bytes());
        assert!(replies[0].starts_with(b"HTTP/1.1 401") && replies[0] == replies[1]);
    }
    proxy.wait_for_metric("held_deliveries state=unverified", 2000);
    proxy
        .pipe(secret("new"), "secret rotate r new --overlap 0")
        .exits(0);
    proxy.wait_for_metric("held_released_total", 1000);
    assert_eq!(proxy.app.ids(), events.map(|event| event.id));
    assert_eq!(proxy.metric("held_deliveries"), 1000);
    let got = proxy.app.last();
    assert!(
        got.header("hookvet-held-at")
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap()
            .as_second()
            <= now()
    );
    assert_has(
        &got.head(),
        &[
            "hookvet-secret-id: new",
            "x-forwarded-for: 127.0.0.1",
            "webhook-signature: v1,",
        ],
    );
}

#[test]
fn a_timestamp_is_judged_as_of_its_arrival_and_secrets_are_tried_at_start() {
    let proxy = unverified("tolerance = '3s'").serve();
    let delivery = signed("new");
    assert_eq!(
        [&delivery, &event().aged(60).signed(&["new"])].map(|it| proxy.status(it)),
        [401, 401]
    );
    let site = proxy.stop();
    wait_until("it to be stale", || {
        now()
            > delivery
                .header("webhook-timestamp")
                .unwrap()
                .parse::<i64>()
                .unwrap()
                + 3
    });
    let proxy = site.add("new").serve();
    proxy.wait_for_metric("held_released_total", 1);
    assert_eq!(
        (proxy.app.last().body, proxy.metric("held_deliveries")),
        (delivery.body, 0)
    );
}

#[test]
fn attempts_at_one_delivery_reach_the_app_once_even_with_no_id_and_across_a_restart() {
    let proxy = unverified("scheme = 'github'").serve();
    let attempt =
        |name: &str, body: &str| github(&secret(name), body).with("x-attempt", event().id);
    assert_eq!(proxy.status(&attempt("old", "live first")), 200);
    for body in ["live first", "held twice", "held twice"] {
        assert_eq!(proxy.status(&attempt("new", body)), 401);
    }
    let proxy = proxy.stop().add("new").serve();
    proxy.wait_for_metric("held_deliveries", 0);
    assert_eq!(proxy.status(&attempt("new", "held twice")), 200);
    let proxy = proxy.kill().serve();
    assert_eq!(
        ["held twice", "live first", "never held", "never held"]
            .map(|body| proxy.status(&attempt("new", body))),
        [200; 4]
    );
    assert_eq!(
        proxy
            .app
            .seen()
            .iter()
            .map(Message::text)
            .collect::<Vec<_>>(),
        ["live first", "held twice", "never held", "never held"]
    );
}

#[test]
fn a_held_attempt_waits_for_its_live_twin_and_steps_in_only_if_that_fails() {
    for (status, released) in [(200, 0), (500, 1)] {
        let (proxy, event) = (unverified("").serve(), event());
        proxy.send(&event.signed(&["new"]));
        proxy.app.answer(status);
        proxy.app.pause(true);
        let mut live = Connection::to(proxy.public);
        live.write(event.aged(-1).signed(&["old"]).bytes()).unwrap();
        proxy.app.wait_for(1);
        proxy.add("new").app.answer(200);
        throughout(Duration::from_millis(600), || {
            assert_eq!(proxy.app.count(), 1)
        });
        proxy.app.pause(false);
        proxy.wait_for_metric("held_deliveries", 0);
        assert_eq!(
            (live.reply().unwrap().status(), proxy.app.count()),
            (status, 1 + released)
        );
    }
}

#[test]
fn what_a_retired_or_revoked_secret_signed_is_never_held_or_released() {
    let proxy = unverified("").add("new").serve();
    proxy.run("secret revoke r old").exits(0);
    for delivery in [signed("old"), request("POST", "/hook"), signed("expired")] {
        assert_eq!(proxy.status(&delivery), 401);
    }
    proxy.wait_for_metric("held_deliveries", 1);
    proxy
        .pipe(
            secret("expired"),
            "secret add r expired --expires-at 2020-01-01",
        )
        .exits(0);
    proxy.wait_for_metric("held_discarded_total", 1);
    assert_eq!((proxy.metric("held_deliveries"), proxy.app.count()), (0, 0));
}

#[test]
fn a_corrected_scheme_or_a_secret_whose_time_has_come_releases_too() {
    let route =
        |scheme: &str| format!("{STORE}\nhold_unverified = '1h'\nscheme = '{scheme}'\n{KEYRING}");
    let proxy = site(&route("hookmesh")).add("a").serve();
    assert_eq!(proxy.status(&signed("a")), 401);
    proxy.configure(&route("standard"));
    proxy.app.wait_for(1);
    proxy
        .pipe(
            secret("b"),
            &format!("secret add r b --not-before {}", time_in(4)),
        )
        .exits(0);
    proxy.send(&signed("b"));
    assert!(proxy.app.wait_for(2)[1].header("hookvet-held-at").is_some());
}

#[test]
fn no_command_forwards_an_unverified_delivery_and_it_expires() {
    let proxy = site(&format!("{STORE}\nhold_unverified = '3s'\n{NEW_AND_OLD}")).serve();
    proxy.send(&signed("stranger"));
    proxy.wait_for_metric("held_deliveries state=unverified", 1);
    proxy
        .run("held release 1")
        .exits(1)
        .says(&["has not verified"]);
    proxy.wait_for_metric("held_expired_total", 1);
    assert_eq!((proxy.metric("held_bytes"), proxy.app.count()), (0, 0));
}

#[test]
fn a_flood_evicts_only_the_oldest_of_its_own_kind() {
    let proxy = undelivered(
        "hold_unverified = '1h'\n^hold.max_unverified_count = 5\n^hold.max_unverified_bytes = \
         '100KiB'",
    )
    .serve();
    proxy.app.set_up(false);
    assert_eq!(proxy.status(&signed("new")), 202);
    (0..20).for_each(|_| _ = proxy.send(&signed("stranger")));
    proxy.wait_for_metric("held_evicted_total", 15);
    let ids = |state| {
        proxy
            .run(&format!("held list r --state {state} --json"))
            .json()
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["id"].as_i64().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (ids("undelivered"), ids("unverified")),
        (vec![1], vec![17, 18, 19, 20, 21])
    );
    [200_000, 60_000, 60_000]
        .iter()
        .for_each(|size| _ = proxy.send(&event().body(vec![0; *size]).signed(&["stranger"])));
    proxy.wait_for_metric("held_deliveries state=unverified", 1);
    assert_eq!(
        (proxy.metric("held_skipped_total"), ids("undelivered")),
        (1, vec![1])
    );
}

#[test]
fn unverified_writes_are_bounded_in_rate() {
    let proxy = unverified("^hold.unverified_rate = 256").serve();
    (0..10).for_each(|_| _ = proxy.send(&signed("stranger")));
    assert!(proxy.metric("held_skipped_total") >= 7);
}

#[test]
fn what_the_app_cannot_take_now_is_202_and_retried_and_the_rest_is_the_senders() {
    let proxy = undelivered("upstream_timeout = '1s'").serve();
    for (status, answered) in [
        (400, 400),
        (404, 404),
        (302, 302),
        (500, 202),
        (503, 202),
        (408, 202),
        (429, 202),
    ] {
        proxy.app.answer(status);
        assert_eq!(proxy.status(&signed("new")), answered);
    }
    proxy.app.pause(true);
    let slow = signed("new");
    assert_eq!(
        [proxy.status(&slow), proxy.status(&slow)],
        [202, 200],
        "the disk has it, so its replay is a duplicate"
    );
    proxy
        .run("status")
        .says(&["5 undelivered", "5 deliveries waiting for the app"]);
    proxy.app.answer(200);
    proxy.app.pause(false);
    proxy.wait_for_metric("held_released_total", 5);
    proxy.app.set_up(false);
    proxy.run("send r").exits(1).says(&["unreachable"]);
}

#[test]
fn retry_after_is_honoured_and_a_restart_retries_at_once() {
    let (proxy, times) = (
        undelivered("").serve(),
        std::sync::Arc::new(Mutex::new(Vec::new())),
    );
    let shared = times.clone();
    proxy.app.behave(move |_, to| {
        let mut times = shared.lock();
        times.push(Instant::now());
        to.write_all(
            format!(
                "HTTP/1.1 429 X\r\nretry-after: {}\r\ncontent-length: 0\r\n\r\n",
                if times.len() == 1 { 2 } else { 3000 }
            )
            .as_bytes(),
        )
    });
    assert_eq!(proxy.status(&signed("new")), 202);
    wait_until("the second attempt", || {
        proxy.run("held list --json").json()[0]["attempts"] == 2
    });
    let [first, second] = times.lock()[..] else {
        panic!("it was tried again too soon")
    };
    assert!(second - first >= Duration::from_millis(1990));
    proxy.app.answer(200);
    proxy
        .kill()
        .serve()
        .wait_for_metric("held_released_total", 1);
}

#[test]
fn an_app_that_comes_back_is_not_swamped() {
    static BUSY: AtomicUsize = AtomicUsize::new(0);
    static PEAK: AtomicUsize = AtomicUsize::new(0);
    let proxy = undelivered("").serve();
    proxy.app.set_up(false);
    (0..100).for_each(|_| assert_eq!(proxy.status(&signed("new")), 202));
    proxy.app.behave(|_, to| {
        PEAK.fetch_max(BUSY.fetch_add(1, SeqCst) + 1, SeqCst);
        // An app that takes its time, so that deliveries overlap.
        std::thread::sleep(Duration::from_millis(20));
        BUSY.fetch_sub(1, SeqCst);
        answer(200, to)
    });
    proxy.app.set_up(true);
    proxy.wait_for_metric("held_released_total", 100);
    assert!((2..=8).contains(&PEAK.load(SeqCst)) && proxy.app.count() == 100);
}

#[test]
fn over_quota_the_sender_gets_503_and_may_retry() {
    let (proxy, second) = (undelivered("^hold.max_count = 1").serve(), signed("new"));
    proxy.app.set_up(false);
    assert_eq!(
        [proxy.status(&signed("new")), proxy.status(&second)],
        [202, 503]
    );
    proxy.logged("hold quota is used up");
    proxy.app.set_up(true);
    assert_eq!(proxy.send(&second).text(), "from app");
}

#[test]
fn a_delivery_refused_for_good_is_dead_until_it_is_released_or_dropped() {
    let proxy = undelivered("").serve();
    proxy.app.set_up(false);
    (0..3).for_each(|_| _ = proxy.send(&signed("new")));
    proxy.app.answer(422);
    proxy.app.set_up(true);
    proxy.wait_for_metric("held_dead_total", 3);
    proxy.run("status").exits(1).says(&["3 deliveries dead"]);
    proxy
        .run("held list")
        .exits(0)
        .says(&["dead", "the app answered 422"]);
    proxy.app.answer(200);
    proxy
        .run("held release 1 99")
        .exits(1)
        .says(&["no delivery 99"]);
    proxy.run("held release 1").exits(0);
    proxy.wait_for_metric("held_released_total", 1);

    let site = proxy.stop();
    site.run("held drop 2 --state unverified").exits(2);
    site.run("held drop --route mistyped --state dead")
        .exits(2)
        .says(&["no route"]);
    site.run("held drop 2")
        .exits(0)
        .says(&["Dropped 1 delivery"]);
    site.run("held release --route r --state dead")
        .exits(0)
        .says(&["Released 1 delivery"]);
    let proxy = site.serve();
    proxy.wait_for_metric("held_released_total", 2);
    assert_eq!((proxy.metric("held_deliveries"), proxy.app.count()), (0, 5));
}

#[test]
fn a_delivery_that_runs_out_of_time_or_whose_secret_is_revoked_is_dead() {
    let site = Site::with_app(App::start_on_socket());
    site.app.set_up(false);
    for (window, note) in [("1s", "out of time"), ("1h", "revoked")] {
        site.configure(&format!(
            "^hold.path = '{window}.db'\nhold_undelivered = '{window}'\n{KEYRING}"
        ));
        let proxy = site.add(window).serve();
        assert_eq!(proxy.status(&signed(window)), 202);
        proxy.run("secret revoke r 1h");
        proxy.wait_for_metric("held_deliveries state=dead", 1);
        proxy.run("held list").says(&[note]);
    }
    site.app.set_up(true);
    site.run("held release 1").exits(0);
    site.serve().app.wait_for(1);
}

#[test]
fn held_bytes_are_shown_safely_and_credentials_not_at_all() {
    let proxy = unverified("").serve();
    let event = Event {
        id: "id\u{9b}2J".into(),
        ..event()
    }
    .body(b"one\n\x1b[2J\xff\r");
    let names = [
        "authorization",
        "cookie",
        "referer",
        "x-api-key",
        "x-session-id",
        "x-unheard-of",
    ];
    let delivery = names.iter().fold(event.signed(&["stranger"]), |it, name| {
        it.with(name, "hunter2")
    });
    proxy.send(
        &delivery
            .with("x-event-type", "paid")
            .to("/hook?code=hunter2&hunter2&hunter2=="),
    );
    let site = proxy.stop();
    for command in [
        "held list",
        "held show 1",
        "held show 1 --json",
        "held list --json",
    ] {
        let output = site.run(command).exits(0).all;
        assert!(
            output
                .chars()
                .all(|c| c == '\n' || (' '..='~').contains(&c)),
            "{output:?}"
        );
        assert_lacks(&output, &["hunter2", &event.signature(key("stranger"))]);
    }
    site.run("held show 1").says(&[
        "POST /hook?code=(hidden)&",
        "x-event-type: paid",
        "webhook-id: id",
        "one\n\\u{1b}[2J\\xff\\r",
    ]);
}

#[test]
fn a_dead_delivery_does_not_stand_in_for_the_senders_resend() {
    for (setting, first) in [
        ("hold_unverified = '1h'", "late"),
        ("hold_undelivered = '1h'\ndedupe = '1h'", "old"),
    ] {
        let (proxy, event) = (
            site(&format!("{STORE}\n{setting}\n{KEYRING}"))
                .add("old")
                .serve(),
            event(),
        );
        proxy.app.behave(|_, to| {
            to.write_all(b"HTTP/1.1 503 X\r\nretry-after: 3000\r\ncontent-length: 0\r\n\r\n")
        });
        proxy.send(&event.signed(&[first]));
        proxy.add("late").add("new").app.wait_for(1);
        proxy.run(&format!("secret revoke r {first}")).exits(0);
        // Long before its retry is due.
        proxy.logged("a held delivery is dead");
        proxy.app.answer(200);
        assert_eq!(
            proxy.send(&event.aged(-1).signed(&["new"])).text(),
            "from app",
            "{setting}"
        );
    }
}

#[test]
fn a_test_with_a_real_deliverys_body_does_not_stand_in_for_it() {
    let proxy = unverified("scheme = 'github'\ndedupe = '1h'").serve();
    ["live", "held"]
        .iter()
        .for_each(|body| _ = proxy.pipe(body, "send r --body -").exits(0));
    assert_eq!(
        proxy.send(&github(&secret("old"), "live")).text(),
        "from app"
    );
    proxy.send(&github(&secret("new"), "held"));
    proxy.add("new").app.wait_for(4);
}

#[test]
fn deliveries_that_the_app_always_fails_do_not_starve_the_others() {
    let proxy = undelivered("").serve();
    proxy.app.behave(|got, to| {
        answer(
            if got.body == b"good" && got.header("hookvet-held-at").is_some() {
                200
            } else {
                500
            },
            to,
        )
    });
    (0..50).for_each(|_| assert_eq!(proxy.status(&signed("new")), 202));
    assert_eq!(proxy.status(&event().body("good").signed(&["new"])), 202);
    proxy.wait_for_metric("held_released_total", 1);
}

#[test]
fn beyond_max_concurrent_a_delivery_is_held() {
    let proxy = undelivered("max_concurrent = 1").serve();
    proxy.app.pause(true);
    let mut first = Connection::to(proxy.public);
    first.write(signed("new").bytes()).unwrap();
    proxy.app.wait_for(1);
    assert_eq!((proxy.status(&signed("new")), proxy.app.count()), (202, 1));
    proxy.app.pause(false);
    proxy.wait_for_metric("held_released_total", 1);
}

#[test]
fn an_app_that_succeeds_after_the_timeout_gets_more_time_and_others_do_not_wait_for_it() {
    let proxy = undelivered("upstream_timeout = '2s'").serve();
    let (finish, finished) = std::sync::mpsc::channel::<()>();
    let finished = Mutex::new(finished);
    proxy.app.behave(move |got, to| {
        if got.body == b"slow" {
            _ = finished.lock().recv();
        }
        answer(
            if got.header("hookvet-held-at").is_some() {
                200
            } else {
                500
            },
            to,
        )
    });
    assert_eq!(proxy.status(&event().body("slow").signed(&["new"])), 202);
    proxy.app.wait_for(2);
    // This one is sent only once the slow one has had all of `upstream_timeout` again.
    assert_eq!(proxy.status(&signed("new")), 202);
    proxy.wait_for_metric("held_released_total", 1);
    drop(finish);
    proxy.wait_for_metric("held_released_total", 2);
    assert_eq!(
        proxy
            .app
            .seen()
            .iter()
            .filter(|got| got.body == b"slow")
            .count(),
        2
    );
}

#[test]
fn attempts_while_the_app_is_down_do_not_cost_a_released_delivery_its_place() {
    let site = Site::with_app(App::start_on_socket())
        .configured(&format!("{STORE}\nhold_unverified = '1h'\n{KEYRING}"));
    site.app.set_up(false);
    let mut proxy = site.add("old").serve();
    let events = [event(), event()];
    events
        .iter()
        .for_each(|event| assert_eq!(proxy.status(&event.signed(&["new"])), 401));
    proxy.wait_for_metric("held_deliveries", 2);
    proxy.add("new");
    // Each start tries at once.
    for attempts in 1..=7 {
        wait_until("an attempt", || {
            proxy.run("held list --json").json()[0]["attempts"].as_u64() >= Some(attempts)
        });
        proxy = proxy.stop().serve();
    }
    let is_warm = std::sync::atomic::AtomicBool::new(false);
    proxy
        .app
        .behave(move |_, to| answer(if is_warm.swap(true, SeqCst) { 200 } else { 500 }, to));
    proxy.app.set_up(true);
    proxy.wait_for_metric("held_released_total", 2);
    assert_eq!(
        proxy.app.ids(),
        [0, 0, 1].map(|index| events[index].id.clone())
    );
}

on_postgres_too!(
    a_corrected_scheme_or_a_secret_whose_time_has_come_releases_too,
    a_dead_delivery_does_not_stand_in_for_the_senders_resend,
    a_delivery_refused_for_good_is_dead_until_it_is_released_or_dropped,
    a_flood_evicts_only_the_oldest_of_its_own_kind,
    a_held_attempt_waits_for_its_live_twin_and_steps_in_only_if_that_fails,
    a_test_with_a_real_deliverys_body_does_not_stand_in_for_it,
    a_timestamp_is_judged_as_of_its_arrival_and_secrets_are_tried_at_start,
    an_app_that_comes_back_is_not_swamped,
    an_app_that_succeeds_after_the_timeout_gets_more_time_and_others_do_not_wait_for_it,
    attempts_at_one_delivery_reach_the_app_once_even_with_no_id_and_across_a_restart,
    attempts_while_the_app_is_down_do_not_cost_a_released_delivery_its_place,
    beyond_max_concurrent_a_delivery_is_held,
    deliveries_that_the_app_always_fails_do_not_starve_the_others,
    held_bytes_are_shown_safely_and_credentials_not_at_all,
    no_command_forwards_an_unverified_delivery_and_it_expires,
    over_quota_the_sender_gets_503_and_may_retry,
    retry_after_is_honoured_and_a_restart_retries_at_once,
    unverified_writes_are_bounded_in_rate,
    what_a_retired_or_revoked_secret_signed_is_never_held_or_released,
    what_the_app_cannot_take_now_is_202_and_retried_and_the_rest_is_the_senders,
);
