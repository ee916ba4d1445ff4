//! Holds what users script against: all that the last release had must still be there.
//!
//! Each line of the record is one thing that the binary was seen to offer. To record a release, run
//! this with `RECORD_INTERFACE=1`, and with `TEST_BINARY` naming it.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::*;

const RECORD: &str = "tests/fixtures/released-interface.txt";

/// What a binary offers, a line for each thing.
#[derive(Default)]
struct Interface(BTreeSet<String>);

#[test]
fn nothing_that_was_released_has_gone_or_changed() {
    let mut present = Interface::default();
    let site = Site::with_app(App::start());
    present.note_command(&site, "");
    present.note_variables_without_flags();
    present.note_keys("", &site.run("config-schema").exits(0).json());
    let schemes = site.run("schemes --json").exits(0).json();
    let names = schemes
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["name"].as_str().unwrap());
    present.0.extend(names.map(|name| format!("scheme {name}")));
    let proxy = busy_proxy();

    present.note_metrics(&proxy.get("/metrics").text());
    present.note_commands_json(&proxy);
    present.note_routes(&proxy);
    present.note_headers(&proxy);

    let lines = present.0.iter().map(|line| format!("{line}\n"));
    if std::env::var_os("RECORD_INTERFACE").is_some() {
        std::fs::write(repository(RECORD), lines.collect::<String>()).unwrap();
    }
    let released = std::fs::read_to_string(repository(RECORD)).unwrap();
    assert!(released.lines().count() > 500);
    let gone: Vec<_> = released
        .lines()
        .filter(|line| !present.0.contains(*line))
        .collect();
    assert!(gone.is_empty(), "these have gone or changed: {gone:#?}");
}

/// With every feature of the release on, and something in each of its lists.
fn busy_proxy() -> Proxy {
    let (site, authority) = tls_site(&format!(
        "{TLS}
        ^admin = {{ listen = '127.0.0.1:0', token.value = '{TOKEN}', allow_reveal = true }}
        ^hold.path = 'held.db'
        {KEYRING}
        hold_unverified = '1h'
        hold_undelivered = '1h'
        resign.secrets = {{ value = '<out>' }}"
    ));
    site.add("old")
        .pipe(secret("new"), "secret rotate r new --reason planned")
        .exits(0);
    let proxy = site.serve();
    let status = |delivery: Message| {
        authority
            .connect(proxy.public, None)
            .send(&delivery)
            .unwrap()
            .status()
    };
    assert_eq!(
        ["old", "new", "wrong"].map(signed).map(status),
        [200, 200, 401]
    );
    proxy.wait_for_metric("held_deliveries", 1);
    proxy
        .app
        .behave(|_, to| reply(503, "retry-after: 600\r\n", "", to));
    assert_eq!(status(signed("new")), 202);
    proxy.app.answer(200);
    proxy
}

impl Interface {
    /// With its flags, their variables, and its subcommands.
    fn note_command(&mut self, site: &Site, path: &str) {
        let help = site.run(format!("{path} -h").trim()).exits(0).stdout;
        self.0.insert(format!("command hookvet{path}"));
        let options = help
            .lines()
            .filter_map(|line| line.trim_start().strip_prefix('-'));
        for option in options.map(|rest| format!("-{}", rest.split("  ").next().unwrap())) {
            let value = if option.contains(" <") { " VALUE" } else { "" };
            let flags = option
                .split([' ', ','])
                .filter(|word| word.starts_with('-'));
            self.0
                .extend(flags.map(|flag| format!("flag hookvet{path} {flag}{value}")));
        }
        let variables = help
            .split("[env: ")
            .skip(1)
            .map(|rest| rest.split('=').next().unwrap());
        self.0
            .extend(variables.map(|name| format!("variable hookvet{path} {name}")));
        let listed = help.split("Commands:\n").nth(1).unwrap_or_default().lines();
        let names = listed.map_while(|line| line.split_whitespace().next());
        for name in names.filter(|name| *name != "help") {
            self.note_command(site, &format!("{path} {name}"));
        }
    }

    fn note_variables_without_flags(&mut self) {
        for name in ["HOOKVET_SECRET", "HOOKVET_SECRET_OLD", "HOOKVET_APP_SECRET"] {
            let site = Site::with_app(App::start()).env(name, "whsec_!");
            if site
                .run("check --upstream http://127.0.0.1:1 --secret-dir .")
                .code
                != 0
            {
                self.0.insert(format!("variable {name}"));
            }
        }
    }

    /// With each value that a key offers as a choice.
    fn note_keys(&mut self, path: &str, schema: &Value) {
        let list = |name: &str| schema[name].as_array().into_iter().flatten();
        self.0
            .extend(list("enum").map(|value| format!("key {path} = {value}")));
        for same in list("anyOf").chain(schema.get("items")) {
            self.note_keys(path, same);
        }
        let keys = schema["properties"].as_object().into_iter().flatten();
        let named = schema
            .get("additionalProperties")
            .filter(|it| it.is_object());
        for (key, inner) in keys
            .map(|(key, it)| (key.as_str(), it))
            .chain(named.map(|it| ("NAME", it)))
        {
            let path = format!("{path}.{key}");
            let path = path.trim_start_matches('.');
            self.0.insert(format!("key {path}"));
            self.note_keys(path, inner);
        }
    }

