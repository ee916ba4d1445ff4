//! Each tenant has its own room in the store, and its own turn at the app.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use super::*;

#[test]
fn a_full_quota_is_one_tenants_own() {
    let quotas = "^hold = { path = 'held.db', max_count = 2, max_unverified_count = 2 }";
    let proxy = in_keyrings(
        &format!("{quotas}\nhold_undelivered = '1h'\nhold_unverified = '1h'"),
        &["acme", "globex"],
    )
    .serve();
    proxy.app.set_up(false);
    assert_eq!(
        ["acme", "acme", "acme", "globex"].map(|it| proxy.status(&own(it))),
        [202, 202, 503, 202]
    );
    let early = for_tenant("globex", "second");
    assert_eq!(proxy.status(&early), 401);
    (0..10).for_each(|_| _ = proxy.send(&for_tenant("acme", "second")));
    proxy.wait_for_metric("held_evicted_total route=r", 8);
    assert_eq!(
        proxy
            .run("held list r --state undelivered --json")
            .json()
            .as_array()
            .unwrap()
            .len(),
        3
    );
    assert_eq!(
        proxy.run("held list --tenant globex --json").json()[0]["tenant"],
        "globex"
    );
    proxy
        .run("tenants remove --tenant globex")
        .exits(1)
        .says(&["1 delivery is held"]);

    proxy.app.set_up(true);
    proxy
        .pipe(secret("second"), "secret rotate r/globex second")
        .exits(0);
    proxy.wait_for_metric("held_released_total route=r", 4);
    let mut seen = tenants_seen(&proxy.app);
    seen.sort();
    assert_eq!(seen, ["acme", "acme", "globex", "globex"]);
    assert!(
        proxy
            .app
            .ids()
            .contains(&early.header("webhook-id").unwrap().to_owned())
    );
    assert_eq!(proxy.metric("held_deliveries"), 2);
}

#[test]
fn strangers_fill_no_more_than_sixteen_quotas_of_a_route_and_the_smallest_keep_theirs() {
    let names: Vec<_> = (0..30).map(|number| format!("t{number}")).collect();
    let quota = "^hold = { path = 'held.db', max_unverified_count = 4 }\nhold_unverified = '1h'";
    let proxy = in_folders(quota, &names.iter().map(String::as_str).collect::<Vec<_>>()).serve();
    proxy.send(&for_tenant("t0", "second"));
    for name in names[1..].iter().flat_map(|name| [name; 4]) {
        proxy.send(&for_tenant(name, "stranger"));
    }
    wait_until("the eviction", || {
        proxy.metric("held_evicted_total") >= 117 - 64
    });
    assert!(proxy.metric("held_deliveries") <= 64);
    proxy.write("tenants/t0/second", secret("second"));
    assert_eq!(proxy.app.wait_for(1)[0].target(), "/hooks/t0");
}

#[test]
fn after_an_outage_every_tenant_is_served_a_few_at_a_time_past_one_that_the_app_fails() {
    let names: Vec<_> = (0..40).map(|number| format!("t{number}")).collect();
    let site = in_folders(
        &format!("{STORE}\nhold_undelivered = '1h'"),
        &names.iter().map(String::as_str).collect::<Vec<_>>(),
    );
    let proxy = site.serve();
    proxy.app.set_up(false);
    for name in [&names[0]; 20].into_iter().chain(&names[1..]) {
        assert_eq!(proxy.status(&own(name)), 202);
    }
    let site = proxy.kill();
    static AT_ONCE: [AtomicUsize; 4] = [const { AtomicUsize::new(0) }; 4];
    let (present, most) = if ON_POSTGRES.get() {
        (&AT_ONCE[0], &AT_ONCE[1])
    } else {
        (&AT_ONCE[2], &AT_ONCE[3])
    };
    site.app.behave(move |request, to| {
        most.fetch_max(present.fetch_add(1, SeqCst) + 1, SeqCst);
        std::thread::sleep(std::time::Duration::from_millis(50));
        present.fetch_sub(1, SeqCst);
        answer(
            if request.target() == "/hooks/t0" {
                503
            } else {
                200
            },
            to,
        )
    });
    site.app.set_up(true);
    let proxy = site.serve();
    proxy.wait_for_metric("held_released_total", 39);
    assert_eq!(proxy.metric("held_deliveries"), 20);
    assert!(most.load(SeqCst) <= 8);
    proxy.app.answer(200);
    proxy.wait_for_metric("held_released_total", 59);
}

#[test]
fn a_revocation_kills_only_that_tenants_held_deliveries() {
    let proxy = in_keyrings(
        &format!("{STORE}\nhold_undelivered = '1h'"),
        &["acme", "globex"],
    )
    .serve();
    proxy.app.set_up(false);
    assert_eq!(
        ["acme", "globex"].map(|it| proxy.status(&own(it))),
        [202, 202]
    );
    proxy.run("secret revoke first --tenant acme").exits(0);
    proxy.wait_for_metric("held_deliveries state=dead", 1);
    proxy.app.set_up(true);
    proxy.wait_for_metric("held_released_total", 1);
    assert_eq!(tenants_seen(&proxy.app), ["globex"]);
    proxy
        .run("held drop --route r --state dead")
        .exits(0)
        .says(&["Dropped 1"]);
}

