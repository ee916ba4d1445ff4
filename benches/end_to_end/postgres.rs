//! Durable 2xx a second on PostgreSQL, beside SQLite and beside the database's own best.

use std::time::{Duration, Instant};

use tokio_postgres::NoTls;

use crate::load::{Plan, median, runtime};
use crate::support::*;
use crate::{Sink, pin, pinned};

const SIZE: usize = 1 << 10;
const ROUNDS: usize = 5;
const ABSENT_APP: &str = "unix:absent";

/// Rows a second, from one connection that commits as many at once as there are senders.
fn bare_insert(database: &Database, batch: usize) -> f64 {
    database
        .sql("CREATE TABLE bare (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, body bytea)");
    runtime().block_on(async {
        let (client, connection) = tokio_postgres::connect(&database.url(), NoTls)
            .await
            .unwrap();
        tokio::spawn(connection);
        let insert = client
            .prepare("INSERT INTO bare (body) SELECT unnest($1::bytea[])")
            .await
            .unwrap();
        let (bodies, start, mut rows) = (vec![vec![b'x'; SIZE]; batch], Instant::now(), 0);
        while start.elapsed() < Duration::from_secs(2) {
            rows += client.execute(&insert, &[&bodies]).await.unwrap();
        }
        rows as f64 / start.elapsed().as_secs_f64()
    })
}

/// The proxy, its load and the server share the cores.
fn on_all_cores(sink: &Sink, config: &str, is_app_up: bool) -> Site {
    let mut site = pinned(sink, config);
    site.ulimit = None;
    if !is_app_up {
        site.write(
            "hookvet.toml",
            site.read("hookvet.toml").replace(&site.app.url, ABSENT_APP),
        );
    }
    site
}

pub fn holding(sink: &Sink) {
    pin("0,1");
    let postgres = Postgres::start("");
    let (held, forwarded) = (
        Plan {
            status: 202,
            ..Plan::new("new", SIZE)
        },
        Plan::new("new", SIZE),
    );
    let rate = |store: &str, rest: &str, plan: &Plan| {
        let proxy = on_all_cores(
            sink,
            &format!("^store = {{ {store} }}\nhold_undelivered = '1h'\n{rest}"),
            plan.status != 202,
        )
        .serve();
        plan.run(proxy.public, proxy.pid()).per_second
    };
    let url = || format!("postgres.value = '{}'", postgres.database().url());
    let cases: [(&str, &dyn Fn() -> f64); 7] = [
        ("a bare batched insert", &|| {
            bare_insert(&postgres.database(), held.connections)
        }),
        ("held, SQLite", &|| rate("path = 'held.db'", "", &held)),
        ("held, PostgreSQL", &|| rate(&url(), "", &held)),
        ("  with store.key", &|| {
            rate(&format!("{}, key.value = '<store>'", url()), "", &held)
        }),
        ("  with no replay guard", &|| {
            rate(&url(), "replay_guard = false", &held)
        }),
        ("forwarded, SQLite", &|| {
            rate("path = 'held.db'", "", &forwarded)
        }),
        ("forwarded, PostgreSQL", &|| rate(&url(), "", &forwarded)),
    ];
    let rounds = [(); ROUNDS].map(|()| cases.each_ref().map(|(_, run)| run()));
    for (index, (name, _)) in cases.iter().enumerate() {
        let [rate, to_bare, to_sqlite] =
            [None, Some(0), Some(if index < 5 { 1 } else { 5 })].map(|other| {
                median(
                    rounds
                        .iter()
                        .map(|round| round[index] / other.map_or(1.0, |other| round[other])),
                )
            });
        println!(
            "  {name:<26}{rate:>7.0} a second  ratio to the bare insert {to_bare:.2}, to SQLite \
             {to_sqlite:.2}"
        );
    }
    drain(sink, &url());
    spread(sink, &url());
    pin("1");
}

fn drain(sink: &Sink, store: &str) {
    const COUNT: usize = 3000;
    for (name, store) in [("SQLite", "path = 'held.db'"), ("PostgreSQL", store)] {
        let site = on_all_cores(
            sink,
            &format!("^store = {{ {store} }}\nhold_undelivered = '1h'"),
            false,
        );
        let proxy = site.serve();
        Plan {
            status: 202,
            seconds: 60,
            limit: COUNT,
            ..Plan::new("new", SIZE)
        }
        .run(proxy.public, proxy.pid());
        proxy.stop();
        site.write(
            "hookvet.toml",
            site.read("hookvet.toml").replace(ABSENT_APP, &site.app.url),
        );
        let (start, proxy) = (Instant::now(), site.serve());
        while proxy.metric("held_deliveries") > 0 && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(200));
        }
        println!(
            "  a backlog drains from {name} at {:.0} a second",
            proxy.metric("held_released_total") as f64 / start.elapsed().as_secs_f64()
        );
    }
}

/// From the start of `secret add` until the last of three replicas accepts the secret.
fn spread(sink: &Sink, store: &str) {
    let site = on_all_cores(
        sink,
        &format!("^store = {{ {store}, key.value = '<store>' }}\nkeyring.store = true"),
        true,
    );
    let replicas = [(); 3].map(|()| site.serve());
    let times = (0..20).map(|number| {
        let (key, start) = (format!("key{number}"), Instant::now());
        at_once(2, |part| {
            match part {
                0 => _ = site.add(&key),
                _ => replicas
                    .iter()
                    .for_each(|replica| replica.settles(&key, 204)),
            }
            start.elapsed().as_millis()
        })[1]
    });
    println!(
        "  a new secret is live on three replicas within {} ms, at worst of 20",
        times.max().unwrap()
    );
}
