//! Tenants come and go with their files, and each one's faults are its own.

use rustix::process::Signal;

use super::*;

#[test]
fn a_folder_adds_rotates_and_removes_a_tenant_with_no_edit_to_the_config() {
    let proxy = in_folders("", &[]).serve();
    proxy
        .run("check")
        .exits(0)
        .says(&["0 tenants", "no tenant yet"]);
    proxy.write(
        "tenants/acme/first",
        utf16(&format!("{}\r\n", secret("acme"))),
    );
    settles(&proxy, "acme", "acme", 200);
    proxy.write("tenants/acme/second", secret("second"));
    settles(&proxy, "acme", "second", 200);
    assert_eq!(proxy.status(&own("acme")), 200);
    std::fs::remove_file(proxy.path("tenants/acme/first")).unwrap();
    settles(&proxy, "acme", "acme", 401);
    assert_has(&proxy.logged("removed"), &["r/acme", "first"]);
    wait_until("the diagnosis", || {
        proxy.series("verification_failures_total reason=removed_secret") >= Some(1.0)
    });
    std::fs::remove_file(proxy.path("tenants/acme/second")).unwrap();
    settles(&proxy, "acme", "second", 503);
    std::fs::remove_dir(proxy.path("tenants/acme")).unwrap();
    settles(&proxy, "acme", "second", 401);
    assert_eq!(proxy.metric("tenants"), 0);
}

#[test]
fn a_broken_source_is_served_as_it_was_and_holds_up_neither_a_revocation_nor_another_tenant() {
    let site = in_folders("keyring = 'keyrings/{tenant}.toml'", &["acme", "globex"]);
    let proxy = site
        .add_tenant("initech")
        .write("keyrings/hooli.toml", "not = [toml")
        .serve();
    assert_eq!(
        ["acme", "globex", "initech", "hooli"].map(|it| proxy.status(&own(it))),
        [200, 200, 200, 503]
    );
    proxy
        .write("keyrings/initech.toml", "not = [toml")
        .write("tenants/acme/first", "whsec_!!!");
    proxy.wait_for_metric("tenants_needing_attention", 3);
    proxy
        .run("status --tenant initech")
        .exits(1)
        .says(&["keyrings/initech.toml"]);
    assert_eq!(
        ["acme", "initech"].map(|it| proxy.status(&own(it))),
        [200, 200]
    );
    proxy
        .run("check")
        .exits(0)
        .says(&["hooli.toml", "initech.toml", "tenants/acme/first"]);

    let revoked = "version = 1\nsecrets = [{ id = 'leaked', value = '<acme>', revoked_at = \
         2020-01-01T00:00:00Z }]";
    proxy.write("keyrings/acme.toml", proxy.fill(revoked));
    settles(&proxy, "acme", "acme", 503);
    proxy.run("status --tenant globex").exits(0);
}

#[test]
fn a_volume_of_one_file_for_each_is_followed_as_kubernetes_updates_it() {
    let site = site("secrets.file = 'mounted/{tenant}.secret'").with_tenants();
    site.project("mounted", &[("acme.secret", secret("acme"))]);
    let proxy = site.serve();
    assert_eq!(proxy.status(&own("acme")), 200);
    proxy.project(
        "mounted",
        &[
            ("acme.secret", secret("second")),
            ("globex.secret", secret("globex")),
        ],
    );
    settles(&proxy, "acme", "second", 200);
    settles(&proxy, "globex", "globex", 200);
    assert_eq!(proxy.status(&own("acme")), 401);
}

#[test]
fn a_change_that_raises_no_event_is_found_all_the_same() {
    let site = in_folders("", &[]);
    site.write("elsewhere/value", secret("acme"))
        .write("tenants/acme/.keep", "");
    std::os::unix::fs::symlink(
        site.path("elsewhere/value"),
        site.path("tenants/acme/first"),
    )
    .unwrap();
    let proxy = site.serve();
    assert_eq!(proxy.status(&own("acme")), 200);
    proxy.write("elsewhere/value", secret("second"));
    settles(&proxy, "acme", "second", 200);
    proxy.signal(Signal::HUP);
    proxy.logged("nothing has changed");
}

#[test]
fn while_the_folder_of_all_is_gone_senders_are_told_to_try_again() {
    let proxy = in_folders("", &["acme"]).serve();
    std::fs::rename(proxy.path("tenants"), proxy.path("away")).unwrap();
    wait_until("the loss", || {
        let status = proxy.status(&own("acme"));
        assert_ne!(status, 401);
        status == 503
    });
    proxy.run("status").exits(1).says(&["this folder has gone"]);
    std::fs::rename(proxy.path("away"), proxy.path("tenants")).unwrap();
    settles(&proxy, "acme", "acme", 200);
}

