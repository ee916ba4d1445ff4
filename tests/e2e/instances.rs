//! `upstream` as a list, and as a name that moves.

use crate::support::*;

fn in_front_of(urls: &[&str], rest: &str) -> Site {
    let site = Site::with_app(App::start());
    site.write(
        "hookvet.toml",
        site.fill(&format!(
            "[routes.r]\npath = '/hook'\nupstream = {urls:?}\n{NEW_AND_OLD}\n{rest}"
        )),
    );
    site
}

fn deliver(proxy: &Proxy, count: usize) {
    (0..count).for_each(|_| assert_eq!(proxy.status(&signed("new")), 200));
}

#[test]
fn deliveries_are_spread_and_an_instance_is_passed_over_until_it_is_back() {
    let apps = [App::start(), App::start(), App::start_on_socket()];
    let counts = || apps.each_ref().map(App::count);
    apps[2].set_up(false);
    let proxy = in_front_of(&apps.each_ref().map(|it| it.url.as_str()), "").serve();
    deliver(&proxy, 3);
    assert_has(&proxy.logged("is passed over"), &["WARN", &apps[2].url]);
    assert_eq!(proxy.metric("upstream_reachable"), 2);
    proxy
        .run("status")
        .exits(0)
        .says(&[&apps[2].url, "passes it over"]);
    let [first, second, _] = counts();
    deliver(&proxy, 6);
    assert_eq!((first + second, counts()), (3, [first + 3, second + 3, 0]));

    apps[2].set_up(true);
    proxy.wait_for_metric("upstream_reachable", 3);
    assert_lacks(&proxy.run("status").all, &["passes it over"]);
    deliver(&proxy, 6);
    assert_eq!(counts(), [first + 5, second + 5, 2]);
}

#[test]
fn a_delivery_that_an_instance_may_have_acted_on_goes_to_no_other() {
    let apps = [App::start(), App::start()];
    let proxy = in_front_of(&[&apps[0].url, &apps[1].url], "upstream_timeout = '1s'").serve();
    let failures: [fn(&App); 3] = [
        |app| app.behave(|_, _| Err(CLOSE.into())),
        |app| app.answer(503),
        |app| app.pause(true),
    ];
    for ((count, fail), status) in (1..).zip(failures).zip([502, 503, 504]) {
        apps.iter().for_each(fail);
        assert_eq!(proxy.status(&signed("new")), status);
        assert_eq!(apps[0].count() + apps[1].count(), count);
    }
}

#[test]
fn with_every_instance_away_a_delivery_is_held_and_goes_to_the_first_that_is_back() {
    let apps = [App::start_on_socket(), App::start_on_socket()];
    apps.iter().for_each(|app| app.set_up(false));
    let holding = "hold_undelivered = '1h'\n[store]\npath = 'held.db'";
    let proxy = in_front_of(&[&apps[0].url, &apps[1].url], holding).serve();
    let delivery = signed("new");
    assert_eq!(proxy.status(&delivery), 202);
    proxy.run("status").exits(1);
    apps[1].set_up(true);
    assert_eq!(apps[1].wait_for(1)[0].body, delivery.body);
}

#[test]
fn an_instance_that_stalls_in_connecting_leaves_time_for_the_next_which_gets_its_own_host() {
    // It takes the connection, and never answers the TLS handshake.
    let (stalled, app) = (
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
        App::start(),
    );
    let first = format!("https://{}", stalled.local_addr().unwrap());
    let site = in_front_of(
        &[&first, &app.url],
        "upstream_host = 'upstream'\nupstream_ca = 'ca.crt'\nupstream_timeout = '3s'",
    );
    deliver(&site.write("ca.crt", Authority::create().pem()).serve(), 1);
    assert_eq!(app.last().header("host"), app.url.strip_prefix("http://"));
}

#[test]
fn the_flag_takes_a_list_and_a_list_that_is_no_one_app_is_refused() {
    let (site, other) = (
        Site::with_app(App::start()).env("HOOKVET_SECRET", secret("new")),
        App::start(),
    );
    let list = format!("{}/a,b,{}/a,b", site.app.url, other.url);
    deliver(
        &site.serve_with(&["--upstream", &list, "--path", "/hook"]),
        2,
    );
    assert_eq!(
        [&site.app, &other].map(|it| it.last().start),
        ["POST /a,b HTTP/1.1"; 2]
    );
    for (urls, remedy) in [
        (&[][..], "at least one"),
        (&["http://a/x", "http://b"], "the same path"),
        (&["http://a", "http://a:80"], "listed twice"),
    ] {
        in_front_of(urls, "").run("check").exits(2).says(&[remedy]);
    }
}

#[test]
#[ignore = "needs root, and unshare"]
fn a_name_is_resolved_again_though_its_old_address_still_answers_on_a_busy_connection() {
    let port = free_port();
    let [old, new] = ["127.0.0.2", "127.0.0.3"].map(|ip| App::start_at(&format!("{ip}:{port}")));
    let mut site = in_front_of(&[&format!("http://app.test:{port}")], "");
    site.write("hosts", "127.0.0.2 app.test\n");
    // The proxy alone sees this file in place of the machine's.
    site.ulimit = Some(
        r#"exec unshare --mount sh -c 'mount --bind hosts /etc/hosts && exec "$0" "$@"' "$0" "$@""#,
    );
    let proxy = site.serve();
    deliver(&proxy, 1);
    assert_eq!(old.count(), 1);
    site.write("hosts", "127.0.0.3 app.test\n");
    wait_until("the new address", || {
        deliver(&proxy, 1);
        new.count() > 0
    });
}
