//! What the operator should do next.

use jiff::Timestamp;

use super::RECENT_MINUTES;
use super::retirement::EXPIRES_SOON;
use super::retirement::LONG_ENOUGH;
use super::urgency::MAX_NAMED;
use super::{Advice, Gauges, Need, RouteReport, RouteTelemetry, SecretReport, Urgency};
use crate::input::Span;
use crate::input::text::{counted, percent};
use crate::scheme::Scheme;
use crate::secret::{Secret, State};
use crate::store::KeyStanding;
use crate::store::deliveries::HeldState;
use crate::store::journal::Resend;

const CERTIFICATE_EXPIRES_SOON: Span = Span::seconds(14 * 86_400);
const OFFER_MEMORY: Span = Span::seconds(3600);
const HELD_TOO_LONG: Span = Span::seconds(15 * 60);

impl Urgency {
    fn attention_if(condition: bool) -> Self {
        if condition {
            Self::Attention
        } else {
            Self::Info
        }
    }
}

impl Gauges {
    pub fn advice(&self) -> Vec<Advice> {
        let snapshot = &self.snapshot;
        let mut all: Vec<_> = snapshot
            .alarms
            .iter()
            .map(|alarm| format!("reloading fails: {alarm}"))
            .collect();
        all.extend(
            snapshot.departed.iter().map(|problem| {
                format!("the next start would fail: {problem}, or remove the entry")
            }),
        );
        all.extend(self.advise_on_renewal());
        let from_files = snapshot
            .certificate
            .iter()
            .filter(|_| snapshot.acme.is_none());
        for certificate in from_files.chain(&snapshot.admin_certificate) {
            let soon = certificate.expires_at < CERTIFICATE_EXPIRES_SOON.after(self.now);
            all.extend(soon.then(|| {
                format!(
                    "a TLS certificate is valid only until {}; renew it",
                    certificate.expires_at
                )
            }));
        }
        let has_app = |name: &str| {
            snapshot.settings.declared(name).is_some_and(|route| {
                !(route.only_observes() || route.has_tenants() && route.name == name)
            })
        };
        for Resend { id, route, .. } in self
            .stock
            .resends
            .iter()
            .filter(|it| !has_app(&it.route))
            .take(MAX_NAMED)
        {
            all.push(format!(
                "resend {id} waits for `{route}`, which only observes, has tenants or is not in the config; \
                 bring the route back, or run `hookvet deliveries cancel {id}`"
            ));
        }
        let others = all.into_iter().map(|text| Urgency::Attention.say(text));
        self.troubles()
            .into_iter()
            .chain(others)
            .chain(self.store_keys.iter().filter_map(advise_on_store_key))
            .chain(self.note_on_tls())
            .chain(self.notes_on_instances())
            .collect()
    }

    fn advise_on_renewal(&self) -> Option<String> {
        self.snapshot.acme.as_ref()?;
        match (&self.snapshot.certificate, self.renewal_failure()) {
            (Some(_), None) => None,
            (Some(present), Some(failure)) if present.expires_at < self.now => Some(format!(
                "the certificate has expired, so no sender can connect: {failure}"
            )),
            (Some(present), Some(failure)) => Some(format!(
                "a new certificate cannot be had, and the present one is valid until {}: {failure}",
                present.expires_at
            )),
            (None, Some(failure)) => Some(format!(
                "there is no certificate, so no sender can connect: {failure}"
            )),
            (None, None) => {
                Some("there is no certificate yet, and one is being ordered; wait for it".into())
            }
        }
    }

    /// Only notes: if no instance is left, that is a trouble of the route's.
    fn notes_on_instances(&self) -> impl Iterator<Item = Advice> {
        let notes = self.instances.iter().filter_map(|it| {
            let (route, address, obstacle) = (&it.route, &it.address, it.obstacle.as_ref()?);
            Some(Urgency::Info.say(format!(
                "{address} cannot be reached ({obstacle}), so `{route}` passes it over; start \
                 it, or take it out of `upstream`"
            )))
        });
        notes.take(MAX_NAMED)
    }

    /// Only a note: nothing tells a sender's failed handshake from a scanner's.
    fn note_on_tls(&self) -> Option<Advice> {
        let count = self.process.tls_failures.last(self.now, RECENT_MINUTES);
        (count > 0).then(|| {
            Urgency::Info.say(format!(
                "{} in {RECENT_MINUTES} min, the last with \"{}\": scanners cause these all day, \
                 but if deliveries are missing, check `tls.cert` and `tls.client_ca`, and that \
                 the sender calls https",
                counted(count, "TLS handshake failed", "TLS handshakes failed"),
                self.process.last_tls_failure.lock()
            ))
        })
    }
}

