//! What calls for attention and what does not.

use crate::support::*;

#[test]
fn a_scanner_calls_for_nothing_even_on_a_quiet_route() {
    let proxy = serve(&format!("{NEW_AND_OLD}\nmax_body = '1KiB'"));
    let large = request("POST", "/hook").body([0; 2000]);
    let bloated = (0..200).fold(request("GET", "/"), |it, _| it.plus("x", "y"));
    let junk = [
        request("GET", "/.env"),
        request("GET", "/../x"),
        request("GET", "/hook"),
        request("POST", "/hook"),
        large,
        bloated,
    ];
    for request in junk.iter().cycle().take(60) {
        assert!(proxy.status(request) >= 400);
    }
    // A request that cannot be read is counted after its reply.
    proxy.wait_for_metric("refusals_total", 40);
    proxy
        .run("status")
        .exits(0)
        .says(&["note: 20 requests failed as missing_header"]);
    assert_eq!(proxy.metric("trouble"), 0);
    assert_lacks(&proxy.log.lock(), &[".env", "unknown_path"]);
}

#[test]
fn a_forgery_among_good_deliveries_is_a_note_and_a_sender_that_has_cut_over_is_not() {
    let proxy = serve(NEW_AND_OLD);
    (0..179).for_each(|_| assert_eq!(proxy.status(&signed("new")), 200));
    proxy.rejects(&signed("stranger"), "mismatch", "none");
    proxy
        .run("status")
        .exits(0)
        .says(&["note: 1 request failed as mismatch"]);
    (0..9).for_each(|_| _ = proxy.send(&signed("stranger")));
    proxy
        .run("status")
        .exits(1)
        .says(&["attention: 10 requests failed as mismatch"]);
    proxy.send(&signed("new"));
    proxy.run("status").exits(0);
}

#[test]
fn a_second_endpoint_with_an_unknown_secret_calls_for_attention() {
    let proxy = serve(NEW_AND_OLD);
    for key in ["stranger", "new", "new"].repeat(4) {
        proxy.send(&signed(key));
        // Its diagnosis is waited for, so that the order is known.
        proxy.get("/status");
    }
    proxy
        .run("status")
        .exits(1)
        .says(&["attention: 4 requests failed as mismatch"]);
}

#[test]
fn a_proxy_that_strips_only_the_signature_calls_for_attention() {
    let proxy = serve(NEW_AND_OLD);
    proxy.send(&signed("new").without("webhook-signature"));
    proxy
        .run("status")
        .exits(1)
        .says(&["no webhook-signature header"]);
}

#[test]
fn a_flood_of_junk_leaves_the_log_to_the_operators_own_problems() {
    let proxy = serve(&format!("{NEW_AND_OLD}\nmax_body = '1KiB'"));
    proxy.app.answer(400);
    let junk = [
        request("POST", "/hook"),
        signed("stranger"),
        signed("stranger").to("/x"),
        signed("stranger").by("PUT"),
    ];
    let own = [
        signed("new"),
        event().aged(999).signed(&["new"]),
        event().body([0; 2000]).signed(&["new"]),
    ];
    for request in own {
        junk.iter()
            .cycle()
            .take(300)
            .for_each(|request| _ = proxy.send(request));
        proxy.send(&request);
        proxy.logged(&format!(
            "delivery_id=\"{}\"",
            request.header("webhook-id").unwrap()
        ));
    }
    proxy.logged("suppressed=");
}

#[test]
fn a_wrong_path_is_laid_at_the_nearest_route_of_its_scheme_and_stays_text() {
    let route = |name: &str, scheme: &str| {
        format!(
            "[routes.{name}]\npath = '/in/{name}'\nscheme = '{scheme}'\nupstream = \
             '<app>'\nsecrets.value = '<{name}>'\n"
        )
    };
    let proxy = serve(&format!(
        "{ADMIN}\n{NEW_AND_OLD}\n{}{}",
        route("billing", "standard"),
        route("builds", "github")
    ));
    let token = hex::encode(key("token"));
    proxy.send(&signed("new").to(&format!("/in/Billing/{token}?secret=1")));
    proxy.send(&github("a", "{}").to(&format!("/hook\"{{é{}", "-".repeat(5000))));
    let status = proxy.run("status").exits(1).says(&[
        "/in/Billing/(hidden), which",
        "meant for `billing`",
        "meant for `builds`",
        "--…",
    ]);
    assert_eq!(
        ["r", "billing", "builds"].map(|name| proxy.metric(&format!("trouble route={name}"))),
        [0, 1, 1]
    );
    assert!(status.all.len() < 3000);
    assert_lacks(
        &[status.all, proxy.log.lock().clone()].concat(),
        &[&token, "secret=1"],
    );
    assert_lacks(&proxy.get("/metrics").text(), &["Billing"]);
}

