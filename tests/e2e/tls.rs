//! TLS and HTTP/2 toward senders, and TLS toward the app.

use crate::support::*;

#[test]
fn a_certificate_swap_under_load_fails_no_request() {
    let (site, authority) = tls_site(&format!("{TLS}\n{NEW_AND_OLD}"));
    let proxy = site.serve();
    let worker = |_| {
        || {
            assert_eq!(
                authority
                    .connect(proxy.public, None)
                    .send(&signed("new"))
                    .unwrap()
                    .status(),
                200
            )
        }
    };
    under_load(3, worker, |load| {
        for (year, expiry) in [(2101, 4_133_980_800), (2102, 4_165_516_800)] {
            let identity = authority.issue(year);
            proxy.replace("tls.crt", identity.certificate.pem());
            proxy.wait_for_metric("last_reload_successful", 0);
            load.flows(10);
            identity.install(&proxy);
            proxy.wait_for_metric(
                "certificate_expiry_timestamp_seconds listener=public",
                expiry,
            );
            let mut connection = authority.connect(proxy.public, None);
            connection.send(&signed("new")).unwrap();
            assert_eq!(
                connection.0.get_ref().conn.peer_certificates().unwrap()[0],
                *identity.certificate.der()
            );
        }
    });
    proxy.logged("is not the key of");
    assert_eq!(proxy.app.last().header("x-forwarded-proto"), Some("https"));
    proxy.run("send r").exits(0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn http2_reaches_the_app_as_http1_and_a_reset_does_not_cancel_it() {
    let (site, authority) = tls_site(&format!("{TLS}\n{NEW_AND_OLD}"));
    let (proxy, delivery) = (
        site.serve(),
        event().body(vec![b'x'; 600_000]).signed(&["new"]),
    );
    proxy.app.pause(true);
    let mut sender = authority.connect_h2(proxy.public).await;
    let (_, mut stream) = sender.send_request(h2_head(&delivery), false).unwrap();
    stream
        .send_data(delivery.body.clone().into(), true)
        .unwrap();
    let got = proxy.app.wait_for(1).remove(0);
    assert_eq!(
        (
            got.start.as_str(),
            got.header("host"),
            got.header("content-length")
        ),
        ("POST /hook HTTP/1.1", Some("localhost"), Some("600000"))
    );

    stream.send_reset(h2::Reason::CANCEL);
    // Frames keep their order, so once this is answered the reset has been seen.
    let (reply, _) = sender
        .ready()
        .await
        .unwrap()
        .send_request(h2_head(&request("POST", "/hook")), true)
        .unwrap();
    assert_eq!(reply.await.unwrap().status(), 401);
    proxy.app.pause(false);
    proxy.wait_for_metric("requests_total outcome=forwarded", 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_stalled_handshake_and_an_idle_http2_connection_are_closed() {
    let (site, authority) = tls_site(&format!(
        "{TLS}\n^limits.header_timeout = '1s'\n{NEW_AND_OLD}"
    ));
    let proxy = site.serve();
    let (_idle, mut stalled) = (
        authority.connect_h2(proxy.public).await,
        Connection::to(proxy.public),
    );
    stalled.write([0x16, 3, 1, 2, 0]).unwrap();
    assert!(stalled.is_closed_in_the_end());
    proxy.wait_for_metric("connections", 0);
}

#[test]
fn a_client_certificate_can_be_required() {
    let (site, authority) = tls_site(&format!(
        "^tls = {{ cert = 'tls.crt', key = 'tls.key', client_ca = 'ca.crt' }}\n{NEW_AND_OLD}"
    ));
    let proxy = site.serve();
    let status = |identity: Option<Identity>| {
        authority
            .connect(proxy.public, identity.as_ref())
            .send(&signed("new"))
            .ok()
            .map(|it| it.status())
    };
    assert_eq!(
        [
            None,
            Some(Authority::create().issue(2100)),
            Some(authority.issue(2100))
        ]
        .map(status),
        [None, None, Some(200)]
    );
}

#[test]
fn an_https_app_is_always_verified() {
    let authority = Authority::create();
    let site = Site::with_app(App::start_with_tls(authority.issue(2100).server()));
    site.write("ca.crt", authority.pem())
        .write("other.crt", Authority::create().pem());
    let status = |setting: &str, system: &str| {
        site.configure(&format!("{setting}\n{NEW_AND_OLD}"));
        site.clone()
            .env("SSL_CERT_FILE", system)
            .serve()
            .status(&signed("new"))
    };
    assert_eq!(
        [
            status("upstream_ca = 'ca.crt'", "other.crt"),
            status("", "ca.crt")
        ],
        [200, 200]
    );
    assert_eq!(
        [
            status("upstream_ca = 'other.crt'", "ca.crt"),
            status("", "other.crt")
        ],
        [502, 502]
    );
    site.write(
        "hookvet.toml",
        site.config(&format!("upstream_ca = 'ca.crt'\n{NEW_AND_OLD}"))
            .replace("localhost", "127.0.0.1"),
    );
    assert_eq!(
        (site.serve().status(&signed("new")), site.app.count()),
        (502, 2),
        "the certificate is for another name"
    );
}

#[test]
#[ignore = "needs curl"]
fn curl_delivers_over_http2_with_the_command_that_send_prints() {
    let proxy = tls_site(&format!("{TLS}\n{NEW_AND_OLD}")).0.serve();
    proxy.write("body", "it's \"quoted\" $HOME\n");
    for flags in ["", " --body body"] {
        let command = proxy
            .run(&format!(
                "send r --dry-run --to https://localhost:{}{flags}",
                proxy.public.port()
            ))
            .exits(0)
            .stdout;
        let script = format!("{} --http2 --cacert ca.crt", command.trim_end());
        Ran::of(proxy.program("sh").args(["-c", &script]), b"")
            .exits(0)
            .says(&["HTTP/2 200", "hookvet-secret-id: new", "from app"]);
    }
    assert_eq!(
        (proxy.app.count(), proxy.app.last().text()),
        (2, proxy.read("body"))
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn http2_cookies_are_joined_and_its_headers_are_counted() {
    let (site, authority) = tls_site(&format!("{TLS}\n{NEW_AND_OLD}"));
    let proxy = site.serve();
    let sender = authority.connect_h2(proxy.public).await;
    for (count, status) in [(2, 200), (101, 431)] {
        let delivery = event().body("").signed(&["new"]);
        let delivery = (0..count).fold(delivery, |it, n| it.plus("cookie", format!("c{n}=1")));
        let mut ready = sender.clone().ready().await.unwrap();
        let (reply, _) = ready.send_request(h2_head(&delivery), true).unwrap();
        assert_eq!(reply.await.unwrap().status(), status);
    }
    let mut cookies = proxy.app.last().headers;
    cookies.retain(|(name, _)| name == "cookie");
    assert_eq!(cookies, [("cookie".into(), "c0=1; c1=1".into())]);
}

#[test]
fn an_idle_connection_is_closed_with_goaway_and_close_notify() {
    use std::io::{Read, Write};
    const GOAWAY: u8 = 7;
    let (site, authority) = tls_site(&format!(
        "{TLS}\n^limits.idle_timeout = '1s'\n{NEW_AND_OLD}"
    ));
    let proxy = site.serve();
    let mut http1 = authority.connect(proxy.public, None);
    assert_eq!(http1.send(&signed("new")).unwrap().status(), 200);

    let mut config = authority.client(None);
    config.alpn_protocols = vec![b"h2".to_vec()];
    let client = rustls::ClientConnection::new(config.into(), "localhost".try_into().unwrap());
    let mut http2 = rustls::StreamOwned::new(client.unwrap(), connect(proxy.public).unwrap());
    http2
        .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0")
        .unwrap();
    // Without close_notify, rustls makes the end of the stream an error.
    let mut frames = Vec::new();
    http2.read_to_end(&mut frames).unwrap();
    http1.0.read_to_end(&mut Vec::new()).unwrap();
    let starts = std::iter::successors(Some(0), |&at| {
        Some(at + 9 + usize::from(frames[at + 2])).filter(|next| *next < frames.len())
    });
    assert!(
        starts.into_iter().any(|at| frames[at + 3] == GOAWAY),
        "{frames:?}"
    );
}
