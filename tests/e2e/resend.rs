//! Sending deliveries from the journal again.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use crate::journal::{column, keeping, list, recorded};
use crate::support::*;

/// Has the app take this many new deliveries, and waits until they are recorded.
fn deliver(proxy: &Proxy, key: &str, count: usize) -> Vec<String> {
    let (before, seen) = (list(proxy, "").len(), proxy.app.count());
    (0..count).for_each(|_| assert_eq!(proxy.status(&signed(key)), 200));
    recorded(proxy, before + count);
    proxy.app.ids().split_off(seen)
}

/// The ids of what the app has had as resent, in order.
fn resent(app: &App) -> Vec<String> {
    let again = app
        .seen()
        .into_iter()
        .filter(|it| it.header("hookvet-resent") == Some("true"));
    again
        .map(|it| it.header("webhook-id").unwrap().to_owned())
        .collect()
}

#[test]
fn a_resend_is_the_same_request_passes_dedupe_and_is_one_more_attempt() {
    let proxy = serve(&keeping("", "dedupe = '1h'\nhold_unverified = '1h'"));
    let request = event()
        .body(b"\xff\0 raw")
        .signed(&["old"])
        .to("/hook?a=1")
        .with("hookvet-resent", "true");
    proxy.send(&request);
    recorded(&proxy, 1);
    proxy
        .run("deliveries resend 1")
        .exits(0)
        .says(&["the app has taken 1 of 1", "first timestamps"]);
    let [first, again] = &proxy.app.seen()[..] else {
        panic!()
    };
    assert_eq!(
        (
            first.header("hookvet-resent"),
            again.header("hookvet-resent")
        ),
        (None, Some("true"))
    );
    assert!(again.header("hookvet-held-at").is_some());
    let mut plain = again
        .clone()
        .without("hookvet-resent")
        .without("hookvet-held-at");
    let mut first = first.clone();
    plain.headers.sort();
    first.headers.sort();
    assert_eq!(
        (plain.start, plain.headers, plain.body),
        (first.start, first.headers, request.body.clone())
    );
    assert_eq!(column(&recorded(&proxy, 1), "attempts"), json!([2]));
    proxy
        .run("deliveries show 1")
        .says(&["  Sent ", "  Resent "]);
    assert_eq!((proxy.status(&request), proxy.app.count()), (200, 2));
}

#[test]
fn it_is_signed_anew_with_the_id_that_the_app_would_have_had_live() {
    let route = "scheme = 'github'\nsecrets.value = 'a'";
    let (proxy, request) = (
        serve(&keeping("", route)),
        github("a", "{}").with("x-github-delivery", "1"),
    );
    proxy.send(&request);
    recorded(&proxy, 1);
    proxy.configure(&keeping(
        "",
        &format!("{route}\nresign.keyring = 'app.toml'"),
    ));
    proxy.pipe(secret("out"), "secret add r --resign").exits(0);
    wait_until("re-signing", || {
        proxy.status(&request) == 200 && proxy.app.last().header("webhook-id").is_some()
    });
    let live = proxy.app.last();
    proxy.run("deliveries resend 1").exits(0);
    let again = proxy.app.last();
    let header = |name| again.header(name).unwrap();
    let event = Event {
        id: header("webhook-id").into(),
        time: header("webhook-timestamp").parse().unwrap(),
        body: again.body.clone(),
    };
    assert_eq!(
        (header("hookvet-resent"), header("webhook-signature")),
        ("true", &*event.signature(key("out")))
    );
    assert_eq!(live.header("webhook-id"), Some(&*event.id));
}

