//! `hookvet store import`

use super::*;
use crate::journal::{list, recorded};

/// Has `old.toml` keep what `hookvet.toml` is to have in PostgreSQL.
fn with_old_config(site: &Site, store: &str) -> Site {
    site.write(
        "old.toml",
        site.config(&format!("^store = {{ {store} }}\n{HOLDING}\n{KEYRING}")),
    );
    site.clone().env("HOOKVET_CONFIG", "old.toml")
}

#[test]
#[ignore = "needs postgresql"]
fn all_that_a_proxy_had_goes_on_in_the_fleet_and_a_second_import_adds_only_what_is_new() {
    let site = fleet(&format!("{HOLDING}\n{STORED}"));
    let old = with_old_config(&site, "path = 'old.db', key.value = '<former>'");
    let proxy = old.add("leaked").add("old").serve();
    let (kept, unverified, waiting) = (
        [signed("leaked"), signed("old")],
        [(); 70].map(|()| signed("new")),
        signed("old"),
    );
    kept.iter().for_each(|it| assert_eq!(proxy.status(it), 200));
    unverified
        .iter()
        .for_each(|it| assert_eq!(proxy.status(it), 401));
    site.app.set_up(false);
    assert_eq!(proxy.status(&waiting), 202);
    for command in ["revoke", "remove"] {
        proxy.run(&format!("secret {command} r leaked")).exits(0);
    }
    recorded(&old, 73);
    site.run("store import old.toml")
        .exits(2)
        .says(&["stop it first"]);
    proxy.stop();

    site.run("store import old.toml")
        .exits(0)
        .says(&["Copied 71 held deliveries and 2 in the journal; 0 were"]);
    let without_ids = |site| {
        list(site, "")
            .into_iter()
            .map(|mut it| (it["id"].take(), it).1)
            .collect::<Vec<_>>()
    };
    assert_eq!(without_ids(&site), without_ids(&old));
    assert_eq!(
        site.run("secret log r").stdout,
        old.run("secret log r").stdout
    );
    let late = signed("old");
    let proxy = old.serve();
    assert_eq!(proxy.status(&late), 202);
    proxy.stop();
    site.add("new");
    site.run("store import old.toml")
        .exits(0)
        .says(&["Copied 1 held delivery and 0 in the journal; 73 were"]);

    site.app.set_up(true);
    let replica = site.serve();
    replica.wait_for_metric("held_released_total", 72);
    let mut got = site.app.ids().split_off(2);
    got.retain(|id| ![&waiting, &late].map(id_of).contains(id));
    assert_eq!(got, unverified.each_ref().map(id_of));
    let resend = |request| {
        site.run(&format!(
            "deliveries resend --yes --delivery-id {}",
            id_of(request)
        ))
    };
    resend(&kept[0]).exits(1).says(&["revoked"]);
    resend(&kept[1]).exits(0);
    assert_eq!(site.app.last().body, kept[1].body);
    assert!(replica.get("/status").json()["routes"][0]["secrets"][1]["last_needed_at"].is_string());
}

#[test]
#[ignore = "needs postgresql"]
fn an_import_that_fails_half_way_goes_on_from_there() {
    let database = Postgres::shared().database();
    let site = fleet_at(&database.url(), &format!("{HOLDING}\n{STORED}"));
    let proxy = with_old_config(&site, "path = 'old.db'").add("old").serve();
    site.app.set_up(false);
    (0..120).for_each(|_| assert_eq!(proxy.status(&signed("old")), 202));
    proxy.stop();
    site.serve().stop();
    database.sql("ALTER TABLE requests ADD CONSTRAINT few CHECK (id < 70)");
    site.run("store import old.toml")
        .exits(1)
        .says(&["run this again"]);
    database.sql("ALTER TABLE requests DROP CONSTRAINT few");
    site.run("store import old.toml")
        .exits(0)
        .says(&["Copied 70 held deliveries and 0 in the journal; 50 were"]);
    assert_eq!(
        database.sql("SELECT count(DISTINCT delivery_id), count(*) FROM deliveries"),
        "120|120"
    );
}

#[test]
#[ignore = "needs postgresql"]
fn a_keyring_in_the_store_is_never_replaced_and_a_sidecars_folder_can_be_imported() {
    let site = fleet(&format!("{HOLDING}\n{STORED}"));
    with_old_config(&site, "path = 'old.db'").add("old");
    site.add("new")
        .run("store import old.toml")
        .exits(1)
        .says(&["has another keyring for `r`"]);
    assert_lacks(&site.run("secret list r").stdout, &["old"]);

    site.app.set_up(false);
    let sidecar = site.serve_with(&["--upstream", &site.app.url, "--state-dir", "state"]);
    site.pipe(secret("old"), "secret add old --state-dir state")
        .exits(0);
    assert_eq!(sidecar.status(&signed("old")), 202);
    sidecar.stop();
    site.run("store import state")
        .exits(1)
        .says(&["deliveries of `default` are copied, but wait"]);
    site.write(
        "hookvet.toml",
        site.read("hookvet.toml")
            .replace("routes.r", "routes.default"),
    );
    site.run("store import state").exits(0);
    site.app.set_up(true);
    let replica = site.serve();
    site.app.wait_for(1);
    assert_eq!(replica.status(&signed("old")), 200);
}

#[test]
#[ignore = "needs postgresql"]
fn a_revocation_on_either_side_during_a_move_stands() {
    let site = fleet(&format!("{HOLDING}\n{STORED}"));
    let proxy = with_old_config(&site, "path = 'old.db'")
        .add("first")
        .add("second")
        .add("third")
        .serve();
    let import_keyrings = || site.run("store import old.toml --keyrings-only");
    import_keyrings().exits(0);
    proxy.run("secret revoke r first").exits(0);
    import_keyrings().exits(0);
    site.run("secret list r").says(&["revoked"]);

    for command in ["revoke", "remove"] {
        site.run(&format!("secret {command} r second")).exits(0);
    }
    site.app.set_up(false);
    assert_eq!(proxy.status(&signed("second")), 202);
    proxy.run("secret revoke r third").exits(0);
    proxy.stop();
    site.run("store import old.toml")
        .exits(1)
        .says(&["run `hookvet secret revoke r third`"]);
    site.run("secret revoke r third").exits(0);
    site.run("store import old.toml")
        .says(&["Copied 1 held delivery"]);
    site.run("held list").says(&["dead", "revoked"]);
}
