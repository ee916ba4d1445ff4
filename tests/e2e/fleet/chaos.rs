//! Three replicas under load while secrets rotate, replicas die, and the database restarts and
//! fails over.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::*;

const SENDERS: u64 = 4;
/// Held deliveries that a replica may have with the app at once.
const WINDOW: usize = 8;
const KILLS: usize = 3;
const OUTAGES: usize = 2;

/// What the senders have been told.
#[derive(Default)]
struct Told {
    acknowledged: Vec<String>,
    /// Attempts that got no answer or a 5xx. The app or the store may have had each all the same.
    in_doubt: BTreeMap<String, usize>,
}

/// `--nocapture` shows the counts.
#[test]
#[ignore = "needs postgresql"]
fn no_acknowledged_event_is_lost_and_none_is_forged() {
    let mut primary = Postgres::start("");
    let database = primary.database();
    let standby = primary.synchronous_standby();
    let url = database.url().replace(
        &primary.port.to_string(),
        &format!("{},127.0.0.1:{}", primary.port, standby.port),
    );
    let site = fleet_at(&url, &format!("{HOLDING}\n{STORED}"));
    let taken = Arc::new(Mutex::new(BTreeMap::<String, usize>::new()));
    let counts = taken.clone();
    site.app.behave(move |request, to| {
        *counts.lock().entry(id_of(request)).or_default() += 1;
        answer(200, to)
    });
    let mut all = Vec::from(replicas::<3>(site.add("key0")));
    let addresses = RwLock::new(all.iter().map(|it| it.public).collect::<Vec<_>>());
    let (key, told) = (RwLock::new("key0".to_owned()), Mutex::new(Told::default()));

    let sender = |seed| {
        let (mut random, mut event) = (fastrand::Rng::with_seed(seed), event());
        let (addresses, key, told) = (&addresses, &key, &told);
        move || {
            let address = addresses.read()[random.usize(..3)];
            let status =
                |request: &Message| try_send(address, request).map(|reply| reply.status()).ok();
            if random.u8(..5) == 0 {
                let forged = Event {
                    id: format!("forged_{}", event.id),
                    ..event.clone()
                };
                return assert!(matches!(
                    status(&forged.signed(&["stranger"])),
                    None | Some(401)
                ));
            }
            let request = event.signed(&[&key.read()]);
            match status(&request) {
                Some(200 | 202) => told
                    .lock()
                    .acknowledged
                    .push(std::mem::replace(&mut event, super::event()).id),
                None | Some(500..) => {
                    *told.lock().in_doubt.entry(event.id.clone()).or_default() += 1
                }
                Some(status) => panic!("a real delivery got {status}"),
            }
        }
    };
    under_load(SENDERS, sender, |_| {
        let flow = || {
            let goal = told.lock().acknowledged.len() + 30;
            wait_until("deliveries to be acknowledged", || {
                told.lock().acknowledged.len() >= goal
            });
        };
        for round in 0..KILLS + OUTAGES {
            // So that each fault finds deliveries that are held, and some on their way to the app.
            site.app.set_up(false);
            flow();
            let next = format!("key{}", round + 1);
            site.pipe(
                secret(&next),
                &format!("secret rotate r {next} --replaces key{round}"),
            )
            .exits(0)
            .says(&["3 replicas have it"]);
            *key.write() = next;
            site.app.set_up(true);
            flow();
            site.app.set_up(round < KILLS);
            if round < KILLS {
                all.remove(round).kill();
                all.insert(round, site.serve());
                addresses.write()[round] = all[round].public;
            } else {
                flow();
                primary.stop("QUIT");
                if round == KILLS {
                    primary.resume()
                } else {
                    standby.promote()
                }
            }
            flow();
            site.app.set_up(true);
            wait_until("all three to be heard", || {
                site.run("status").stdout.matches("hookvet 0").count() == 3
            });
        }
    });
    for state in ["undelivered", "released", "dead"] {
        all[0].wait_for_metric(&format!("held_deliveries state={state}"), 0);
    }

    let (
        Told {
            acknowledged,
            in_doubt,
        },
        taken,
    ) = (told.into_inner(), taken.lock());
    assert_eq!(
        acknowledged.iter().find(|id| !taken.contains_key(*id)),
        None,
        "lost"
    );
    assert_eq!(taken.keys().find(|id| id.starts_with("forged")), None);
    let extra = taken
        .iter()
        .map(|(id, count)| (count - 1, in_doubt.get(id).copied().unwrap_or(0)));
    let retried: usize = extra.clone().map(|(extra, doubts)| extra.min(doubts)).sum();
    let sent_again: usize = extra
        .map(|(extra, doubts)| extra.saturating_sub(doubts))
        .sum();
    let held = all[0].metric("held_released_total");
    println!(
        "{} acknowledged, {held} of them held; duplicates: {retried} from senders that got no \
         2xx, {sent_again} of held deliveries that were with the app in a fault",
        acknowledged.len()
    );
    assert!(held >= 30 * (KILLS + OUTAGES) as u64 / 2);
    assert!(
        sent_again <= WINDOW * (KILLS + OUTAGES),
        "{sent_again} duplicates have no explanation"
    );
}
