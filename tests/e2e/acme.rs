//! Certificates from an ACME directory, which is pebble on loopback.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::support::*;

const NAME: &str = "hooks.test";
const DAY: u32 = 86_400;
const CACHE: &str = "acme/certificates.json";

fn ordering(pebble: &Pebble, rest: &str) -> Site {
    site(&format!(
        "{}\n{NEW_AND_OLD}\n{rest}",
        pebble.config(&[NAME])
    ))
}

/// On the port that pebble looks at.
fn serve_for(pebble: &Pebble, site: &Site) -> Proxy {
    site.clone()
        .env(
            "HOOKVET_LISTEN",
            format!("127.0.0.1:{}", pebble.challenged_port),
        )
        .serve()
}

fn certificate_of(pebble: &Pebble, proxy: &Proxy, name: &str) -> Vec<u8> {
    wait_for("a certificate", || {
        pebble.deliver(proxy.public, name, &signed("new")).ok()
    })
}

fn orders(proxy: &Proxy) -> usize {
    proxy.log.lock().matches("ordering a certificate").count()
}

#[test]
#[ignore = "needs pebble"]
fn a_certificate_is_obtained_kept_private_and_served_after_a_restart_without_the_directory() {
    let mut pebble = Pebble::start(DAY);
    let site = ordering(&pebble, "");
    site.run("check").exits(0);
    assert!(!site.path("acme").exists());
    let proxy = serve_for(&pebble, &site);
    let first = certificate_of(&pebble, &proxy, NAME);
    let mode = |name| site.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["acme", CACHE].map(mode), [0o700, 0o600]);
    proxy.run("send r").exits(0);
    proxy.run("status").exits(0);
    assert_lacks(&proxy.log.lock(), &["PRIVATE KEY", "ERROR"]);

    pebble.stop();
    let proxy = serve_for(&pebble, &proxy.stop());
    assert_eq!(
        pebble.deliver(proxy.public, NAME, &signed("new")).unwrap(),
        first
    );
}

#[test]
#[ignore = "needs pebble"]
fn a_renewal_under_load_fails_no_request_and_drops_no_connection() {
    let pebble = Pebble::start(30);
    let proxy = serve_for(&pebble, &ordering(&pebble, ""));
    let first = certificate_of(&pebble, &proxy, NAME);
    let worker = |_| {
        let (pebble, proxy, mut kept) = (&pebble, &proxy, pebble.connect(proxy.public, NAME));
        move || {
            assert_eq!(kept.send(&signed("new")).unwrap().status(), 200);
            pebble.deliver(proxy.public, NAME, &signed("new")).unwrap();
        }
    };
    under_load(1, worker, |load| {
        wait_until("another certificate", || {
            load.flows(20);
            certificate_of(&pebble, &proxy, NAME) != first
        });
        load.flows(20);
    });
}

#[test]
#[ignore = "needs pebble"]
fn a_failed_renewal_keeps_the_old_certificate_is_named_and_mends_itself() {
    let mut pebble = Pebble::start(30);
    let proxy = serve_for(&pebble, &ordering(&pebble, ""));
    let first = certificate_of(&pebble, &proxy, NAME);
    pebble.stop();
    proxy.wait_for_metric("certificate_renewal_failing", 1);
    assert_eq!(
        pebble.deliver(proxy.public, NAME, &signed("new")).unwrap(),
        first
    );
    assert_has(
        &proxy.logged("no certificate could be had"),
        &["ERROR", "`directory`"],
    );
    proxy
        .run("status")
        .exits(1)
        .says(&["the present one is valid until", "tried again"]);

    pebble.resume();
    proxy.wait_for_metric("certificate_renewal_failing", 0);
    assert_ne!(certificate_of(&pebble, &proxy, NAME), first);
}

#[test]
#[ignore = "needs pebble"]
fn a_domain_that_leads_elsewhere_is_named_and_not_tried_again_until_that_is_asked_for() {
    let pebble = Pebble::start(DAY);
    let proxy = ordering(&pebble, "").serve();
    proxy.wait_for_metric("certificate_renewal_failing", 1);
    proxy
        .run("status")
        .exits(1)
        .says(&["no sender can connect", NAME, "port 443"]);
    proxy.run("send r").exits(1).says(&["no certificate yet"]);
    // Or a balancer would never let the authority through.
    assert_eq!(proxy.get("/readyz").status(), 200);
    throughout(std::time::Duration::from_secs(3), || {
        assert_eq!(orders(&proxy), 1)
    });

    Relay::between(pebble.challenged_port, proxy.public.port());
    proxy.signal(Signal::HUP);
    certificate_of(&pebble, &proxy, NAME);
}

