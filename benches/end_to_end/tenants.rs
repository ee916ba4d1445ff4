//! A hundred thousand tenants on one route, against ten.

use std::time::{Duration, Instant};

use crate::load::{Figures, Plan, Sink, cpu_seconds, kib_of, median};
use crate::support::*;
use crate::{compare, pinned};

const MANY: usize = 100_000;

fn name(number: usize) -> String {
    format!("customer-{number}")
}

/// The file with that tenant's secret, and its contents.
type Layout = fn(&str) -> (String, String);

fn in_a_folder(tenant: &str) -> (String, String) {
    (format!("tenants/{tenant}/first"), secret(tenant))
}

fn in_a_keyring(tenant: &str) -> (String, String) {
    let text = format!(
        "version = 1\n[[secrets]]\nid = 'first'\nvalue = '{}'\ncreated_at = {}\n",
        secret(tenant),
        time_in(0)
    );
    (format!("tenants/{tenant}.toml"), text)
}

fn with(count: usize, sources: &str, layout: Layout, sink: &Sink) -> Site {
    let site = pinned(sink, "").configured(sources).with_tenants();
    for (file, contents) in (0..count).map(|number| layout(&name(number))) {
        site.write(&file, contents);
    }
    site
}

/// Each delivery goes to another tenant than the last, all over the directory.
fn to_each_of(count: usize) -> Plan {
    Plan::distinct(|number| {
        let tenant = name(number * 7919 % count);
        event()
            .body([b'x'; 1 << 10])
            .signed(&[&tenant])
            .to(&format!("/hooks/{tenant}"))
            .with("content-type", "application/json")
    })
}

pub fn run(sink: &Sink) {
    let store = "^store.path = 'state/hookvet.db'\nhold_undelivered = '1h'";
    for (title, sources, layout) in [
        (
            "folders",
            "secrets.dir = 'tenants/{tenant}'".into(),
            in_a_folder as Layout,
        ),
        (
            "keyring files, with a store",
            format!("keyring = 'tenants/{{tenant}}.toml'\n{store}"),
            in_a_keyring,
        ),
    ] {
        println!(" {title}");
        let [few, many] = [10, MANY].map(|count| with(count, &sources, layout, sink));
        measure(&few, &many, |proxy, tenant| {
            let (file, contents) = layout(tenant);
            proxy.write(&file, contents);
        });
    }
}

fn measure(few: &Site, many: &Site, add: impl Fn(&Proxy, &str)) {
    let (small, began) = (few.serve(), Instant::now());
    let large = many.serve();
    println!("  a start takes {:.1} s", began.elapsed().as_secs_f64());
    let per_tenant = || (kib_of(large.pid(), "VmRSS") - kib_of(small.pid(), "VmRSS")) / MANY as f64;
    let (cpu, rest) = (cpu_seconds(large.pid()), Duration::from_secs(10));
    std::thread::sleep(rest);
    println!(
        "  idle: {:.2} KiB a tenant, {:.0}% of a core",
        per_tenant(),
        (cpu_seconds(large.pid()) - cpu) / rest.as_secs_f64() * 100.0
    );

    // Both remember as many deliveries for the replay guard.
    let load = |proxy: &Proxy, count, seconds| -> Figures {
        Plan {
            seconds,
            limit: MANY,
            ..to_each_of(count)
        }
        .run(proxy.public, proxy.pid())
    };
    load(&small, 10, 60);
    load(&large, MANY, 60);
    println!(
        "  after a delivery to each: {:.2} KiB a tenant",
        per_tenant()
    );
    compare(&[
        ("10 tenants", &|| load(&small, 10, 2)),
        ("100,000 tenants, all in use", &|| load(&large, MANY, 2)),
    ]);

    let waits = (0..9).map(|number| {
        let (tenant, began) = (format!("new-{number}"), Instant::now());
        add(&large, &tenant);
        wait_until("the new tenant", || {
            large.status(&for_tenant(&tenant, &tenant)) == 204
        });
        began.elapsed().as_secs_f64() * 1e3
    });
    let waits: Vec<_> = waits.collect();
    let began = Instant::now();
    large.get("/status");
    println!(
        "  a new one is live after {:.0} ms, at worst {:.0}; `/status` takes {} ms",
        median(waits.iter().copied()),
        waits.into_iter().fold(0.0, f64::max),
        began.elapsed().as_millis()
    );
}

/// Their keyrings are imported from files.
pub fn in_postgres(sink: &Sink) {
    let postgres = Postgres::start("fsync = off");
    let [few, many] = [10, MANY].map(|count| {
        let old = with(
            count,
            "keyring = 'tenants/{tenant}.toml'",
            in_a_keyring,
            sink,
        );
        let store = format!(
            "^store = {{ postgres.value = '{}', key.value = '<store>' }}",
            postgres.database().url()
        );
        let site = pinned(sink, "")
            .configured(&format!("{ADMIN}\n{store}\nkeyring.store = true"))
            .with_tenants();
        let began = Instant::now();
        site.run(&format!(
            "store import {}",
            old.path("hookvet.toml").display()
        ))
        .exits(0);
        println!(
            "  importing {count} takes {:.1} s",
            began.elapsed().as_secs_f64()
        );
        site
    });
    measure(&few, &many, |proxy, tenant| {
        let added = post(
            proxy,
            &format!("tenants/{tenant}/secrets"),
            &serde_json::json!({ "value": secret(tenant) }),
        );
        assert_eq!(added.status(), 200);
    });
}