#[test]
fn a_range_shows_its_count_asks_first_and_goes_in_the_audit_trail() {
    for secrets in [NEW_AND_OLD.to_owned(), format!("{KEYRING}\n{NEW_AND_OLD}")] {
        let proxy = serve(&keeping("", &format!("max_concurrent = 1\n{secrets}")));
        let ids = deliver(&proxy, "new", 5);
        for answer in ["", "n\n", "maybe\n"] {
            proxy
                .pipe(answer, "deliveries resend --since 1h")
                .exits(1)
                .says(&["5 deliveries of `r`", "nothing was resent"]);
        }
        proxy
            .run("deliveries resends")
            .says(&["Nothing has been resent"]);
        proxy
            .pipe("y\n", "deliveries resend r --since 1h --reason outage")
            .exits(0)
            .says(&["taken 5 of 5"]);
        assert_eq!(resent(&proxy.app), ids);
        let trail = proxy.run("secret log r --json").exits(0).json();
        assert_eq!(
            [&trail[0]["action"], &trail[0]["reason"], &trail[1]],
            [&json!("resend"), &json!("outage"), &json!(null)]
        );
        assert_has(&trail[0].to_string(), &["tester", "5 deliveries: since 20"]);
    }
}

#[test]
fn ids_and_filters_do_not_mix_and_something_must_be_asked_for() {
    let proxy = serve(&keeping("", ""));
    deliver(&proxy, "new", 1);
    for line in ["", " --yes", " 1 --since 1h", " 1 r"] {
        proxy
            .run(&format!("deliveries resend{line}"))
            .exits(2)
            .says(&["give either ids, or"]);
    }
    proxy
        .run("deliveries resend evt_1")
        .exits(2)
        .says(&["--delivery-id"]);
    proxy
        .run("deliveries resend 1 2")
        .exits(1)
        .says(&["there is no delivery 2"]);
    proxy
        .run("deliveries resend --status 5xx --yes")
        .exits(1)
        .says(&["nothing that can be resent"]);
    assert_eq!(proxy.app.count(), 1);
}

#[test]
fn only_what_verified_is_resent_and_a_stale_one_only_by_its_id() {
    let secrets = "secrets = [{ value = '<new>' }, { value = '<old>', expires_at = 2020-01-01 }]";
    let proxy = serve(&keeping(
        "",
        &format!("{secrets}\nhold_unverified = '1h'\nmax_body = '1KiB'"),
    ));
    let (good, stale) = (signed("new"), event().aged(999));
    let never = [
        signed("stranger"),
        signed("old"),
        stale.signed(&["stranger"]),
        event().body([0; 2000]).signed(&["new"]),
        signed("new").to("/x"),
    ];
    for request in [&good, &good, &stale.signed(&["new"])]
        .into_iter()
        .chain(&never)
    {
        proxy.send(request);
    }
    let rows = recorded(&proxy, 8);
    let is_stale = |row: &&serde_json::Value| row["reason"] == "stale_timestamp";
    for row in rows.iter().filter(|row| {
        !is_stale(row) && (row["outcome"] == "rejected" || row["outcome"] == "refused")
    }) {
        proxy
            .run(&format!("deliveries resend {}", row["id"]))
            .exits(1)
            .says(&["did not verify"]);
    }
    proxy
        .run("deliveries resend --outcome rejected --yes")
        .exits(1);
    proxy.run("deliveries resend r --yes").exits(0).says(&[
        "5 deliveries are left out",
        "refused for its age",
        "a repeat",
        "1 of 1",
    ]);
    proxy
        .run(&format!(
            "deliveries resend {}",
            rows.iter().find(is_stale).unwrap()["id"]
        ))
        .exits(0);
    assert_eq!(
        resent(&proxy.app),
        [good.header("webhook-id").unwrap(), &stale.id]
    );
}

#[test]
fn nothing_is_resent_once_its_secret_is_revoked_not_even_after_the_entry_has_gone() {
    for is_running in [true, false] {
        let proxy = site(&keeping("", KEYRING)).add("leaked").add("new").serve();
        let both = event().signed(&["leaked", "new"]);
        for request in [
            &signed("leaked"),
            &event().aged(999).signed(&["leaked"]),
            &both,
        ] {
            proxy.send(request);
        }
        let ids = column(&recorded(&proxy, 3), "id");
        let (operator, running) = if is_running {
            (Site::clone(&proxy), Some(proxy))
        } else {
            (proxy.stop(), None)
        };
        operator.run("secret revoke r leaked").exits(0);
        operator
            .run(&format!("deliveries resend {}", ids[0]))
            .exits(1)
            .says(&["has been revoked"]);
        operator.run("secret remove r leaked").exits(0);
        let proxy = running.map_or(operator, Proxy::kill).serve();
        for id in [&ids[0], &ids[1]] {
            proxy
                .run(&format!("deliveries resend {id}"))
                .exits(1)
                .says(&["has been revoked"]);
        }
        proxy.run("deliveries resend r --yes").exits(0);
        assert_eq!(resent(&proxy.app), [both.header("webhook-id").unwrap()]);
    }
}

