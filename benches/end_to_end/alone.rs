//! Deliveries as most senders make them: one at a time, each on a connection of its own.

use std::time::Instant;

use crate::load::{Figures, Sink};
use crate::support::*;
use crate::{compare_with_peers, pinned};

const DELIVERIES: usize = 1500;

pub fn fresh(sink: &Sink) {
    compare_with_peers(sink, &pinned(sink, ""), None, |to, pid| {
        one_by_one(pid, |delivery| try_send(to, delivery).unwrap())
    });
}

/// A full handshake each, with a P-256 certificate.
pub fn with_tls(sink: &Sink) {
    let (site, authority) = (pinned(sink, TLS), Authority::create());
    authority.issue(2100).install(&site);
    site.write("both.pem", site.read("tls.crt") + &site.read("tls.key"));
    compare_with_peers(sink, &site, Some(&site.path("both.pem")), |to, pid| {
        one_by_one(pid, |delivery| {
            authority.connect(to, None).send(delivery).unwrap()
        })
    });
}

fn one_by_one(pid: u32, send: impl Fn(&Message) -> Message) -> Figures {
    let deliveries: Vec<_> = (0..DELIVERIES).map(|_| with_a_dozen_headers()).collect();
    let (before, start) = (nanoseconds_run(pid), Instant::now());
    let timed = |delivery| {
        let sent = Instant::now();
        assert_eq!(send(delivery).status(), 204);
        sent.elapsed()
    };
    let mut times: Vec<_> = deliveries.iter().map(timed).collect();
    let (spent, took) = (nanoseconds_run(pid) - before, start.elapsed());
    times.sort();
    Figures {
        cpu_us: spent / 1e3 / DELIVERIES as f64,
        p99_ms: times[DELIVERIES * 99 / 100].as_secs_f64() * 1e3,
        per_second: DELIVERIES as f64 / took.as_secs_f64(),
    }
}

fn with_a_dozen_headers() -> Message {
    let delivery = event()
        .body(vec![b'x'; 1 << 10])
        .signed(&["new"])
        .with("user-agent", "sender/1.0");
    (0..6).fold(delivery, |delivery, number| {
        delivery.with(&format!("x-sender-{number}"), "0".repeat(24))
    })
}

/// The ticks in /proc/PID/stat are too coarse for so short a run.
fn nanoseconds_run(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let stats =
        threads.filter_map(|it| std::fs::read_to_string(it.ok()?.path().join("schedstat")).ok());
    stats
        .map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap())
        .sum()
}
