//! The `[limits]`, one at a time.

use std::io::Write;

use crate::support::*;

#[test]
fn a_body_at_the_limit_passes_and_one_byte_more_does_not_sized_or_chunked() {
    let proxy = serve(&format!(
        "^limits.max_body = '1KiB'\nmax_body = '2MiB'\n{NEW_AND_OLD}\n[routes.small]\npath = \
         '/small'\nupstream = '<app>'\n{NEW_AND_OLD}"
    ));
    for (path, limit) in [("/hook", 2 << 20), ("/small", 1024)] {
        for (size, status) in [(limit, 200), (limit + 1, 413)] {
            let delivery = || event().body(vec![b'x'; size]).signed(&["new"]).to(path);
            assert_eq!(
                [delivery(), delivery().chunked(1000)].map(|it| proxy.status(&it)),
                [status; 2],
                "{size}"
            );
        }
    }
    assert_eq!((proxy.app.count(), proxy.metric("buffered_bytes")), (4, 0));
}

#[test]
fn silent_dripping_and_idle_connections_are_closed_at_the_deadline() {
    let proxy = serve(&format!(
        "^limits = {{ header_timeout = '1s', idle_timeout = '1s' }}\n{NEW_AND_OLD}"
    ));
    let [mut silent, mut dripping, mut idle] = [(); 3].map(|()| Connection::to(proxy.public));
    assert_eq!(idle.send(&signed("new")).unwrap().status(), 200);
    dripping.write("POST /hook HTTP/1.1\r\nx: ").unwrap();
    wait_until("the dripping connection to be closed", || {
        dripping.write("x").is_err()
    });
    assert!(silent.is_closed_in_the_end() && idle.is_closed_in_the_end());
    assert_eq!(proxy.status(&signed("new")), 200);
}

#[test]
fn a_body_that_drips_gets_408() {
    let proxy = serve(&format!("^limits.body_timeout = '300ms'\n{NEW_AND_OLD}"));
    let mut connection = Connection::to(proxy.public);
    connection
        .write(signed("new").with("content-length", 100_000).head())
        .unwrap();
    wait_until("the deadline", || {
        connection.write("x").is_err()
            || proxy.metric("requests_total route=r outcome=refused") == 1
    });
    assert_eq!(
        (connection.reply().unwrap().status(), proxy.app.count()),
        (408, 0)
    );
}

#[test]
fn a_sender_that_never_reads_the_reply_is_closed() {
    let proxy = serve(&format!(
        "^limits.idle_timeout = '1s'\nupstream_timeout = '1s'\n{NEW_AND_OLD}"
    ));
    proxy.app.behave(|_, to| {
        to.write_all(b"HTTP/1.1 200 X\r\ncontent-length: 99999999\r\n\r\n")
            .and_then(|()| to.write_all(&vec![0; 99_999_999]))
    });
    let mut connection = Connection::to(proxy.public);
    connection.write(signed("new").bytes()).unwrap();
    proxy.app.wait_for(1);
    proxy.wait_for_metric("connections", 0);
}

#[test]
fn a_slow_app_does_not_make_its_sender_look_idle() {
    let proxy = serve(&format!("^limits.header_timeout = '1s'\n{NEW_AND_OLD}"));
    let public = proxy.public;
    proxy.app.behave(move |_, to| {
        // Each wait lasts until a silent connection has been closed, which is a whole deadline.
        for part in ["HTTP/1.1 200 X\r\ncontent-length: 2\r\n\r\na", "b"] {
            Connection::to(public).is_closed_in_the_end();
            to.write_all(part.as_bytes())?;
        }
        Ok(())
    });
    assert_eq!(proxy.send(&signed("new")).text(), "ab");
}