#[test]
fn a_revocation_counts_whatever_the_route_was_called_at_the_time() {
    let proxy = site(&keeping("", KEYRING)).add("leaked").add("new").serve();
    deliver(&proxy, "leaked", 1);
    let site = proxy.stop();
    let config = site.read("hookvet.toml");
    site.write("hookvet.toml", config.replace("routes.r", "routes.x"));
    for verb in ["revoke", "remove"] {
        site.run(&format!("secret {verb} x leaked")).exits(0);
    }
    site.write("hookvet.toml", config)
        .run("deliveries resend 1")
        .exits(1)
        .says(&["has been revoked"]);
}

#[test]
fn a_stale_delivery_that_the_app_refuses_stays_out_of_ranges() {
    let proxy = serve(&keeping("", ""));
    proxy.app.answer(400);
    proxy.send(&event().aged(999).signed(&["new"]));
    recorded(&proxy, 1);
    proxy
        .run("deliveries resend 1")
        .exits(1)
        .says(&["1 failed"]);
    proxy
        .run("deliveries resend r --yes")
        .exits(1)
        .says(&["refused for its age"]);
    assert_eq!(proxy.app.count(), 1);
}

#[test]
fn a_resend_whose_route_has_gone_calls_for_attention() {
    let proxy = serve(&keeping("", ""));
    deliver(&proxy, "new", 1);
    let site = proxy.stop();
    site.run("deliveries resend 1 --no-wait").exits(0);
    let proxy = site
        .write(
            "hookvet.toml",
            site.read("hookvet.toml").replace("routes.r", "routes.x"),
        )
        .serve();
    proxy
        .run("status")
        .exits(1)
        .says(&["`hookvet deliveries cancel 1`"]);
    proxy.run("deliveries cancel 1").exits(0);
    proxy.run("status").exits(0);
}

#[test]
fn a_revocation_stops_a_resend_that_is_under_way() {
    let proxy = site(&keeping("", KEYRING)).add("leaked").add("new").serve();
    deliver(&proxy, "leaked", 20);
    proxy.app.pause(true);
    proxy.run("deliveries resend r --yes --no-wait").exits(0);
    proxy.app.wait_for(21);
    proxy.run("secret revoke r leaked").exits(0);
    proxy.wait_for_metric("secret_state secret=leaked state=revoked", 1);
    proxy.app.pause(false);
    wait_until("the end", || {
        proxy
            .run("deliveries resends")
            .all
            .contains("taken 1 of 20, 19 failed (its secret has been revoked")
    });
    assert_eq!(proxy.app.count(), 21);
}

#[test]
fn a_resend_keeps_to_half_of_max_concurrent_and_live_deliveries_pass() {
    assert_eq!([4, 1].map(most_resent_at_once), [2, 1]);
}

fn most_resent_at_once(max_concurrent: usize) -> usize {
    let proxy = serve(&keeping("", &format!("max_concurrent = {max_concurrent}")));
    deliver(&proxy, "new", 20);
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let shared = counts.clone();
    proxy.app.behave(move |request, to| {
        let [present, most] = &*shared;
        if request.header("hookvet-resent").is_some() {
            most.fetch_max(present.fetch_add(1, SeqCst) + 1, SeqCst);
            // An app that takes some time.
            std::thread::sleep(std::time::Duration::from_millis(20));
            present.fetch_sub(1, SeqCst);
        }
        answer(200, to)
    });
    proxy.run("deliveries resend r --yes --no-wait").exits(0);
    wait_until("the end", || {
        assert_eq!(proxy.status(&signed("new")), 200);
        resent(&proxy.app).len() == 20
    });
    counts[1].load(SeqCst)
}

