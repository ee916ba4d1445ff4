//! What a proxy with a store still knows after a restart.

use std::time::Duration;

use crate::support::*;

const STORE: &str = "^store.path = 'state.db'";

#[test]
fn evidence_charts_failures_and_troubles_outlast_a_stop_and_a_crash() {
    for crashes in [false, true] {
        let proxy = serve(&format!("{STORE}\n{ADMIN}\n{NEW_AND_OLD}"));
        for request in [
            signed("old"),
            signed("old"),
            event().aged(999).signed(&["old"]),
        ] {
            proxy.send(&request);
        }
        proxy.app.answer(401);
        proxy.send(&signed("new"));
        let known = |proxy: &Proxy| {
            let route = get(proxy, "/api/v1/routes/r").json();
            let traffic = get(proxy, "/api/v1/routes/r/traffic").json()["day"].clone();
            let total = |counts: &serde_json::Value| {
                counts
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|it| it.as_u64().unwrap())
                    .sum::<u64>()
            };
            let charts = [
                &traffic["secrets"][1]["counts"],
                &traffic["failures"],
                &traffic["taken"],
                &traffic["not_taken"],
            ]
            .map(total);
            (
                charts,
                route["recent_failures"].clone(),
                route["secrets"][1]["last_needed_at"].clone(),
                proxy.metric("trouble reason=app_has_old_secret"),
            )
        };
        let before = known(&proxy);
        assert_eq!(
            (before.0, before.2.is_string(), before.3),
            ([2, 1, 2, 1], true, 1)
        );
        let site = if crashes {
            let store = rusqlite::Connection::open(proxy.path("state.db")).unwrap();
            let saved = "SELECT count(*) FROM evidence WHERE instr(state, \
                         CAST('app_has_old_secret' AS BLOB))";
            wait_until("it to be saved", || {
                store.query_row(saved, [], |row| row.get(0)) == Ok(1)
            });
            proxy.kill()
        } else {
            proxy.stop()
        };
        let proxy = site.serve();
        assert_eq!(known(&proxy), before);
        assert_eq!(proxy.metric("requests_total"), 0);
    }
}

#[test]
fn the_time_that_nobody_watched_is_left_out_of_the_quiet_period() {
    let site = site(&format!(
        "{STORE}\n^rotation.quiet_period = '1h'\n{KEYRING}"
    ));
    let proxy = site.add("old").add("new").serve();
    proxy.send(&signed("old"));
    proxy.send(&signed("new"));
    proxy.stop();
    // The proxy was stopped `down` minutes ago, and had by then watched `old` go unneeded for
    // `quiet`.
    let restart_after = |quiet: i64, down: i64| {
        let store = rusqlite::Connection::open(site.path("state.db")).unwrap();
        let state: Vec<u8> = store
            .query_row("SELECT state FROM evidence", [], |row| row.get(0))
            .unwrap();
        let mut state: serde_json::Value = serde_json::from_slice(&state).unwrap();
        state["saved_at"] = time_in(-60 * down).into();
        for entry in state["usage"].as_array_mut().unwrap() {
            entry[1]["unwatched"] = serde_json::json!([]);
        }
        state["usage"][1][1]["last_needed"] = ((now() - 60 * (quiet + down)) * 1000).into();
        store
            .execute(
                "UPDATE evidence SET state = ?",
                [state.to_string().into_bytes()],
            )
            .unwrap();
        drop(store);
        site.serve()
    };
    let proxy = restart_after(40, 600);
    proxy
        .run("secret retire r old")
        .exits(1)
        .says(&["watched for only 40 min of the quiet period"]);
    proxy.stop();
    let proxy = restart_after(61, 600);
    assert_eq!(proxy.metric("secret_safe_to_retire secret=old"), 1);
    proxy.run("secret retire r old").exits(0);
}

#[test]
fn a_silence_goes_on_across_a_restart() {
    let config = |limit| format!("{STORE}\nmax_silence = '{limit}'\n{NEW_AND_OLD}");
    let proxy = serve(&config("1h"));
    proxy.send(&signed("new"));
    throughout(Duration::from_secs(2), || {
        assert_eq!(proxy.metric("trouble"), 0)
    });
    assert_eq!(
        proxy
            .stop()
            .configured(&config("2s"))
            .serve()
            .metric("trouble reason=silence"),
        1
    );
}

#[test]
fn evidence_that_cannot_be_read_is_named_and_starts_anew() {
    let site = serve(&format!("{STORE}\n{NEW_AND_OLD}")).stop();
    let store = rusqlite::Connection::open(site.path("state.db")).unwrap();
    assert_eq!(
        store.execute("UPDATE evidence SET state = x'7b'", []),
        Ok(1)
    );
    let proxy = site.serve();
    proxy.logged("starts anew");
    assert_eq!(proxy.status(&signed("new")), 200);
}

#[test]
fn a_use_that_a_crash_may_have_lost_keeps_a_secret_from_being_retired() {
    let site = site(&format!(
        "{STORE}\n^rotation.quiet_period = '3s'\n{KEYRING}"
    ));
    let proxy = site.add("old").add("new").serve();
    proxy.send(&signed("new"));
    proxy.wait_for_metric("secret_safe_to_retire secret=old", 1);
    let proxy = proxy.stop().serve();
    assert_eq!(proxy.metric("secret_safe_to_retire secret=old"), 1);

    let store = rusqlite::Connection::open(site.path("state.db")).unwrap();
    let running =
        r#"SELECT count(*) FROM evidence WHERE instr(state, CAST('"is_last":false' AS BLOB))"#;
    wait_until("the start to be noted", || {
        store.query_row(running, [], |row| row.get(0)) == Ok(1)
    });
    store.execute_batch("BEGIN IMMEDIATE").unwrap();
    proxy.send(&signed("old"));
    proxy.kill();
    drop(store);
    site.serve()
        .run("secret retire r old")
        .exits(1)
        .says(&["a crash may have lost a use"]);
}
