//! Walks the list in docs/health.md, and causes each trouble for real.

use std::io::Write;
use std::net::Shutdown;

use crate::support::*;

/// One row of the list.
pub struct Listed {
    pub reason: String,
    /// Whether it has the outcome `refused` or `unavailable`.
    is_refusal: bool,
    /// The setting or command to look at, where the list names one.
    setting: Option<String>,
    pub alert: String,
}

/// A proxy that has the trouble.
pub struct Troubled {
    pub proxy: Proxy,
    /// Of the delivery that met it, where there is one.
    delivery_id: Option<String>,
    /// Does what the advice says. Missing where only time ends the trouble.
    mend: Option<Mend>,
    /// Requests that are still with the app.
    _waiting: Vec<Connection>,
}

type Mend = Box<dyn FnOnce(&Proxy) + Send>;

pub fn listed() -> Vec<Listed> {
    let page = std::fs::read_to_string(repository("docs/health.md")).unwrap();
    let (refusals, _) = page.split_once("## The app does not take it").unwrap();
    let rows = page
        .lines()
        .filter(|line| line.ends_with("` |") && line.contains("| `Hookvet"));
    let read = |row: &str| {
        let cells: Vec<_> = row.trim_matches(['|', ' ']).split(" | ").collect();
        let code = |cell: &str| cell.split('`').nth(1).map(str::to_owned);
        Listed {
            reason: code(cells[0]).unwrap(),
            is_refusal: refusals.contains(row),
            setting: code(cells[cells.len() - 2]),
            alert: code(cells[cells.len() - 1]).unwrap(),
        }
    };
    rows.map(read).collect()
}

fn config(more: &str) -> String {
    let secrets =
        if more.contains("keys.toml") || more.contains("'meta'") || more.contains("keys_url") {
            ""
        } else {
            NEW_AND_OLD
        };
    format!("{ADMIN}\n{secrets}\n{more}")
}

fn start(more: &str) -> Proxy {
    Site::with_app(App::start_on_socket())
        .configured(&config(more))
        .serve()
}

impl Troubled {
    fn new(proxy: Proxy) -> Self {
        Self {
            proxy,
            delivery_id: None,
            mend: None,
            _waiting: Vec::new(),
        }
    }

    #[track_caller]
    fn by(self, request: &Message, status: u16) -> Self {
        assert_eq!(self.proxy.status(request), status);
        self.named(request)
    }

    /// The sender writes only the head, and gets its answer all the same.
    #[track_caller]
    fn by_head(self, request: &Message, status: u16, stops_writing: bool) -> Self {
        let mut connection = Connection::to(self.proxy.public);
        connection.write(request.head()).unwrap();
        if stops_writing {
            connection.0.get_ref().shutdown(Shutdown::Write).unwrap();
        }
        assert_eq!(connection.reply().unwrap().status(), status);
        self.named(request)
    }

    fn named(self, request: &Message) -> Self {
        Self {
            delivery_id: request.header("webhook-id").map(str::to_owned),
            ..self
        }
    }

    /// Leaves this request with the app, unanswered.
    fn busy_with(mut self, request: &Message) -> Self {
        self.proxy.app.pause(true);
        let mut connection = Connection::to(self.proxy.public);
        connection.write(request.bytes()).unwrap();
        self.proxy.app.wait_for(1);
        self._waiting.push(connection);
        self
    }

    fn mended(self, mend: impl FnOnce(&Proxy) + Send + 'static) -> Self {
        Self {
            mend: Some(Box::new(mend)),
            ..self
        }
    }

    /// With this config the request gets through.
    fn mended_by_config(self, more: &'static str, request: Message) -> Self {
        self.mended(move |proxy| {
            proxy.configure(&config(more));
            proxy.wait_for_metric("reloads_total result=success", 1);
            proxy.app.pause(false);
            assert!(matches!(proxy.status(&request), 200 | 202));
        })
    }

