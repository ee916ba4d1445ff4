//! Nothing of one tenant counts for another, and a name from the network is only ever looked up.

use super::*;

#[test]
fn only_a_tenants_own_secrets_are_tried_and_the_app_is_told_whose_it_is() {
    let proxy = in_folders("", &["acme", "globex"]).serve();
    assert_eq!(
        [for_tenant("acme", "globex"), for_tenant("globex", "acme")].map(|it| proxy.status(&it)),
        [401, 401]
    );
    assert_eq!(
        proxy.status(
            &own("acme")
                .plus("hookvet-tenant", "globex")
                .plus("hookvet_tenant", "globex")
        ),
        200
    );
    let got = proxy.app.last();
    assert_eq!((proxy.app.count(), got.target()), (1, "/hooks/acme"));
    assert_has(
        &got.head(),
        &[
            "hookvet-tenant: acme",
            "hookvet-route: r\r",
            "hookvet-secret-id: first",
        ],
    );
    assert_lacks(&got.head(), &["globex"]);
}

#[test]
fn an_unknown_tenant_is_answered_as_a_bad_signature_is_and_grows_nothing() {
    let proxy = in_folders(
        &format!("{STORE}\nhold_unverified = '1h'\nkeep = '1h'\nmax_body = '1KiB'"),
        &["acme"],
    )
    .serve();
    let series = proxy.get("/metrics").text().lines().count();
    let requests = [
        signed("stranger"),
        signed("stranger").by("PUT"),
        signed("stranger").without("webhook-signature"),
        event().body([0; 2000]).signed(&["stranger"]),
    ];
    let replies = |tenant: &str| {
        requests.clone().map(|it| {
            proxy
                .send(&it.to(&format!("/hooks/{tenant}")))
                .without("date")
                .bytes()
        })
    };
    let unknown: Vec<_> = (0..50)
        .map(|number| replies(&format!("nobody{number}")))
        .collect();
    assert_eq!(
        proxy.metric("verification_failures_total reason=unknown_tenant"),
        50
    );
    assert_eq!(proxy.get("/metrics").text().lines().count(), series);
    proxy.run("status").exits(1).says(&[
        "there is no tenant `nobody49`",
        "secret add r --tenant nobody49",
    ]);

    let known = replies("acme");
    assert!(unknown.iter().all(|it| *it == known));
    proxy.wait_for_metric("held_deliveries", 1);
    proxy.wait_for_metric("journal_deliveries", 3);
    let listed = proxy.run("deliveries list --json").json();
    assert!(
        listed
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["route"] == "r" && it["tenant"] == "acme"),
        "{listed}"
    );
    assert_eq!((proxy.metric("tenants"), proxy.app.count()), (1, 0));

    proxy.write("tenants/nobody49/first", secret("nobody49"));
    wait_until("the advice to go", || {
        !proxy.run("status").all.contains("there is no tenant")
    });
}

#[test]
fn no_other_spelling_reaches_a_tenant_or_leaves_its_folder() {
    let site = in_folders("", &["acme", "7"]);
    let proxy = site.write("outside/first", secret("acme")).serve();
    for name in [
        "ACME",
        "%61cme",
        "acme.json",
        "acme;x",
        "acme%20",
        "acme%00",
        "acme/",
        "acme%2f",
        "..",
        "..%2foutside",
        "%2e%2e",
        "acme/../acme",
        "{tenant}",
        "",
    ] {
        assert!(
            [400, 401, 404].contains(&proxy.status(&for_tenant(name, "acme"))),
            "{name}"
        );
    }
    assert_eq!(
        [
            proxy.status(&for_tenant("007", "7")),
            proxy.status(&own("7"))
        ],
        [401, 200]
    );
    assert_eq!(tenants_seen(&proxy.app), ["7"]);
    for name in ["../outside", "a/b/c", "a.b", "r/.."] {
        proxy
            .pipe(secret("x"), &format!("secret add r --tenant {name}"))
            .exits(2);
    }
}

