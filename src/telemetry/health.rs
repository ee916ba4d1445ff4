//! Which troubles stand right now. `status`, the dashboard and the alerts all go by this.

use super::ReplyClass;
use super::series::RECENT_MINUTES;
use super::tally::{Recent, Streak};
use super::trouble::Mending;
use super::untaken::Summary;
use super::urgency::MAX_NAMED;
use super::{Advice, Gauges, Occurrence, Process, RouteTelemetry, Trouble, Urgency};
use crate::input::text::counted;
use crate::input::{Span, tenant};
use crate::store::deliveries::HeldState;
use crate::verify::Reason;

/// Failures that anyone can cause are more than noise from this many on, if they are also over a
/// tenth of the traffic.
const MANY: u64 = 3;
/// And from this many with no good delivery between them, whatever their share.
const LONG_RUN: u64 = 10;

impl Trouble {
    pub(super) fn advice(self, text: String) -> Advice {
        Advice {
            reason: Some(self.name().into()),
            ..Urgency::Attention.say(text)
        }
    }
}

impl Advice {
    pub(super) fn is_about(&self, trouble: Trouble) -> bool {
        self.reason.as_deref() == Some(trouble.name())
    }
}

impl Gauges {
    /// Those of the proxy as a whole.
    pub(super) fn troubles(&self) -> Vec<Advice> {
        let tell_if_standing = |recent: Recent<Trouble>| {
            let grounds = Process::grounds(recent.kind, &self.snapshot.settings);
            let latest = recent.latest.as_ref()?;
            (latest.is_recent(self.now) && latest.grounds == grounds)
                .then(|| self.tell(&recent, latest))
        };
        let recent = self.process.troubles.recent(self.now).into_iter();
        let mut all: Vec<_> = recent.filter_map(tell_if_standing).collect();
        all.extend(
            self.replay
                .failure
                .as_ref()
                .map(|failure| Trouble::ReplayStore.advice(failure.to_string())),
        );
        let failure = self.store_failures.present.as_ref();
        all.extend(failure.map(|error| Trouble::HoldStore.advice(error.to_string())));
        all.extend(
            self.stranded()
                .map(|text| Trouble::RouteRemoved.advice(text)),
        );
        all
    }

    /// About held deliveries that no route will send.
    fn stranded(&self) -> impl Iterator<Item = String> {
        let are = |count| counted(count, "delivery is", "deliveries are");
        let held = self.stock.held.iter().flatten();
        let routeless = held
            .filter(|(name, it)| it.total() > 0 && self.snapshot.settings.declared(name).is_none())
            .map(move |(name, it)| format!("{} held for `{name}`, which is not in the config; bring the route back, or drop \
                 them", are(it.total())));
        let tenantless = self.stock.tenantless.iter().map(move |(name, count)| {
            format!(
                "{} held for `{name}` from before it had tenants, and will not be sent; bring \
                 the earlier route back under that name and give this one another, or drop them",
                are(*count)
            )
        });
        routeless.chain(tenantless).take(MAX_NAMED)
    }

    fn tell(&self, recent: &Recent<Trouble>, latest: &Streak) -> Advice {
        let when = match recent.counted {
            0 => format!("last {}", Span::relative(latest.at, self.now)),
            count => format!(
                "{} in {RECENT_MINUTES} min",
                counted(count, "time", "times")
            ),
        };
        recent
            .kind
            .advice(format!("{}, {when}: {}", recent.kind, latest.explanation))
    }
}

impl RouteTelemetry {
    /// With notes on failures that call for nothing.
    pub(super) fn troubles(&self, gauges: &Gauges) -> Vec<Advice> {
        let history = &self.history;
        let mut all = self.states(gauges);
        for recent in history.troubles.recent(gauges.now) {
            let is_told = all.iter().any(|it| it.is_about(recent.kind));
            let standing = recent
                .latest
                .as_ref()
                .filter(|latest| !is_told && self.stands(recent.kind, latest, gauges));
            all.extend(standing.map(|latest| {
                if !self.route.settings.only_observes()
                    || !Trouble::OF_A_ROUTE.contains(&recent.kind)
                {
                    return gauges.tell(&recent, latest);
                }
                let (count, Streak { explanation, .. }) =
                    (counted(recent.counted, "request", "requests"), latest);
                recent.kind.advice(format!(
                    "{count} in {RECENT_MINUTES} min would be refused: {explanation}"
                ))
            }));
        }
        let is_app_mended = !Trouble::OF_THE_APP
            .iter()
            .any(|&trouble| all.iter().any(|it| it.is_about(trouble)));
        if is_app_mended {
            all.extend(
                history
                    .untaken
                    .summary(gauges.now)
                    .map(|it| self.remind_of(&it)),
            );
        }
        let of_tenants = gauges
            .census(self)
            .into_iter()
            .flat_map(|census| census.troubles());
        let untold: Vec<_> = of_tenants
            .filter(|theirs| all.iter().all(|own| own.reason != theirs.reason))
            .collect();
        all.extend(untold);
        let failures = history.failures.recent(gauges.now);
        all.extend(
            failures
                .iter()
                .filter_map(|recent| self.weigh(recent, gauges)),
        );
        all
    }

