//! A secret that arrives in a handshake.

use super::*;

const TOKEN: &str = "secret_tMrlL1qK5vuQAh1b6cZGhFChZTSYJlce98V0pYn7yBl";

fn signed_with(token: &str, body: serde_json::Value) -> Message {
    let signature = format!("sha256={}", hex::encode(hmac(token, body.to_string())));
    post_json(body).with("x-notion-signature", signature)
}

fn offering(token: &str) -> Message {
    signed_with(token, json!({ "verification_token": token }))
}

#[test]
fn notions_is_used_only_once_the_operator_has_seen_and_accepted_it() {
    let proxy = serve(&format!(
        "{STORE}\nscheme = 'notion'\n{KEYRING}\nkeep = '1h'\nhold_unverified = '1h'"
    ));
    proxy
        .run("secret accept --yes")
        .exits(1)
        .says(&["no handshake has brought"]);
    let strangers = "secret_of_a_stranger_who_came_later";
    assert_eq!(
        [TOKEN, strangers].map(|token| proxy.status(&offering(token))),
        [200; 2]
    );
    let events = [TOKEN, strangers]
        .map(|token| signed_with(token, json!({ "type": "page.created", "by": token.len() })));
    assert_eq!(events.each_ref().map(|event| proxy.status(event)), [503; 2]);
    let status = proxy.run("status").says(&["hookvet secret accept r"]).all;
    assert_lacks(
        &[
            status,
            proxy.logged("brought a secret"),
            proxy.get("/status").text(),
        ]
        .concat(),
        &[TOKEN, strangers],
    );

    proxy
        .run("secret accept --yes")
        .exits(1)
        .says(&[TOKEN, strangers, "--offer"]);
    let offers = proxy.run("secret accept --json").json();
    assert_eq!(offers[1]["secret"], TOKEN);
    let accepted = proxy
        .run(&format!(
            "secret accept --offer {}",
            offers[1]["offer"].as_str().unwrap()
        ))
        .exits(0);
    assert_eq!(accepted.stdout.trim(), TOKEN);
    assert_eq!(proxy.app.wait_for(1)[0].body, events[0].body);
    assert_eq!((proxy.status(&events[1]), proxy.app.count()), (401, 1));
    proxy
        .run("secret accept")
        .exits(1)
        .says(&["no handshake has brought"]);
}

#[test]
fn strangers_can_have_only_so_many_kept_and_written() {
    let proxy = serve(&format!("scheme = 'notion'\n{KEYRING}"));
    let statuses: Vec<_> = (0..40)
        .map(|number| proxy.status(&offering(&format!("{TOKEN}{number}"))))
        .collect();
    assert!(statuses[..10] == [200; 10] && statuses.contains(&503));
    assert_eq!(
        proxy
            .run("secret accept --json")
            .json()
            .as_array()
            .unwrap()
            .len(),
        4
    );
    assert_eq!(
        proxy.status(&offering("\u{1b}[2J is no secret at all")),
        403
    );
}

#[test]
fn without_a_keyring_the_operator_hears_why_it_was_not_kept() {
    let proxy = serve(&route("notion", ""));
    proxy.run("check").exits(0).says(&["without a `keyring`"]);
    assert_eq!(proxy.status(&offering(TOKEN)), 200);
    proxy.run("status").says(&["give the route a `keyring`"]);
}

#[test]
fn asanas_is_only_echoed_and_comes_from_the_reply_of_the_create_call() {
    let proxy = serve(&format!("scheme = 'asana'\n{KEYRING}"));
    assert_eq!(
        proxy.status(&request("POST", "/hook").with("x-hook-secret", SECRET)),
        200
    );
    let event = post_json("{}").with("x-hook-signature", hex_mac("{}"));
    assert_eq!(proxy.status(&event), 503);
    proxy
        .pipe(
            json!({ "data": { "gid": "1" }, "X-Hook-Secret": SECRET }).to_string(),
            "secret add r",
        )
        .exits(0);
    assert_eq!(proxy.status(&event), 200);
}

#[test]
fn a_value_that_a_sender_publishes_for_tests_is_never_a_secret() {
    let site = site(&format!("scheme = 'mandrill'\n{KEYRING}"));
    site.pipe("test-webhook", "secret add r --force")
        .exits(1)
        .says(&["published for tests"]);
    site.configured("scheme = 'mandrill'\nsecrets.value = 'test-webhook'")
        .run("check")
        .exits(2)
        .says(&["published for tests"]);
}