#[test]
fn what_is_held_for_a_tenant_that_has_gone_is_reported_and_sent_when_it_is_back() {
    let proxy = in_folders(
        &format!("{STORE}\nhold_undelivered = '1h'"),
        &["acme", "globex"],
    )
    .serve();
    proxy.app.set_up(false);
    assert_eq!(proxy.status(&own("acme")), 202);
    std::fs::rename(proxy.path("tenants/acme"), proxy.path("away")).unwrap();
    proxy.wait_for_metric("tenants", 1);
    proxy.app.set_up(true);
    proxy
        .run("status")
        .exits(1)
        .says(&["held for `acme`, which is no tenant any more"]);
    std::fs::rename(proxy.path("away"), proxy.path("tenants/acme")).unwrap();
    proxy.app.wait_for(1);
}

#[test]
fn the_journal_is_searched_and_resent_for_one_tenant_or_for_all() {
    let quota = "^hold = { path = 'held.db', max_kept_count = 3 }";
    let proxy = in_keyrings(
        &format!("{ADMIN}\n{quota}\nkeep = '1h'"),
        &["acme", "globex"],
    )
    .serve();
    for name in ["globex"].into_iter().chain(["acme"; 9]) {
        assert_eq!(proxy.status(&own(name)), 200);
    }
    wait_until("all to be recorded", || {
        proxy.metric("journal_deliveries") + proxy.metric("journal_evicted_total") == 10
    });
    let count = |filter: &str| {
        proxy
            .run(&format!("deliveries list --json {filter}"))
            .json()
            .as_array()
            .unwrap()
            .len()
    };
    let of_acme = count("--tenant acme");
    assert!((1..=3).contains(&of_acme));
    assert_eq!([count("--tenant globex"), count("r")], [1, of_acme + 1]);

    proxy
        .run("deliveries resend --tenant globex --since 1h --yes")
        .exits(0);
    assert_eq!(tenants_seen(&proxy.app)[10..], ["globex"]);
    proxy.run("secret log --tenant globex").says(&["resend"]);
    assert_has(
        &post(&proxy, "deliveries/resend", &json!({ "confirm": true })).text(),
        &["2 resends, one for each tenant"],
    );
    proxy.app.wait_for(12 + of_acme);

    proxy.run("secret revoke first --tenant acme").exits(0);
    proxy
        .run("deliveries resend --tenant acme --since 1h --yes")
        .exits(1)
        .says(&["revoked"]);
}

#[test]
fn a_tenants_journal_expires_by_its_routes_keep() {
    let proxy = in_folders(&format!("{STORE}\nkeep = '1h'"), &["acme"]).serve();
    proxy.send(&own("acme"));
    proxy.wait_for_metric("journal_deliveries", 1);
    proxy.replace(
        "hookvet.toml",
        proxy.read("hookvet.toml").replace("'1h'", "'1s'"),
    );
    proxy.wait_for_metric("journal_deliveries", 0);
}

on_postgres_too!(
    a_full_quota_is_one_tenants_own,
    strangers_fill_no_more_than_sixteen_quotas_of_a_route_and_the_smallest_keep_theirs,
    after_an_outage_every_tenant_is_served_a_few_at_a_time_past_one_that_the_app_fails,
    the_journal_is_searched_and_resent_for_one_tenant_or_for_all,
);

#[test]
fn tenants_that_the_app_keeps_waiting_leave_their_places_to_others() {
    let names: Vec<_> = (0..9).map(|number| format!("t{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let proxy = in_folders(
        &format!("{STORE}\nhold_undelivered = '1h'\nupstream_timeout = '10m'"),
        &names,
    )
    .serve();
    proxy.app.set_up(false);
    names
        .iter()
        .for_each(|name| assert_eq!(proxy.status(&own(name)), 202));
    proxy.app.pause(true);
    proxy.app.set_up(true);
    proxy.app.wait_for(9);
    proxy.app.pause(false);
    proxy.wait_for_metric("held_released_total", 9);
}

#[test]
fn what_a_route_held_before_it_had_tenants_raises_an_alert_and_waits_for_that_route() {
    let holding = format!("{STORE}\nhold_undelivered = '1h'");
    let site = in_folders(&holding, &["acme"]);
    let (with_tenants, plain) = (
        site.read("hookvet.toml"),
        site.config(&format!("{NEW_AND_OLD}\n{holding}")),
    );
    let proxy = site.write("hookvet.toml", &plain).serve();
    proxy.app.set_up(false);
    assert_eq!(proxy.status(&signed("new")), 202);
    proxy.replace("hookvet.toml", with_tenants);
    proxy.wait_for_metric("trouble route=none reason=route_removed", 1);
    assert_eq!(proxy.status(&own("acme")), 202);
    proxy.app.set_up(true);
    proxy.wait_for_metric("held_released_total", 1);
    proxy
        .run("status")
        .exits(1)
        .says(&["1 delivery is held for `r` from before it had tenants"]);
    assert_eq!(tenants_seen(&proxy.app), ["acme"]);
    proxy.replace("hookvet.toml", plain);
    proxy.app.wait_for(2);
}
