//! Behind a balancer: idle connections, the PROXY protocol, and HTTP/2 without TLS.

use std::time::Duration;

use crate::support::*;

const TRUSTED: &str = "^trusted_proxies = '127.0.0.1'";
const V1: &[u8] = b"PROXY TCP4 203.0.113.7 192.0.2.1 50000 443\r\n";

/// From 2001:db8::7, with a field of the balancer's own after the addresses.
fn v2() -> Vec<u8> {
    let source = "2001:db8::7"
        .parse::<std::net::Ipv6Addr>()
        .unwrap()
        .octets();
    [
        b"\r\n\r\n\0\r\nQUIT\n\x21\x21\0\x29",
        &source[..],
        &[0; 16],
        b"\xc3\x50\x01\xbb",
        b"\xea\0\x02hi",
    ]
    .concat()
}

fn behind_one(rest: &str) -> Proxy {
    serve(&format!(
        "{TRUSTED}\n^proxy_protocol = true\n{NEW_AND_OLD}\n{rest}"
    ))
}

fn status_after(proxy: &Proxy, header: &[u8], request: &Message) -> u16 {
    let mut connection = Connection::to(proxy.public);
    connection
        .write([header, &request.bytes()].concat())
        .unwrap();
    connection.reply().unwrap().status()
}

/// Once a stranger's connection that is younger has been closed for its silence.
fn outlast_a_stranger(proxy: &Proxy, header: &[u8]) {
    let mut stranger = Connection::to(proxy.public);
    stranger.write(header).unwrap();
    assert!(stranger.is_closed_in_the_end());
}

#[test]
fn a_connection_may_idle_longer_once_a_delivery_has_verified_on_it() {
    let limits = |idle| {
        format!("^limits = {{ header_timeout = '300ms', idle_timeout = '{idle}' }}\n{NEW_AND_OLD}")
    };
    let proxy = serve(&limits("1h"));
    let [mut sender, mut forger] = [(); 2].map(|()| Connection::to(proxy.public));
    assert_eq!(sender.send(&signed("new")).unwrap().status(), 200);
    assert_eq!(forger.send(&signed("wrong")).unwrap().status(), 401);
    assert!(forger.is_closed_in_the_end());
    outlast_a_stranger(&proxy, b"");
    assert_eq!(sender.send(&signed("new")).unwrap().status(), 200);
    proxy.configure(&limits("1s"));
    assert!(sender.is_closed_in_the_end());
}

#[test]
fn a_trusted_proxys_spare_connection_stays_open_by_default() {
    let proxy = serve(&format!(
        "{TRUSTED}\n^limits.header_timeout = '300ms'\n{NEW_AND_OLD}"
    ));
    let mut spare = Connection::to(proxy.public);
    proxy.wait_for_metric("connections", 1);
    throughout(Duration::from_millis(1500), || {
        assert_eq!(proxy.metric("connections"), 1)
    });
    assert_eq!(spare.send(&signed("new")).unwrap().status(), 200);
}

#[test]
fn a_strangers_connection_makes_room_before_a_senders_older_one() {
    let proxy = serve(&format!("^limits.max_connections = 2\n{NEW_AND_OLD}"));
    let mut sender = Connection::to(proxy.public);
    assert_eq!(sender.send(&signed("new")).unwrap().status(), 200);
    let mut stranger = Connection::to(proxy.public);
    proxy.wait_for_metric("connections", 2);
    // Both have had their fair chance by then.
    throughout(Duration::from_millis(600), || {
        assert_eq!(proxy.metric("connections"), 2)
    });
    assert_eq!(proxy.status(&signed("new")), 200);
    assert!(stranger.is_closed_in_the_end());
    assert_eq!(sender.send(&signed("new")).unwrap().status(), 200);
}

#[test]
fn the_client_that_a_proxy_header_names_is_the_sender_and_is_not_believed_itself() {
    let proxy =
        behind_one("allow_from = ['203.0.113.7', '2001:db8::7']\n^limits.header_timeout = '1s'");
    for (header, client) in [(V1, "203.0.113.7"), (&v2(), "2001:db8::7")] {
        let delivery = signed("new").with("x-forwarded-for", "198.51.100.1");
        assert_eq!(status_after(&proxy, header, &delivery), 200);
        assert_eq!(proxy.app.last().header("x-forwarded-for"), Some(client));
    }
    let other = b"PROXY TCP4 198.51.100.1 192.0.2.1 1 443\r\n";
    assert_eq!(
        status_after(
            &proxy,
            other,
            &signed("new").with("x-forwarded-for", "203.0.113.7")
        ),
        403
    );
    assert_eq!(
        status_after(&proxy, &[other, V1].concat(), &signed("new")),
        400
    );
    let claiming = signed("new").with("x-forwarded-for", "203.0.113.7");
    assert_eq!(status_after(&proxy, b"PROXY UNKNOWN\r\n", &claiming), 403);
    outlast_a_stranger(&proxy, other);
}

#[test]
fn a_proxy_header_that_never_ends_is_named() {
    let proxy = behind_one("^limits.header_timeout = '300ms'");
    outlast_a_stranger(&proxy, &v2()[..20]);
    proxy.logged("cut short");
}

#[test]
fn a_proxy_header_may_come_a_byte_at_a_time() {
    let proxy = behind_one("");
    for header in [V1, &v2()] {
        let mut connection = Connection::to(proxy.public);
        header.iter().for_each(|byte| {
            connection.write([*byte]).unwrap();
            // Gives the proxy a turn at what has come so far.
            proxy.get("/healthz");
        });
        assert_eq!(connection.send(&signed("new")).unwrap().status(), 200);
    }
}

