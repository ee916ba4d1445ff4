//! One keyring, and one view of its use, for all replicas.

use rustix::process::Signal;
use serde_json::json;

use super::*;

#[test]
#[ignore = "needs postgresql"]
fn a_rotation_or_a_revocation_made_anywhere_is_live_everywhere_when_the_command_returns() {
    let site = fleet(&format!("{ADMIN}\n{STORED}"));
    let all = replicas::<3>(site.add("old"));
    let statuses = |key| all.each_ref().map(|replica| replica.status(&signed(key)));
    assert_eq!([statuses("old"), statuses("new")], [[200; 3], [401; 3]]);
    site.pipe(secret("new"), "secret rotate r new")
        .exits(0)
        .says(&["3 replicas have it"]);
    assert_eq!([statuses("old"), statuses("new")], [[200; 3], [200; 3]]);

    assert_eq!(
        post(
            &all[1],
            "secrets/old/revoke",
            &json!({ "reason": "leaked" })
        )
        .status(),
        200
    );
    all.iter().for_each(|replica| replica.settles("old", 401));
    site.run("secret log r")
        .exits(0)
        .says(&["add", "rotate", "revoke", "leaked"]);
}

#[test]
#[ignore = "needs postgresql"]
fn changes_that_are_made_at_once_are_all_kept() {
    let site = fleet(STORED);
    at_once(6, |index| _ = site.add(&format!("key{index}")));
    assert_eq!(
        site.run("secret list r --json")
            .json()
            .as_array()
            .unwrap()
            .len(),
        6
    );
    assert_eq!(
        site.run("secret log r --json")
            .json()
            .as_array()
            .unwrap()
            .len(),
        6
    );
}

#[test]
#[ignore = "needs postgresql"]
fn retire_heeds_a_use_at_any_replica_even_one_that_has_gone_and_a_new_one_need_not_watch_anew() {
    let site = fleet(&format!("^rotation.quiet_period = '4s'\n{STORED}"));
    let [first, second] = replicas(site.add("old").add("new"));
    first.send(&signed("new"));
    for replica in [&first, &second] {
        replica.wait_for_metric("secret_safe_to_retire secret=old", 1);
    }
    let late = site.serve();
    assert_eq!(late.metric("secret_safe_to_retire secret=old"), 1);

    second.send(&signed("old"));
    site.run("secret retire r old")
        .exits(1)
        .says(&[&format!("still needed at {}", name(&second))]);
    second.send(&signed("old"));
    second.stop();
    site.run("secret retire r old")
        .exits(1)
        .says(&["still needed"]);
    first.send(&signed("new"));
    wait_until("the quiet period", || {
        site.run("secret retire r old").code == 0
    });
}

#[test]
#[ignore = "needs postgresql"]
fn a_silent_replica_is_named_and_keeps_a_secret_from_being_retired_until_it_is_back() {
    let site = fleet(&format!("{ADMIN}\n^rotation.quiet_period = '1s'\n{STORED}"));
    let [well, frozen] = replicas(site.add("old").add("new"));
    well.send(&signed("new"));
    site.run("status")
        .exits(0)
        .says(&[&name(&well), &name(&frozen)]);
    frozen.signal(Signal::STOP);
    let silent = format!("replica {} has been silent", name(&frozen));
    wait_until("its silence", || site.run("status").all.contains(&silent));
    site.run("status").exits(1);
    site.run("secret retire r old").exits(1).says(&[&silent]);
    assert_has(
        &post(&well, "secrets/old/retire", &json!({})).text(),
        &[&silent],
    );
    assert_has(&get(&well, "/").text(), &[&silent, "Silent"]);
    frozen.signal(Signal::CONT);
    wait_until("its return", || site.run("status").code == 0);
    site.run("secret retire r old").exits(0);
}

#[test]
#[ignore = "needs postgresql"]
fn a_replica_that_cannot_read_the_latest_keyring_is_named_and_serves_the_last_one() {
    let site = fleet(STORED);
    site.write(
        "other.toml",
        site.read("hookvet.toml").replace("store.key", "other.key"),
    )
    .write("other.key", secret("store"));
    let (well, behind) = (
        site.add("old").serve(),
        site.serve_with(&["--config", "other.toml"]),
    );
    // While it is away, the others stop waiting for it to get the new key.
    behind.signal(Signal::STOP);
    site.replace("store.key", secret("newer"));
    wait_until("the key to change", || site.run("check").code == 0);
    site.add("new");
    behind.signal(Signal::CONT);
    let named = format!("replica {} is behind", name(&behind));
    wait_until("it to be named", || site.run("status").all.contains(&named));
    assert_eq!(
        [&well, &behind].map(|it| ["old", "new"].map(|key| it.status(&signed(key)))),
        [[200, 200], [200, 401]]
    );
    site.replace("other.key", secret("newer"));
    behind.settles("new", 200);
}

#[test]
#[ignore = "needs postgresql"]
fn the_dashboard_of_any_replica_has_the_figures_and_the_troubles_of_all() {
    let site = fleet(&format!("{ADMIN}\nmax_body = '1KiB'\n{NEW_AND_OLD}"));
    let [idle, busy, leaving] = replicas(&site);
    (0..3).for_each(|_| _ = busy.send(&signed("new")));
    busy.send(&event().body([0; 2000]).signed(&["new"]));
    leaving.send(&signed("old"));
    leaving.stop();
    let route = wait_for("the figures", || {
        Some(get(&idle, "/api/v1/routes/r").json())
            .filter(|it| it["verified"] == 4 && it["turned_away"] == 1)
    });
    assert_eq!(
        (&route["secrets"][0]["share"], &route["app_replies"]["2xx"]),
        (&json!(0.75), &json!(4))
    );
    let trouble = format!("at {}: body_too_large", name(&busy));
    wait_until("the trouble", || {
        get(&idle, "/routes/r").text().contains(&trouble)
    });
    let taken = get(&idle, "/api/v1/routes/r/traffic").json()["hour"]["taken"].clone();
    assert_eq!(
        taken
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|it| it.as_u64())
            .sum::<u64>(),
        4
    );

    for replica in [idle, busy] {
        replica.stop();
    }
    site.run("status").exits(1).says(&["no replica is running"]);
    assert_eq!(get(&site.serve(), "/api/v1/routes/r").json()["verified"], 4);
}

#[test]
#[ignore = "needs postgresql"]
fn a_revocation_that_the_database_loses_stands_and_is_named_until_it_is_written_again() {
    let database = Postgres::shared().database();
    let site = fleet_at(&database.url(), &format!("{ADMIN}\n{STORED}"));
    let replica = site.add("leaked").add("new").serve();
    database.sql("CREATE TABLE backup AS SELECT * FROM keyrings");
    site.run("secret revoke r leaked").exits(0);
    database.sql("DELETE FROM keyrings; INSERT INTO keyrings SELECT * FROM backup");
    site.run("status")
        .exits(1)
        .says(&["has lost a change to a keyring"]);
    assert_eq!(replica.status(&signed("leaked")), 401);
    site.add("unrelated");
    replica.settles("unrelated", 200);
    site.run("status")
        .exits(1)
        .says(&["has lost the revocation of `leaked`"]);
    assert_eq!(replica.status(&signed("leaked")), 401);
    assert_eq!(
        post(&replica, "secrets/leaked/revoke", &json!({})).status(),
        200
    );
    assert_lacks(&site.run("status").all, &["has lost"]);
    assert_eq!(site.serve().status(&signed("leaked")), 401);
}