    /// The app or the sender does as it should from now on.
    fn mended_outside(self) -> Self {
        self.mended(|proxy| {
            proxy.app.answer(200);
            proxy.app.pause(false);
            assert_eq!(proxy.status(&signed("new")), 200);
        })
    }
}

pub fn cause(reason: &str) -> Troubled {
    let (request, with) = (signed("new"), |more: &str| Troubled::new(start(more)));
    let sized = |size: usize| event().body(vec![b'x'; size]).signed(&["new"]);
    let answering = |reply: &'static str, status| {
        let troubled = with("");
        troubled
            .proxy
            .app
            .behave(move |_, to| to.write_all(reply.as_bytes()));
        troubled.by(&request, status).mended_outside()
    };
    match reason {
        "unknown_path" => with("").by(&request.to("/hook/"), 404).mended_outside(),
        "ambiguous_path" => with("").by(&request.to("//hook"), 400).mended_outside(),
        "unreadable_request" => with("").by(
            &(0..100).fold(request, |it, _| it.plus("via", "proxy")),
            431,
        ),
        "wrong_method" => {
            let request = request.by("PUT");
            with("")
                .by(&request, 405)
                .mended_by_config("methods = ['POST', 'PUT']", request)
        }
        "address_not_allowed" => with("allow_from = '192.0.2.1'")
            .by(&request, 403)
            .mended_by_config("allow_from = ['192.0.2.1', '127.0.0.1']", request),
        "bad_handshake" => {
            let asking = self::request(
                "GET",
                "/hook?hub.mode=subscribe&hub.verify_token=theirs&hub.challenge=1",
            );
            with("scheme = 'meta'\nsecrets.value = '<new>'\nverify_token.value = 'ours'")
                .by(&asking, 403)
                .mended_by_config(
                    "scheme = 'meta'\nsecrets.value = '<new>'\nverify_token.value = 'theirs'",
                    asking,
                )
        }
        "body_too_large" => with("max_body = '1KiB'")
            .by(&sized(2000), 413)
            .mended_by_config("max_body = '2KiB'", sized(2000)),
        "body_too_slow" => with("^limits.body_timeout = '100ms'")
            .by_head(&request, 408, false)
            .mended_by_config("^limits.body_timeout = '1m'", request),
        "broken_body" => with("").by_head(&request, 400, true).mended_outside(),

        "no_secret" => with(KEYRING)
            .by(&request, 503)
            .mended(|proxy| _ = proxy.add("new")),
        "keys_unavailable" => {
            let (server, key) = (App::start(), Rsa(0, "new"));
            server.answer(500);
            let troubled = with(&server.for_pubsub()).by(&key.push(), 503);
            Troubled {
                delivery_id: None,
                ..troubled
            }
            .mended(move |proxy| {
                server.publish(&[key], 3600);
                wait_until("the key", || proxy.status(&key.push()) == 200);
            })
        }
        "confirmation_failed" => {
            let (server, key) = (App::start(), Rsa(0, "new"));
            server.serve_as_sns(&[key], 500);
            let confirmation = key.sns("SubscriptionConfirmation", |_| {});
            let troubled = with(&server.for_sns()).by(&confirmation, 503);
            Troubled {
                delivery_id: None,
                ..troubled
            }
            .mended(move |proxy| {
                server.serve_as_sns(&[key], 200);
                (0..3).for_each(|_| assert_eq!(proxy.status(&confirmation), 200));
            })
        }
        "resign_failed" => with("resign.keyring = 'app.toml'")
            .by(&request, 503)
            .mended(|proxy| _ = proxy.run("secret add r --resign --generate").exits(0)),
        "max_connections" => {
            let troubled = with("^limits.max_connections = 1")
                .busy_with(&signed("new"))
                .by(&request, 503);
            // Its request is never read.
            Troubled {
                delivery_id: None,
                ..troubled
            }
            .mended_by_config("^limits.max_connections = 9", request)
        }
        "max_buffered" => with("^limits = { max_buffered = '1MiB', max_body = '1MiB' }")
            .busy_with(&sized(600_000))
            .by_head(&sized(600_000), 503, false)
            .mended_by_config("", sized(600_000)),
        "max_concurrent" => with("max_concurrent = 1")
            .busy_with(&signed("new"))
            .by(&request, 503)
            .mended_by_config("max_concurrent = 2", request),
        "in_flight" => with("")
            .busy_with(&request)
            .by(&request, 503)
            .mended_outside(),
        "route_removed" => route_removed(request),
        "replay_store" => with("^replay.redis.value = 'redis://127.0.0.1:1'").by(&request, 503),
        "hold_store" => {
            let troubled = with("^store.path = 'held.db'\nhold_undelivered = '1h'");
            troubled.proxy.app.set_up(false);
            std::fs::remove_file(troubled.proxy.path("held.db")).unwrap();
            troubled.by(&request, 503)
        }
        "hold_quota" => {
            let troubled =
                with("^hold = { path = 'held.db', max_count = 1 }\nhold_undelivered = '1h'");
            troubled.proxy.app.set_up(false);
            troubled
                .by(&signed("new"), 202)
                .by(&request, 503)
                .mended_by_config("^hold.path = 'held.db'\nhold_undelivered = '1h'", request)
        }

        "app_3xx" => answering(
            "HTTP/1.1 308 X\r\nlocation: /hook/?token=1\r\ncontent-length: 0\r\n\r\n",
            308,
        ),
        "app_4xx" => answering("HTTP/1.1 400 X\r\ncontent-length: 0\r\n\r\n", 400),
        "app_5xx" => answering("HTTP/1.1 500 X\r\ncontent-length: 0\r\n\r\n", 500),
        "app_has_old_secret" => app_has_old_secret(request),
        "app_unreachable" => {
            let troubled = with("");
            troubled.proxy.app.set_up(false);
            troubled.by(&request, 502).mended(move |proxy| {
                proxy.app.set_up(true);
                proxy.run("send").exits(0);
            })
        }
        "app_timeout" => {
            let troubled = with("upstream_timeout = '100ms'");
            troubled.proxy.app.pause(true);
            troubled
                .by(&request, 504)
                .mended_by_config("upstream_timeout = '1m'", request)
        }
        "app_broken_reply" => answering("SSH-2.0-OpenSSH\r\n", 502),

        "rejected" => with(&format!("{KEYRING}\nsecrets.value = '<old>'"))
            .by(&request, 401)
            .mended(|proxy| _ = proxy.add("new")),
        "dead" => {
            let troubled = with("^store.path = 'held.db'\nhold_undelivered = '1h'");
            troubled.proxy.app.behave(|request, to| {
                answer(request.header("hookvet-held-at").map_or(503, |_| 410), to)
            });
            troubled.by(&request, 202).mended(|proxy| {
                proxy.app.answer(200);
                proxy.run("held release --state dead").exits(0);
            })
        }
        "duplicate_surge" => (0..11)
            .fold(with(""), |it, _| it.by(&request, 200))
            .mended_outside(),
        "silence" => with("max_silence = '200ms'").mended_by_config("max_silence = '1h'", request),
        "journal_behind" => with("^hold = { path = 'held.db', max_kept_bytes = 100 }\nkeep = '1h'")
            .by(&request, 200)
            .mended_by_config("^hold.path = 'held.db'\nkeep = '1h'", signed("new")),
        other => panic!("docs/health.md lists `{other}`, and nothing here causes it"),
    }
}