#[test]
fn a_folder_that_is_no_name_is_reported_and_clutter_is_not() {
    let site = in_folders(
        "",
        &["acme", "acme.com", "acme.bak", ".hidden", "lost+found"],
    );
    let proxy = site.write("tenants/notes.txt", "ours").serve();
    assert_eq!(proxy.run("tenants list").stdout, "acme\n");
    let told = proxy
        .run("status")
        .exits(1)
        .says(&["`acme.com` is no tenant", "rename it"]);
    assert_lacks(&told.all, &["acme.bak", "hidden", "lost+found", "notes"]);
}

#[test]
fn an_edit_to_the_route_applies_to_its_tenants_and_keeps_what_they_have_seen() {
    let proxy = in_folders("", &["acme"]).serve();
    assert_eq!(proxy.status(&own("acme")), 200);
    proxy
        .write("moved/acme/first", secret("acme"))
        .write("moved/globex/first", secret("globex"));
    proxy.replace(
        "hookvet.toml",
        proxy.read("hookvet.toml").replace("tenants/", "moved/") + "reject_status = 403\n",
    );
    settles(&proxy, "globex", "globex", 200);
    assert_eq!(proxy.status(&for_tenant("acme", "globex")), 403);
    proxy
        .run("status --tenant acme")
        .says(&["1 verified and 1 failed"]);
}

#[test]
fn a_config_that_would_share_a_secret_among_tenants_is_refused() {
    for (rest, fault) in [
        (
            format!("{KEYRINGS}\n{NEW_AND_OLD}"),
            "every tenant would accept this secret",
        ),
        (
            format!("{FOLDERS}\n{KEYRING}"),
            "every tenant would have this keyring",
        ),
        (
            format!("{KEYRINGS}\nsecrets.env = 'KEY_{{tenant}}'"),
            "use a `dir` or `file`",
        ),
        (
            format!("{FOLDERS}\nsecrets.overlap = '1h'"),
            "take no `overlap`",
        ),
        (
            format!("{FOLDERS}\nresign.keyring = 'app/{{tenant}}.toml'"),
            "the same for all tenants",
        ),
        (
            format!("{KEYRINGS}\nresign.keyring = 'tenants/app.toml'"),
            "would be taken for a tenant's",
        ),
    ] {
        site(&rest)
            .with_tenants()
            .run("check")
            .exits(2)
            .says(&[fault]);
    }
    let partial = site(FOLDERS).with_tenants();
    partial.write(
        "hookvet.toml",
        partial.read("hookvet.toml").replace("/hooks/", "/hooks-"),
    );
    partial.run("check").exits(2).says(&["one whole segment"]);
    site(NEW_AND_OLD)
        .with_tenants()
        .run("check")
        .exits(0)
        .says(&["match only themselves"]);
    site(KEYRINGS)
        .run("check")
        .exits(0)
        .says(&["{tenant} is not replaced"]);
}

#[test]
fn a_sidecar_keeps_a_keyring_for_each_in_its_state_folder() {
    let site = Site::with_app(App::start());
    let proxy = site.serve_with(&[
        "--upstream",
        &site.app.url,
        "--path",
        "/hooks/{tenant}",
        "--state-dir",
        "state",
    ]);
    proxy
        .pipe(secret("acme"), "secret add --state-dir state --tenant acme")
        .exits(0)
        .says(&["The running proxy has it"]);
    assert_eq!(
        [own("acme"), for_tenant("globex", "acme")].map(|it| proxy.status(&it)),
        [200, 401]
    );
    proxy
        .pipe(
            secret("globex"),
            "secret add --state-dir state default/globex",
        )
        .exits(0);
    assert_eq!(proxy.status(&own("globex")), 200);
}

#[test]
fn losing_one_folder_of_two_neither_undoes_a_revocation_nor_touches_those_who_had_nothing_there() {
    let proxy = in_folders("keyring = 'keyrings/{tenant}.toml'", &["acme", "globex"]).serve();
    proxy
        .pipe(secret("second"), "secret add r second --tenant acme")
        .exits(0);
    proxy.run("secret revoke r first --tenant acme").exits(0);
    std::fs::rename(proxy.path("keyrings"), proxy.path("away")).unwrap();
    wait_until("the loss", || {
        let status = proxy.status(&own("acme"));
        assert_ne!(status, 200);
        status == 503
    });
    assert_eq!(proxy.status(&own("globex")), 200);
    proxy
        .run("status")
        .exits(1)
        .says(&["keyrings: this folder has gone"]);
    std::fs::rename(proxy.path("away"), proxy.path("keyrings")).unwrap();
    settles(&proxy, "acme", "second", 200);
    assert_eq!(proxy.status(&own("acme")), 401);
}
