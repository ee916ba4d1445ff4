//! Follows the runbook in docs/incident.md, command by command.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::journal::recorded;
use crate::support::*;

/// A line without its times, which differ from run to run.
fn shape(line: &str) -> Vec<&str> {
    let words: Vec<_> = line.split_whitespace().chain([""]).collect();
    let timeless = words
        .windows(2)
        .filter(|pair| !pair[0].contains("T") || !pair[0].starts_with("20"));
    timeless
        .filter(|pair| pair[1] != "ms:")
        .map(|pair| pair[0])
        .collect()
}

#[test]
fn an_hour_in_which_the_app_answered_200_without_acting_is_made_good() {
    let [journal, page] = ["docs/journal.md", "docs/incident.md"]
        .map(|it| std::fs::read_to_string(repository(it)).unwrap());
    let site = Site::with_app(App::start());
    let config = blocks(&journal, "toml")
        .remove(0)
        .replace("http://127.0.0.1:3000", &site.app.url);
    site.write("hookvet.toml", config)
        .write("sender.secret", secret("sender"))
        .write("app.secret", secret("app"));

    // The app checks signatures and their age, as an SDK does.
    let (acted_on, is_broken) = (
        Arc::new(Mutex::new(BTreeSet::new())),
        Arc::new(AtomicBool::new(false)),
    );
    let shared = (acted_on.clone(), is_broken.clone());
    site.app.behave(move |request, to| {
        let header = |name| request.header(name).unwrap();
        let event = Event {
            id: header("webhook-id").into(),
            time: header("webhook-timestamp").parse().unwrap(),
            body: request.body.clone(),
        };
        if header("webhook-signature") != event.signature(key("app")) || now() - event.time > 200 {
            return answer(400, to);
        }
        shared
            .0
            .lock()
            .extend((!shared.1.load(SeqCst)).then_some(event.id));
        to.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok")
    });
    let (proxy, mut sent) = (site.serve(), BTreeSet::new());
    let mut deliver = |ids: Vec<String>| {
        for id in ids {
            sent.insert(id.clone());
            let request = Event {
                id,
                ..event().aged(250)
            }
            .signed(&["sender"]);
            assert_eq!(proxy.status(&request.to("/webhooks/billing")), 200);
        }
        recorded(&proxy, sent.len());
        Timestamp::now().to_string()
    };
    let began = deliver(vec!["before".into()]);
    is_broken.store(true, SeqCst);
    let ended = deliver(
        (1..30)
            .map(|number| format!("lost_{number}"))
            .chain(["msg_2b1c".into()])
            .rev()
            .collect(),
    );
    is_broken.store(false, SeqCst);
    deliver(vec!["after".into()]);
    assert_eq!(acted_on.lock().len(), 2);

    let transcript = format!("\n{}", blocks(&page, "console").concat());
    for step in transcript.split("\n$ ").skip(1) {
        let (command, expected) = step.split_once('\n').unwrap();
        let command = command
            .replace("2027-01-21T15:00:00Z", &began)
            .replace("2027-01-21T16:00:00Z", &ended);
        let script = format!("hookvet() {{ {} \"$@\"; }}\n{command}", binary());
        let ran = Ran::of(proxy.program("sh").args(["-c", &script]), b"y\n").exits(0);
        for line in expected.lines() {
            assert!(
                ran.all.lines().any(|got| shape(got) == shape(line)),
                "{command}\n{line}\n{}",
                ran.all
            );
        }
    }
    assert_eq!(*acted_on.lock(), sent);
    assert_eq!(site.app.count(), 32 + 1 + 30);
    proxy
        .run("secret log billing")
        .says(&["resend", "bad release", "30 deliveries"]);
}