#[test]
fn an_app_that_refuses_one_delivery_in_three_is_not_healthy_between_them() {
    let proxy = serve(NEW_AND_OLD);
    for status in [422, 200, 200, 422, 200, 200] {
        proxy.app.answer(status);
        proxy.send(&signed("new"));
    }
    proxy
        .run("status")
        .exits(1)
        .says(&["app_4xx, 2 times", "the app's answers: 2xx 4, 4xx 2"]);
    (0..3).for_each(|_| _ = proxy.send(&signed("new")));
    proxy.run("status").exits(0);
}

#[test]
fn small_deliveries_do_not_show_that_a_large_one_would_pass() {
    let proxy = serve(&format!("{NEW_AND_OLD}\nmax_body = '1KiB'"));
    proxy.send(&event().body([0; 2048]).signed(&["new"]));
    (0..20).for_each(|_| _ = proxy.send(&signed("new")));
    proxy.run("status").exits(1).says(&["over 1 KiB, at 2 KiB"]);
}

#[test]
fn the_old_secret_is_not_blamed_where_the_app_has_taken_the_new_one() {
    let proxy = serve(NEW_AND_OLD);
    for (key, status) in [("old", 200), ("new", 200), ("new", 400)] {
        proxy.app.answer(status);
        proxy.send(&signed(key));
    }
    assert_eq!(
        ["app_has_old_secret", "app_4xx"].map(|it| proxy.metric(&format!("trouble reason={it}"))),
        [0, 1]
    );
}

#[test]
fn an_app_that_still_takes_the_old_secret_has_not_learnt_the_new_one() {
    let proxy = serve(NEW_AND_OLD);
    for (key, status, trouble) in [
        ("old", 200, 0),
        ("new", 400, 1),
        ("old", 200, 1),
        ("new", 200, 0),
    ] {
        proxy.app.answer(status);
        proxy.send(&signed(key));
        assert_eq!(proxy.metric("trouble reason=app_has_old_secret"), trouble);
    }
}

#[test]
fn replacing_a_secret_keeps_the_counts_and_the_advice_that_is_not_about_it() {
    let site = site(&format!("{ADMIN}\nsecrets.file = 'secret'"));
    let proxy = site.write("secret", secret("old")).serve();
    (0..5).for_each(|_| _ = proxy.send(&signed("old")));
    (0..4).for_each(|_| _ = proxy.send(&github("a", "{}").with("x-github-delivery", "1")));
    site.replace("secret", secret("new"));
    proxy.wait_for_metric("reloads_total result=success", 1);
    proxy
        .run("status")
        .exits(1)
        .says(&["5 verified and 4 failed", "github"]);
    let traffic = get(&proxy, "/api/v1/routes/r/traffic").json();
    let counts = traffic["hour"]["removed_secrets"].as_array().unwrap();
    assert_eq!(counts.iter().flat_map(|it| it.as_u64()).sum::<u64>(), 5);
}