fn advise_on_store_key(key: &KeyStanding) -> Option<Advice> {
    let name = &key.name;
    let (urgency, text) = if !key.is_configured && key.is_in_use {
        (
            Urgency::Attention,
            format!(
                "the next start would fail: records still need the store key `{name}`, which has \
             left `store.key`; put it back until this goes away"
            ),
        )
    } else if !key.is_configured || key.is_encrypting {
        return None;
    } else if key.is_newest {
        (
            Urgency::Info,
            format!("the store key `{name}` waits until every replica has it"),
        )
    } else if key.is_in_use {
        (
            Urgency::Info,
            format!(
                "records are being encrypted anew, and some still need the store key `{name}`: \
                 keep it"
            ),
        )
    } else if key.is_pending {
        return None;
    } else {
        (
            Urgency::Action,
            format!(
                "no record needs the store key `{name}`: take it out of `store.key`, and keep it for \
             as long as older backups"
            ),
        )
    };
    Some(urgency.say(text))
}

/// Only a note: anyone can send such a handshake.
fn advise_on_offer(telemetry: &RouteTelemetry, now: Timestamp) -> Option<Advice> {
    let (time, text) = telemetry.stats.offer.lock().clone()?;
    let (route, age) = (&telemetry.route, Span::between(time, now));
    let is_open = age < OFFER_MEMORY && route.verifier.secrets.iter().all(|it| it.text != text);
    let remedy = match route.settings.secrets.keyring {
        Some(_) => format!(
            "if you caused it, run `hookvet secret accept {}`",
            route.settings.name
        ),
        None => {
            "it could not be kept; give the route a `keyring`, and have the sender send it again"
                .into()
        }
    };
    (is_open && !route.settings.is_a_tenants() && !route.settings.has_tenants())
        .then(|| Urgency::Info.say(format!("a handshake brought a secret {age} ago: {remedy}")))
}

impl RouteReport {
    pub(super) fn advise(&self, telemetry: &RouteTelemetry, gauges: &Gauges) -> Vec<Advice> {
        let (name, now, mut all) = (&self.name, gauges.now, telemetry.troubles(gauges));
        all.extend(
            telemetry
                .route
                .doubts(now)
                .into_iter()
                .map(|doubt| Urgency::Action.say(doubt)),
        );
        all.extend(
            telemetry
                .leaked_app_secrets(now)
                .map(|Secret { id, origin, .. }| {
                    Urgency::Attention.say(format!(
                        "the app's secret `{id}` has a revoked value, which the app still takes \
                         from anyone who can reach it: make a new one with `hookvet secret \
                         generate {name} --resign`, and put it in the app and in {origin}"
                    ))
                }),
        );
        all.extend(
            self.secrets
                .iter()
                .zip(telemetry.route.verifier.secrets.iter())
                .filter(|(_, secret)| !secret.is_published())
                .filter_map(|(secret, _)| {
                    secret.advise(
                        telemetry.route.settings.scheme(),
                        gauges.snapshot.settings.max_age,
                        now,
                    )
                }),
        );
        all.extend(advise_on_offer(telemetry, now));
        if telemetry.route.settings.only_observes() {
            all.push(
                Urgency::Info
                    .say("only observing: nothing is forwarded, and every request gets 503"),
            );
        }
        all.extend(
            HeldState::ALL
                .iter()
                .filter_map(|&state| self.advise_on_held(state, now)),
        );
        let resends = gauges
            .stock
            .resends
            .iter()
            .filter(|resend| resend.route == *name);
        all.extend(
            resends.map(|resend| {
                Urgency::Info.say(format!("resend {} is running: {resend}", resend.id))
            }),
        );
        if let Some(census) = gauges.census(telemetry) {
            all.extend(census.advice(name));
        } else {
            all.extend(self.advise_on_journal(telemetry, gauges));
        }
        if telemetry.route.settings.is_a_tenants() {
            for problem in telemetry.route.unreadable.iter().map(ToString::to_string) {
                let is_told = all.iter().any(|advice| advice.text.contains(&problem));
                all.extend((!is_told).then(|| Urgency::Attention.say(problem)));
            }
        }
        all.sort_by_key(|advice| advice.urgency);
        all
    }

