//! Signals that come before the proxy serves.

use std::process::Stdio;

use rustix::process::{Pid, Signal};

use crate::support::*;

/// A start that waits for its secret until the app, which stands for their source, is let go on.
fn starting() -> (Site, Child, u16) {
    let (source, port) = (App::start(), free_port());
    source.pause(true);
    let site = Site::with_app(source)
        .configured("scheme = 'github'\nsecrets = { url = '<app>', refresh = '1h' }");
    let mut serve = site.command(&["serve"]);
    serve
        .env("HOOKVET_LISTEN", format!("127.0.0.1:{port}"))
        .stderr(Stdio::null());
    let child = Child(serve.spawn().unwrap());
    site.app.wait_for(1);
    (site, child, port)
}

fn signal(child: &Child, signal: Signal) {
    rustix::process::kill_process(Pid::from_child(&child.0), signal).unwrap();
}

#[test]
fn a_stop_ends_a_start_that_is_waiting_with_success() {
    for stop in [Signal::TERM, Signal::INT] {
        let (_site, mut child, _) = starting();
        signal(&child, stop);
        assert_eq!(
            wait_for("the exit", || child.0.try_wait().unwrap()).code(),
            Some(0)
        );
    }
}

#[test]
fn a_sighup_during_the_start_does_not_kill_it_and_reloads_afterwards() {
    let (site, child, port) = starting();
    signal(&child, Signal::HUP);
    site.app.pause(false);
    wait_until("the port", || {
        connect(([127, 0, 0, 1], port).into()).is_ok()
    });
    // Long before the source is due to be asked again.
    site.app.wait_for(2);
}
