//! Hostile senders and broken apps. What they cost in memory is in the benchmark.

use std::io::Write;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::*;

fn crowd_out(proxy: &Proxy, count: usize) {
    let mut crowd: Vec<_> = (0..count).map(|_| connect(proxy.public).unwrap()).collect();
    crowd
        .iter_mut()
        .step_by(2)
        .for_each(|stream| _ = stream.write_all(b"POST /hook HTTP/1.1\r\nx: "));
    wait_until("a delivery to get through", || {
        try_send(proxy.public, &signed("new")).is_ok_and(|reply| reply.status() == 200)
    });
    let mut kept = Connection::to(proxy.public);
    (0..20).for_each(|_| assert_eq!(kept.send(&signed("new")).unwrap().status(), 200));
    assert!(proxy.metric("connections_evicted_total") > 0);
}

#[test]
fn idle_and_dripping_connections_make_room_for_deliveries() {
    crowd_out(
        &serve(&format!(
            "^limits = {{ max_connections = 50, header_timeout = '1h' }}\n{NEW_AND_OLD}"
        )),
        60,
    );
}

#[test]
#[ignore = "needs a limit of 20,000 open files"]
fn ten_thousand_idle_and_dripping_connections_make_room_for_deliveries() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .unwrap();
    crowd_out(
        &serve(&format!("^limits.header_timeout = '1h'\n{NEW_AND_OLD}")),
        10_050,
    );
}

#[test]
fn a_low_limit_on_descriptors_leaves_room_to_reach_the_app_and_reload() {
    let mut site = site("^limits.header_timeout = '1h'\nsecrets = { file = 'key' }");
    site.ulimit = Some("ulimit -n 96");
    let proxy = site.write("key", secret("new")).serve();
    proxy.logged("the limit on open files allows only");
    crowd_out(&proxy, 150);
    proxy.write("key", secret("newer"));
    proxy.settles("newer", 200);
}

#[test]
fn the_proxy_recovers_from_running_out_of_descriptors() {
    let mut site = site(NEW_AND_OLD);
    site.ulimit = Some("ulimit -n 64");
    let proxy = site.serve();
    let crowd: Vec<_> = [proxy.metrics, proxy.public]
        .iter()
        .flat_map(|address| (0..70).map(|_| connect(*address).unwrap()))
        .collect();
    wait_until("a delivery to get through", || {
        try_send(proxy.public, &signed("new")).is_ok_and(|reply| reply.status() == 200)
    });
    drop(crowd);
    proxy.wait_for_metric("connections", 0);
}

#[test]
fn hundreds_of_signatures_are_checked_and_thousands_are_too_large() {
    let proxy = serve(NEW_AND_OLD);
    let stuffed = |count: usize, junk: &str| {
        let event = event();
        event.with_signature(&format!(
            "{}{}",
            format!("{junk} ").repeat(count),
            event.signature(key("old"))
        ))
    };
    let junk = format!("v1,{}", base64([7; 32]));
    assert_eq!(proxy.status(&stuffed(600, &junk)), 200);
    assert_eq!(proxy.metric("replay_entries"), 2);
    assert_eq!(proxy.status(&stuffed(5000, &junk)), 431);
    proxy.rejects(
        &stuffed(17, &format!("v1a,{}", base64([7; 64]))),
        "malformed_header",
        "none",
    );
}

#[test]
fn a_gzip_bomb_is_not_inflated_whether_or_not_it_lies_about_its_size() {
    let proxy = serve(&format!(
        "signed_before_gzip = true\nmax_body = '1MiB'\n{NEW_AND_OLD}"
    ));
    let plain = vec![0; 8 << 20];
    let bomb = event()
        .body(&plain)
        .signed(&["new"])
        .with("content-encoding", "gzip")
        .body(gzip(&plain));
    assert_eq!(proxy.status(&bomb), 413);
    let mut liar = bomb.clone();
    liar.body
        .splice(liar.body.len() - 4.., 100u32.to_le_bytes());
    proxy.rejects(&liar, "mismatch", "none");
}

#[test]
fn deeply_nested_json_is_only_bytes() {
    let proxy = serve("scheme = 'linear'\nsecrets = { id = 'a', value = 'a' }");
    let body = format!(
        r#"{{"a":{}{},"webhookTimestamp":{}}}"#,
        "[".repeat(300_000),
        "]".repeat(300_000),
        now() * 1000
    );
    let linear = |secret: &str, body: &str| {
        request("POST", "/hook")
            .with("linear-signature", hex::encode(hmac(secret, body)))
            .body(body)
    };
    assert_eq!(proxy.status(&linear("a", &body)), 200);
    proxy.rejects(&linear("stranger", &body), "mismatch", "none");
    assert_has(
        &proxy.rejects(
            &linear("a", &"[".repeat(300_000)),
            "malformed_header",
            "none",
        ),
        &["webhookTimestamp"],
    );
}

