//! Keeps the manual, the examples and the deployment files true.

use serde_json::Value;

use crate::support::*;

fn page(name: &str) -> String {
    std::fs::read_to_string(repository(name)).unwrap()
}

on_postgres_too!(
    every_example_and_deployed_config_loads,
    every_config_in_the_manual_loads
);

/// Makes the files and variables that a config names, and loads it. One that names PostgreSQL is
/// left to the run that has a server, and the others to the one that has none.
#[track_caller]
fn assert_loads(config: &str) {
    if config.contains("postgres = ") != ON_POSTGRES.get() {
        return;
    }
    // Absolute paths move into the scratch folder.
    let config = ["file", "dir", "keyring", "cert", "key"]
        .iter()
        .fold(config.to_owned(), |text, key| {
            text.replace(&format!("{key} = \"/"), &format!("{key} = \""))
        });
    let (mut site, authority) = (Site::with_app(App::start()), Authority::create());
    let (identity, url) = (
        authority.issue(2100),
        site.database
            .as_ref()
            .map(Database::url)
            .unwrap_or_default(),
    );
    let parts: Vec<_> = config.split('"').collect();
    for [before, value] in parts.as_chunks().0 {
        match before
            .trim_end_matches([' ', '='])
            .rsplit([' ', '\n'])
            .next()
            .unwrap()
        {
            "env" if value.contains("POSTGRES") => site = site.env(value, &url),
            "file" if value.contains("postgres") => _ = site.write(value, &url),
            "env" => {
                site = site.env(
                    value,
                    if value.contains("REDIS") {
                        "redis://127.0.0.1:1".into()
                    } else {
                        secret(value)
                    },
                )
            }
            "file" if value.ends_with(".env") => {
                _ = site.write(value, format!("STRIPE_WEBHOOK_SECRET={}", secret(value)))
            }
            "file" => _ = site.write(value, secret(value)),
            "dir" => _ = site.write(&format!("{value}/key"), secret(value)),
            "cert" | "upstream_ca" => _ = site.write(value, identity.certificate.pem()),
            "key" => _ = site.write(value, identity.key.serialize_pem()),
            _ => {}
        }
    }
    let checked = site.write("hookvet.toml", &config).run("check");
    assert_eq!(checked.code, 0, "{}\n{config}", checked.all);
}

#[test]
fn every_example_and_deployed_config_loads() {
    let mut count = 0;
    for (path, text) in [texts_below("config"), texts_below("deploy")].concat() {
        let embedded = text.split("hookvet.toml: |\n").skip(1).map(|rest| {
            let indent = &rest[..rest.len() - rest.trim_start().len()];
            rest.lines()
                .take_while(|line| line.is_empty() || line.starts_with(indent))
                .collect::<Vec<_>>()
                .join("\n")
        });
        for config in embedded.chain(
            path.extension()
                .is_some_and(|it| it == "toml")
                .then(|| text.clone()),
        ) {
            assert_loads(&config);
            count += 1;
        }
    }
    assert!(count >= 5, "{count}");
}

#[test]
fn every_config_in_the_manual_loads() {
    for block in texts_below("docs")
        .iter()
        .flat_map(|(_, page)| blocks(page, "toml"))
    {
        let keyring = if block.starts_with("secrets") {
            ""
        } else {
            "keyring = 'k'"
        };
        let route = if block.contains("[routes.") {
            ""
        } else {
            &format!("[routes.r]\npath = '/'\nupstream = 'http://app'\n{keyring}\n")
        };
        // These would reach beyond loopback; the tests of sources have stand-ins for them.
        let reaches_out = |line: &str| line.starts_with("url = ") || line.starts_with("command = ");
        if block.lines().any(reaches_out) {
            assert!(block.contains("\nscheme = \"stripe\""));
            // With its scheme unknown, a route is read and its sources are not.
            let checked = site("")
                .write("hookvet.toml", block.replace("\"stripe\"", "'unknown'"))
                .run("check --json");
            assert_eq!(
                checked.json()["errors"].as_array().unwrap().len(),
                1,
                "{}",
                checked.all
            );
        } else {
            assert_loads(&format!("{route}{block}"));
        }
    }
}

/// Every key, as the dotted path from `schema`.
fn keys(schema: &Value) -> Vec<String> {
    let schema = schema.pointer("/anyOf/0").unwrap_or(schema);
    let properties = schema["properties"].as_object().into_iter().flatten();
    let below = |(key, inner): (&String, &Value)| match keys(inner) {
        // A secret's keys are documented once.
        keys if keys.is_empty() || keys.contains(&"revoked_at".into()) => vec![key.clone()],
        keys => keys.iter().map(|inner| format!("{key}.{inner}")).collect(),
    };
    properties.flat_map(below).collect()
}

