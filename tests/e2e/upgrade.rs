//! What a released hookvet has left on disk and in Redis. The files in tests/fixtures were written
//! by that release, and are never written again.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use crate::support::*;

/// The two keys that format 1 keeps in Redis for `fixed("live")`, and for `fixed("undelivered")`.
const LIVE: [&str; 2] = [
    "e3c85a40235d8f8b439f5d1c914a9546",
    "f556c52248450bbc500ac70b35ce64c5",
];
const UNDELIVERED: [&str; 2] = [
    "87cb882598c1f24ec681ae95590adab7",
    "4b03a631b841dbea90aca3532125b417",
];

/// A delivery as the fixtures have it.
fn fixed(name: &str, key: &str) -> Message {
    Event {
        id: name.into(),
        time: 1_790_000_000,
        body: name.into(),
    }
    .signed(&[key])
}

/// A proxy was killed with five deliveries in its store: `revived`, which had died and been
/// released, `undelivered`, `first` and `second`, which had verified late, and `unverified`.
fn crashed(more: &str) -> Site {
    let windows = "hold_unverified = '36500d'\nhold_undelivered = '36500d'\ntolerance = 'off'";
    let site = Site::with_app(App::start_on_socket());
    site.configure(&format!(
        "^hold.path = 'held.db'\n{windows}\n{KEYRING}\n{more}"
    ));
    for name in ["held.db", "held.db-wal", "keys.toml"] {
        std::fs::copy(
            repository("tests/fixtures/format-1-crashed").join(name),
            site.path(name),
        )
        .unwrap();
    }
    site.app.set_up(false);
    site
}

#[test]
fn the_files_of_format_1_open_whole() {
    let site = site(&format!(
        "^hold.path = 'held.db'\nhold_unverified = '36500d'\nhold_undelivered = '36500d'\n{KEYRING}"
    ));
    for name in ["held.db", "keys.toml", "keys.toml.audit"] {
        std::fs::copy(
            repository("tests/fixtures/format-1").join(name),
            site.path(name),
        )
        .unwrap();
    }
    let column = |command: &str, key: &str| {
        site.run(command)
            .exits(0)
            .json()
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row[key].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        column("secret list r --json", "state"),
        ["current", "revoked", "retired"]
    );
    assert_eq!(
        column("secret log r --json", "action"),
        ["add", "rotate", "rotate", "revoke"]
    );
    assert_eq!(
        column("held list --json", "state"),
        ["dead", "undelivered", "unverified"]
    );

    site.run("held release 1").exits(0);
    let proxy = site.add("late").serve();
    let mut bodies: Vec<_> = proxy
        .app
        .wait_for(3)
        .into_iter()
        .map(|request| request.body)
        .collect();
    bodies.sort();
    assert_eq!(bodies, [&b"dead"[..], b"undelivered \xff\0", b"unverified"]);
    assert_eq!(proxy.status(&signed("third")), 200);
}

#[test]
fn waiting_deliveries_keep_their_order_their_records_and_their_secrets() {
    let proxy = crashed("").serve();
    assert_eq!(
        [fixed("delivered", "late"), fixed("second", "new")].map(|it| proxy.status(&it)),
        [200; 2]
    );
    proxy.run("secret revoke r leaked").exits(0);
    proxy.wait_for_metric("held_deliveries state=dead", 1);
    proxy.app.set_up(true);
    proxy.add("later").app.wait_for(4);
    proxy.wait_for_metric("held_deliveries", 1);
    let mut ids = proxy.app.ids();
    ids.retain(|id| id != "undelivered");
    assert_eq!(
        (proxy.app.count(), ids),
        (
            4,
            vec!["first".into(), "second".into(), "unverified".to_owned()]
        )
    );
}

#[test]
fn commands_that_only_look_leave_the_format_alone_and_none_changes_it_under_a_running_proxy() {
    let site = crashed("");
    let files = || ["held.db", "held.db-wal"].map(|name| std::fs::read(site.path(name)).unwrap());
    let before = files();
    let older_proxy = std::fs::File::create(site.path("held.db.lock")).unwrap();
    older_proxy.lock().unwrap();
    for command in ["check", "held list", "held show 3"] {
        site.run(command).exits(0);
    }
    site.run("held drop 3")
        .exits(2)
        .says(&["an older hookvet is running"]);
    assert!(files() == before);
}

