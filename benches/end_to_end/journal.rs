//! What the journal costs each delivery, and how long a search in a full one takes.

use std::time::Instant;

use crate::load::{Figures, MAX_DELIVERIES, Plan, Sink, cpu_seconds, median};
use crate::support::*;
use crate::{compare, pinned};

const KEEP: &str = "^store.path = 'state/hookvet.db'\nkeep = '7d'";
const SIZE: usize = 1 << 10;

fn word(random: &mut fastrand::Rng, length: usize) -> String {
    (0..length).map(|_| random.alphanumeric()).collect()
}

/// An invoice in JSON. About a third of it differs from the last one, at random.
fn invoice(random: &mut fastrand::Rng) -> String {
    let mut text = format!(
        r#"{{"id":"evt_{}","type":"invoice.paid","customer":"cus_{}","lines":["#,
        word(random, 24),
        word(random, 14)
    );
    while text.len() < SIZE - 160 {
        let (line, price, name) = (word(random, 24), word(random, 14), word(random, 8));
        let (amount, created) = (random.u32(..100_000), now() - random.i64(0..1_000_000));
        text += &format!(
            r#"{{"id":"il_{line}","object":"line_item","price":"price_{price}","description":"{name}","amount":{amount},"currency":"eur","created":{created}}},"#
        );
    }
    format!("{:SIZE$}", format!("{}]}}", text.trim_end_matches(',')))
}

fn delivery(random: &mut fastrand::Rng, body: String) -> Message {
    let event = Event {
        id: format!("msg_{}", word(random, 27)),
        ..event().body(body)
    };
    event
        .signed(&["new"])
        .with("content-type", "application/json")
}

/// Counts the CPU until the last delivery is on disk, and fails if any was left out.
fn measure_to_the_end(site: &Site, plan: &Plan) -> Figures {
    let _ = std::fs::remove_dir_all(site.path("state"));
    let proxy = site.serve();
    let before = cpu_seconds(proxy.pid());
    let figures = plan.run(proxy.public, proxy.pid());
    let count = proxy.metric("requests_total");
    if proxy.series("journal_deliveries").is_some() {
        assert_eq!(proxy.metric("journal_skipped_total"), 0);
        std::thread::sleep(std::time::Duration::from_millis(200));
        wait_until("the last batch", || {
            proxy.metric("journal_deliveries") + proxy.metric("journal_evicted_total") == count
        });
    }
    Figures {
        cpu_us: (cpu_seconds(proxy.pid()) - before) / count as f64 * 1e6,
        ..figures
    }
}

pub fn cost(sink: &Sink) {
    let full = format!("{KEEP}\n^hold.max_kept_count = 5000");
    let [off, growing, full] = ["", KEEP, &full].map(|settings| pinned(sink, settings));
    let bodies = [
        (
            "the other benchmarks' filler",
            (|_| "x".repeat(SIZE)) as fn(&mut fastrand::Rng) -> String,
        ),
        ("invoices", invoice),
        ("random text", |random| word(random, SIZE)),
    ];
    for (name, body) in bodies {
        println!(" 1 KiB of {name}");
        let mut random = fastrand::Rng::with_seed(1);
        let plan = Plan::distinct(|_| {
            let body = body(&mut random);
            delivery(&mut random, body)
        });
        compare(&[
            ("no journal", &|| measure_to_the_end(&off, &plan)),
            ("keep, growing", &|| measure_to_the_end(&growing, &plan)),
            ("keep, at its quota", &|| measure_to_the_end(&full, &plan)),
        ]);
    }
}

pub fn search(sink: &Sink) {
    let rare =
        "[routes.rare]\npath = '/rare'\nupstream = '<app>'\nkeep = '7d'\nsecrets.value = '<new>'";
    let proxy = pinned(
        sink,
        &format!("{KEEP}\n^hold.max_kept_count = 2000000\n{rare}"),
    )
    .serve();
    let (began, oldest) = (jiff::Timestamp::now(), signed("new"));
    for request in [&oldest, &signed("new").to("/rare"), &signed("stranger")] {
        proxy.send(request);
    }
    proxy.wait_for_metric("journal_deliveries", 3);
    let searches = [
        ("the newest", String::new()),
        (
            "by id, the oldest",
            format!("--delivery-id {}", oldest.header("webhook-id").unwrap()),
        ),
        ("by id, none", "--delivery-id msg_absent".into()),
        ("a rare route", "rare".into()),
        ("a rare outcome", "--outcome rejected".into()),
        ("a status that none has", "--status 4xx".into()),
        (
            "the first seconds",
            format!("--until {}", began + std::time::Duration::from_secs(15)),
        ),
    ];
    let time = |filters: &String| {
        let line = format!("deliveries list --limit 100 {filters}");
        median((0..9).map(|_| {
            let start = Instant::now();
            proxy.run(line.trim()).exits(0);
            start.elapsed().as_secs_f64() * 1e3
        }))
    };
    let in_three = searches.each_ref().map(|(_, filters)| time(filters));

    let mut random = fastrand::Rng::with_seed(2);
    for left in (1..=1_000_000).rev().step_by(MAX_DELIVERIES) {
        let plan = Plan::distinct(|_| {
            let body = invoice(&mut random);
            delivery(&mut random, body)
        });
        Plan {
            seconds: 200,
            limit: left,
            ..plan
        }
        .run(proxy.public, proxy.pid());
    }
    proxy.wait_for_metric("journal_deliveries", 1_000_003);
    let size = std::fs::metadata(proxy.path("state/hookvet.db"))
        .unwrap()
        .len();
    println!(
        "  a million deliveries of 1 KiB take {} MiB; `deliveries list`, from start to exit:",
        size >> 20
    );
    for ((name, filters), in_three) in searches.iter().zip(in_three) {
        let took = time(filters);
        println!(
            "  {name:<30}{took:>6.1} ms  ratio to a journal of three {:.1}",
            took / in_three
        );
    }
    let (site, start) = (proxy.stop(), Instant::now());
    site.serve();
    println!("  a start takes {} ms", start.elapsed().as_millis());
}