    fn advise_on_journal(&self, telemetry: &RouteTelemetry, gauges: &Gauges) -> Option<Advice> {
        let (keep, extent) = (telemetry.route.settings.keep?, self.journal?);
        let (quota, reach) = (
            gauges.snapshot.settings.hold.as_ref()?.kept,
            Span::between(extent.oldest?, gauges.now),
        );
        let is_full = extent.count as usize > quota.count / 10 * 9
            || extent.bytes as usize > quota.bytes / 10 * 9;
        (is_full && extent.evicted > 0 && reach.0 < keep.0.mul_f64(0.9)).then(|| {
            Urgency::Info.say(format!(
                "the journal reaches back only {reach} of {keep}: raise hold.max_kept_count and \
                 hold.max_kept_bytes"
            ))
        })
    }

    fn advise_on_held(&self, state: HeldState, now: Timestamp) -> Option<Advice> {
        let depth = self.held.as_ref()?.depth(state);
        let (count, age) = (
            counted(depth.count, "delivery", "deliveries"),
            Span::between(depth.oldest?, now),
        );
        Some(match state {
            HeldState::Unverified => Urgency::Info.say(format!(
                "{count} held unverified, the oldest for {age}: the right secret or setting \
                 releases what is real"
            )),
            HeldState::Released | HeldState::Undelivered => {
                Urgency::attention_if(state == HeldState::Undelivered && age > HELD_TOO_LONG)
                    .say(format!("{count} waiting for the app, the oldest for {age}"))
            }
            HeldState::Dead => return None,
        })
    }
}

impl SecretReport {
    fn advise(&self, scheme: &Scheme, max_age: Option<Span>, now: Timestamp) -> Option<Advice> {
        let (id, evidence) = (&self.id, &self.evidence);
        let left = self.expires_at.map(|end| Span::between(now, end));
        let still = match self.needed_share {
            0.0 => format!("was {evidence}"),
            share => format!(
                "is still the only match for {} of deliveries",
                percent(share)
            ),
        };
        Some(match (self.state, self.need, left) {
            (State::Overlapping, Need::Unneeded, Some(left)) if left <= Span::seconds(3600) => {
                Urgency::Info.say(format!("{id} retires in {left}; {evidence}"))
            }
            (State::Overlapping, Need::Unneeded, _) => {
                Urgency::Action.say(format!("{id} {evidence}: safe to retire"))
            }
            (State::Overlapping, Need::Needed | Need::Unknown, _)
                if scheme.habits.signs_with_oldest =>
            {
                let sender = &scheme.title;
                let what = format!(
                    "{sender} signs with its oldest secret: revoke {id} at {sender}, and then \
                     retire it here"
                );
                match left {
                    Some(left) => {
                        Urgency::attention_if(left <= EXPIRES_SOON && self.need == Need::Needed)
                            .say(format!(
                                "{id} expires in {left}, but {what}; until then, restore it"
                            ))
                    }
                    None if self.need == Need::Needed => {
                        Urgency::Action.say(format!("{id} {still}, since {what}"))
                    }
                    None => {
                        Urgency::Info.say(format!("{id} may still be in use ({evidence}); {what}"))
                    }
                }
            }
            (State::Overlapping, Need::Needed, Some(left)) => {
                Urgency::attention_if(left <= EXPIRES_SOON).say(format!(
                    "{id} expires in {left} and {still}: switch the sender to the new secret, or \
                     undo its expiry with `hookvet secret restore`"
                ))
            }
            (State::Overlapping, Need::Needed, None) => Urgency::Info.say(format!(
                "{id} {still}: keep it until the sender has switched to a secret that outlasts it"
            )),
            (State::Overlapping, Need::Unknown, _) => Urgency::Info.say(format!(
                "{id} may still be in use ({evidence}): wait before retiring it"
            )),
            (State::Current, _, Some(left)) if left <= LONG_ENOUGH => Urgency::Attention.say(
                format!("{id} is the current secret and expires in {left}: rotate it"),
            ),
            (State::Current, ..) => {
                let max_age = max_age.filter(|max_age| {
                    self.created_at
                        .is_some_and(|created| max_age.after(created) < now)
                })?;
                Urgency::Attention.say(format!("{id} is older than {max_age}: rotate it"))
            }
            (State::Pending | State::Retired | State::Revoked, ..) => return None,
        })
    }
}