#[test]
fn of_two_tenants_that_an_app_could_take_for_one_neither_is_served() {
    let proxy = in_folders("", &["acme"]).serve();
    proxy.write("tenants/ACME/first", secret("ACME"));
    settles(&proxy, "acme", "acme", 503);
    assert_eq!(proxy.status(&own("ACME")), 401);
    proxy
        .run("status")
        .exits(1)
        .says(&["`acme` and `ACME`", "remove or rename one"]);
    proxy.run("check").exits(0).says(&["neither is served"]);
    std::fs::remove_dir_all(proxy.path("tenants/acme")).unwrap();
    settles(&proxy, "ACME", "ACME", 200);
    assert_eq!(proxy.status(&own("acme")), 401);

    in_keyrings("", &["acme"])
        .pipe(secret("x"), "secret add r --tenant Acme")
        .exits(2)
        .says(&["there is a tenant `acme`"]);
}

#[test]
fn one_event_id_is_two_events_at_two_tenants_even_with_one_secret() {
    let site = in_folders(&format!("{STORE}\ndedupe = '1h'"), &["acme"]);
    let (proxy, request) = (
        site.write("tenants/globex/first", secret("acme")).serve(),
        signed("acme"),
    );
    for tenant in ["acme", "globex", "acme", "globex"] {
        assert_eq!(
            proxy.status(&request.clone().to(&format!("/hooks/{tenant}"))),
            200
        );
    }
    assert_eq!(tenants_seen(&proxy.app), ["acme", "globex"]);
    proxy
        .run("check")
        .says(&["`acme` and `globex` have the same secret"]);
}

#[test]
fn one_tenant_leaves_half_of_max_concurrent_to_the_others() {
    let proxy = in_folders("max_concurrent = 2", &["acme", "globex"]).serve();
    proxy.app.pause(true);
    std::thread::scope(|scope| {
        let first = scope.spawn(|| proxy.status(&own("acme")));
        proxy.app.wait_for(1);
        assert_eq!(proxy.status(&own("acme")), 503);
        let other = scope.spawn(|| proxy.status(&own("globex")));
        proxy.app.wait_for(2);
        proxy.app.pause(false);
        assert_eq!([first, other].map(|it| it.join().unwrap()), [200, 200]);
    });
}

#[test]
fn a_secret_that_is_revoked_while_the_body_arrives_lets_nothing_through() {
    let proxy = in_keyrings("", &["acme"]).serve();
    proxy
        .pipe(secret("second"), "secret add r second --tenant acme")
        .exits(0);
    let (mut connection, request) = (
        Connection::to(proxy.public),
        own("acme").with("expect", "100-continue"),
    );
    connection.write(request.head()).unwrap();
    assert_eq!(connection.reply().unwrap().status(), 100);
    proxy.run("secret revoke r first --tenant acme").exits(0);
    connection.write(&request.body).unwrap();
    assert_eq!(
        (connection.reply().unwrap().status(), proxy.app.count()),
        (401, 0)
    );
}

#[test]
fn the_name_also_stands_in_the_public_url_and_the_upstreams_path() {
    let site = site(&format!(
        "{FOLDERS}\nscheme = 'square'\npublic_url = 'https://{{tenant}}.example.com/in'"
    ))
    .with_tenants();
    site.write(
        "hookvet.toml",
        site.read("hookvet.toml").replace(
            &site.app.url,
            &format!("{}/of/{{tenant}}/events", site.app.url),
        ),
    );
    let proxy = site
        .write("tenants/acme/first", "a-key-of-a-decent-length")
        .serve();
    let signed_for = |url: &str| {
        let signature = base64(hmac("a-key-of-a-decent-length", format!("{url}{{}}")));
        request("POST", "/hooks/acme")
            .with("x-square-hmacsha256-signature", signature)
            .body("{}")
    };
    assert_eq!(
        proxy.status(&signed_for("https://acme.example.com/in")),
        200
    );
    assert_eq!(proxy.app.last().target(), "/of/acme/events");
    assert_ne!(
        proxy.status(&signed_for("https://globex.example.com/in")),
        200
    );
}

on_postgres_too!(
    one_event_id_is_two_events_at_two_tenants_even_with_one_secret,
    an_unknown_tenant_is_answered_as_a_bad_signature_is_and_grows_nothing
);