#[test]
fn the_reference_has_every_key() {
    let schema = site("").run("config-schema").exits(0).json();
    let [route, scheme] =
        ["routes", "schemes"].map(|name| &schema["properties"][name]["additionalProperties"]);
    let sections = [
        ("configuration", &schema, true),
        ("configuration", route, false),
        ("configuration", &route["properties"]["secrets"], false),
        ("schemes", scheme, false),
    ];
    for (name, section, in_full) in sections {
        let (page, keys) = (page(&format!("docs/{name}.md")), keys(section));
        assert!(keys.len() > 10);
        for key in keys.iter().filter(|key| *key != "routes") {
            let has = |word: &str| page.contains(&format!("`{word}`"));
            assert!(
                has(key) || !in_full && key.split('.').all(has),
                "docs/{name}.md lacks {key}"
            );
        }
    }
}

#[test]
fn the_manual_and_the_proxy_name_the_same_metrics() {
    let names = |text: &str| {
        let words = text
            .split(|c: char| !c.is_ascii_lowercase() && c != '_')
            .filter(|word| word.starts_with("hookvet_"));
        words
            .map(|name| {
                name.trim_end_matches("_bucket")
                    .trim_end_matches("_sum")
                    .trim_end_matches("_count")
                    .to_owned()
            })
            .collect::<std::collections::BTreeSet<_>>()
    };
    let served = names(&everything_on().0.get("/metrics").text());
    assert_eq!(names(&page("docs/metrics.md")), served);
    for (path, text) in [texts_below("docs"), texts_below("deploy")].concat() {
        assert!(names(&text).is_subset(&served), "{}", path.display());
    }
}

/// A proxy that has a series of every metric, and a secret named `leaked` that is revoked.
pub fn everything_on() -> (Proxy, Authority) {
    let (site, authority) = tls_site(&format!(
        "{TLS}
        ^hold.path = 'held.db'
        hold_undelivered = '1h'
        keep = '1h'
        resign.secrets = {{ value = '<out>' }}
        secrets = [{{ id = 'new', value = '<new>', created_at = {}, expires_at = 2100-01-01 }}, \
        {{ id = 'leaked', value = '<leaked>', revoked_at = 2020-01-01 }}]
        [routes.shop]
        path = '/shop/{{tenant}}'
        upstream = '<app>'
        keyring = 'tenants/{{tenant}}.toml'
        [routes.kinde]
        path = '/kinde'
        upstream = ['<app>', 'http://127.0.0.1:1']
        scheme = 'kinde'
        keys_url = 'http://127.0.0.1:1/keys'",
        time_in(0)
    ));
    (site.serve(), authority)
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    for (path, text) in texts_below("docs")
        .into_iter()
        .chain([(repository("README.md"), page("README.md"))])
    {
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            };
            let is_heading = |line: &str| {
                line.starts_with('#')
                    && line
                        .replace(['#', '`', ','], "")
                        .trim()
                        .to_lowercase()
                        .replace(' ', "-")
                        == anchor
            };
            assert!(
                target.exists()
                    && (anchor.is_empty()
                        || page(target.to_str().unwrap()).lines().any(is_heading)),
                "{}: {link}",
                path.display()
            );
        }
    }
}

#[test]
fn completions_and_man_pages_come_from_the_command_line() {
    let site = site("");
    for shell in ["bash", "zsh", "fish"] {
        site.run(&format!("completions {shell}"))
            .exits(0)
            .says(&["overlap", "secret-dir"]);
    }
    site.run("man").exits(0).says(&[".TH hookvet 1"]);
    site.run("man --out man").exits(0);
    assert_has(&site.read("man/hookvet-secret-retire.1"), &["force"]);
}

#[test]
#[ignore = "needs Node.js and `npm ci` in tests/node"]
fn the_quick_start_takes_stripes_own_package_through_a_rotation() {
    let (site, port) = (Site::with_app(App::start()), free_port());
    site.write("old.secret", secret("old"))
        .write("new.secret", secret("new"));
    let mut node = site.program("node");
    node.arg(repository("tests/node/receivers.mjs"))
        .args(["stripe", &port.to_string()]);
    let _app = Child(node.env("SECRET", secret("old")).spawn().unwrap());
    wait_until("the app", || {
        std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
    });

    let blocks = blocks(&page("README.md"), "sh");
    let serve = blocks[1].replace("3000", &port.to_string());
    let _proxy = site.serve_with(&serve.split_whitespace().skip(2).collect::<Vec<_>>());
    let script = blocks[2]
        .replace("hookvet ", &format!("{} ", binary()))
        .replace("/webhooks/stripe", "/hook");
    Ran::of(site.program("sh").args(["-ec", &script]), b"")
        .exits(0)
        .says(&[
            "Verified with `first`. The app answered 200",
            "Verified with `second`. The app answered 200",
        ]);
}