    fn remind_of(&self, untaken: &Summary) -> Advice {
        let (route, Summary { count, since, .. }) = (&self.route.settings, untaken);
        let fact = format!(
            "the app did not take {}{} from {since} on, and has not had {} since",
            if untaken.may_be_more { "at least " } else { "" },
            counted(count, "delivery", "deliveries"),
            if *count == 1 { "it" } else { "them" },
        );
        if route.keep.is_none() {
            let keep = route.spelling().key("keep");
            return Urgency::Info.say(format!(
                "{fact}: see that the sender retries; with {keep}, hookvet could resend"
            ));
        }
        let commands = untaken.classes.iter().map(|class| {
            let filter = match class {
                ReplyClass::NoAnswer => "--outcome upstream_error".into(),
                class => format!("--status {class}"),
            };
            format!(
                "`hookvet deliveries resend --route {} --since {since} {filter}`",
                route.name
            )
        });
        let commands = commands.collect::<Vec<_>>().join(" and ");
        Urgency::Action.say(format!("{fact}: unless the sender retries, run {commands}"))
    }

    fn states(&self, gauges: &Gauges) -> Vec<Advice> {
        let (route, now, mut all) = (&self.route, gauges.now, Vec::new());
        let mut add = |trouble: Trouble, detail: &str| {
            all.push(trouble.advice(self.explain(&Occurrence::new(trouble, detail))))
        };
        if let Some(publisher) = route
            .verifier
            .secrets
            .subscription
            .as_ref()
            .map(|it| &it.publisher)
            && let Some(why) = publisher.standing().failure(now)
        {
            add(
                Trouble::KeysUnavailable,
                &format!("{} {why}", publisher.origin),
            );
        }
        if route.verifier.secrets.is_lacking(now) && !route.settings.has_tenants() {
            // A route's own broken source is reported with the reload that failed.
            let cause = route
                .unreadable
                .first()
                .filter(|_| route.settings.is_a_tenants());
            add(
                Trouble::NoSecret,
                &cause.map(ToString::to_string).unwrap_or_default(),
            );
        }
        if let Some(silence) = self.silence(now) {
            add(Trouble::Silence, &silence.to_string());
        }
        let dead = gauges
            .held(self)
            .map(|held| held.depth(HeldState::Dead).count);
        if let Some(count @ 1..) = dead {
            add(Trouble::Dead, &counted(count, "delivery", "deliveries"));
        }
        if route.lacks_resign_secret(now) {
            all.push(Trouble::ResignFailed.advice(format!(
                "nothing to re-sign with, so deliveries get 503: run `hookvet secret add {} \
                 --resign --generate`",
                tenant::split(&route.settings.name).0
            )));
        }
        all
    }

    fn stands(&self, trouble: Trouble, latest: &Streak, gauges: &Gauges) -> bool {
        let (successes, is_recent) = (self.successes(trouble), latest.is_recent(gauges.now));
        let stands = match trouble.mending() {
            Mending::Time => is_recent,
            // That other tenants get through says nothing of one with a wrong URL.
            Mending::Verified if self.route.settings.has_tenants() => is_recent,
            Mending::Verified => is_recent && !latest.is_outrun_by(successes),
            Mending::Taken => {
                successes == latest.successes || is_recent && !latest.is_outrun_by(successes)
            }
            Mending::NewKeysTaken => {
                let taken_at = self.history.taken_at.get();
                successes == latest.successes && (is_recent || taken_at < Some(latest.at))
            }
            Mending::State => {
                is_recent
                    && match trouble {
                        Trouble::ReplayStore => gauges.replay.failure.as_ref().is_some_and(|it| {
                            it.affects(tenant::split(&self.route.settings.name).0)
                        }),
                        Trouble::HoldStore => gauges.store_failures.present.is_some(),
                        _told_by_its_state => false,
                    }
            }
        };
        stands && latest.grounds == trouble.grounds(&self.route, &self.settings)
    }

    /// What to say of one reason's failed verifications, if anything.
    fn weigh(&self, recent: &Recent<Reason>, gauges: &Gauges) -> Option<Advice> {
        let (reason, history) = (recent.kind, &self.history);
        let say = |count: u64, remedy: &str| {
            let count = counted(count, "request", "requests");
            format!("{count} failed as {reason} in {RECENT_MINUTES} min: {remedy}")
        };
        let unverified = gauges
            .held(self)
            .map_or(0, |held| held.depth(HeldState::Unverified).count);
        // No setting mends a leak, and what is still held shows that a new secret was the wrong
        // one.
        let outlasts_changes = matches!(reason, Reason::RevokedSecret | Reason::UnknownTenant)
            || reason == Reason::Mismatch && unverified > 0;
        let stands = |latest: &&Streak| {
            recent.counted > 0 && (latest.grounds == self.grounds_of(reason) || outlasts_changes)
        };
        let latest = recent.latest.as_ref().filter(stands);
        let Some(latest) = latest.filter(|_| reason != Reason::NoSecret) else {
            let remedy = "none had a sender's headers, so a scanner sent them, signing is \
                          off at the sender, or something in front drops headers";
            return (recent.noise > 0 && reason != Reason::NoSecret)
                .then(|| Urgency::Info.say(say(recent.noise, remedy)));
        };
        let verified = self.recently_verified(gauges.now);
        let is_many =
            recent.counted >= MANY && recent.counted * 9 > verified || latest.in_a_row >= LONG_RUN;
        let is_the_senders =
            verified == 0 || is_many && !latest.is_outrun_by(history.verified.get());
        let text = say(recent.counted, &latest.explanation);
        Some(if is_the_senders || !reason.can_be_a_strangers() {
            Trouble::Rejected.advice(text)
        } else {
            Urgency::Info.say(text)
        })
    }
}