#[test]
fn a_resend_waits_for_the_proxy_and_the_app_and_survives_a_crash() {
    let proxy = Site::with_app(App::start_on_socket())
        .configured(&keeping(", max_kept_count = 40", ""))
        .serve();
    let ids = deliver(&proxy, "new", 40);
    let site = proxy.stop();
    site.run("deliveries resend r --yes")
        .exits(1)
        .says(&["when it next starts", "40 waiting"]);
    site.run("deliveries resend r --yes")
        .exits(1)
        .says(&["on its way to the app already"]);

    site.app.set_up(false);
    let proxy = site.serve();
    wait_until("the first attempt", || {
        proxy
            .run("status")
            .all
            .contains("40 waiting (the app is unreachable")
    });
    // What is queued outlasts the quota and `keep`.
    (0..10).for_each(|_| _ = proxy.send(&signed("new")));
    recorded(&proxy, 50);
    let answered = AtomicUsize::new(0);
    // From the sixteenth on, it takes them in and never answers.
    site.app.behave(move |_, to| {
        if answered.fetch_add(1, SeqCst) < 15 {
            answer(200, to)
        } else {
            Ok(())
        }
    });
    site.app.set_up(true);
    site.app.wait_for(40 + 16);
    proxy.kill();
    site.app.answer(200);

    let proxy = site.serve();
    wait_until("the end", || {
        proxy
            .run("deliveries resends")
            .all
            .contains("taken 40 of 40")
    });
    assert!(ids.iter().all(|id| resent(&site.app).contains(id)));
    assert!(
        resent(&site.app).len() <= 48,
        "at most those that were with the app come twice"
    );
    proxy.wait_for_metric("journal_deliveries", 40);
}

#[test]
fn what_the_app_refuses_is_reported_and_can_be_chosen_again() {
    let proxy = serve(&keeping("", ""));
    let ids = deliver(&proxy, "new", 4);
    let refused = ids[2].clone();
    proxy.app.behave(move |request, to| {
        answer(
            if request.header("webhook-id") == Some(&refused) {
                422
            } else {
                200
            },
            to,
        )
    });
    proxy
        .run("deliveries resend r --yes")
        .exits(1)
        .says(&["taken 3 of 4, 1 failed (the app answered 422)"]);
    assert_has(&proxy.logged("could not be resent"), &[&ids[2]]);
    proxy.app.answer(200);
    proxy
        .run("deliveries resend --status 4xx --yes")
        .exits(0)
        .says(&["1 of 1"]);
    assert_eq!(list(&proxy, "--status 200").len(), 4);
}

#[test]
fn a_resend_can_be_cancelled() {
    let proxy = serve(&keeping("", ""));
    deliver(&proxy, "new", 9);
    proxy.app.pause(true);
    proxy.run("deliveries resend r --yes --no-wait").exits(0);
    proxy.app.wait_for(10);
    proxy
        .run("deliveries cancel 1")
        .exits(0)
        .says(&["9 not sent (cancelled)"]);
    proxy
        .run("deliveries cancel 1")
        .exits(0)
        .says(&["nothing was cancelled"]);
    assert_eq!(
        proxy
            .run("secret log r")
            .all
            .matches("resend 1 is cancelled, with 9 of 9 not sent")
            .count(),
        1
    );
    proxy
        .run("deliveries cancel 2")
        .exits(1)
        .says(&["there is no resend 2"]);
    proxy.app.pause(false);
    proxy.run("deliveries resend 9").exits(0);
    assert_eq!(resent(&proxy.app).len(), 2);
}

#[test]
fn a_dead_delivery_is_resent_and_is_then_no_longer_held() {
    let proxy = serve(&keeping("", "hold_undelivered = '1h'"));
    proxy
        .app
        .behave(|request, to| answer(request.header("hookvet-held-at").map_or(503, |_| 410), to));
    assert_eq!(proxy.status(&signed("new")), 202);
    proxy.wait_for_metric("held_deliveries state=dead", 1);
    assert_eq!(column(&recorded(&proxy, 1), "reason"), json!(["dead"]));
    proxy.app.answer(200);
    proxy.run("deliveries resend --status 4xx --yes").exits(0);
    assert_eq!(proxy.metric("held_deliveries"), 0);
    assert_eq!(
        ["outcome", "attempts"].map(|key| column(&list(&proxy, ""), key)),
        [json!(["forwarded"]), json!([3])]
    );
}

