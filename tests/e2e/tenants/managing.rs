//! Adding, rotating and removing tenants by command and by API.

use serde_json::json;

use super::*;

#[test]
fn a_tenant_is_added_rotated_and_removed_by_command() {
    let proxy = in_keyrings("^rotation.quiet_period = '1s'", &["globex"]).serve();
    proxy
        .pipe(secret("acme"), "secret add r first --tenant acme")
        .exits(0)
        .says(&["a new tenant, at /hooks/acme", "The running proxy has it"]);
    assert_eq!(proxy.status(&own("acme")), 200);
    proxy
        .run("send --tenant acme")
        .exits(0)
        .says(&["Verified with `first`"]);
    assert_eq!(
        proxy.run("tenants list --json").json(),
        json!(["acme", "globex"])
    );

    proxy
        .pipe(secret("second"), "secret rotate r/acme second")
        .exits(0);
    assert_eq!(
        [own("acme"), for_tenant("globex", "second")].map(|it| proxy.status(&it)),
        [200, 401]
    );
    proxy
        .run("secret retire first --tenant acme")
        .exits(1)
        .says(&["still needed"]);
    wait_until("the quiet period", || {
        // Another tenant's use of its own `first` is no evidence.
        assert_eq!(
            [for_tenant("acme", "second"), own("globex")].map(|it| proxy.status(&it)),
            [200, 200]
        );
        proxy
            .run("secret retire first --tenant acme --after 0")
            .code
            == 0
    });
    assert_eq!(
        [own("acme"), own("globex")].map(|it| proxy.status(&it)),
        [401, 200]
    );

    proxy
        .run("tenants remove --tenant acme --reason left")
        .exits(0)
        .says(&["The running proxy has it"]);
    assert_eq!(proxy.status(&for_tenant("acme", "second")), 401);
    proxy
        .run("secret log --tenant acme")
        .exits(0)
        .says(&["rotate", "Removed the tenant", "left"]);
    assert_eq!(proxy.run("tenants list").stdout, "globex\n");
}

#[test]
fn a_mistyped_or_missing_tenant_changes_nothing_and_loses_no_secret() {
    let site = in_keyrings("secrets.dir = 'folders/{tenant}'", &["acme"]);
    site.pipe(secret("second"), "secret rotate r --tenant acem")
        .exits(2)
        .says(&["has no tenant `acem`", "The secret is saved in"]);
    site.pipe(secret("second"), "secret rotate r")
        .exits(2)
        .says(&["name one with --tenant", "The secret is saved in"]);
    for command in [
        "send r",
        "secret list r",
        "secret log r",
        "tenants remove r",
        "serve --tenant acme",
    ] {
        site.run(command).exits(2).says(&["--tenant"]);
    }
    site.write("folders/acme/other", secret("other"))
        .run("tenants remove --tenant acme")
        .exits(1)
        .says(&["folders/acme"]);
    assert_eq!(
        site.run("secret list --tenant acme --json")
            .json()
            .as_array()
            .unwrap()
            .len(),
        2
    );
    assert_eq!(site.run("tenants list").stdout, "acme\n");
    crate::support::site(KEYRING)
        .run("secret list r --tenant acme")
        .exits(2)
        .says(&["has no tenants"]);
}

#[test]
fn a_tenant_is_added_rotated_and_removed_by_the_api() {
    let proxy = in_keyrings(ADMIN, &[]).serve();
    let add = json!({ "id": "first", "value": secret("acme") });
    assert_eq!(post(&proxy, "tenants/acme/secrets", &add).status(), 200);
    assert_eq!(proxy.status(&own("acme")), 200);
    let generated = post(
        &proxy,
        "tenants",
        &json!({ "tenant": "globex", "generate": true }),
    )
    .json();
    assert!(generated["secret"].as_str().unwrap().starts_with("whsec_"));
    for (path, body, status) in [
        (
            "tenants",
            json!({ "tenant": "acme", "generate": true }),
            409,
        ),
        (
            "tenants",
            json!({ "tenant": "../x", "generate": true }),
            400,
        ),
        ("tenants/ACME/secrets", add.clone(), 409),
        ("tenants/acem/rotate", add.clone(), 404),
        ("secrets", add, 400),
    ] {
        assert_eq!(post(&proxy, path, &body).status(), status, "{path}");
    }
    assert_eq!(
        post(
            &proxy,
            "tenants/acme/rotate",
            &json!({ "id": "second", "value": secret("second") })
        )
        .status(),
        200
    );
    assert_eq!(
        post(&proxy, "tenants/acme/secrets/first/revoke", &json!({})).status(),
        200
    );
    assert_eq!(
        [own("acme"), for_tenant("acme", "second")].map(|it| proxy.status(&it)),
        [401, 200]
    );
    let listed = get(&proxy, "/api/v1/routes/r/tenants").json();
    assert_eq!(
        (&listed["count"], &listed["listed"][0]["name"]),
        (&json!(2), &json!("acme"))
    );
    assert_eq!(
        get(&proxy, "/api/v1/routes/r/tenants/acme/audit").json()["events"]
            .as_array()
            .unwrap()
            .len(),
        3
    );

    assert_eq!(
        post(&proxy, "tenants/acme/remove", &json!({})).status(),
        200
    );
    assert_eq!(
        [
            proxy.status(&for_tenant("acme", "second")),
            get(&proxy, "/api/v1/routes/r/tenants/acme").status()
        ],
        [401, 404]
    );
}

