//! The release binary under load on loopback, beside HAProxy and nginx. Linux only.
//! Arguments choose parts: peers, fresh, tls, paths, growth, cores, hold, postgres, journal,
//! search, tenants, stored-tenants, jwt, abuse.

#![allow(
    clippy::unwrap_used,
    reason = "a benchmark that cannot run should stop"
)]
#![allow(
    clippy::let_underscore_must_use,
    reason = "a peer may be gone by design"
)]

mod abuse;
mod alone;
mod journal;
mod jwt;
mod load;
mod peers;
mod postgres;
#[allow(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "the tests use the rest"
)]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;
mod tenants;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Instant;

use load::{Figures, Plan, Sink, kib_of, median};
use support::*;

const ROUNDS: usize = 7;
const ON_CPU_0: &str = "taskset -pc 0 $$ >/dev/null";

fn main() {
    let cores = std::thread::available_parallelism().unwrap().get();
    assert!(cores >= 2, "the proxy and its load need a core each");
    pin("1");
    let (sink, chosen) = (
        Sink::start(),
        Vec::from_iter(std::env::args().skip(1).filter(|it| !it.starts_with('-'))),
    );
    let parts = [
        ("peers", beside_peers as fn(&Sink)),
        ("fresh", alone::fresh),
        ("tls", alone::with_tls),
        ("paths", paths),
        ("growth", growth),
        ("cores", scaling),
        ("hold", hold),
        ("postgres", postgres::holding),
        ("journal", journal::cost),
        ("search", journal::search),
        ("tenants", tenants::run),
        ("stored-tenants", tenants::in_postgres),
        ("jwt", jwt::run),
        ("abuse", abuse::run),
    ];
    for (name, part) in parts
        .into_iter()
        .filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|it| it == name))
    {
        println!("\n{name}");
        part(&sink);
    }
}

/// `taskset` fails when a thread ends just as its turn comes.
fn pin(cpus: &str) {
    wait_until("the pinning", || {
        let mut taskset = std::process::Command::new("taskset");
        taskset.args(["-apc", cpus, &std::process::id().to_string()]);
        taskset.output().unwrap().status.success()
    });
}

/// hookvet with its defaults, alone on CPU 0, in front of the sink.
fn pinned(sink: &Sink, rest: &str) -> Site {
    let mut site = Site::with_app(App::start());
    (site.app.url, site.ulimit) = (format!("http://{}", sink.address), Some(ON_CPU_0));
    site.configured(&format!("{NEW_AND_OLD}\n{rest}"))
}

fn measure(site: &Site, plan: &Plan) -> Figures {
    let proxy = site.serve();
    plan.run(proxy.public, proxy.pid())
}

/// Takes the cases in turn, so that a busy moment of the machine falls on all alike. Each is
/// printed with the median of its ratios to the first.
fn compare(cases: &[(&str, &dyn Fn() -> Figures)]) {
    let rounds: Vec<Vec<_>> = (0..ROUNDS)
        .map(|_| cases.iter().map(|(_, run)| run()).collect())
        .collect();
    for (index, (name, _)) in cases.iter().enumerate() {
        let of =
            |figure: &dyn Fn(&[Figures]) -> f64| median(rounds.iter().map(|round| figure(round)));
        let (cpu, ratio) = (
            of(&|it| it[index].cpu_us),
            of(&|it| it[index].cpu_us / it[0].cpu_us),
        );
        let (p99, rate) = (of(&|it| it[index].p99_ms), of(&|it| it[index].per_second));
        println!(
            "  {name:<30}{cpu:>8.1} µs CPU  ratio {ratio:.2}  p99 {p99:>5.1} ms  {rate:>6.0} a \
             second"
        );
    }
}

fn beside_peers(sink: &Sink) {
    let site = pinned(sink, "");
    println!(
        "  idle: {:.1} MiB resident",
        kib_of(site.serve().pid(), "VmRSS") / 1024.0
    );
    for size in [1 << 10, 20 << 10] {
        println!(" {} KiB", size >> 10);
        let plan = Plan::new("new", size);
        compare_with_peers(sink, &site, None, |to, pid| plan.run(to, pid));
    }
}

/// `load` gets each proxy's address and process id. With `pem`, the peers end TLS.
fn compare_with_peers(
    sink: &Sink,
    site: &Site,
    pem: Option<&Path>,
    load: impl Fn(SocketAddr, u32) -> Figures,
) {
    let peer = |start: peers::Start| peers::measure(start, sink, pem, &load);
    compare(&[
        ("HAProxy with hmac", &|| peer(peers::haproxy)),
        ("nginx, checking nothing", &|| peer(peers::nginx)),
        ("hookvet", &|| {
            let proxy = site.serve();
            load(proxy.public, proxy.pid())
        }),
    ]);
}

fn paths(sink: &Sink) {
    let site = pinned(sink, "");
    for size in [1 << 10, 20 << 10] {
        println!(" {} KiB", size >> 10);
        let [new, old, forged] = [
            Plan::new("new", size),
            Plan::new("old", size),
            Plan {
                status: 401,
                ..Plan::new("stranger", size)
            },
        ];
        compare(&[
            ("new secret", &|| measure(&site, &new)),
            ("old secret", &|| measure(&site, &old)),
            ("forged", &|| measure(&site, &forged)),
        ]);
    }
}