#[test]
fn a_test_stays_a_test_and_a_sidecar_needs_only_its_folder() {
    let site = Site::with_app(App::start()).env("HOOKVET_SECRET", secret("new"));
    let sidecar = site.serve_with(&[
        "--upstream",
        &site.app.url,
        "--state-dir",
        "state",
        "--keep",
        "1h",
    ]);
    sidecar.run("send --state-dir state").exits(0);
    wait_until("the record", || list(&site, "--state-dir state").len() == 1);
    site.run("deliveries resend 1 --state-dir state").exits(0);
    assert_eq!(
        ["hookvet-test", "hookvet-resent"].map(|name| site.app.last().header(name).is_some()),
        [true; 2]
    );
}

#[test]
fn what_the_app_turned_down_is_pointed_out_until_the_advised_resend_brings_it() {
    let proxy = serve(&keeping("", ""));
    let retried = event();
    for (status, event) in [(400, event()), (400, retried.clone()), (308, event())] {
        proxy.app.answer(status);
        proxy.send(&event.signed(&["new"]));
    }
    assert_lacks(&proxy.run("status").exits(1).all, &["deliveries resend"]);
    proxy.app.answer(200);
    assert_eq!(proxy.status(&retried.aged(-1).signed(&["new"])), 200);
    recorded(&proxy, 4);
    let advice = proxy
        .run("status")
        .exits(0)
        .says(&["next: the app did not take 2 deliveries"])
        .all;
    for command in advice.split("`hookvet ").skip(1) {
        proxy
            .run(&format!("{} --yes", command.split('`').next().unwrap()))
            .exits(0);
    }
    assert_eq!(resent(&proxy.app).len(), 3);
    assert_lacks(&proxy.run("status").exits(0).all, &["did not take"]);
}

#[test]
fn a_resend_that_no_proxy_works_off_has_not_succeeded() {
    let proxy = serve(&keeping("", ""));
    deliver(&proxy, "new", 1);
    let site = proxy.stop();
    site.run("deliveries resend 1")
        .exits(1)
        .says(&["No proxy answers"]);
    site.serve().app.wait_for(2);
}

#[test]
fn a_resend_that_finds_the_app_down_does_not_unsay_that_it_took_the_delivery() {
    let proxy = Site::with_app(App::start_on_socket())
        .configured(&keeping("", ""))
        .serve();
    deliver(&proxy, "new", 1);
    proxy.app.set_up(false);
    proxy.run("deliveries resend 1 --no-wait").exits(0);
    let row = wait_for("the attempt", || {
        list(&proxy, "").pop().filter(|it| it["attempts"] != 1)
    });
    assert_eq!(
        (&row["app_status"], &row["reason"]),
        (&json!(200), &json!(null))
    );
}

on_postgres_too!(
    a_dead_delivery_is_resent_and_is_then_no_longer_held,
    a_range_shows_its_count_asks_first_and_goes_in_the_audit_trail,
    a_resend_can_be_cancelled,
    a_resend_is_the_same_request_passes_dedupe_and_is_one_more_attempt,
    a_resend_keeps_to_half_of_max_concurrent_and_live_deliveries_pass,
    a_resend_that_finds_the_app_down_does_not_unsay_that_it_took_the_delivery,
    a_resend_that_no_proxy_works_off_has_not_succeeded,
    a_resend_waits_for_the_proxy_and_the_app_and_survives_a_crash,
    a_resend_whose_route_has_gone_calls_for_attention,
    a_revocation_counts_whatever_the_route_was_called_at_the_time,
    a_revocation_stops_a_resend_that_is_under_way,
    a_stale_delivery_that_the_app_refuses_stays_out_of_ranges,
    it_is_signed_anew_with_the_id_that_the_app_would_have_had_live,
    nothing_is_resent_once_its_secret_is_revoked_not_even_after_the_entry_has_gone,
    only_what_verified_is_resent_and_a_stale_one_only_by_its_id,
    what_the_app_refuses_is_reported_and_can_be_chosen_again,
    what_the_app_turned_down_is_pointed_out_until_the_advised_resend_brings_it,
);