fn route_removed(request: Message) -> Troubled {
    let (proxy, request) = (start(""), request.with("expect", "100-continue"));
    let (whole, mut connection) = (proxy.read("hookvet.toml"), Connection::to(proxy.public));
    connection.write(request.head()).unwrap();
    assert_eq!(connection.reply().unwrap().status(), 100);
    proxy.replace(
        "hookvet.toml",
        whole
            .replace("[routes.r]", "[routes.other]")
            .replace("/hook", "/other"),
    );
    proxy.wait_for_metric("reloads_total result=success", 1);
    connection.0.get_mut().write_all(&request.body).unwrap();
    assert_eq!(connection.reply().unwrap().status(), 503);
    Troubled::new(proxy)
        .named(&request)
        .mended(move |proxy| proxy.replace("hookvet.toml", whole))
}

fn app_has_old_secret(request: Message) -> Troubled {
    let troubled = Troubled::new(start(""));
    troubled.proxy.app.behave(|request, to| {
        let header = |name| request.header(name).unwrap();
        let event = Event {
            id: header("webhook-id").into(),
            time: header("webhook-timestamp").parse().unwrap(),
            body: request.body.clone(),
        };
        answer(
            if header("webhook-signature").contains(&event.signature(key("old"))) {
                200
            } else {
                400
            },
            to,
        )
    });
    let troubled = troubled
        .by(&signed("old"), 200)
        .by(&event().signed(&["old", "new"]), 200)
        .by(&request, 400);
    troubled.mended(move |proxy| {
        let advice = proxy.run("status").all;
        let (_, setting) = advice.split_once("in a file app.secret, and set ").unwrap();
        proxy
            .write("app.secret", secret("old"))
            .configure(&config(setting.split(" on the route").next().unwrap()));
        wait_until("the app to take it", || proxy.status(&request) == 200);
    })
}

