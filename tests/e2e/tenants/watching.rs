//! Metrics stay per route, and `status` and the dashboard lead to the tenant that is in trouble.

use super::*;

fn many(count: usize) -> Proxy {
    let names: Vec<_> = (0..count).map(|number| format!("t{number:04}")).collect();
    in_folders(ADMIN, &names.iter().map(String::as_str).collect::<Vec<_>>()).serve()
}

#[test]
fn the_metrics_are_the_routes_however_many_tenants_it_has() {
    let [few, many] = [2, 120].map(many);
    for proxy in [&few, &many] {
        assert_eq!(
            [own("t0000"), own("t0001"), for_tenant("t0001", "t0000")].map(|it| proxy.status(&it)),
            [200, 200, 401]
        );
        let counts = [
            "secret_matches_total secret=*",
            "requests_total outcome=forwarded",
            "verification_failures_total reason=mismatch",
        ];
        assert_eq!(
            counts.map(|it| proxy.metric(&format!("{it} route=r"))),
            [2, 2, 1]
        );
        assert_eq!(proxy.series("usable_secrets"), None);
        proxy
            .run("status")
            .exits(0)
            .says(&["2 verified and 1 failed"]);
    }
    let [few, many] = [few, many].map(|proxy| proxy.get("/metrics").text());
    assert_eq!(few.lines().count(), many.lines().count());
    assert_has(&many, &["hookvet_tenants{route=\"r\"} 120"]);
    assert_lacks(&many, &["t0001"]);
}

#[test]
fn a_tenant_in_trouble_comes_first_raises_the_routes_alert_and_is_not_mended_by_the_others() {
    let proxy = many(120);
    proxy.app.behave(|request, to| {
        answer(
            if request.target() == "/hooks/t0110" {
                404
            } else {
                200
            },
            to,
        )
    });
    proxy.send(&own("t0110"));
    proxy.send(&for_tenant("t0115", "unknown"));
    (0..100).for_each(|number| assert_eq!(proxy.status(&own(&format!("t{number:04}"))), 200));
    let gauges = [
        "tenants_needing_attention",
        "trouble reason=app_4xx",
        "trouble reason=rejected",
    ];
    assert_eq!(gauges.map(|it| proxy.metric(it)), [2, 1, 1]);
    assert_has(&proxy.logged("app_4xx"), &["r/t0110"]);

    let first = proxy
        .run("status")
        .exits(1)
        .says(&[
            "at tenant `t0110`",
            "Page 1 of 3, of 120",
            "--tenant r/t0110",
        ])
        .stdout;
    for page in [first, get(&proxy, "/routes/r").text()] {
        assert!(page.find("t0115").unwrap() < page.find("t0000").unwrap());
        assert_lacks(&page, &["t0048"]);
    }
    assert_lacks(
        &proxy.run("status --page 3").says(&["t0119"]).all,
        &["t0000"],
    );
    assert_lacks(
        &proxy
            .run("status --search T007")
            .says(&["t0070", "t0079"])
            .all,
        &["t0080"],
    );
    assert_lacks(&get(&proxy, "/routes/r?search=t007").text(), &["t0080"]);
    assert_has(
        &get(&proxy, "/?search=t007").text(),
        &["/routes/r?search=t007"],
    );
    assert_has(
        &get(&proxy, "/routes/r/tenants/t0110").text(),
        &["the app answered 404"],
    );
    proxy.run("status --tenant t0001").exits(0);
    proxy
        .run("status --tenant nobody")
        .exits(1)
        .says(&["there is no tenant `r/nobody`"]);

    proxy.app.answer(200);
    proxy.send(&own("t0110"));
    proxy.write("tenants/t0115/second", secret("unknown"));
    proxy.wait_for_metric("tenants_needing_attention", 0);
}

#[test]
fn a_secret_near_its_end_calls_for_attention_without_any_traffic() {
    let proxy = in_keyrings("", &["acme"]).serve();
    proxy
        .pipe(
            secret("globex"),
            &format!(
                "secret add r first --tenant globex --expires-at {}",
                time_in(3600)
            ),
        )
        .exits(0);
    assert_eq!(proxy.metric("tenants_needing_attention"), 1);
    proxy
        .run("status")
        .exits(1)
        .says(&["is the current secret and expires in"]);
}

#[test]
fn with_too_many_to_count_for_each_report_a_trouble_still_shows() {
    let proxy = many(1001);
    proxy.send(&for_tenant("t1000", "unknown"));
    proxy.wait_for_metric("tenants_needing_attention", 1);
    proxy.write("tenants/new/first", secret("new"));
    settles(&proxy, "new", "new", 200);
    proxy.wait_for_metric("tenants", 1002);
}
