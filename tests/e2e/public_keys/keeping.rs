//! What the store does for published keys, and for the deliveries that need them.

use super::*;

#[test]
fn the_last_good_keys_outlast_a_restart_in_an_outage() {
    let server = App::publishing(&[NEW]);
    let site = fetching_from(&server, STORE).stop();
    server.answer(503);
    let proxy = site.serve();
    assert_eq!([NEW, OLD].map(|key| proxy.status(&key.push())), [200, 503]);
    proxy.run("status").exits(1).says(&["answered 503"]);
}

#[test]
fn what_came_while_its_key_could_not_be_had_reaches_the_app_once_and_with_no_retry() {
    let server = App::start();
    server.answer(500);
    let site = site(&format!(
        "{STORE}\n{}\nhold_unverified = '1h'",
        server.for_sns()
    ));
    let (proxy, message) = (site.serve(), NEW.sns("Notification", |_| {}));
    assert_eq!(
        [&message, &Rsa(2, "new").sns("Notification", |_| {})].map(|it| proxy.status(it)),
        [503, 503]
    );
    proxy.wait_for_metric("held_deliveries state=unverified", 2);
    let site = proxy.kill();
    server.serve_as_sns(&[NEW], 200);
    let proxy = site.serve();
    proxy.wait_for_metric("held_released_total", 1);
    assert_eq!(proxy.status(&message), 200);
    assert_eq!(
        (proxy.app.count(), proxy.app.last().body),
        (1, message.body)
    );
}

#[test]
fn what_a_mistyped_topic_has_refused_is_released_when_that_is_mended() {
    let server = App::start();
    server.serve_as_sns(&[NEW], 200);
    let right = format!("{STORE}\n{}\nhold_unverified = '1h'", server.for_sns());
    let proxy = serve(&right.replace("orders", "odrers"));
    assert_eq!(proxy.status(&NEW.sns("Notification", |_| {})), 401);
    proxy.wait_for_metric("held_deliveries state=unverified", 1);
    proxy.run("status").exits(1).says(&[TOPIC, "`topic_arn`"]);
    proxy.configure(&right);
    proxy.app.wait_for(1);
}

#[test]
fn a_stored_bearer_token_is_never_shown_be_it_in_a_header_or_in_the_body() {
    let server = App::publishing(&[NEW]);
    let graph = format!(
        "[routes.graph]\npath = '/graph'\nupstream = '<app>'\nscheme = \
         'microsoft-graph-rich'\nexpect = {{ audience = 'a', tenant_id = 't' }}\nkeys_url = \
         '{}'\nkeep = '1h'",
        server.url
    );
    let proxy = fetching_from(&server, &format!("{ADMIN}\n{STORE}\nkeep = '1h'\n{graph}"));
    proxy.app.behave(|request, to| {
        reply(
            400,
            "",
            &format!("{:?} {}", request.header("authorization"), request.text()),
            to,
        )
    });
    let claims = json!({ "iss": "https://sts.windows.net/t/", "aud": "a", "appid": "0bf30f3b-4a52-48df-9a82-234910c4a086", "exp": now() + 60 });
    let tokens = [NEW.token_for("ours"), NEW.jwt(&claims)];
    let body = json!({ "validationTokens": [tokens[1]], "value": "what-changed" }).to_string();
    assert_eq!(
        [push_with(&tokens[0]), request("POST", "/graph").body(body)].map(|it| proxy.status(&it)),
        [400, 400]
    );
    wait_until("the journal", || proxy.metric("journal_deliveries") == 2);
    let shown = [
        proxy.run("deliveries show 1").exits(0).all,
        proxy.run("deliveries show 2").exits(0).all,
        get(&proxy, "/routes/graph/deliveries/2").text(),
        get(&proxy, "/routes/graph/deliveries/1").text(),
        proxy.log.lock().clone(),
    ];
    assert_has(&shown.concat(), &["what-changed", "(hidden)"]);
    assert_lacks(
        &shown.concat(),
        &tokens
            .each_ref()
            .map(|token| &token.split('.').nth(1).unwrap()[..40]),
    );
}

#[test]
fn a_token_that_has_expired_cannot_be_resent_since_anyone_could_have_chosen_its_body() {
    let proxy = fetching_from(&App::publishing(&[NEW]), &format!("{STORE}\nkeep = '1h'"));
    let claims = json!({ "iss": "accounts.google.com", "aud": "ours", "email": "push@example.com", "email_verified": true, "iat": 1, "exp": 2 });
    proxy.rejects(&push_with(&NEW.jwt(&claims)), "stale_timestamp", "new");
    proxy.wait_for_metric("journal_deliveries", 1);
    assert_ne!(
        proxy
            .run("deliveries resend 1")
            .says(&["cannot be resent"])
            .code,
        0
    );
}

on_postgres_too!(
    the_last_good_keys_outlast_a_restart_in_an_outage,
    what_came_while_its_key_could_not_be_had_reaches_the_app_once_and_with_no_retry
);

#[test]
fn a_held_confirmation_is_confirmed_by_hookvet_and_not_left_to_the_app() {
    let server = App::start();
    server.answer(500);
    let proxy = serve(&format!(
        "{STORE}\n{}\nhold_unverified = '1h'",
        server.for_sns()
    ));
    assert_eq!(
        proxy.status(&NEW.sns("SubscriptionConfirmation", |_| {})),
        503
    );
    proxy.wait_for_metric("held_deliveries state=unverified", 1);
    assert_lacks(&proxy.run("held show 1").exits(0).all, &["token-of-sns"]);
    server.serve_as_sns(&[NEW], 200);
    proxy.logged("confirmed a subscription");
    proxy.wait_for_metric("held_deliveries", 0);
    assert_eq!(
        (server.last().target(), proxy.app.count()),
        ("/?Action=ConfirmSubscription&Token=token-of-sns", 0)
    );
}

#[test]
fn a_held_deliverys_key_is_asked_for_again_when_it_was_published_late() {
    let server = App::start();
    server.serve_as_sns(&[], 200);
    let proxy = serve(&format!(
        "{STORE}\n{}\nhold_unverified = '1h'",
        server.for_sns()
    ));
    assert_ne!(proxy.status(&NEW.sns("Notification", |_| {})), 200);
    proxy.wait_for_metric("held_deliveries state=unverified", 1);
    server.serve_as_sns(&[NEW], 200);
    proxy.app.wait_for(1);
}

#[test]
fn a_release_swallows_no_later_event_that_has_the_same_body_and_no_id() {
    let server = App::start();
    server.answer(500);
    let proxy = serve(&format!(
        "{STORE}\n{}\nhold_unverified = '1h'",
        server.for_pubsub()
    ));
    let unwrapped = NEW.push().body("refresh");
    assert_eq!(proxy.status(&unwrapped), 503);
    server.publish(&[NEW], 3600);
    proxy.app.wait_for(1);
    proxy.wait_for_metric("held_deliveries", 0);
    assert_eq!((proxy.status(&unwrapped), proxy.app.count()), (200, 2));
}
