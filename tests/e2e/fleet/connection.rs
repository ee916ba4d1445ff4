//! Reaching the database, and doing without it.

use super::*;

#[test]
#[ignore = "needs postgresql"]
fn while_the_database_is_away_what_needs_it_gets_503_and_the_rest_goes_on() {
    let mut postgres = Postgres::start("fsync = off");
    let unguarded = "[routes.plain]\npath = '/plain'\nupstream = '<app>'\nreplay_guard = \
                     false\nkeyring.store = true";
    let site = fleet_at(
        &postgres.database().url(),
        &format!("{HOLDING}\n{STORED}\n{unguarded}"),
    );
    site.add("new")
        .pipe(secret("new"), "secret add plain new")
        .exits(0);
    let (proxy, request) = (site.serve(), signed("new"));
    postgres.stop("QUIT");
    assert_eq!(
        [&request, &signed("new").to("/plain"), &signed("stranger")].map(|it| proxy.status(it)),
        [503, 200, 401]
    );
    assert_eq!(
        (
            site.app.count(),
            proxy.metric("refusals_total reason=hold_store")
        ),
        (1, 1)
    );
    proxy.wait_for_metric("trouble route=r reason=hold_store", 1);
    assert_eq!(proxy.get("/readyz").status(), 200);
    proxy.wait_for_metric("journal_skipped_total route=r", 1);
    assert_eq!(proxy.metric("trouble reason=journal_behind"), 0);
    site.run("status")
        .exits(1)
        .says(&["PostgreSQL cannot be used", "--from"]);
    site.run(&format!("status --from {}", proxy.metrics))
        .exits(1)
        .says(&["check the database and `store.postgres`"]);
    site.pipe(secret("newer"), "secret rotate r")
        .exits(2)
        .says(&["cannot be written", "The secret is saved in"]);
    site.run("serve")
        .exits(2)
        .says(&["PostgreSQL cannot be used"]);

    postgres.resume();
    wait_until("the retry to pass", || proxy.status(&request) == 200);
    proxy.wait_for_metric("trouble route=r reason=hold_store", 0);
    proxy.logged("works again");
    site.add("newer");
    proxy.settles("newer", 200);
}

#[test]
#[ignore = "needs postgresql"]
fn once_a_database_has_stopped_answering_no_delivery_waits_for_it() {
    let database = Postgres::shared().database();
    let relay = Relay::to(database.port);
    let proxy = fleet_at(
        &Database {
            port: relay.port,
            ..database
        }
        .url(),
        NEW_AND_OLD,
    )
    .serve();
    relay.stall(true);
    assert_eq!(proxy.status(&signed("new")), 503);
    proxy.logged("PostgreSQL cannot be used");
    let before = proxy.metric("request_duration_seconds_bucket le=1");
    (0..5).for_each(|_| assert_eq!(proxy.status(&signed("new")), 503));
    assert_eq!(
        proxy.metric("request_duration_seconds_bucket le=1"),
        before + 5
    );
    relay.stall(false);
    proxy.settles("new", 200);
}

#[test]
#[ignore = "needs postgresql"]
fn no_2xx_comes_before_the_commit() {
    let database = Postgres::shared().database();
    let site = fleet_at(&database.url(), &format!("{HOLDING}\n{NEW_AND_OLD}"));
    let (proxy, request) = (site.serve(), signed("new"));
    site.app.set_up(false);
    database.sql(
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
                  CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON requests INITIALLY DEFERRED \
                  FOR EACH ROW EXECUTE FUNCTION fail()",
    );
    assert_eq!(proxy.status(&request), 503);
    site.run("status").exits(1).says(&["disk is full"]);
    database.sql("DROP FUNCTION fail CASCADE");
    assert_eq!(
        (proxy.status(&request), proxy.metric("held_deliveries")),
        (202, 1)
    );
}

#[test]
#[ignore = "needs postgresql and pgbouncer"]
fn all_of_it_works_through_pgbouncer_in_transaction_mode() {
    let database = Postgres::shared().database();
    let bouncer = PgBouncer::before(database.port);
    let site = fleet_at(
        &Database {
            port: bouncer.port,
            ..database
        }
        .url(),
        &format!("{HOLDING}\n{STORED}"),
    );
    let all = replicas::<3>(&site);
    site.add("old").app.set_up(false);
    at_once(3, |index| {
        for _ in 0..10 {
            assert_eq!(
                ["old", "new"].map(|key| all[index].status(&signed(key))),
                [202, 401]
            );
        }
    });
    site.add("new").app.set_up(true);
    all[0].wait_for_metric("held_released_total", 60);
    site.run("deliveries resend r --limit 5 --yes").exits(0);
    assert_eq!(site.app.count(), 65);
    assert_eq!(
        all.each_ref()
            .map(|it| it.metric("hold_store_errors_total")),
        [0; 3]
    );
}

