//! Rotations, app restarts and junk all at once, with holding, the journal and re-signing on, and a
//! count kept outside the proxy.

use std::collections::HashSet;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use crate::support::*;

/// `SOAK_SECONDS=600` makes it the long form, and `--nocapture` shows memory and descriptors.
#[test]
fn nothing_forged_is_forwarded_and_nothing_accepted_is_lost() {
    let seconds = std::env::var("SOAK_SECONDS")
        .map_or(6, |seconds| seconds.parse().unwrap())
        .min(800);
    let config = "^hold.path = 'held.db'
        ^hold.max_kept_count = 100000
        hold_undelivered = '1h'
        hold_unverified = '10s'
        keep = '1h'
        resign = { scheme = 'same', secrets.value = '<out>' }
        tolerance = '30s'
        secrets = [{ file = '0' }, { file = '1' }, { file = '2' }]";
    let site = Site::with_app(App::start_on_socket()).configured(config);
    let install = |generation: u64| {
        site.replace(
            &(generation % 3).to_string(),
            secret(&generation.to_string()),
        )
    };
    (0..3).for_each(install);
    let (proxy, in_use, accepted, taken) = (
        site.serve(),
        RwLock::new(2),
        Mutex::new(Vec::new()),
        Arc::new(Mutex::new(HashSet::new())),
    );
    let shared = taken.clone();
    site.app.behave(move |request, to| {
        let header = |name| request.header(name).unwrap().to_owned();
        let got = Event {
            id: header("webhook-id"),
            time: header("webhook-timestamp").parse().unwrap(),
            body: request.body.clone(),
        };
        if got.signed(&["out"]).header("webhook-signature") != request.header("webhook-signature") {
            return answer(401, to);
        }
        shared.lock().insert(got.id);
        answer(200, to)
    });
    let worker = |seed| {
        let (mut random, mut connection) =
            (fastrand::Rng::with_seed(seed), Connection::to(proxy.public));
        let (proxy, in_use, accepted) = (&proxy, &in_use, &accepted);
        move || {
            let (generation, event) = (
                in_use.read(),
                event().body(vec![b'x'; random.usize(..3000)]),
            );
            let (name, forged) = (
                (*generation - random.u64(..2)).to_string(),
                Event {
                    id: format!("forged_{}", event.id),
                    ..event.clone()
                },
            );
            let junk = match random.u8(..12) {
                0 => forged.signed(&["stranger"]),
                1 => forged.aged(999).signed(&[&name]),
                2 => forged.signed(&[&name]).body("swapped"),
                3 => {
                    return connect(proxy.public)
                        .unwrap()
                        .write_all(&forged.signed(&[&name]).bytes()[..random.usize(1..150)])
                        .unwrap();
                }
                _ => {
                    assert!(
                        [200, 202]
                            .contains(&connection.send(&event.signed(&[&name])).unwrap().status())
                    );
                    return accepted.lock().push(event.id);
                }
            };
            assert_eq!(connection.send(&junk).unwrap().status(), 401);
        }
    };
    under_load(4, worker, |_| {
        let start = Instant::now();
        for second in 1..=seconds {
            install(second + 2);
            wait_until("the rotation", || {
                proxy.status(&signed(&(second + 2).to_string())) < 300
            });
            *in_use.write() = second + 2;
            if matches!(second % 20, 2 | 3) {
                site.app.set_up(second % 20 == 3);
            }
            if second % 60 == 0 {
                let page = proxy.get("/metrics").text();
                let figures = page.lines().filter(|line| {
                    line.starts_with("process_resident") || line.starts_with("process_open")
                });
                println!(
                    "{second} s: {} accepted, {}",
                    accepted.lock().len(),
                    figures.collect::<Vec<_>>().join(", ")
                );
            }
            std::thread::sleep(Duration::from_secs(second).saturating_sub(start.elapsed()));
        }
    });
    proxy.wait_for_metric("held_deliveries state=undelivered", 0);
    let (accepted, taken) = (accepted.lock(), taken.lock());
    assert!(accepted.len() > 100 && proxy.metric("held_released_total") > 0);
    assert!(proxy.metric("journal_deliveries") > 100);
    assert_eq!(
        accepted.iter().filter(|id| !taken.contains(*id)).count(),
        0,
        "lost"
    );
    assert_eq!(
        taken.iter().filter(|id| id.starts_with("forged")).count(),
        0,
        "forged"
    );
    proxy.wait_for_metric("connections", 0);
    proxy.wait_for_metric("buffered_bytes", 0);
}