#[test]
#[ignore = "needs pebble"]
fn another_domain_and_a_damaged_cache_each_bring_a_new_certificate_and_the_old_serves_meanwhile() {
    let pebble = Pebble::start(DAY);
    let proxy = serve_for(&pebble, &ordering(&pebble, ""));
    let mut present = certificate_of(&pebble, &proxy, NAME);
    let both = format!("{}\n{NEW_AND_OLD}", pebble.config(&[NAME, "Other.Test."]));
    let changes: [&dyn Fn(); 2] = [&|| proxy.configure(&both), &|| {
        proxy.replace(CACHE, b"{\x80\xff\0")
    }];
    for change in changes {
        change();
        present = wait_for("another certificate", || {
            Some(pebble.deliver(proxy.public, NAME, &signed("new")).unwrap())
                .filter(|it| *it != present)
        });
        assert_eq!(certificate_of(&pebble, &proxy, "other.test"), present);
    }
    proxy.logged("is damaged, and is begun anew");
}

#[test]
fn a_start_does_not_wait_for_the_order_of_a_run_that_was_killed() {
    let directory = App::start();
    directory.pause(true);
    let acme = format!(
        "^tls.acme = {{ domains = '{NAME}', directory = '{}' }}",
        directory.url
    );
    let proxy = serve(&format!("{acme}\n{NEW_AND_OLD}"));
    directory.wait_for(1);
    let site = proxy.kill();
    let mut record: serde_json::Value = serde_json::from_str(&site.read(CACHE)).unwrap();
    record["entries"][0]["order"]["until"] = time_in(3600).into();
    let _proxy = site.write(CACHE, record.to_string()).serve();
    directory.wait_for(2);
}

#[test]
#[ignore = "needs pebble and postgresql"]
fn replicas_share_one_order_whichever_of_them_the_authority_reaches() {
    ON_POSTGRES.set(true);
    let pebble = Pebble::start(DAY);
    let site = ordering(&pebble, "^store.path = 'held.db'");
    // The one that is reached has no way to the directory, and leaves the order to the other.
    let astray = site
        .read("hookvet.toml")
        .replace(NAME, "astray.test")
        .replace("localhost", "127.0.0.1");
    site.write("astray.toml", astray);
    let reached = serve_for(&pebble, &site.clone().env("HOOKVET_CONFIG", "astray.toml"));
    let [one, other] = at_once(2, |_| site.serve()).try_into().ok().unwrap();
    let certificate = certificate_of(&pebble, &one, NAME);
    assert_eq!(certificate_of(&pebble, &other, NAME), certificate);
    drop(reached);
    let late = site.serve();
    assert_eq!(
        pebble.deliver(late.public, NAME, &signed("new")).unwrap(),
        certificate
    );
    assert_eq!(orders(&one) + orders(&other) + orders(&late), 1);
    late.run("send r").exits(0);
    assert!(!site.path("acme").exists());
    assert_lacks(
        &site.database.as_ref().unwrap().dump(),
        &["PRIVATE KEY", &hex::encode("PRIVATE KEY")],
    );
}

#[test]
fn a_cache_that_cannot_be_written_is_named_before_anything_is_ordered() {
    let directory = App::start();
    let acme = format!(
        "^tls.acme = {{ domains = '{NAME}', cache = '/proc/none', directory = '{}' }}",
        directory.url
    );
    let proxy = serve(&format!("{acme}\n{NEW_AND_OLD}"));
    proxy.wait_for_metric("certificate_renewal_failing", 1);
    proxy
        .run("status")
        .exits(1)
        .says(&["cannot be written", "tls.acme.cache"]);
    assert_eq!(directory.count(), 0);
}

#[test]
fn settings_that_could_bring_no_certificate_are_refused() {
    let fleet = "^store.postgres.value = 'postgres://127.0.0.1:1/none'";
    for (keys, rest, remedy) in [
        ("", "", "add domains"),
        ("domains = []", "", "no domain"),
        ("domains = '*.hooks.test'", "", "wildcard"),
        ("domains = 'https://hooks.test'", "", "no scheme or port"),
        ("domains = '192.0.2.1'", "", "not a domain"),
        (
            "domains = 'a.test', contact = 'ops'",
            "",
            "not an e-mail address",
        ),
        (
            "domains = 'a.test', directory = 'http://ca.test/dir'",
            "",
            "not a directory's URL",
        ),
        (
            "domains = 'a.test', directory_ca = 'none.pem'",
            "",
            "none.pem",
        ),
        (
            "domains = 'a.test'",
            "^tls.cert = 'tls.crt'",
            "remove one of the two",
        ),
        ("domains = 'a.test'", fleet, "store.key"),
    ] {
        site(&format!("^tls.acme = {{ {keys} }}\n{rest}\n{NEW_AND_OLD}"))
            .run("check")
            .exits(2)
            .says(&[remedy]);
    }
}
