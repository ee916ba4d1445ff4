//! Peak memory under each kind of abuse with the default limits, and whether a delivery still gets
//! through.

use std::io::Write;
use std::time::Instant;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::load::{Sink, kib_of, runtime};
use crate::pinned;
use crate::support::*;

/// What the manual tells operators to allow for, and the sidecar's manifest is sized by.
const MAX_PEAK_MIB: f64 = 750.0;

pub fn run(sink: &Sink) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .unwrap();
    let stalled = |size: usize| {
        signed("stranger")
            .with("content-length", size)
            .body(vec![0; size - 1])
            .bytes()
    };
    let open_head = |size| format!("POST /hook HTTP/1.1\r\nx: {}", "x".repeat(size)).into_bytes();
    let bomb = signed("stranger")
        .with("content-encoding", "gzip")
        .body(gzip(&vec![0; 25 << 20]))
        .bytes();
    for (name, count, bytes) in [
        ("10,000 silent connections", 10_000, Vec::new()),
        ("10,000 dripping headers", 10_000, open_head(1)),
        ("10,000 stalled 31 KiB heads", 10_000, open_head(31 << 10)),
        ("10,000 stalled 60 KiB bodies", 10_000, stalled(60 << 10)),
        ("40 stalled 25 MiB bodies", 40, stalled(25 << 20)),
        ("200 gzip bombs of 25 MiB", 200, bomb),
    ] {
        let proxy = pinned(sink, "signed_before_gzip = true").serve();
        let abuse = |_| {
            let mut stream = connect(proxy.public).unwrap();
            let _ = stream.write_all(&bytes);
            stream
        };
        let _crowd: Vec<_> = (0..count).map(abuse).collect();
        report(name, &proxy, || try_send(proxy.public, &signed("new")).ok());
    }

    let (site, authority) = (pinned(sink, TLS), Authority::create());
    authority.issue(2100).install(&site);
    let proxy = site.serve();
    runtime().block_on(async {
        let mut streams = Vec::new();
        for _ in 0..2000 {
            let sender = authority.connect_h2(proxy.public).await;
            for _ in 0..32 {
                streams.extend(
                    sender
                        .clone()
                        .send_request(h2_head(&signed("stranger")), false),
                );
            }
        }
        report("2,000 × 32 HTTP/2 streams", &proxy, || {
            authority
                .connect(proxy.public, None)
                .send(&signed("new"))
                .ok()
        });
    });
}

fn report(name: &str, proxy: &Proxy, deliver: impl Fn() -> Option<Message>) {
    let start = Instant::now();
    wait_until("a delivery to get through", || {
        deliver().is_some_and(|reply| reply.status() == 204)
    });
    let took = start.elapsed().as_millis();
    throughout(std::time::Duration::from_secs(1), || _ = deliver());
    let peak = kib_of(proxy.pid(), "VmHWM") / 1024.0;
    println!("  {name:<30} peak {peak:>4.0} MiB; a delivery got through after {took} ms");
    assert!(peak < MAX_PEAK_MIB, "docs/security.md promises less");
}