#[test]
fn a_sidecars_advice_on_a_redirect_names_the_path_and_works() {
    let site = Site::with_app(App::start()).env("HOOKVET_SECRET", secret("new"));
    site.app.behave(|request, to| match request.target() {
        "/hook/" => answer(200, to),
        "/hook" => to.write_all(b"HTTP/1.1 308 X\r\nlocation: /hook/\r\ncontent-length: 0\r\n\r\n"),
        _ => answer(404, to),
    });
    let proxy = site.serve_with(&["--upstream", &site.app.url]);
    assert_eq!(
        ["/hook", "/hok"].map(|path| proxy.status(&signed("new").to(path))),
        [308, 404]
    );
    proxy.run("status").exits(1).says(&[
        "308 for /hook, with the location /hook/",
        "set `--path` to exactly the sender's path and put the final URL in `--upstream`",
        "404 for /hok; the route passes the sender's path on",
    ]);
    let upstream = format!("{}/hook/", site.app.url);
    let mended = site.serve_with(&["--upstream", &upstream, "--path", "/hook"]);
    assert_eq!(mended.status(&signed("new")), 200);
    site.run(&format!(
        "serve --upstream {upstream} --app-secret-file absent"
    ))
    .exits(2)
    .says(&["--app-secret-file: "]);
}

#[test]
fn a_test_that_the_app_does_not_understand_is_no_trouble_and_ends_no_silence() {
    let proxy = serve(&format!("{NEW_AND_OLD}\nmax_silence = '2s'"));
    proxy.wait_for_metric("trouble reason=silence", 1);
    proxy.app.answer(400);
    proxy.run("send").exits(1);
    assert_eq!(proxy.metric("trouble"), 1);
    proxy.app.answer(200);
    wait_until("a delivery to end it", || {
        proxy.status(&signed("new")) == 200 && proxy.metric("trouble") == 0
    });
}

#[test]
fn adding_the_missing_secret_ends_the_advice_and_credits_what_was_held() {
    let proxy = site(&format!(
        "^store.path = 'held.db'\nhold_unverified = '1h'\n{KEYRING}"
    ))
    .add("old")
    .serve();
    proxy.send(&signed("new"));
    proxy.run("status").exits(1).says(&["so add that"]);
    proxy.wait_for_metric("held_deliveries", 1);
    proxy.add("wrong");
    proxy.wait_for_metric("usable_secrets", 2);
    proxy.run("status").exits(1).says(&["so add that"]);
    proxy.add("new").app.wait_for(1);
    proxy.wait_for_metric("secret_matches_total secret=new", 1);
    assert_lacks(&proxy.run("status").exits(0).all, &["so add that"]);
}

#[test]
fn failed_tls_handshakes_are_a_note() {
    let proxy = tls_site(&format!("{TLS}\n{NEW_AND_OLD}")).0.serve();
    Connection::to(proxy.public)
        .write(signed("new").bytes())
        .unwrap();
    wait_until("the note", || {
        proxy
            .run("status")
            .exits(0)
            .all
            .contains("note: 1 TLS handshake failed")
    });
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_well_only_if_each_routes_own_keys_can_be_claimed() {
    let redis = Redis::start("");
    redis.cli("acl setuser hv on >pw ~hookvet:replica:* ~hookvet:{other}:* +@all");
    let setting = redis.setting("").replace("redis://", "redis://hv:pw@");
    let other = "[routes.other]\npath = '/other'\nupstream = '<app>'\nsecrets.value = '<new>'";
    let proxy = serve(&format!("{setting}\n{NEW_AND_OLD}\n{other}"));
    proxy.wait_for_metric("replay_store_up", 0);
    let connections = || {
        redis
            .cli("info stats")
            .split("total_connections_received:")
            .nth(1)
            .unwrap()
            .lines()
            .next()
            .unwrap()
            .trim()
            .parse::<u32>()
            .unwrap()
    };
    let before = connections();
    for _ in 0..10 {
        assert_eq!(
            [signed("new"), signed("new").to("/other")].map(|it| proxy.status(&it)),
            [503, 200]
        );
        assert_eq!(proxy.metric("replay_store_up"), 0);
    }
    assert_eq!(connections(), before + 1, "only redis-cli's own");
    proxy
        .run("status")
        .exits(1)
        .says(&["unreachable for `r`: its user may not"]);
    assert_eq!(
        ["r", "other"].map(|name| proxy.metric(&format!("trouble route={name}"))),
        [1, 0]
    );

    redis.cli("acl setuser hv ~*");
    proxy.wait_for_metric("replay_store_up", 1);
    proxy.run("status").exits(0);
    assert_eq!(
        proxy.log.lock().matches("the replay store is back").count(),
        1
    );
}
