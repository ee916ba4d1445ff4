//! Every metric, with its name and meaning. Label values come from the config or a fixed list.

use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;

use super::exposition::{Family, Page};
use super::stats::SecretCounters;
use super::{Advice, Gauges, Need, RouteTelemetry, Trouble, log};
use super::{Census, Counter};
use crate::input::Span;
use crate::secret::{Secret, SecretSet, State};
use crate::store::deliveries::{self, Event, HeldState};
use crate::store::journal::{Extent, Outcome};
use crate::verify::Reason;

pub fn render_metrics(gauges: &Gauges) -> Vec<u8> {
    let mut page = Page::default();
    gauges.traffic(&mut page);
    gauges.health(&mut page);
    gauges.verification(&mut page);
    gauges.rotation(&mut page);
    gauges.published_keys(&mut page);
    gauges.tenants(&mut page);
    gauges.stores(&mut page);
    gauges.journal(&mut page);
    gauges.process(&mut page);
    page.finish()
}

impl RouteTelemetry {
    /// By the label `secret`, under which all tenants' secrets count as one.
    fn labelled_counters(&self) -> impl Iterator<Item = (&str, &SecretCounters)> {
        let ids = self
            .route
            .verifier
            .secrets
            .iter()
            .map(|secret| secret.id.as_str());
        let of_tenants = self
            .route
            .settings
            .has_tenants()
            .then_some(("*", &*self.stats.of_tenants));
        ids.zip(self.counters.iter().map(|it| &**it))
            .chain(of_tenants)
    }
}

fn seconds(time: Timestamp) -> f64 {
    time.as_millisecond() as f64 / 1000.0
}