#[test]
fn beyond_the_connection_limit_is_503_and_no_delivery_is_evicted() {
    let proxy = serve(&format!("^limits.max_connections = 2\n{NEW_AND_OLD}"));
    proxy.app.pause(true);
    let mut busy = [(); 2].map(|()| Connection::to(proxy.public));
    busy.iter_mut()
        .for_each(|connection| connection.write(signed("new").bytes()).unwrap());
    proxy.app.wait_for(2);
    throughout(std::time::Duration::from_millis(700), || {
        let reply = proxy.send(&signed("new"));
        assert_eq!(
            (reply.status(), reply.header("retry-after")),
            (503, Some("1"))
        );
    });
    proxy.app.pause(false);
    assert_eq!(
        busy.map(|mut connection| connection.reply().unwrap().status()),
        [200, 200]
    );
}

#[test]
fn stalled_uploads_fill_their_share_and_small_deliveries_still_pass() {
    let proxy = serve(&format!(
        "^limits = {{ max_buffered = '8MiB', max_body = '2MiB' }}\n{NEW_AND_OLD}"
    ));
    let stall = |size: usize| {
        let mut stream = connect(proxy.public).unwrap();
        let _ = stream.write_all(
            &signed("stranger")
                .with("content-length", size)
                .body(vec![0; size - 1])
                .bytes(),
        );
        stream
    };
    let stalled: Vec<_> = [2 << 20; 5]
        .into_iter()
        .chain([512 << 10; 5])
        .chain([60 << 10; 40])
        .map(stall)
        .collect();
    wait_until("the buffers to fill", || {
        proxy.metric("buffered_bytes") > (8 << 20) - (120 << 10)
    });
    assert!(proxy.metric("buffered_bytes") <= 8 << 20);
    let large = proxy.send(&event().body(vec![0; 2 << 20]).signed(&["new"]));
    assert_eq!(
        (large.status(), large.header("retry-after")),
        (503, Some("1"))
    );
    assert_eq!(proxy.status(&signed("new")), 200);
    drop(stalled);
    proxy.wait_for_metric("buffered_bytes", 0);
    assert_eq!(
        proxy.status(&event().body(vec![0; 2 << 20]).signed(&["new"])),
        200
    );
}

#[test]
fn max_concurrent_shields_the_app() {
    let proxy = serve(&format!("max_concurrent = 1\n{NEW_AND_OLD}"));
    proxy.app.pause(true);
    let (mut first, second) = (Connection::to(proxy.public), signed("new"));
    first.write(signed("new").bytes()).unwrap();
    proxy.app.wait_for(1);
    let reply = proxy.send(&second);
    assert_eq!(
        (
            reply.status(),
            reply.header("retry-after"),
            proxy.app.count()
        ),
        (503, Some("1"), 1)
    );
    proxy.app.pause(false);
    assert_eq!(
        (
            first.reply().unwrap().status(),
            proxy.status(&second),
            proxy.app.count()
        ),
        (200, 200, 2)
    );
}

#[test]
fn a_head_of_32_kib_passes_and_one_byte_more_does_not() {
    let proxy = serve(NEW_AND_OLD);
    for (size, status) in [(32 << 10, 200), ((32 << 10) + 1, 431), (41_000, 431)] {
        let delivery = signed("new").with("x-padding", "");
        let padding = "x".repeat(size - delivery.head().len());
        assert_eq!(
            proxy.status(&delivery.with("x-padding", padding)),
            status,
            "{size}"
        );
    }
}

#[test]
fn a_reply_says_that_the_connection_closes_exactly_when_the_body_was_left_unread() {
    let proxy = serve(&format!("max_body = '100KiB'\n{NEW_AND_OLD}"));
    let sized = |size| event().body(vec![b'x'; size]).signed(&["new"]);
    for unread in [
        sized(200_000),
        sized(200_000).chunked(1000),
        sized(90_000).to("/elsewhere"),
        sized(90_000).by("PUT"),
        sized(90_000).without("webhook-signature"),
    ] {
        assert_eq!(
            proxy.send(&unread).header("connection"),
            Some("close"),
            "{}",
            unread.head()
        );
    }
    let mut kept = Connection::to(proxy.public);
    for read in [
        signed("stranger"),
        signed("stranger").chunked(3),
        request("GET", "/"),
        signed("new"),
    ] {
        assert_eq!(kept.send(&read).unwrap().header("connection"), None);
    }
}
