//! The form without a config file.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

/// A sidecar on `state`, and a shell in another folder that has none of its variables.
fn sidecar(app: App, flags: &[&str]) -> (Proxy, impl Fn(&str, &str) -> Ran + use<>) {
    let site = Site::with_app(app)
        .env("HOOKVET_SECRET", secret("first"))
        .env("HOOKVET_APP_SECRET", secret("app"));
    let proxy = site.serve_with(
        &[
            &["--upstream", &site.app.url, "--state-dir", "state"],
            flags,
        ]
        .concat(),
    );
    let (shell, folder) = (Site::with_app(site.app.clone()), site.path("state"));
    (proxy, move |input: &str, line: &str| {
        shell.pipe(input, &format!("{line} --state-dir {}", folder.display()))
    })
}

#[test]
fn commands_need_only_the_state_folder_and_no_route() {
    let (proxy, run) = sidecar(App::start_on_socket(), &[]);
    run("", "send /stripe?a=1")
        .exits(0)
        .says(&["Verified with `new`"]);
    assert_eq!(proxy.app.last().target(), "/stripe?a=1");

    let early = event();
    assert_eq!(proxy.status(&early.signed(&["second"])), 401);
    wait_until("it to be held", || {
        run("", "held list").all.contains("unverified")
    });
    run(&secret("second"), "secret rotate second")
        .exits(0)
        .says(&["Added `second`", "The running proxy has it"]);
    let got = proxy.app.wait_for(2).remove(1);
    let time = got.header("webhook-timestamp").unwrap().parse().unwrap();
    assert_eq!(
        got.header("webhook-signature"),
        Some(&*Event { time, ..early }.signature(key("app")))
    );

    run("", "secret revoke new")
        .exits(0)
        .says(&["bars the value"]);
    assert_eq!(proxy.status(&signed("first")), 401);
    run("", "secret list").exits(0).says(&["revoked", "second"]);
    run("", "secret log second").exits(0).says(&["rotate"]);
    run("", "status").says(&["default (/*, standard)"]);
    run("", "check").exits(0);
    run("", "health").exits(0);

    proxy.app.set_up(false);
    assert_eq!(proxy.status(&signed("second")), 202);
    run("", "held drop --state undelivered")
        .exits(0)
        .says(&["Dropped 1 "]);
    for (path, mode) in [("state", 0o700), ("state/sidecar.json", 0o600)] {
        assert_eq!(
            proxy.path(path).metadata().unwrap().permissions().mode() & 0o777,
            mode
        );
    }
}

#[test]
fn a_state_folder_holds_for_the_app_unless_told_not_to_or_the_sender_needs_its_reply() {
    let time = now();
    let signature = hex::encode(hmac(secret("first"), format!("v0:{time}:{{}}")));
    let slack = request("POST", "/")
        .with("x-slack-request-timestamp", time)
        .with("x-slack-signature", format!("v0={signature}"))
        .body("{}");
    for (flags, request, status) in [
        (&["--hold-undelivered", "off"][..], signed("first"), 502),
        (&["--scheme", "slack"], slack.clone(), 502),
        (
            &["--scheme", "slack", "--hold-undelivered", "1h"],
            slack,
            202,
        ),
    ] {
        let (proxy, _) = sidecar(App::start_on_socket(), flags);
        proxy.app.set_up(false);
        assert_eq!(proxy.status(&request), status, "{flags:?}");
    }
}

#[test]
fn every_plain_route_key_is_a_flag_and_a_variable() {
    let site = Site::with_app(App::start()).env("HOOKVET_SECRET", secret("first"));
    let (help, schema) = (
        site.run("serve --help").stdout,
        site.run("config-schema").json(),
    );
    let keys = schema["properties"]["routes"]["additionalProperties"]["properties"]
        .as_object()
        .unwrap()
        .keys();
    let secret_keys = ["secrets", "verify_token", "keys_secret", "resign"];
    for key in keys.filter(|key| !secret_keys.contains(&key.as_str())) {
        assert_has(
            &help,
            &[
                &format!("--{} ", key.replace('_', "-")),
                &format!("HOOKVET_{}=", key.to_uppercase()),
            ],
        );
    }
    let site = site
        .env("HOOKVET_METHODS", "PUT, POST")
        .env("HOOKVET_REJECT_STATUS", 403);
    let proxy = site.serve_with(&[
        "--upstream",
        &site.app.url,
        "--replay-guard=false",
        "--path",
        "/hook",
    ]);
    let request = signed("first").by("PUT");
    let requests = [
        request.clone(),
        request.clone(),
        signed("stranger"),
        request.to("/other"),
    ];
    assert_eq!(
        (requests.map(|it| proxy.status(&it)), proxy.app.count()),
        ([200, 200, 403, 404], 2)
    );
    site.run("check --upstream http://app --max-body lots")
        .exits(2)
        .says(&["--max-body: "]);
}

#[test]
fn a_command_that_could_act_on_the_wrong_route_or_folder_refuses() {
    let two = site(&format!(
        "{KEYRING}\n[routes.b]\npath = '/b'\nupstream = '<app>'\nkeyring = 'b.toml'"
    ));
    two.pipe(secret("new"), "secret add")
        .exits(2)
        .says(&["several routes", "is saved in"]);
    let one = site(KEYRING);
    one.pipe(secret("new"), "secret rotate other")
        .exits(2)
        .says(&["no route `other`"]);
    one.pipe(secret("new"), "secret add").exits(0);
    one.run("send /elsewhere")
        .exits(2)
        .says(&["does not take that path"]);
    one.run("status --state-dir typo")
        .exits(2)
        .says(&["no sidecar has run on typo"]);
    one.write("state/sidecar.json", "{")
        .pipe(secret("next"), "secret rotate --state-dir state")
        .exits(2)
        .says(&["is damaged", "is saved in"]);
    one.env("HOOKVET_DEDUPE", "1h")
        .env("HOOKVET_APP_SECRET", secret("app"))
        .run("check")
        .exits(0)
        .says(&[
            "HOOKVET_DEDUPE does nothing",
            "HOOKVET_APP_SECRET does nothing",
        ]);
}