#[test]
#[ignore = "needs redis-server"]
fn records_in_redis_mean_the_same_to_both_releases() {
    let redis = Redis::start("");
    let proxy = serve(&format!(
        "{}\ntolerance = 'off'\ndedupe = '1h'\n{NEW_AND_OLD}",
        redis.setting("")
    ));
    let get = |mark| redis.cli(&format!("get hookvet:{{r}}:{mark}"));
    for (value, status) in [("accepted", 200), ("0123456789abcdef0123456789abcdef", 503)] {
        for mark in LIVE {
            redis.cli("flushall");
            redis.cli(&format!("set hookvet:{{r}}:{mark} {value}"));
            assert_eq!(
                (proxy.status(&fixed("live", "old")), proxy.app.count()),
                (status, 0)
            );
        }
    }
    redis.cli("flushall");
    assert_eq!(proxy.send(&fixed("live", "old")).text(), "from app");
    assert_eq!(LIVE.map(get), ["accepted\n"; 2]);

    let holding = crashed(&format!("{}\ndedupe = '1h'", redis.setting("")));
    std::fs::remove_file(holding.path("held.db-wal")).unwrap();
    let holding = holding.serve();
    assert_eq!(holding.status(&fixed("undelivered", "old")), 202);
    assert!(
        UNDELIVERED
            .map(get)
            .iter()
            .all(|value| !["", "accepted"].contains(&value.trim())),
        "a claim, to it"
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_waiting_delivery_is_no_duplicate_of_its_own_old_records_and_its_death_undoes_them() {
    for dies in [false, true] {
        let redis = Redis::start("");
        for mark in UNDELIVERED {
            redis.cli(&format!("set hookvet:{{r}}:{mark} accepted"));
        }
        let proxy = crashed(&format!("{}\ndedupe = '1h'", redis.setting(""))).serve();
        if dies {
            proxy.run("secret revoke r old").exits(0);
            wait_until("the records to go", || {
                UNDELIVERED
                    .iter()
                    .all(|mark| !redis.cli("keys *").contains(mark))
            });
            assert_eq!(proxy.status(&fixed("undelivered", "new")), 202);
        }
        proxy.app.set_up(true);
        wait_until("the delivery", || {
            proxy.app.ids().contains(&"undelivered".into())
        });
    }
}

#[test]
fn a_crash_in_the_middle_of_the_migration_loses_nothing() {
    const COPIES: usize = 6000;
    let site = crashed("keep = '1h'");
    let open = || rusqlite::Connection::open(site.path("held.db")).unwrap();
    // Copies of `undelivered`, so that migrating takes a while.
    let grow = format!(
        "WITH RECURSIVE copies(n) AS (SELECT 100 UNION ALL SELECT n + 1 FROM copies WHERE n < 99 \
         + {COPIES})
         INSERT INTO deliveries SELECT n, route, 'dead', arrived_at, expires_at, next_attempt_at, \
         attempts, bytes,
           peer, 'copy' || n, secret_id, randomblob(16), was_unverified, vouched, note
         FROM copies, deliveries WHERE delivery_id = 'undelivered';
         INSERT INTO requests SELECT copy.id, method, target, peer_trusted, forwarded_for, \
         secure, host, headers, body
         FROM deliveries AS copy, deliveries JOIN requests ON requests.id = deliveries.id
         WHERE deliveries.delivery_id = 'undelivered' AND copy.id >= 100;
         UPDATE sqlite_sequence SET seq = 50000"
    );
    open().execute_batch(&grow).unwrap();
    let contents = || {
        let sql = "SELECT count(*), group_concat(id || state || delivery_id || hex(body) || \
                   hex(identity)),
                     (SELECT user_version FROM pragma_user_version)
                   FROM deliveries JOIN requests USING (id)";
        open()
            .query_row(sql, [], |row| {
                Ok((
                    (row.get::<_, i64>(0)?, row.get::<_, String>(1)?),
                    row.get::<_, i64>(2)?,
                ))
            })
            .unwrap()
    };
    let (before, mut interrupted) = (contents().0, 0);
    assert_eq!(before.0, COPIES as i64 + 5);
    // Each start gets twice as long as the last, until one has been long enough.
    for millis in (0..16).map(|doublings| 1 << doublings) {
        let mut child = Child(
            site.command(&["serve"])
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let mut log = BufReader::new(child.0.stderr.take().unwrap()).lines();
        assert!(log.any(|line| line.unwrap().contains("migrating")));
        std::thread::sleep(Duration::from_millis(millis));
        drop(child);
        let (after, version) = contents();
        assert!(after == before, "killed after {millis} ms");
        if version > 1 {
            break;
        }
        interrupted += 1;
    }
    assert!(interrupted >= 2, "{interrupted}");

    let proxy = site.serve();
    assert_eq!(proxy.metric("held_deliveries"), before.0 as u64);
    proxy
        .run("deliveries list --delivery-id copy4321")
        .says(&["4321", "held"]);
    proxy.app.set_up(true);
    wait_until("its key to be worked out", || {
        proxy.run("deliveries resend 4321").code == 0
    });
    assert_eq!(proxy.status(&signed("new")), 200);
    wait_until("an id that is new", || {
        proxy.run("deliveries show 50001").code == 0
    });
}