fn growth(sink: &Sink) {
    let route = |number| {
        format!(
            "[routes.r{number}]\npath = '/hook{number}'\nupstream = '<app>'\nsecrets = [{{ value \
             = '<new>' }}, {{ file = 'keys/{number}' }}]\n"
        )
    };
    let [(few, to_few), (many, to_many)] = [10, 1000].map(|count| {
        let site = pinned(sink, &(1..count).map(route).collect::<String>());
        (1..count).for_each(|number| {
            _ = site.write(&format!("keys/{number}"), secret(&number.to_string()))
        });
        (
            site,
            Plan::spread("new", 1 << 10, |number| {
                format!("/hook{}", 1 + number % (count - 1))
            }),
        )
    });
    let to_one = Plan::spread("new", 1 << 10, |number| format!("/hook{}", 1 + number % 9));
    compare(&[
        ("10 routes", &|| measure(&few, &to_few)),
        ("1,000 routes, the same in use", &|| measure(&many, &to_one)),
        ("1,000 routes, all in use", &|| measure(&many, &to_many)),
    ]);
    let (proxy, start) = (many.serve(), Instant::now());
    many.replace(
        "hookvet.toml",
        many.read("hookvet.toml")
            .replace(&secret("new"), &secret("newer")),
    );
    proxy.settles("newer", 204);
    println!(
        "  an edit to 1,000 routes is live after {} ms",
        start.elapsed().as_millis()
    );

    let site = pinned(sink, "");
    for mib in [1, 5, 25] {
        let proxy = site.serve();
        let (idle, plan) = (
            kib_of(proxy.pid(), "VmRSS"),
            Plan {
                connections: 1,
                ..Plan::new("new", mib << 20)
            },
        );
        let (cpu, peak) = (
            plan.run(proxy.public, proxy.pid()).cpu_us,
            kib_of(proxy.pid(), "VmHWM") - idle,
        );
        println!(
            "  {mib:>2} MiB bodies: {:.2} ms CPU a MiB, peak memory {:.1} MiB above idle",
            cpu / 1000.0 / mib as f64,
            peak / 1024.0
        );
    }
    let (small, large) = (
        Plan {
            connections: 1,
            ..Plan::new("new", 1 << 10)
        },
        Plan {
            connections: 1,
            ..Plan::new("new", 25 << 20)
        },
    );
    let (alone, proxy) = (measure(&site, &small).p99_ms, site.serve());
    let [beside, large] = at_once(2, |index| {
        [&small, &large][index]
            .run(proxy.public, proxy.pid())
            .p99_ms
    })[..] else {
        unreachable!()
    };
    println!(
        "  p99 of 1 KiB bodies: {alone:.2} ms alone, {beside:.2} ms beside 25 MiB bodies that \
         take {large:.0} ms"
    );
}

/// With bodies so large that the proxy, not its load, uses most of both cores.
fn scaling(sink: &Sink) {
    let plan = Plan {
        connections: 16,
        ..Plan::new("new", 200 << 10)
    };
    let [one, two] = ["^threads = 1", "^threads = 2"].map(|threads| {
        let mut site = pinned(sink, threads);
        site.ulimit = None;
        site
    });
    pin("0,1");
    compare(&[
        ("200 KiB, 1 thread", &|| measure(&one, &plan)),
        ("200 KiB, 2 threads", &|| measure(&two, &plan)),
    ]);
    pin("1");
}

fn hold(sink: &Sink) {
    let site = pinned(
        sink,
        "^hold.path = 'held.db'\nhold_undelivered = '1h'\nreplay_guard = false",
    );
    site.write(
        "hookvet.toml",
        site.read("hookvet.toml")
            .replace(&site.app.url, "unix:absent"),
    );
    let (proxy, mut held) = (site.serve(), 0);
    for count in [10_000, 90_000] {
        let figures = Plan {
            status: 202,
            seconds: 100,
            limit: count,
            ..Plan::new("new", 1 << 10)
        }
        .run(proxy.public, proxy.pid());
        held += count;
        assert_eq!(proxy.metric("held_deliveries"), held as u64);
        println!(
            "  up to {held:>6} held: {:.0} durable 202s a second, {:.1} MiB resident",
            figures.per_second,
            kib_of(proxy.pid(), "VmRSS") / 1024.0
        );
    }
    let [early, late] = ["new", "old"].map(|key| Plan {
        connections: 1,
        ..Plan::new(key, 1 << 10)
    });
    let flood = Plan {
        status: 401,
        ..Plan::new("stranger", 1 << 10)
    };
    for (name, setting) in [
        ("holding off", ""),
        ("hold_unverified", "hold_unverified = '1h'"),
    ] {
        let rounds = [(); 5].map(|()| {
            let proxy = pinned(sink, &format!("^hold.path = 'held.db'\n{setting}")).serve();
            [&early, &late].map(|valid| {
                at_once(2, |index| {
                    [valid, &flood][index].run(proxy.public, proxy.pid()).p99_ms
                })[0]
            })
        });
        let [first, then] = [0, 1].map(|phase| median(rounds.iter().map(|round| round[phase])));
        println!(
            "  p99 of valid deliveries in a flood of forgeries, {name}: {first:.1} ms for 2 s, \
             then {then:.1} ms"
        );
    }
}