impl Gauges {
    fn routes(&self) -> impl Iterator<Item = ((&'static str, &str), &RouteTelemetry)> {
        self.routes.iter().map(|telemetry| {
            (
                ("route", telemetry.route.settings.name.as_str()),
                &**telemetry,
            )
        })
    }

    fn each_route(&self, value: impl Fn(&RouteTelemetry) -> f64) -> impl FnOnce(&mut Family) {
        move |family| {
            self.routes()
                .for_each(|(route, telemetry)| family.add(&[route], value(telemetry)))
        }
    }

    fn each_secret(
        &self,
        value: impl Fn(&RouteTelemetry, usize, &Secret) -> Option<f64>,
    ) -> impl FnOnce(&mut Family) {
        move |family| {
            for (route, telemetry) in self.routes() {
                for (index, secret) in telemetry.route.verifier.secrets.iter().enumerate() {
                    value(telemetry, index, secret)
                        .into_iter()
                        .for_each(|value| family.add(&[route, ("secret", &secret.id)], value));
                }
            }
        }
    }

    fn each_counter(&self, counter: fn(&SecretCounters) -> &Counter) -> impl FnOnce(&mut Family) {
        move |family| {
            for (route, telemetry) in self.routes() {
                for (secret, counters) in telemetry.labelled_counters() {
                    family.add(&[route, ("secret", secret)], counter(counters).get() as f64);
                }
            }
        }
    }

    fn each_state(
        &self,
        secrets: impl Fn(&RouteTelemetry) -> Option<&SecretSet>,
    ) -> impl FnOnce(&mut Family) {
        move |family| {
            for (route, telemetry) in self.routes() {
                for (secret, present) in secrets(telemetry)
                    .into_iter()
                    .flat_map(|set| set.states(self.now))
                {
                    for state in State::ALL {
                        family.add(
                            &[route, ("secret", &secret.id), ("state", state.name())],
                            f64::from(*state == present),
                        );
                    }
                }
            }
        }
    }

    fn traffic(&self, page: &mut Page) {
        page.counter(
            "hookvet_requests_total",
            "Requests, each once, by what became of them.",
            |family| {
                for &outcome in Outcome::ALL {
                    let label = ("outcome", outcome.name());
                    if matches!(outcome, Outcome::Refused | Outcome::Unavailable) {
                        family.add(
                            &[("route", "none"), label],
                            self.process.unrouted[outcome as usize].get() as f64,
                        );
                    }
                    self.routes().for_each(|(route, it)| {
                        family.add(
                            &[route, label],
                            it.stats.requests[outcome as usize].get() as f64,
                        )
                    });
                }
            },
        );
        page.counter(
            "hookvet_upstream_responses_total",
            "The app's replies by status class.",
            |family| {
                for (route, telemetry) in self.routes() {
                    for (class, count) in ["2xx", "3xx", "4xx", "5xx"]
                        .into_iter()
                        .zip(&telemetry.stats.replies)
                    {
                        family.add(&[route, ("class", class)], count.get() as f64);
                    }
                }
            },
        );
        page.histogram(
            "hookvet_request_duration_seconds",
            "From a request's headers to its reply's.",
            |family| {
                self.routes()
                    .for_each(|(route, it)| family.add_histogram(&[route], &it.stats.request_time));
            },
        );
        page.histogram(
            "hookvet_upstream_duration_seconds",
            "How long the app took to answer.",
            |family| {
                self.routes().for_each(|(route, it)| {
                    family.add_histogram(&[route], &it.stats.upstream_time)
                });
            },
        );
        let skew = self.each_route(|it| it.stats.skew_millis.load(Relaxed) as f64 / 1000.0);
        page.gauge(
            "hookvet_clock_skew_seconds",
            "Our clock less the last verified timestamp.",
            skew,
        );
    }

    fn health(&self, page: &mut Page) {
        let (nowhere, settings) = (("route", "none"), &self.snapshot.settings);
        page.counter(
            "hookvet_refusals_total",
            "Requests that were refused or unavailable, each once, by why.",
            |family| {
                for &trouble in Trouble::OF_NO_ROUTE {
                    let count = self.process.refusals[trouble].get();
                    family.add(&[nowhere, ("reason", trouble.name())], count as f64);
                }
                for (route, telemetry) in self.routes() {
                    for &trouble in Trouble::OF_A_ROUTE {
                        let count = telemetry.stats.refusals[trouble].get();
                        if count > 0 || trouble.can_befall(&telemetry.route.settings, settings) {
                            family.add(&[route, ("reason", trouble.name())], count as f64);
                        }
                    }
                }
            },
        );
        page.gauge(
            "hookvet_trouble",
            "1 while this trouble calls for attention.",
            |family| {
                let mut add =
                    |route, standing: Vec<Advice>, is_possible: &dyn Fn(Trouble) -> bool| {
                        for &trouble in Trouble::ALL {
                            let stands = standing.iter().any(|advice| advice.is_about(trouble));
                            if stands || is_possible(trouble) {
                                family.add(&[route, ("reason", trouble.name())], f64::from(stands));
                            }
                        }
                    };
                add(nowhere, self.troubles(), &|trouble| {
                    Trouble::OF_THE_PROXY.contains(&trouble)
                });
                for (route, telemetry) in self.routes() {
                    let is_possible =
                        |trouble: Trouble| trouble.can_befall(&telemetry.route.settings, settings);
                    add(route, telemetry.troubles(self), &is_possible);
                }
            },
        );
    }

    fn verification(&self, page: &mut Page) {
        page.counter(
            "hookvet_verification_failures_total",
            "Failed verifications, each once, by secret and reason.",
            |family| {
                for (route, telemetry) in self.routes() {
                    let verifier = &telemetry.route.verifier;
                    for &reason in Reason::ALL {
                        let mut add = |secret: &str, counts: &[Counter]| {
                            family.add(
                                &[route, ("secret", secret), ("reason", reason.name())],
                                counts[reason as usize].get() as f64,
                            );
                        };
                        let can_befall = match reason {
                            Reason::UnknownTenant => telemetry.route.settings.has_tenants(),
                            _ if reason.is_of_keys_or_claims() => {
                                verifier.goes_by_keys_or_claims()
                                    || telemetry.stats.failures[reason as usize].get() > 0
                            }
                            _ => true,
                        };
                        if !reason.names_a_secret() && can_befall {
                            add("none", &telemetry.stats.failures);
                        }
                        for (secret, counters) in telemetry.labelled_counters() {
                            if reason.names_a_secret()
                                || reason == Reason::Mismatch && verifier.scheme.has_kid()
                            {
                                add(secret, &counters.failures);
                            }
                        }
                    }
                }
            },
        );
        let failed = self.each_counter(|it| &it.failed_attempts);
        page.counter(
            "hookvet_secret_failed_attempts_total",
            "Requests on which this secret was tried and none matched.",
            failed,
        );
        let matches = self.each_counter(|it| &it.matches);
        page.counter(
            "hookvet_secret_matches_total",
            "Verified requests that this secret matched.",
            matches,
        );
        let skipped = self.each_route(|it| it.stats.diagnosis_skipped.get() as f64);
        page.counter(
            "hookvet_diagnosis_skipped_total",
            "Failures counted as mismatch because diagnosis was over budget.",
            skipped,
        );
    }

    fn published_keys(&self, page: &mut Page) {
        let standings: Vec<_> = self
            .routes()
            .filter_map(|(route, it)| {
                Some((
                    route,
                    it.route
                        .verifier
                        .secrets
                        .subscription
                        .as_ref()?
                        .publisher
                        .standing(),
                ))
            })
            .collect();
        page.counter(
            "hookvet_key_fetches_total",
            "Requests for the sender's keys, by result.",
            |family| {
                for (route, it) in &standings {
                    family.add(&[*route, ("result", "success")], it.successes as f64);
                    family.add(&[*route, ("result", "failure")], it.failures as f64);
                }
            },
        );
        page.gauge(
            "hookvet_keys_fetched_timestamp_seconds",
            "When the sender's keys were last fetched.",
            |family| {
                standings.iter().for_each(|(route, it)| {
                    family.add(&[*route], it.fetched_at.map_or(0.0, seconds))
                });
            },
        );
    }

    fn rotation(&self, page: &mut Page) {
        let needed = self.each_secret(|it, index, _| {
            Some(it.usage[index].last_needed.get().map_or(0.0, seconds))
        });
        page.gauge(
            "hookvet_secret_last_needed_timestamp_seconds",
            "When it was last the only secret that matched.",
            needed,
        );
        let safe = |family: &mut Family| {
            for (route, telemetry) in self.routes() {
                let observed =
                    telemetry.observations(self.snapshot.settings.quiet_period, self.now);
                for secret in telemetry.route.verifier.secrets.iter() {
                    let is_safe = telemetry.need(secret, &observed, self.now).0 == Need::Unneeded;
                    family.add(&[route, ("secret", &secret.id)], f64::from(is_safe));
                }
            }
        };
        page.gauge(
            "hookvet_secret_safe_to_retire",
            "1 after a whole quiet period in which another secret sufficed.",
            safe,
        );
        page.gauge(
            "hookvet_secret_state",
            "1 for the secret's present state.",
            self.each_state(|it| Some(&it.route.verifier.secrets)),
        );
        page.gauge(
            "hookvet_resign_secret_state",
            "1 for an outgoing secret's present state.",
            self.each_state(|it| it.route.resign.as_ref()),
        );
        let created = self.each_secret(|_, _, secret| secret.life.created_at.map(seconds));
        page.gauge(
            "hookvet_secret_created_timestamp_seconds",
            "When the secret was issued.",
            created,
        );
        let expiry = self.each_secret(|_, _, secret| secret.life.expires_at.map(seconds));
        page.gauge(
            "hookvet_secret_expiry_timestamp_seconds",
            "When the secret is retired.",
            expiry,
        );
        let usable = |family: &mut Family| {
            for (route, it) in self
                .routes()
                .filter(|(_, it)| !it.route.settings.has_tenants())
                // Until a delivery names one, a route that fetches its keys one by one has none.
                .filter(|(_, it)| {
                    let secrets = &it.route.verifier.secrets;
                    secrets.subscription.is_none() || secrets.current(self.now).is_some()
                })
            {
                family.add(
                    &[route],
                    it.route.verifier.secrets.usable(self.now).count() as f64,
                );
            }
        };
        page.gauge(
            "hookvet_usable_secrets",
            "Secrets that are accepted now.",
            usable,
        );
        page.gauge(
            "hookvet_keyring_info",
            "The usable secrets' fingerprint, equal on replicas that agree.",
            |family| {
                for (route, telemetry) in self.routes() {
                    family.add(
                        &[
                            route,
                            (
                                "fingerprint",
                                &telemetry.route.verifier.secrets.fingerprint(self.now),
                            ),
                        ],
                        1.0,
                    );
                }
            },
        );
        page.counter(
            "hookvet_reloads_total",
            "Reloads that found a change.",
            |family| {
                family.add(
                    &[("result", "success")],
                    self.process.reloads_succeeded.get() as f64,
                );
                family.add(
                    &[("result", "failure")],
                    self.process.reloads_failed.get() as f64,
                );
            },
        );
        page.gauge(
            "hookvet_last_reload_successful",
            "0 while any source is broken.",
            only(f64::from(self.snapshot.alarms.is_empty())),
        );
    }

    fn tenants(&self, page: &mut Page) {
        let each = |count: fn(&Census) -> usize| {
            move |family: &mut Family| {
                for (route, census) in self.censuses.iter() {
                    family.add(&[("route", route)], count(census) as f64);
                }
            }
        };
        page.gauge(
            "hookvet_tenants",
            "The tenants that a route has.",
            each(|it| it.count),
        );
        page.gauge(
            "hookvet_tenants_needing_attention",
            "Those of them that need attention.",
            each(|it| it.troubled.len()),
        );
    }

    fn stores(&self, page: &mut Page) {
        let replay = &self.replay;
        page.gauge(
            "hookvet_replay_entries",
            "Replay records in memory.",
            only(replay.entries as f64),
        );
        page.counter(
            "hookvet_replay_evictions_total",
            "Replay records forgotten early, at the cap.",
            only(replay.early_evictions as f64),
        );
        page.counter(
            "hookvet_replay_store_errors_total",
            "Redis commands that failed.",
            only(replay.errors as f64),
        );
        page.gauge(
            "hookvet_replay_store_up",
            "0 while Redis fails for any route.",
            only(f64::from(replay.failure.is_none())),
        );

        let held: Vec<_> = self
            .routes()
            .filter_map(|(route, telemetry)| Some((route, self.held(telemetry)?, telemetry)))
            .collect();
        let mut by_state = |name, help, value: &dyn Fn(deliveries::Depth) -> f64| {
            page.gauge(name, help, |family| {
                for ((route, figures, _), state) in held
                    .iter()
                    .flat_map(|it| HeldState::ALL.iter().map(move |state| (it, state)))
                {
                    family.add(
                        &[*route, ("state", state.name())],
                        value(figures.depth(*state)),
                    );
                }
            });
        };
        by_state(
            "hookvet_held_deliveries",
            "Deliveries in the hold store.",
            &|depth| depth.count as f64,
        );
        by_state("hookvet_held_bytes", "Their size.", &|depth| {
            depth.bytes as f64
        });
        let age = |depth: deliveries::Depth| {
            depth.oldest.map_or(0.0, |oldest| {
                Span::between(oldest, self.now).0.as_secs_f64()
            })
        };
        by_state(
            "hookvet_held_oldest_age_seconds",
            "How long the oldest has been held.",
            &age,
        );
        for (event, name, help) in [
            (
                Event::Released,
                "hookvet_held_released_total",
                "Held deliveries that reached the app.",
            ),
            (
                Event::Expired,
                "hookvet_held_expired_total",
                "Unverified deliveries that ran out of time.",
            ),
            (
                Event::Evicted,
                "hookvet_held_evicted_total",
                "Unverified deliveries pushed out by newer ones.",
            ),
            (
                Event::Dead,
                "hookvet_held_dead_total",
                "Verified deliveries that were given up on.",
            ),
            (
                Event::Discarded,
                "hookvet_held_discarded_total",
                "Held deliveries found to be repeats, or signed with a retired or revoked secret.",
            ),
        ] {
            page.counter(name, help, |family| {
                held.iter().for_each(|(route, it, _)| {
                    family.add(
                        &[*route],
                        it.events.get(&event).map_or(0.0, |count| *count as f64),
                    )
                });
            });
        }
        page.counter(
            "hookvet_held_skipped_total",
            "Deliveries not stored because of a quota, the write rate or an error.",
            |family| {
                held.iter().for_each(|(route, _, it)| {
                    family.add(&[*route], it.stats.not_held.get() as f64)
                });
            },
        );
        if self.snapshot.settings.hold.is_some() {
            page.counter(
                "hookvet_hold_store_errors_total",
                "Operations on the hold store that failed.",
                only(self.store_failures.count as f64),
            );
        }
    }

    fn journal(&self, page: &mut Page) {
        let each_journal = |value: fn(Extent) -> i64| {
            move |family: &mut Family| {
                for (route, telemetry) in self.routes() {
                    if let Some(extent) = self.kept(telemetry) {
                        family.add(&[route], value(extent) as f64);
                    }
                }
            }
        };
        page.gauge(
            "hookvet_journal_deliveries",
            "Deliveries in the journal.",
            each_journal(|it| it.count),
        );
        page.gauge(
            "hookvet_journal_bytes",
            "Their size before compression.",
            each_journal(|it| it.bytes),
        );
        page.counter(
            "hookvet_journal_evicted_total",
            "Verified deliveries that left it early, for a quota or the disk.",
            each_journal(|it| it.evicted),
        );
        page.counter(
            "hookvet_journal_skipped_total",
            "Requests that were not recorded.",
            |family| {
                // Above all while the store cannot be read.
                for (route, it) in self
                    .routes()
                    .filter(|(_, it)| it.route.settings.keep.is_some())
                {
                    family.add(&[route], it.stats.not_recorded.get() as f64);
                }
            },
        );
    }

    fn process(&self, page: &mut Page) {
        page.gauge(
            "hookvet_certificate_expiry_timestamp_seconds",
            "When a listener's certificate expires.",
            |family| {
                for (listener, certificate) in [
                    ("public", &self.snapshot.certificate),
                    ("admin", &self.snapshot.admin_certificate),
                ] {
                    certificate.iter().for_each(|it| {
                        family.add(&[("listener", listener)], seconds(it.expires_at))
                    });
                }
            },
        );
        page.gauge(
            "hookvet_certificate_renewal_failing",
            "1 while a certificate cannot be had from the ACME directory.",
            |family| {
                if self.snapshot.settings.tls.is_some() {
                    family.add(&[], self.renewal_failure().is_some().into());
                }
            },
        );
        page.gauge(
            "hookvet_upstream_reachable",
            "0 while an instance of an app that has several is passed over.",
            |family| {
                for it in &self.instances {
                    let labels = [("route", it.route.as_str()), ("upstream", &it.address)];
                    family.add(&labels, it.obstacle.is_none().into());
                }
            },
        );
        page.gauge(
            "hookvet_connections",
            "Open connections from senders.",
            only(self.connections as f64),
        );
        let evicted = self.process.connections_evicted.get() as f64;
        page.counter(
            "hookvet_connections_evicted_total",
            "Idle or slow connections closed to make room.",
            only(evicted),
        );
        page.gauge(
            "hookvet_buffered_bytes",
            "Bodies in memory.",
            only(self.buffered_bytes as f64),
        );
        page.counter(
            "hookvet_log_lines_dropped_total",
            "Log lines lost because their reader fell behind.",
            only(log::dropped() as f64),
        );
        page.gauge(
            "hookvet_build_info",
            "The version that is running.",
            |family| family.add(&[("version", env!("CARGO_PKG_VERSION"))], 1.0),
        );
    }
}

fn only(value: f64) -> impl FnOnce(&mut Family) {
    move |family| family.add(&[], value)
}
