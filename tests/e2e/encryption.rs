//! `store.key`, and keyrings in the store, on both back ends.

use crate::support::*;

const PERSONAL: &str = "card-of-a-customer";

/// `key` is the value of `store.key`, or nothing.
fn configure(site: &Site, key: &str, rest: &str) {
    let place = site
        .database
        .as_ref()
        .map_or("path = 'held.db'".into(), |it| {
            format!("postgres.value = '{}'", it.url())
        });
    let key = if key.is_empty() {
        String::new()
    } else {
        format!(", key = {key}")
    };
    site.configure(&format!(
        "^store = {{ {place}{key} }}\nhold_undelivered = '1h'\nhold_unverified = '1h'\nkeep = \
         '1h'\n{rest}"
    ));
}

fn keys(names: &[&str]) -> String {
    let each: Vec<_> = names
        .iter()
        .map(|name| format!("{{ id = '{name}', value = '<store-{name}>' }}"))
        .collect();
    format!("[{}]", each.join(", "))
}

/// One delivery for the journal, one held for the app, and one held unverified.
fn fill(proxy: &Proxy) -> [Message; 3] {
    let requests = ["old", "old", "new"].map(|key| {
        event()
            .body(PERSONAL)
            .signed(&[key])
            .with("x-token", PERSONAL)
            .to(&format!("/hook?{PERSONAL}"))
    });
    for (request, status) in requests.iter().zip([200, 202, 401]) {
        proxy.app.set_up(status == 200);
        assert_eq!(proxy.status(request), status);
    }
    crate::journal::recorded(proxy, 3);
    requests
}

/// All that a thief of the disk or of a backup would have.
fn stolen(site: &Site) -> String {
    let files = std::fs::read_dir(site.path(""))
        .unwrap()
        .map(|it| it.unwrap().path());
    let files = files
        .filter(|it| it.to_string_lossy().contains("held.db"))
        .flat_map(|it| std::fs::read(it).unwrap());
    site.database.as_ref().map_or_else(
        || String::from_utf8_lossy(&files.collect::<Vec<_>>()).into(),
        Database::dump,
    )
}

#[track_caller]
fn delivers_all(site: &Site, proxy: &Proxy, requests: &[Message; 3]) {
    site.add("new").app.set_up(true);
    proxy.wait_for_metric("held_released_total", 2);
    let first = requests[0].header("webhook-id").unwrap();
    site.run(&format!("deliveries resend --yes --delivery-id {first}"))
        .exits(0);
    for got in site.app.wait_for(4) {
        assert_eq!(
            (&got.body, got.target(), got.header("x-token")),
            (&requests[0].body, requests[0].target(), Some(PERSONAL))
        );
    }
}

#[test]
fn no_request_or_secret_can_be_read_in_the_store_and_all_are_whole_with_the_key() {
    let site = Site::with_app(App::start_on_socket());
    configure(
        &site,
        &keys(&["a"]),
        "keyring.store = true\nsecrets = { file = 'rolling', overlap = '1h' }",
    );
    let proxy = site.write("rolling", secret("first")).serve();
    site.add("old").replace("rolling", secret("second"));
    proxy.wait_for_metric("usable_secrets", 3);
    let requests = fill(&proxy);
    proxy.stop();
    let stolen = stolen(&site);
    assert_has(&stolen, &[requests[1].header("webhook-id").unwrap()]);
    assert_lacks(&stolen, &[PERSONAL, "whsec_"]);
    let proxy = site.serve();
    assert_eq!(proxy.metric("usable_secrets"), 3);
    delivers_all(&site, &proxy, &requests);
}

#[test]
fn a_wrong_or_missing_key_is_named_and_destroys_nothing() {
    let site = Site::with_app(App::start_on_socket());
    configure(&site, &keys(&["a"]), KEYRING);
    let proxy = site.add("old").serve();
    let requests = fill(&proxy);
    proxy.stop();
    for wrong in [keys(&["b"]), String::new()] {
        configure(&site, &wrong, KEYRING);
        for command in ["serve", "check", "held show 2", "deliveries show 1"] {
            assert_ne!(
                site.run(command)
                    .says(&["a key that is not in `store.key`; add that key"])
                    .code,
                0
            );
        }
    }
    configure(&site, &keys(&["a"]), KEYRING);
    delivers_all(&site, &site.serve(), &requests);
}

