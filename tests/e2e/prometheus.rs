//! A real Prometheus scrapes hookvet and runs the shipped queries.

use std::net::SocketAddr;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::manual::everything_on;
use crate::support::*;
use crate::troubles::{cause, listed};

struct Prometheus {
    port: u16,
    _child: Child,
}

impl Prometheus {
    /// `targets` has each one's job.
    fn start(site: &Site, targets: &[(&str, SocketAddr)], rules: &str) -> Self {
        let job = |(name, address): &(&str, SocketAddr)| json!({ "job_name": name, "static_configs": [{ "targets": [address] }] });
        let config = json!({
            "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
            "rule_files": [site.path("alerts.yml")],
            "scrape_configs": targets.iter().map(job).collect::<Vec<_>>(),
        });
        site.write("prometheus.yml", config.to_string())
            .write("alerts.yml", rules);
        let port = free_port();
        let mut command = site.program("prometheus");
        command
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .arg(format!("--web.listen-address=127.0.0.1:{port}"));
        Self {
            port,
            _child: Child(command.stderr(Stdio::null()).spawn().unwrap()),
        }
    }

    /// `None` until it is ready.
    fn api(&self, path: &str) -> Option<Value> {
        let reply = try_send(
            ([127, 0, 0, 1], self.port).into(),
            &request("GET", &format!("/api/v1/{path}")),
        );
        reply
            .ok()
            .filter(|reply| reply.status() != 503)
            .map(|reply| reply.json())
    }

    fn rows(&self, query: &str) -> Option<usize> {
        let encoded: String = form_urlencoded::byte_serialize(query.as_bytes()).collect();
        let reply = self.api(&format!("query?query={encoded}"))?;
        Some(
            reply["data"]["result"]
                .as_array()
                .unwrap_or_else(|| panic!("{query}: {reply}"))
                .len(),
        )
    }
}

fn shipped_rules() -> String {
    std::fs::read_to_string(repository("deploy/prometheus/alerts.yml")).unwrap()
}

/// Every string under this key, at any depth.
fn strings_at(key: &str, value: &Value) -> Vec<String> {
    let own = value[key].as_str().map(str::to_owned);
    let children = value
        .as_object()
        .into_iter()
        .flat_map(|object| object.values())
        .chain(value.as_array().into_iter().flatten());
    own.into_iter()
        .chain(children.flat_map(|child| strings_at(key, child)))
        .collect()
}

#[test]
#[ignore = "needs prometheus and promtool"]
fn every_query_runs_and_an_alert_fires() {
    let (proxy, authority) = everything_on();
    Ran::of(
        proxy.program("promtool").args(["check", "metrics"]),
        &proxy.get("/metrics").body,
    )
    .exits(0);
    let prometheus = Prometheus::start(&proxy, &[("hookvet", proxy.metrics)], &shipped_rules());
    let (api, rows) = (
        |path: &str| prometheus.api(path),
        |query: &str| prometheus.rows(query),
    );

    wait_until("the first scrape", || rows("up == 1") == Some(1));
    assert_eq!(rows(r#"ALERTS{alertstate="firing"}"#), Some(0));
    for name in ["new", "leaked"] {
        authority
            .connect(proxy.public, None)
            .send(&signed(name))
            .unwrap();
    }
    wait_until("the alert", || {
        rows(r#"ALERTS{alertname="HookvetRevokedSecretInUse",alertstate="firing",secret="leaked"}"#)
            == Some(1)
    });

    let rules = strings_at("query", &api("rules").unwrap());
    assert!(rules.len() >= 10 && rules.iter().all(|rule| rows(rule).is_some()));
    let panels = strings_at(
        "expr",
        &serde_json::from_slice(
            &std::fs::read(repository("deploy/grafana/rotation.json")).unwrap(),
        )
        .unwrap(),
    );
    let variables = [
        ("$route", ".*"),
        ("$job", ".*"),
        ("$instance", ".*"),
        ("$__rate_interval", "1m"),
        ("$__range", "1m"),
    ];
    let filled = panels.iter().map(|query| {
        variables
            .iter()
            .fold(query.clone(), |query, (name, value)| {
                query.replace(name, value)
            })
    });
    // A panel that shows only what is wrong is rightly empty.
    assert!(filled.filter(|query| rows(query).unwrap() > 0).count() > panels.len() / 2);
}

#[test]
#[ignore = "needs prometheus"]
fn each_trouble_fires_its_alert_and_a_scanner_fires_none() {
    let (listed, scanned) = (listed(), serve(NEW_AND_OLD));
    let troubled: Vec<_> = listed.iter().map(|it| cause(&it.reason)).collect();
    let jobs = listed
        .iter()
        .zip(&troubled)
        .map(|(listed, troubled)| (listed.reason.as_str(), troubled.proxy.metrics));
    let targets: Vec<_> = jobs.chain([("scanned", scanned.metrics)]).collect();
    // promtool's cases cover how long each must last.
    let at_once: Vec<_> = shipped_rules()
        .lines()
        .filter(|line| !line.trim().starts_with("for:"))
        .map(str::to_owned)
        .collect();
    let prometheus = Prometheus::start(&scanned, &targets, &at_once.join("\n"));
    let scan = || [request("GET", "/.env"), request("POST", "/hook")].map(|it| scanned.send(&it));
    for it in &listed {
        let query = format!(
            r#"ALERTS{{job="{}",alertname="{}",alertstate="firing"}}"#,
            it.reason, it.alert
        );
        wait_until(&query, || prometheus.rows(&query) > Some(0));
    }
    wait_until("the scanner to be seen", || {
        scan();
        prometheus.rows(r#"increase(hookvet_verification_failures_total{job="scanned"}[1m]) > 10"#)
            == Some(1)
    });
    throughout(std::time::Duration::from_secs(2), || {
        assert_eq!(prometheus.rows(r#"ALERTS{job="scanned"}"#), Some(0))
    });
}
