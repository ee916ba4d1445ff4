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

#[test]
fn of_many_routes_the_troubled_come_first_and_the_rest_are_searched_and_paged() {
    let site = site(&format!("{ADMIN}\n^include = 'many.toml'\n{NEW_AND_OLD}"));
    let each = (1..120).map(|number| {
        format!(
            "[routes.n{number}]\npath = '/in/{number}'\nupstream = '<app>'\nsecrets.value = \
             '<new>'\n"
        )
    });
    let proxy = site
        .write("many.toml", site.fill(&each.collect::<String>()))
        .serve();
    site.app.answer(500);
    proxy.send(&signed("new").to("/in/119"));
    let in_status = |flags: &str| {
        let text = proxy.run(format!("status {flags}").trim()).exits(1).stdout;
        text.lines()
            .filter_map(|line| Some(line.split_once(" (/")?.0.to_owned()))
            .collect::<Vec<_>>()
    };
    let on_page = |query: &str| {
        let html = get(&proxy, &format!("/?{query}")).text();
        html.split("<a href=\"/routes/")
            .skip(1)
            .map(|rest| rest.split('"').next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    for (flags, query, start, count) in [
        ("", "", ["n119", "r"], 50),
        ("--page 3", "page=3", ["n99", "n100"], 20),
        ("--page 99", "page=99", ["n99", "n100"], 20),
        ("--search IN/11", "search=IN%2F11", ["n119", "n11"], 11),
    ] {
        let listed = in_status(flags);
        assert_eq!(
            (&listed[..2], listed.len()),
            (&start.map(String::from)[..], count)
        );
        assert_eq!(on_page(query), listed);
    }
    proxy
        .run("status")
        .says(&["Page 1 of 3, of 120 routes; 1 needs attention"]);
    assert_has(
        &get(&proxy, "/?search=%22%3E%3Cb%3E").text(),
        &["No route matches", "&quot;&gt;&lt;b&gt;"],
    );
    assert_eq!(
        proxy.run("status --json").json()["replicas"][0]["report"]["routes"]
            .as_array()
            .unwrap()
            .len(),
        120
    );
}
