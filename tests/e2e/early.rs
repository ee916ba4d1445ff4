//! `answer_within`: a sender that will not wait for the app.

use crate::holding::undelivered;
use crate::support::*;

/// With an app that takes a request, and answers only when it is let go on.
fn slow(more: &str) -> Proxy {
    let proxy = undelivered(&format!("answer_within = '50ms'\nkeep = '1h'\n{more}")).serve();
    proxy.app.pause(true);
    proxy
}

#[test]
fn the_sender_is_answered_from_the_store_and_the_app_gets_the_event_once() {
    let (proxy, delivery) = (slow("held_status = 200"), signed("new"));
    assert_eq!(proxy.status(&delivery), 200);
    proxy.run("held list").exits(0).says(&["still working"]);
    assert_eq!(
        proxy.status(&delivery),
        503,
        "its first attempt is with the app"
    );
    proxy.app.pause(false);
    proxy.wait_for_metric("held_deliveries", 0);
    assert_eq!((proxy.status(&delivery), proxy.app.count()), (200, 1));
    let record = &proxy.run("deliveries list --status 200 --json").json()[0];
    assert_eq!(
        (&record["outcome"], &record["attempts"]),
        (&"forwarded".into(), &1.into())
    );
}

#[test]
fn an_attempt_that_fails_afterwards_is_repeated_and_one_that_is_refused_is_kept() {
    let proxy = slow("");
    proxy.app.behave(|got, to| {
        answer(
            if got.header("hookvet-held-at").is_some() {
                200
            } else {
                500
            },
            to,
        )
    });
    assert_eq!(proxy.status(&signed("new")), 202);
    proxy.app.pause(false);
    proxy.app.wait_for(2);
    proxy.wait_for_metric("held_deliveries", 0);

    proxy.app.answer(422);
    proxy.app.pause(true);
    assert_eq!(proxy.status(&signed("new")), 202);
    proxy.app.pause(false);
    proxy.wait_for_metric("held_deliveries state=dead", 1);
    proxy.run("status").exits(1).says(&["422"]);
}

#[test]
fn a_crash_while_the_attempt_runs_on_loses_nothing() {
    let (proxy, delivery) = (slow(""), signed("new"));
    assert_eq!(proxy.status(&delivery), 202);
    proxy.app.wait_for(1);
    let site = proxy.kill();
    site.app.pause(false);
    let proxy = site.serve();
    assert_eq!(proxy.app.wait_for(2)[1].body, delivery.body);
}

#[test]
fn a_stop_waits_for_it_so_that_the_app_gets_no_duplicate() {
    let mut proxy = slow("");
    assert_eq!(proxy.status(&signed("new")), 202);
    proxy.signal(rustix::process::Signal::INT);
    wait_until("the closing", || connect(proxy.public).is_err());
    proxy.app.pause(false);
    assert_eq!(proxy.exit_code(), Some(0));
    proxy.run("held list").says(&["Nothing is held"]);
}

#[test]
fn what_cannot_be_stored_gets_no_early_answer() {
    let proxy = slow("^hold.max_bytes = '1KiB'");
    proxy.app.answer(418);
    let statuses = at_once(2, |thread| {
        if thread == 0 {
            return proxy.status(&event().body(vec![b'x'; 4096]).signed(&["new"]));
        }
        proxy.logged("hold_quota");
        proxy.app.pause(false);
        0
    });
    assert_eq!(statuses[0], 418);
}

#[test]
fn by_default_it_comes_before_the_senders_own_timeout() {
    let proxy = serve(
        "^hold.path = 'held.db'\nscheme = 'line'\nsecrets.value = 'a'\nhold_undelivered = '1h'",
    );
    proxy.app.pause(true);
    assert_eq!(
        proxy.status(&request("POST", "/hook").with("x-line-signature", base64(hmac("a", "")))),
        202
    );
    assert_eq!(proxy.metric("requests_total outcome=held"), 1);
    proxy.run("held list").says(&["still working"]);
    site(&format!("answer_within = '1s'\n{NEW_AND_OLD}"))
        .run("check")
        .exits(2)
        .says(&["add `hold_undelivered`"]);
}
