//! A value that has been replaced at its source.

use crate::support::*;

const STORE: &str = "^hold.path = 'held.db'";

fn overlapping(rest: &str, overlap: &str) -> Proxy {
    let site = site(&format!(
        "{rest}\nsecrets = {{ file = 'hook', overlap = '{overlap}' }}"
    ));
    let proxy = site.write("hook", secret("first")).serve();
    replace(&proxy, "second");
    proxy
}

fn replace(proxy: &Proxy, name: &str) {
    proxy.replace("hook", secret(name));
    proxy.settles(name, 200);
}

fn statuses<const N: usize>(proxy: &Proxy, names: [&str; N]) -> [u16; N] {
    names.map(|name| proxy.status(&signed(name)))
}

#[test]
fn it_stays_accepted_until_the_overlap_ends() {
    let proxy = overlapping("", "4s");
    assert_eq!(proxy.status(&signed("first")), 200);
    proxy.settles("first", 401);
    proxy.rejects(&signed("first"), "retired_secret", "hook-previous");
}

#[test]
fn it_survives_a_crash_with_a_store_and_only_then() {
    for (store, after) in [(STORE, [200, 200, 200, 200]), ("", [401, 401, 401, 200])] {
        let proxy = overlapping(store, "1h");
        replace(&proxy, "third");
        let site = proxy.kill();
        let proxy = site.write("hook", secret("fourth")).serve();
        assert_eq!(
            statuses(&proxy, ["first", "second", "third", "fourth"]),
            after
        );
    }
}

#[test]
fn it_can_be_revoked_and_goes_with_its_source() {
    let proxy = overlapping(&format!("{STORE}\n{KEYRING}"), "1h");
    replace(&proxy, "third");
    proxy.run("secret revoke r hook-previous").exits(0);
    assert_eq!(
        statuses(&proxy, ["first", "second", "third"]),
        [200, 401, 200]
    );
    std::fs::remove_file(proxy.path("hook")).unwrap();
    proxy.settles("third", 503);
    replace(&proxy, "fourth");
    let proxy = proxy.kill().serve();
    assert_eq!(statuses(&proxy, ["first", "second", "third"]), [401; 3]);
}

#[test]
fn a_revoked_value_a_placeholder_or_half_a_value_is_not_kept() {
    let entry = |rest| {
        format!("scheme = 'github'\nsecrets = {{ file = 'hook', overlap = '1h'{rest} }}\n{STORE}")
    };
    let whole = secret("whole");
    for (before, rest) in [
        ("changeme", ""),
        (&whole[..20], ""),
        (&secret("leaked"), ", revoked_at = 2020-01-01"),
    ] {
        let site = site(&entry(rest));
        site.write("hook", before).serve().stop();
        let proxy = site.configured(&entry("")).write("hook", &whole).serve();
        assert_eq!(
            [before, &whole].map(|text| proxy.status(&github(text, "{}"))),
            [401, 200]
        );
    }
}

#[test]
fn a_damaged_record_is_named_and_left_as_it_is() {
    let site = overlapping(STORE, "1h").stop();
    site.write("held.db.overlap", "{")
        .run("serve")
        .exits(2)
        .says(&["held.db.overlap", "damaged"]);
    assert_eq!(site.read("held.db.overlap"), "{");
}

const OVERLAP: &str = "overlap = '1h', ";

fn from_command(keys: &str) -> Proxy {
    let site = site(&format!(
        "{STORE}\n{KEYRING}\nsecrets = {{ id = 'a', command = ['cat', 'hook'], {keys}refresh = \
         '1h' }}"
    ));
    site.write("hook", secret("leaked")).add("other").serve()
}

#[test]
fn revoke_never_bars_a_value_that_the_proxy_has_yet_to_see() {
    for keys in ["", OVERLAP] {
        let proxy = from_command(keys);
        proxy.replace("hook", secret("fresh"));
        // The record of an overlap may tell it which value the proxy has.
        match proxy.run("secret revoke r a") {
            revoked if revoked.code == 0 && keys == OVERLAP => proxy.settles("leaked", 401),
            refused => drop(refused.exits(1).says(&["nothing was revoked", "SIGHUP"])),
        }
        proxy.signal(rustix::process::Signal::HUP);
        proxy.settles("fresh", 200);
    }
}

#[test]
fn while_its_source_fails_a_value_can_be_revoked_and_stays_so() {
    let proxy = from_command(OVERLAP);
    std::fs::remove_file(proxy.path("hook")).unwrap();
    proxy.run("secret revoke r a").exits(0);
    proxy.settles("leaked", 401);

    // Without an overlap, the command has no record of what the source holds.
    proxy.write(
        "hookvet.toml",
        proxy.read("hookvet.toml").replace(OVERLAP, ""),
    );
    wait_until("the record to go", || {
        !proxy.read("held.db.overlap").contains("whsec_")
    });
    let listed = proxy.run("secret list r --json").json();
    let bar = listed
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["state"] == "revoked")
        .unwrap();
    proxy
        .run(&format!("secret remove r {}", bar["id"].as_str().unwrap()))
        .exits(1)
        .says(&["cannot be read here"]);
    proxy
        .run("secret revoke r a")
        .exits(1)
        .says(&["this command cannot read it"]);
}

on_postgres_too!(it_survives_a_crash_with_a_store_and_only_then,);