    fn note_headers(&mut self, proxy: &Proxy) {
        proxy.wait_for_metric("held_deliveries", 0);
        let names = proxy
            .app
            .seen()
            .into_iter()
            .flat_map(|it| it.headers)
            .map(|(name, _)| name);
        let own =
            names.filter(|name| name.starts_with("hookvet-") || name.starts_with("x-forwarded-"));
        self.0.extend(own.map(|name| format!("header {name}")));
    }

    /// Each with its type, all of its labels, and the values of those that are from a fixed list.
    fn note_metrics(&mut self, page: &str) {
        let types = page.lines().filter_map(|line| line.strip_prefix("# TYPE "));
        self.0.extend(
            types
                .filter(|it| it.starts_with("hookvet_"))
                .map(|it| format!("metric {it}")),
        );
        for line in page.lines().filter(|line| line.starts_with("hookvet_")) {
            let series = line.rsplit_once(' ').unwrap().0.trim_end_matches('}');
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            let labels: Vec<_> = labels
                .split(',')
                .filter_map(|it| it.split_once('='))
                .collect();
            let names: BTreeSet<_> = labels.iter().map(|(label, _)| *label).collect();
            self.0.insert(format!("metric {name} {names:?}"));
            let fixed = labels.iter().filter(|(label, _)| {
                !["route", "secret", "fingerprint", "version"].contains(label)
            });
            self.0
                .extend(fixed.map(|(label, value)| format!("metric {name} {label}={value}")));
        }
    }

    fn note_commands_json(&mut self, proxy: &Proxy) {
        for line in [
            "check",
            "status",
            "schemes",
            "send r",
            "verify --route r",
            "secret list r",
            "secret log r",
            "secret add r made --generate",
            "secret rotate r next --generate",
            "secret retire r made --force",
            "secret restore r made",
            "secret revoke r made",
            "secret remove r made",
            "held list",
            "held show 1",
            "held show 2",
        ] {
            self.note_fields(line, "", &proxy.run(&format!("{line} --json")).json());
        }
    }

    fn note_routes(&mut self, proxy: &Proxy) {
        for path in ["/metrics", "/healthz", "/readyz", "/status"] {
            self.note_reply(&format!("GET {path}"), &proxy.get(path));
        }
        for path in [
            "",
            "/r",
            "/r/secrets",
            "/r/failures",
            "/r/traffic",
            "/r/held",
            "/r/held/2",
            "/none",
        ] {
            let path = format!("/api/v1/routes{path}");
            self.note_reply(&format!("GET {path}"), &get(proxy, &path));
        }
        let later = json!({ "id": "b", "value": secret("b"), "kid": "k", "encoding": "base64", "not_before": time_in(-9), "expires_at": time_in(999), "reason": "why" });
        for (path, body) in [
            ("secrets", later),
            (
                "rotate",
                json!({ "id": "c", "generate": true, "overlap": "1h" }),
            ),
            ("test", json!({ "secret": "c" })),
            ("secrets/b/retire", json!({ "after": "1m", "force": true })),
            ("secrets/b/restore", json!({})),
            ("secrets/b/reveal", json!({})),
            ("secrets/b/revoke", json!({})),
            ("secrets/b/remove", json!({})),
            ("held/1/drop", json!({})),
            ("held/2/release", json!({})),
        ] {
            self.note_reply(
                &format!("POST /api/v1/routes/r/{path}"),
                &post(proxy, path, &body),
            );
        }
        let audit = "/api/v1/routes/r/audit";
        self.note_reply(&format!("GET {audit}"), &get(proxy, audit));
    }

    fn note_reply(&mut self, route: &str, reply: &Message) {
        self.0.insert(format!("route {route} {}", reply.status()));
        if reply
            .header("content-type")
            .is_some_and(|it| it.contains("json"))
        {
            self.note_fields(route, "", &reply.json());
        }
    }

    /// That each field is there, and its type unless it is null.
    fn note_fields(&mut self, source: &str, path: &str, value: &Value) {
        let kind = match value {
            Value::Null => return,
            Value::Bool(_) => "boolean",
            Value::Number(_) => "number",
            Value::String(_) => "string",
            Value::Array(items) => {
                items
                    .iter()
                    .for_each(|item| self.note_fields(source, &format!("{path}[]"), item));
                "array"
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.0.insert(format!("json {source}: {path}.{name}"));
                    self.note_fields(source, &format!("{path}.{name}"), field);
                }
                "object"
            }
        };
        self.0.insert(format!("json {source}: {path} is {kind}"));
    }
}