#[test]
fn a_balancer_that_disagrees_on_the_proxy_protocol_is_named_with_the_remedy() {
    let plain = |rest: &str| serve(&format!("{rest}\n{NEW_AND_OLD}"));
    let elsewhere = "^proxy_protocol = true\n^trusted_proxies = '192.0.2.1'";
    for (proxy, header, cause) in [
        (plain(TRUSTED), V1, "not asked for"),
        (plain(elsewhere), &v2(), "not asked for"),
        (behind_one(""), b"", "without a PROXY header"),
        (behind_one(""), b"PROXY TCP4 nobody\r\n", "malformed"),
    ] {
        assert_eq!(status_after(&proxy, header, &signed("new")), 400);
        assert_has(
            &proxy.logged("a connection was refused"),
            &["WARN", cause, "proxy_protocol"],
        );
        proxy.run("status").exits(1).says(&[cause]);
        assert_eq!(proxy.app.count(), 0);
    }
    site(&format!("^proxy_protocol = true\n{NEW_AND_OLD}"))
        .run("check")
        .exits(2)
        .says(&["trusted_proxies"]);
}

#[test]
fn a_disagreement_under_tls_needs_attention_too_until_the_config_is_mended() {
    let (site, _) = tls_site(&format!("{TLS}\n{NEW_AND_OLD}"));
    let proxy = site.serve();
    Connection::to(proxy.public).write(V1).unwrap();
    proxy.wait_for_metric("trouble reason=unreadable_request", 1);
    let said = proxy
        .run("status")
        .exits(1)
        .says(&["proxy_protocol = true"]);
    assert_lacks(&said.all, &["scanner", "32 KiB"]);
    proxy.configure(&format!(
        "{TLS}\n{TRUSTED}\n^proxy_protocol = true\n{NEW_AND_OLD}"
    ));
    proxy.wait_for_metric("trouble reason=unreadable_request", 0);
    proxy.run("send r").exits(0);
    proxy
        .run("send r --dry-run")
        .says(&["--haproxy-protocol", "--insecure"]);
}

#[test]
fn send_and_the_flags_know_the_proxy_protocol_and_the_idle_timeout() {
    behind_one("").run("send r").exits(0);
    let site = Site::with_app(App::start()).env("HOOKVET_SECRET", secret("new"));
    let flags = [
        "--upstream",
        &site.app.url,
        "--proxy-protocol",
        "--trusted-proxies",
        "127.0.0.1",
        "--idle-timeout",
        "300ms",
    ];
    let proxy = site.serve_with(&flags);
    let mut connection = Connection::to(proxy.public);
    connection.write(V1).unwrap();
    assert_eq!(connection.send(&signed("new")).unwrap().status(), 200);
    assert!(connection.is_closed_in_the_end());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn http2_is_spoken_with_prior_knowledge_also_after_a_proxy_header() {
    for (proxy, header) in [(serve(NEW_AND_OLD), &b""[..]), (behind_one(""), V1)] {
        let mut tcp = tokio::net::TcpStream::connect(proxy.public).await.unwrap();
        tokio::io::AsyncWriteExt::write_all(&mut tcp, header)
            .await
            .unwrap();
        let (mut sender, connection) = h2::client::handshake(tcp).await.unwrap();
        tokio::spawn(connection);
        let delivery = signed("new");
        let (reply, mut body) = sender.send_request(h2_head(&delivery), false).unwrap();
        body.send_data(delivery.body.clone().into(), true).unwrap();
        assert_eq!(reply.await.unwrap().status(), 200);
        let got = proxy.app.last();
        assert_eq!(
            (&got.body, got.header("x-forwarded-proto")),
            (&delivery.body, Some("http"))
        );
    }
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_passes_tls_through_with_either_version_of_the_header() {
    let (site, authority) = tls_site(&format!(
        "{TLS}\n{TRUSTED}\n^proxy_protocol = true\n{NEW_AND_OLD}"
    ));
    let (proxy, ports) = (site.serve(), [free_port(), free_port()]);
    let listen = |(port, option)| {
        format!(
            "listen on{port}\n bind 127.0.0.1:{port}\n tcp-request connection set-src \
             str(203.0.113.7)\n server hookvet {} {option} check\n",
            proxy.public
        )
    };
    let sections: String = ports
        .iter()
        .zip(["send-proxy", "send-proxy-v2"])
        .map(listen)
        .collect();
    site.write("haproxy.cfg", format!("global\n maxconn 20\ndefaults\n timeout connect 1m\n timeout client 1m\n timeout server \
         1m\n{sections}"));
    let _haproxy = Child(
        site.program("haproxy")
            .args(["-q", "-f", "haproxy.cfg"])
            .spawn()
            .unwrap(),
    );
    for address in ports.map(|port| std::net::SocketAddr::from(([127, 0, 0, 1], port))) {
        wait_until("haproxy", || connect(address).is_ok());
        assert_eq!(
            authority
                .connect(address, None)
                .send(&signed("new"))
                .unwrap()
                .status(),
            200
        );
        assert_eq!(
            proxy.app.last().header("x-forwarded-for"),
            Some("203.0.113.7")
        );
    }
    assert_lacks(&proxy.log.lock(), &["refused"]);
}