#[test]
#[ignore = "needs postgresql"]
fn tls_is_verified_and_the_password_rotates_and_is_never_shown() {
    let (mut postgres, authority) = (Postgres::start("fsync = off"), Authority::create());
    let (database, identity) = (postgres.database(), authority.issue(2100));
    database.sql("CREATE USER own PASSWORD 'first-password'; CREATE SCHEMA own AUTHORIZATION own");
    postgres.give("server.crt", &identity.certificate.pem());
    postgres.give("server.key", &identity.key.serialize_pem());
    postgres.give(
        "pg_hba.conf",
        "host all hookvet 127.0.0.1/32 trust\nhostssl all own 127.0.0.1/32 scram-sha-256",
    );
    postgres.configure("ssl = on");
    postgres.stop("INT");
    postgres.resume();
    let site = site(&format!("^store.postgres.file = 'url'\n{NEW_AND_OLD}"));
    site.write("ca.pem", authority.pem())
        .write("stranger.pem", Authority::create().pem());
    let set_url = |password: &str, host: &str, query: &str| {
        site.replace(
            "url",
            format!(
                "postgres://own:{password}@{host}:{}/{}?{query}\r\n",
                database.port, database.name
            ),
        );
    };
    for (password, host, query, cause) in [
        (
            "first-password",
            "localhost",
            "sslrootcert=stranger.pem",
            "certificate",
        ),
        (
            "first-password",
            "127.0.0.1",
            "sslrootcert=ca.pem",
            "certificate",
        ),
        (
            "first-password",
            "localhost",
            "sslrootcert=absent.pem",
            "absent.pem does not exist",
        ),
        (
            "first-password",
            "localhost",
            "sslmode=disable",
            "no pg_hba.conf entry",
        ),
        (
            "wrong-password",
            "localhost",
            "sslrootcert=ca.pem",
            "authentication failed",
        ),
        (
            "first@password",
            "localhost",
            "sslrootcert=ca.pem",
            "percent-encoded",
        ),
    ] {
        set_url(password, host, query);
        assert_lacks(
            &site.run("check").exits(2).says(&[cause]).all,
            &["-password", "@password", "password@"],
        );
    }
    set_url(
        "first-password",
        "localhost",
        "sslmode=verify-full&sslrootcert=ca.pem",
    );
    let proxy = site.serve();
    assert_eq!(proxy.status(&signed("new")), 200);
    database.sql(
        "ALTER USER own PASSWORD 'second-password'; SELECT pg_terminate_backend(pid) FROM \
         pg_stat_activity WHERE usename = 'own'",
    );
    proxy.logged("authentication failed");
    set_url("second-password", "localhost", "sslrootcert=ca.pem");
    proxy.settles("new", 200);
    assert_lacks(&proxy.log.lock(), &["-password"]);
}

#[test]
#[ignore = "needs postgresql"]
fn another_programs_tables_and_a_newer_format_are_left_alone() {
    let database = Postgres::shared().database();
    let site = fleet_at(&database.url(), NEW_AND_OLD);
    database.sql("CREATE TABLE events (name text)");
    site.run("serve")
        .exits(2)
        .says(&["already exists", "an empty database or schema"]);
    assert_eq!(
        database.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public'"),
        "events"
    );
    database.sql("DROP TABLE events");
    site.serve().stop();
    database.sql("UPDATE hookvet SET format = 99");
    site.run("serve").exits(2).says(&["upgrade hookvet"]);
}

#[test]
fn a_store_that_is_half_described_is_refused_with_the_remedy() {
    for (config, remedy) in [
        (
            "^store = { path = 'a.db', postgres.value = 'postgres://u@127.0.0.1:1/d' }",
            "remove one of the two",
        ),
        (
            "^store.postgres.value = 'host=127.0.0.1 password=hunter2'",
            "write it like postgres://",
        ),
        (
            "^store.path = 'a.db'\nkeyring.store = true",
            "hookvet secret generate > store.key",
        ),
        (
            "^store = { path = 'a.db', key.value = 'hunter2' }",
            "shorter than 32",
        ),
        ("^store = { path = 'a.db', key = [] }", "list at least one"),
        (
            "^store = { path = 'a.db', key = { dir = '.', match = '*.key' } }",
            "nothing could be encrypted",
        ),
        ("keyring.store = false", "write { store = true }"),
    ] {
        let checked = site(&format!("{config}\n{NEW_AND_OLD}")).run("check");
        assert_lacks(&checked.exits(2).says(&[remedy]).all, &["hunter2"]);
    }
}