#[test]
fn evidence_of_use_outlasts_a_restart() {
    let proxy = in_keyrings(STORE, &["acme", "globex"]).serve();
    proxy
        .pipe(secret("second"), "secret rotate r/acme second")
        .exits(0);
    assert_eq!(proxy.status(&own("acme")), 200);
    let proxy = proxy.stop().serve();
    proxy
        .run("secret retire r/acme first")
        .exits(1)
        .says(&["still needed"]);
    proxy.run("status --tenant acme").says(&["1 verified"]);
    proxy.run("status --tenant globex").says(&["0 verified"]);
}

#[test]
fn the_app_keeps_one_secret_for_all_tenants() {
    let proxy = in_keyrings("resign.secrets.value = '<own>'", &["acme", "globex"]).serve();
    for tenant in ["acme", "globex"] {
        let event = event();
        assert_eq!(
            proxy.status(&event.signed(&[tenant]).to(&format!("/hooks/{tenant}"))),
            200
        );
        let got = proxy.app.last();
        let resigned = Event {
            time: got.header("webhook-timestamp").unwrap().parse().unwrap(),
            ..event
        };
        assert_eq!(
            got.header("webhook-signature"),
            Some(&*resigned.signature(key("own")))
        );
    }
}

on_postgres_too!(evidence_of_use_outlasts_a_restart);

#[test]
fn a_removed_name_is_not_given_to_another_customer_while_its_events_are_remembered() {
    let proxy = in_keyrings(&format!("{ADMIN}\n{STORE}\ndedupe = '1h'"), &["acme"]).serve();
    proxy.run("tenants remove --tenant acme").exits(0);
    proxy
        .pipe(secret("other"), "secret add --tenant acme")
        .exits(2)
        .says(&["its events are remembered until", "--force"]);
    let refused = post(
        &proxy,
        "tenants",
        &json!({ "tenant": "acme", "generate": true }),
    );
    assert_eq!(refused.status(), 409);
    proxy
        .pipe(secret("acme"), "secret add --tenant acme --force")
        .exits(0);
    assert_eq!(proxy.status(&own("acme")), 200);
}

#[test]
fn a_tenant_whose_path_another_route_takes_is_refused_or_reported() {
    let other =
        "[routes.plain]\npath = '/hooks/github'\nupstream = '<app>'\nsecrets.value = '<new>'";
    let site = in_keyrings(other, &[]);
    site.pipe(secret("github"), "secret add r --tenant github")
        .exits(2)
        .says(&["the route `plain` takes /hooks/github"]);
    site.write(
        "tenants/github.toml",
        site.fill("version = 1\nsecrets.value = '<github>'"),
    );
    site.run("check")
        .exits(0)
        .says(&["`r/github` gets no delivery"]);
}

#[test]
fn what_cannot_be_done_for_one_tenant_is_refused_at_once() {
    let rest = format!("{STORE}\nkeep = '1h'\nresign.keyring = 'app.toml'");
    let proxy = in_keyrings(&rest, &["acme", "globex"]).serve();
    proxy
        .run("secret add --tenant acme --resign --generate")
        .exits(2)
        .says(&["the same for all tenants"]);
    proxy.run("secret add r --resign --generate").exits(0);
    settles(&proxy, "acme", "acme", 200);
    proxy.wait_for_metric("journal_deliveries", 1);
    proxy.run("tenants remove --tenant acme").exits(0);
    proxy
        .run("deliveries resend --tenant acme --since 1h --yes")
        .exits(1)
        .says(&["its tenant has been removed"]);
}
