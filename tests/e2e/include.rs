//! Routes and schemes that live in many files.

use std::time::Duration;

use crate::support::*;

fn route(name: &str) -> String {
    format!(
        "[routes.{name}]\npath = '/{name}'\nupstream = '<app>'\nscheme = 'own'\nsecrets.file = \
         'keys/{name}'\n"
    )
}

/// With the routes `a` and `b` in files of their own.
fn split() -> Site {
    let site = site(&format!(
        "^include = ['schemes.toml', 'routes.d/*.toml']\n{NEW_AND_OLD}"
    ));
    site.write("schemes.toml", "[schemes.own]\nextends = 'standard'\n");
    for name in ["a", "b", "c"] {
        site.write(&format!("keys/{name}"), secret(name));
    }
    site.write("routes.d/a.toml", site.fill(&route("a"))).write(
        "routes.d/b.toml",
        utf16(&site.fill(&route("b")).replace('\n', "\r\n")),
    );
    site.write("routes.d/b.toml~", "a backup")
        .write("routes.d/.#b.toml", "a lock")
        .write("routes.d/empty.toml", "");
    site
}

#[track_caller]
fn comes_to(proxy: &Proxy, name: &str, status: u16) {
    wait_until(&format!("{status} at /{name}"), || {
        proxy.status(&signed(name).to(&format!("/{name}"))) == status
    });
}

#[test]
fn files_are_added_changed_and_removed_while_the_proxy_runs() {
    let proxy = split().serve();
    for (name, status) in [("a", 200), ("b", 200), ("c", 404)] {
        comes_to(&proxy, name, status);
    }
    proxy.replace("routes.d/c.toml", proxy.fill(&route("c")));
    comes_to(&proxy, "c", 200);
    proxy.replace(
        "routes.d/a.toml",
        proxy.fill(&route("a")) + "reject_status = 403\ntolerance = '1s'",
    );
    wait_until("the edit", || proxy.status(&signed("b").to("/a")) == 403);
    std::fs::remove_file(proxy.path("routes.d/b.toml")).unwrap();
    comes_to(&proxy, "b", 404);
    proxy.run("secret list c").exits(0);
}

#[test]
fn a_file_that_is_being_saved_or_is_broken_takes_no_route_away() {
    let proxy = split().serve();
    let is_served = || assert_eq!(proxy.status(&signed("a").to("/a")), 200);
    proxy.write("routes.d/a.toml", "");
    throughout(Duration::from_millis(500), is_served);
    proxy.write("routes.d/a.toml", "[routes.a\n");
    proxy.logged("routes.d/a.toml:1: not valid TOML");
    is_served();
    proxy.write("routes.d/a.toml", proxy.fill(&route("a")));
    proxy.wait_for_metric("last_reload_successful", 1);
    std::fs::rename(proxy.path("routes.d"), proxy.path("elsewhere")).unwrap();
    proxy.logged("routes.d does not exist");
    is_served();
}

#[test]
fn mistakes_are_named_with_their_file() {
    for (file, text, words) in [
        (
            "routes.d/z.toml",
            route("a").replace("'/a'", "'/z'"),
            "routes.d/z.toml:1: routes.a: routes.d/a.toml has one of this name",
        ),
        (
            "routes.d/z.toml",
            route("c").replace("'/c'", "'/a'"),
            "routes.d/z.toml:2: routes.c.path: route `a` has this path",
        ),
        (
            "routes.d/z.toml",
            "include = 'more.toml'".into(),
            "routes.d/z.toml:1: unknown key `include`",
        ),
        (
            "hookvet.toml",
            "include = 'absent.toml'".into(),
            "absent.toml does not exist",
        ),
        (
            "hookvet.toml",
            "include = 'routes.d'".into(),
            "like \"routes.d/*.toml\"",
        ),
        (
            "hookvet.toml",
            "include = '*/a.toml'".into(),
            "only in the last part",
        ),
    ] {
        let site = split();
        site.write(file, site.fill(&text))
            .run("check")
            .exits(2)
            .says(&[words]);
    }
}

#[test]
fn a_config_may_have_nothing_but_its_neighbours() {
    let site = split();
    site.write("hookvet.toml", "include = '*.toml'")
        .write("c.toml", site.fill(&route("c")));
    site.run("check").exits(0).says(&["ok: 1 route"]);
    site.run(&format!(
        "check --config {}",
        site.path("hookvet.toml").display()
    ))
    .exits(0);
}

#[test]
fn a_placeholder_in_a_path_draws_a_warning() {
    for path in ["/hooks/{customer}", "/hooks/:customer/in"] {
        let site = site("");
        site.write(
            "hookvet.toml",
            site.config(NEW_AND_OLD).replace("/hook", path),
        );
        site.run("check").exits(0).says(&["match only themselves"]);
    }
}