#[test]
fn a_key_can_be_added_to_a_store_and_rotated_while_the_proxy_runs() {
    let site = Site::with_app(App::start_on_socket());
    configure(&site, "", KEYRING);
    let proxy = site.add("old").serve();
    let requests = fill(&proxy);
    configure(&site, &keys(&["a"]), KEYRING);
    let needs_key = || {
        site.write(
            "keyless.toml",
            site.read("hookvet.toml")
                .replace(&site.fill(&format!(", key = {}", keys(&["a"]))), ""),
        );
        site.run("check --config keyless.toml").code != 0
    };
    wait_until("records to be encrypted", needs_key);
    configure(&site, &keys(&["b", "a"]), KEYRING);
    wait_until("the old key to be done with", || {
        proxy
            .run("status")
            .all
            .contains("no record needs the store key `a`")
    });
    configure(&site, &keys(&["b"]), KEYRING);
    proxy.stop();
    assert_lacks(&stolen(&site), &[PERSONAL]);
    delivers_all(&site, &site.serve(), &requests);
}

#[test]
fn a_keyring_that_was_not_written_with_the_key_is_not_believed() {
    let site = Site::with_app(App::start());
    let other = "[routes.other]\npath = '/other'\nupstream = '<app>'\nkeyring.store = true";
    configure(
        &site,
        &keys(&["a"]),
        &format!("keyring.store = true\n{other}"),
    );
    let proxy = site.serve();
    site.add("own")
        .pipe(secret("theirs"), "secret add other theirs")
        .exits(0);
    proxy.settles("own", 200);
    let plain = format!("version = 1\nsecrets.value = \"{}\"", secret("theirs"));
    let (bytes, file) = (
        if site.database.is_some() {
            "bytea"
        } else {
            "BLOB"
        },
        site.path("held.db"),
    );
    for (count, forgery) in (1..).zip([
        "(SELECT contents FROM keyrings WHERE name = 'other')".into(),
        format!("CAST('{plain}' AS {bytes}), key_id = 0"),
    ]) {
        let sql = format!(
            "UPDATE keyrings SET version = (SELECT max(version) + 1 FROM keyrings), contents = \
             {forgery} WHERE name = 'r'"
        );
        match &site.database {
            Some(database) => drop(database.sql(&sql)),
            None => rusqlite::Connection::open(&file)
                .unwrap()
                .execute_batch(&sql)
                .unwrap(),
        }
        proxy.wait_for_metric("reloads_total result=failure", count);
        proxy
            .run("status")
            .exits(1)
            .says(&["hookvet did not write it"]);
        assert_eq!(
            ["own", "theirs"].map(|key| proxy.status(&signed(key))),
            [200, 401]
        );
    }
}

#[test]
#[ignore = "needs postgresql"]
fn a_new_key_is_not_used_until_every_replica_has_it() {
    ON_POSTGRES.set(true);
    let site = Site::with_app(App::start_on_socket());
    configure(&site, &keys(&["a"]), "keyring.store = true");
    site.write("lagging.toml", site.read("hookvet.toml"));
    let (ahead, lagging) = (
        site.add("old").serve(),
        site.serve_with(&["--config", "lagging.toml"]),
    );
    configure(&site, &keys(&["b", "a"]), "keyring.store = true");
    wait_until("the note", || {
        site.run("status")
            .all
            .contains("`b` waits until every replica has it")
    });
    let requests = fill(&ahead);
    ahead.stop();
    delivers_all(&site, &lagging, &requests);
    site.replace("lagging.toml", site.read("hookvet.toml"));
    wait_until("the old key to be done with", || {
        site.run("status")
            .all
            .contains("no record needs the store key `a`")
    });
}

on_postgres_too!(
    no_request_or_secret_can_be_read_in_the_store_and_all_are_whole_with_the_key,
    a_wrong_or_missing_key_is_named_and_destroys_nothing,
    a_key_can_be_added_to_a_store_and_rotated_while_the_proxy_runs,
    a_keyring_that_was_not_written_with_the_key_is_not_believed,
);
