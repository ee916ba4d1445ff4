//! Tenants whose keyrings are in the store.

use serde_json::json;

use super::*;

#[test]
#[ignore = "needs postgresql"]
fn a_tenant_that_is_added_rotated_or_removed_anywhere_is_so_everywhere() {
    let site = fleet(&format!("{ADMIN}\n{STORED}")).with_tenants();
    let all = replicas::<2>(site.add_tenant("globex"));
    let statuses = |tenant, key| {
        all.each_ref()
            .map(|replica| replica.status(&for_tenant(tenant, key)))
    };
    site.pipe(secret("acme"), "secret add r first --tenant acme")
        .exits(0)
        .says(&["2 replicas have it"]);
    assert_eq!(
        [
            statuses("acme", "acme"),
            statuses("acme", "globex"),
            statuses("globex", "globex")
        ],
        [[200; 2], [401; 2], [200; 2]]
    );
    assert_eq!(
        post(
            &all[1],
            "tenants/acme/rotate",
            &json!({ "id": "second", "value": secret("second") })
        )
        .status(),
        200
    );
    wait_until("the rotation", || statuses("acme", "second") == [200; 2]);
    site.run("secret revoke first --tenant acme")
        .exits(0)
        .says(&["2 replicas have it"]);
    assert_eq!(statuses("acme", "acme"), [401; 2]);
    site.run("tenants remove --tenant acme")
        .exits(0)
        .says(&["2 replicas have it"]);
    assert_eq!(statuses("acme", "second"), [401; 2]);
    assert_eq!(site.run("tenants list").stdout, "globex\n");
    assert_lacks(&site.run("status").all, &["is behind"]);
    site.add_tenant("acme");
    assert_eq!(
        [statuses("acme", "acme"), statuses("acme", "second")],
        [[200; 2], [401; 2]]
    );
}

#[test]
#[ignore = "needs postgresql"]
fn any_replica_knows_of_a_tenants_use_and_trouble_and_sends_what_another_held() {
    let site = fleet(&format!("{ADMIN}\n{HOLDING}\n{STORED}")).with_tenants();
    let [staying, leaving] = replicas(site.add_tenant("acme").add_tenant("globex"));
    site.pipe(secret("second"), "secret rotate r/acme second")
        .exits(0);
    site.app.set_up(false);
    assert_eq!(leaving.status(&for_tenant("acme", "acme")), 202);
    leaving.send(&for_tenant("globex", "stranger"));
    let listed = get(&staying, "/api/v1/routes/r/tenants?search=glob").json();
    assert_eq!(
        (&listed["found"], &listed["listed"][0]["needs_attention"]),
        (&json!(1), &json!(true))
    );
    leaving.stop();
    site.run("secret retire r/acme first")
        .exits(1)
        .says(&["still needed"]);
    assert_has(
        &post(&staying, "tenants/acme/secrets/first/retire", &json!({})).text(),
        &["still needed"],
    );
    site.app.set_up(true);
    assert_eq!(
        site.app.wait_for(1)[0].header("hookvet-tenant"),
        Some("acme")
    );
}

#[test]
#[ignore = "needs postgresql"]
fn an_import_brings_each_tenants_keyring_and_what_it_holds() {
    let new = fleet(&format!("{HOLDING}\n{STORED}")).with_tenants();
    let old = Site::with_app(new.app.clone())
        .configured(&format!(
            "^store.path = 'held.db'\n{HOLDING}\nkeyring = 'tenants/{{tenant}}.toml'"
        ))
        .with_tenants();
    let proxy = old.add_tenant("acme").add_tenant("globex").serve();
    new.app.set_up(false);
    assert_eq!(proxy.status(&for_tenant("acme", "acme")), 202);
    proxy.stop();
    for _again in 0..2 {
        new.run(&format!(
            "store import {}",
            old.path("hookvet.toml").display()
        ))
        .exits(0);
    }
    new.app.set_up(true);
    let replica = new.serve();
    assert_eq!(new.app.wait_for(1)[0].target(), "/hooks/acme");
    assert_eq!(
        [for_tenant("globex", "globex"), for_tenant("globex", "acme")]
            .map(|it| replica.status(&it)),
        [200, 401]
    );
    new.run("secret log --tenant globex")
        .says(&["Added `first`"]);
}