#[test]
fn conflicting_framing_never_becomes_two_requests_at_the_app() {
    let proxy = serve(NEW_AND_OLD);
    let smuggled = "POST /admin HTTP/1.1\r\nhost: app\r\ncontent-length: 0\r\n\r\n";
    let carrier = || event().body(smuggled).signed(&["new"]);
    let ended = || {
        event()
            .body(format!("0\r\n\r\n{smuggled}"))
            .signed(&["new"])
    };
    for attempt in [
        carrier().chunked(999).with("content-length", 4),
        carrier().with("content-length", 4).chunked(999),
        ended()
            .with("content-length", 5 + smuggled.len())
            .with("transfer-encoding", "chunked"),
        ended()
            .with("content-length", 5 + smuggled.len())
            .with("transfer-encoding", "xchunked"),
        ended()
            .with("content-length", 5 + smuggled.len())
            .with("transfer_encoding", "chunked"),
        ended()
            .with("content-length", 5 + smuggled.len())
            .with("transfer-encoding ", "chunked"),
        carrier()
            .with("content-length", smuggled.len())
            .plus("content-length", 0),
        carrier().with("content-length", format!("{0}, {0}", smuggled.len())),
    ] {
        let (before, mut connection) = (proxy.app.count(), Connection::to(proxy.public));
        connection
            .write(attempt.with("connection", "close").bytes())
            .unwrap();
        assert!(connection.is_closed_in_the_end());
        assert!(proxy.app.count() <= before + 1);
    }
    for got in proxy.app.wait_for(1) {
        assert_eq!(
            (got.target(), got.header("content-length")),
            ("/hook", Some(&*got.body.len().to_string()))
        );
        assert!(got.text().ends_with(smuggled));
        assert_lacks(&got.head(), &["chunked"]);
    }
}

#[test]
fn garbage_from_the_network_is_survived() {
    let (proxy, mut random) = (serve(NEW_AND_OLD), fastrand::Rng::with_seed(3));
    for _ in 0..300 {
        let mut bytes = signed("stranger").chunked(5).bytes();
        for _ in 0..random.usize(1..6) {
            let at = random.usize(..bytes.len());
            bytes[at] = random.u8(..);
        }
        let mut connection = Connection::to(proxy.public);
        connection.write(&bytes).unwrap();
        let _ = connection.0.get_ref().shutdown(std::net::Shutdown::Write);
        assert!(connection.is_closed_in_the_end());
    }
    assert_eq!((proxy.app.count(), proxy.status(&signed("new"))), (0, 200));
}

#[test]
fn an_app_that_answers_garbage_or_without_end_does_not_stop_the_proxy() {
    let proxy = serve(&format!(
        "^limits.idle_timeout = '1s'\nupstream_timeout = '1s'\n{NEW_AND_OLD}"
    ));
    let endless_head = format!("HTTP/1.1 200 X\r\n{}", "x: y\r\n".repeat(50_000));
    for garbage in [
        "\0\u{1}nonsense\r\n\r\n",
        "HTTP/1.1 200",
        "HTTP/1.1 101 X\r\nupgrade: x\r\n\r\n",
        &endless_head,
    ]
    .map(str::to_owned)
    {
        proxy
            .app
            .behave(move |_, to| to.write_all(garbage.as_bytes()).and(Err(CLOSE.into())));
        assert_eq!(proxy.status(&signed("new")), 502);
    }
    proxy.app.behave(|_, to| {
        to.write_all(b"HTTP/1.1 200 X\r\ntransfer-encoding: chunked\r\n\r\n")?;
        (0..u32::MAX).try_for_each(|_| to.write_all(b"5\r\nagain\r\n"))
    });
    let mut connection = Connection::to(proxy.public);
    connection.write(signed("new").bytes()).unwrap();
    assert!(connection.is_closed_in_the_end());
    proxy.app.answer(200);
    proxy.settles("new", 200);
}

#[test]
fn a_log_reader_that_stops_reading_does_not_stop_the_proxy() {
    let proxy = serve(&format!("^log.access = true\n{NEW_AND_OLD}"));
    let (unread, mut connection) = (proxy.log.lock(), Connection::to(proxy.public));
    wait_until("lines to be dropped", || {
        (0..500).for_each(|_| {
            assert_eq!(
                connection
                    .send(&request("GET", "/nowhere"))
                    .unwrap()
                    .status(),
                404
            )
        });
        proxy.metric("log_lines_dropped_total") > 0
    });
    proxy.configure("^log.access = true\nsecrets = { value = '<newer>' }");
    proxy.settles("newer", 200);
    drop(unread);
}

#[tokio::test]
async fn http2_stream_floods_and_resets_leave_room_for_deliveries() {
    let (site, authority) = tls_site(&format!("{TLS}\n{NEW_AND_OLD}"));
    let (proxy, mut stalled) = (site.serve(), Vec::new());
    for _ in 0..70 {
        let sender = authority.connect_h2(proxy.public).await;
        for _ in 0..32 {
            stalled.push(
                sender
                    .clone()
                    .ready()
                    .await
                    .unwrap()
                    .send_request(h2_head(&signed("stranger")), false)
                    .unwrap(),
            );
        }
    }
    let mut resetter = authority.connect_h2(proxy.public).await;
    for _ in 0..2000 {
        // The server is free to hang up on this.
        let Ok((_, mut stream)) = resetter.send_request(h2_head(&signed("stranger")), false) else {
            break;
        };
        tokio::task::yield_now().await;
        stream.send_reset(h2::Reason::CANCEL);
    }
    let delivery = signed("new");
    let (reply, mut body) = authority
        .connect_h2(proxy.public)
        .await
        .send_request(h2_head(&delivery), false)
        .unwrap();
    body.send_data(delivery.body.into(), true).unwrap();
    assert_eq!(
        (reply.await.unwrap().status().as_u16(), proxy.app.count()),
        (200, 1)
    );
    assert!(
        proxy.metric("requests_total route=none outcome=unavailable") > 0,
        "the flood was beyond the bound"
    );
}
