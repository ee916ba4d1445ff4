//! What a revocation does to the deliveries that are waiting.

use crate::support::*;

const HOLDING: &str = "^hold.path = 'held.db'\nhold_undelivered = '1h'\nhold_unverified = '1h'";

/// With the app down, and one delivery waiting for each list of signers.
fn waiting(secrets: &str, signers: &[&[&str]]) -> Proxy {
    let site = Site::with_app(App::start_on_socket()).configured(&format!("{HOLDING}\n{secrets}"));
    if secrets == KEYRING {
        site.add("a").add("b");
    }
    let proxy = site.serve();
    proxy.app.set_up(false);
    signers
        .iter()
        .for_each(|names| assert_eq!(proxy.status(&event().signed(names)), 202));
    proxy
}

fn states(site: &Site) -> Vec<String> {
    let held = site.run("held list --json").exits(0).json();
    held.as_array()
        .unwrap()
        .iter()
        .map(|it| it["state"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn it_follows_the_key_and_not_the_id() {
    let proxy = waiting(
        "secrets = [{ id = 'new', value = '<a>' }, { id = 'old', value = '<b>' }]",
        &[&["a"], &["b"]],
    );
    let swapped = "secrets = [{ id = 'new', value = '<b>' }, { id = 'old', value = '<a>', \
                   revoked_at = 2020-01-01 }]";
    proxy.configure(&format!("{HOLDING}\n{swapped}"));
    proxy.wait_for_metric("held_deliveries state=dead", 1);
    assert_eq!(states(&proxy), ["dead", "undelivered"]);
    proxy.app.set_up(true);
    assert_eq!(
        proxy.app.wait_for(1)[0].header("hookvet-secret-id"),
        Some("new")
    );
}

#[test]
fn a_delivery_with_two_signers_dies_when_the_second_is_revoked() {
    let proxy = waiting(KEYRING, &[&["a", "b"], &["b"]]);
    proxy.run("secret revoke r b").exits(0);
    proxy.wait_for_metric("held_deliveries state=dead", 1);
    assert_eq!(states(&proxy), ["undelivered", "dead"]);
    proxy.run("secret remove r b").exits(0);
    proxy.run("secret revoke r a").exits(0);
    proxy.wait_for_metric("held_deliveries state=dead", 2);
}

#[test]
fn it_counts_though_its_entry_is_removed_before_the_proxy_starts() {
    let site = waiting(KEYRING, &[&["a"], &["b"]]).stop();
    site.run("secret revoke r a").exits(0);
    site.run("secret remove r a")
        .exits(0)
        .says(&["1 held delivery is dead"]);
    site.app.set_up(true);
    let proxy = site.serve();
    proxy.wait_for_metric("held_released_total", 1);
    assert_eq!((states(&site), site.app.count()), (vec!["dead".into()], 1));
}

#[test]
fn a_release_overrules_only_a_revocation_that_the_operator_has_been_told_of() {
    let proxy = waiting(KEYRING, &[&["a"], &["a"], &["b"]]);
    proxy.app.answer(404);
    proxy.app.set_up(true);
    proxy.wait_for_metric("held_deliveries state=dead", 3);
    proxy.app.set_up(false);
    proxy.run("held release 1").exits(0);
    proxy.run("secret revoke r a").exits(0);
    proxy.wait_for_metric("held_deliveries state=dead", 3);

    proxy.app.answer(200);
    proxy.app.set_up(true);
    proxy
        .run("held release 2 3")
        .exits(1)
        .says(&["Delivery 2 stays dead", "Released 1 delivery"]);
    proxy.wait_for_metric("held_released_total", 1);
    assert_eq!(states(&proxy), ["dead", "dead"]);
    proxy
        .run("held release --route r --state dead")
        .exits(0)
        .says(&["Released 2 deliveries"]);
    proxy.wait_for_metric("held_released_total", 3);
}

#[test]
fn nothing_releases_a_revoked_delivery_that_was_first_held_unverified() {
    let proxy = waiting(KEYRING, &[]);
    assert_eq!(proxy.status(&signed("late")), 401);
    proxy.add("late");
    proxy.wait_for_metric("held_deliveries state=released", 1);
    proxy.run("secret revoke r late").exits(0);
    proxy.wait_for_metric("held_deliveries state=dead", 1);
    for _ in 0..2 {
        proxy
            .run("held release 1")
            .exits(1)
            .says(&["stays dead", "have the sender resend it"]);
    }
}

#[test]
fn it_reaches_what_was_signed_under_the_routes_earlier_scheme() {
    let proxy = waiting(KEYRING, &[&["a"]]);
    proxy.configure(&format!("{HOLDING}\nscheme = 'github'\n{KEYRING}"));
    proxy.run("secret revoke r a").exits(0);
    proxy.wait_for_metric("held_deliveries state=dead", 1);
}

#[test]
fn a_resend_under_another_secret_does_not_die_with_the_copy_that_is_waiting() {
    for first in ["a", "late"] {
        let proxy = waiting(&format!("dedupe = '1h'\n{KEYRING}"), &[]);
        let event = event();
        proxy.add("a").add("b");
        proxy.send(&event.clone().body("forged").signed(&[first]));
        proxy.add("late");
        wait_until("an attempt", || {
            proxy.run("held list --json").json()[0]["attempts"].as_u64() >= Some(1)
        });
        wait_until("the resend to be held", || {
            proxy.status(&event.signed(&["b"])) == 202
        });
        proxy.run(&format!("secret revoke r {first}")).exits(0);
        proxy.wait_for_metric("held_deliveries state=dead", 1);
        proxy.app.set_up(true);
        assert_eq!(proxy.app.wait_for(1)[0].body, event.body);
    }
}

#[test]
fn what_a_revoked_and_an_unknown_secret_have_signed_is_held_for_the_unknown_one() {
    let proxy = waiting(KEYRING, &[]);
    proxy.run("secret revoke r a").exits(0);
    assert_eq!(
        [&["a", "a"], &["a", "next"]].map(|names| proxy.status(&event().signed(names))),
        [401; 2]
    );
    proxy.wait_for_metric("held_deliveries state=unverified", 1);
    proxy.app.set_up(true);
    assert_eq!(
        proxy.add("next").app.wait_for(1)[0].header("hookvet-secret-id"),
        Some("next")
    );
}

on_postgres_too!(
    a_delivery_with_two_signers_dies_when_the_second_is_revoked,
    a_release_overrules_only_a_revocation_that_the_operator_has_been_told_of,
    a_resend_under_another_secret_does_not_die_with_the_copy_that_is_waiting,
    it_counts_though_its_entry_is_removed_before_the_proxy_starts,
    it_follows_the_key_and_not_the_id,
    it_reaches_what_was_signed_under_the_routes_earlier_scheme,
    nothing_releases_a_revoked_delivery_that_was_first_held_unverified,
    what_a_revoked_and_an_unknown_secret_have_signed_is_held_for_the_unknown_one,
);