#[test]
fn every_trouble_has_a_label_a_log_line_and_advice_that_goes_once_it_is_followed() {
    let (all, rules) = (
        listed(),
        std::fs::read_to_string(repository("deploy/prometheus/alerts.yml")).unwrap(),
    );
    assert!(all.len() > 30);
    for Listed {
        reason,
        is_refusal,
        setting,
        alert,
    } in all
    {
        println!("{reason}");
        let Troubled {
            proxy,
            delivery_id,
            mend,
            _waiting,
        } = cause(&reason);
        let stands = || {
            proxy
                .series(&format!("trouble reason={reason}"))
                .is_some_and(|sum| sum > 0.0)
        };
        wait_until(&reason, stands);
        assert_has(&rules, &[&format!("alert: {alert}\n")]);

        let label = if reason == "rejected" {
            "mismatch"
        } else {
            &reason
        };
        let wanted = [
            format!("reason=\"{label}\""),
            delivery_id
                .map(|id| format!("delivery_id=\"{id}\""))
                .unwrap_or_default(),
        ];
        let is_its_line =
            |line: &str| !line.contains(" INFO ") && wanted.iter().all(|part| line.contains(part));
        wait_until("its log line", || proxy.log.lock().lines().any(is_its_line));

        let status = proxy.run("status --json").exits(1).json();
        let report = &status["replicas"][0]["report"];
        let advice = [&report["advice"], &report["routes"][0]["advice"]]
            .map(|it| it.as_array().unwrap().clone())
            .concat();
        let own = advice
            .iter()
            .find(|it| it["reason"] == *reason && it["urgency"] == "attention")
            .unwrap();
        let text = own["text"].as_str().unwrap();
        assert_has(text, &[setting.as_deref().unwrap_or_default()]);
        assert_lacks(text, &["token=1"]);
        let page = get(
            &proxy,
            &format!("/routes/{}", report["routes"][0]["name"].as_str().unwrap()),
        )
        .text();
        assert_has(
            &page,
            &[
                "callout bad",
                text.split(['`', '"'])
                    .max_by_key(|part| part.len())
                    .unwrap(),
            ],
        );
        assert_lacks(&page, &["Healthy"]);

        let turned_away = proxy.metric("requests_total outcome=refused")
            + proxy.metric("requests_total outcome=unavailable");
        assert_eq!(
            [proxy.metric("refusals_total"), turned_away],
            [u64::from(is_refusal); 2]
        );
        if is_refusal {
            assert_eq!(proxy.metric(&format!("refusals_total reason={reason}")), 1);
        }

        if let Some(mend) = mend {
            mend(&proxy);
            wait_until("the advice to go", || !stands());
            assert_lacks(&proxy.run("status").all, &[text]);
        }
    }
}
