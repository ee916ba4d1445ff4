//! Whether a secret may go. The command, the dashboard, `status` and the metric all ask here.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::unwatched::Unwatched;
use crate::input::{Span, choice};
use crate::secret::{Secret, SecretSet};

/// A successor with an expiry of its own must last this long, the time from which `status` calls
/// for its rotation.
pub(super) const LONG_ENOUGH: Span = Span::seconds(7 * 86_400);

/// A secret that is still needed calls for attention from this long before its end.
pub(super) const EXPIRES_SOON: Span = Span::seconds(12 * 3600);
/// How long a secret is watched after a crash, unless the quiet period is shorter.
const AFTER_A_CRASH: Span = Span::seconds(15 * 60);

choice! {
    /// Whether the sender can do without a secret.
    Need {
        /// The sender has relied on it, and nothing shows that it has stopped.
        Needed = "needed",
        /// Too little time or traffic to tell, or a source cannot be read.
        Unknown = "unknown",
        Unneeded = "unneeded",
    }
}

/// What one proxy has seen of one secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct Observation {
    pub since: Timestamp,
    /// The time by that proxy's clock.
    pub until: Timestamp,
    /// An earlier release has none, since it starts watching anew.
    #[serde(default)]
    pub unwatched: Unwatched,
    /// The last start after a crash, which may have lost its latest uses.
    pub doubted_at: Option<Timestamp>,
    pub quiet_period_ms: u64,
    pub first_matched_at: Option<Timestamp>,
    pub last_matched_at: Option<Timestamp>,
    /// The last time that it signed a delivery with each set of other secrets. The set is empty
    /// where it signed alone, or was refused.
    pub last_signed_with: Vec<(Vec<String>, Timestamp)>,
}

/// The question whether a secret may stop being accepted at a certain time.
pub struct Retirement<'a> {
    pub secret: &'a Secret,
    pub at: Timestamp,
    /// All of the route's, as far as they can be read.
    pub secrets: &'a SecretSet,
}

impl Retirement<'_> {
    /// It may go if, for a whole quiet period, each delivery that it signed was also signed by a
    /// secret that will outlast it, and such a secret has matched in that time. Also returns the
    /// evidence, in words that follow "it was".
    pub fn judge<'o>(
        &self,
        observed: impl Fn(&str) -> Option<&'o Observation>,
        has_unreadable_source: bool,
    ) -> (Need, String) {
        let Some(own) = observed(&self.secret.id) else {
            return (Need::Unknown, "not watched".into());
        };
        let is_successor = |id: &String| self.successors().any(|other| other.id == *id);
        let relied_on = own
            .last_signed_with
            .iter()
            .filter(|(others, _)| !others.iter().any(is_successor));
        let last_needed = relied_on.max_by_key(|(_, time)| time);
        let since = last_needed.map_or(own.since, |(_, time)| *time);
        let quiet = own.unwatched.watched(since, own.until);
        let ago = Span::between(since, own.until);
        let period = Span(std::time::Duration::from_millis(own.quiet_period_ms));
        let has_matched = |other: &Secret| {
            observed(&other.id).is_some_and(|it| it.last_matched_at >= Some(since))
        };
        let is_replaced = self.successors().any(has_matched);
        let anew = period.min(AFTER_A_CRASH);
        let is_doubted = own
            .doubted_at
            .is_some_and(|start| own.unwatched.watched(start, own.until) < anew);
        match last_needed {
            _ if quiet >= period && is_replaced && is_doubted => (
                Need::Unknown,
                format!(
                    "not needed for {quiet}, but a crash may have lost a use, so it is watched \
                     for {anew} from the restart"
                ),
            ),
            _ if quiet >= period && is_replaced && has_unreadable_source => (
                Need::Unknown,
                format!("not needed for {quiet}, but a source of secrets cannot be read"),
            ),
            _ if quiet >= period && is_replaced => {
                (Need::Unneeded, format!("not needed for {quiet}"))
            }
            Some((others, _)) if !others.is_empty() => {
                let others = others.join(", ");
                (
                    Need::Needed,
                    format!("last needed {ago} ago, beside {others}, which will not outlast it"),
                )
            }
            Some(_) if quiet < period && ago >= period => (
                Need::Needed,
                format!(
                    "last needed {ago} ago, and since then watched for only {quiet} of the quiet \
                     period of {period}"
                ),
            ),
            Some(_) if quiet < period => (
                Need::Needed,
                format!("last needed {ago} ago, within the quiet period of {period}"),
            ),
            Some(_) => (
                Need::Needed,
                format!("last needed {ago} ago, and no secret that outlasts it has matched since"),
            ),
            None if quiet < period => (
                Need::Unknown,
                format!("watched for only {quiet} of the quiet period of {period}"),
            ),
            None => (
                Need::Unknown,
                format!(
                    "unused for {quiet}, but no secret that outlasts it has matched in that time"
                ),
            ),
        }
    }

    /// The other secrets that are accepted by then and will outlast this one.
    pub fn successors(&self) -> impl Iterator<Item = &Secret> {
        let own_end = self.secret.life.end();
        let outlasts = move |end: Timestamp| {
            own_end.is_some_and(|own| end > own) || end >= LONG_ENOUGH.after(self.at)
        };
        let others = self
            .secrets
            .iter()
            .filter(|other| other.id != self.secret.id);
        others.filter(move |other| {
            let at = own_end.map_or(self.at, |own| own.min(self.at));
            other.life.is_usable(at) && other.life.end().is_none_or(outlasts)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::scheme::Catalog;
    use crate::secret::{Origin, SecretSpec, SecretText};

    fn at(minute: i64) -> Timestamp {
        Timestamp::from_second(60_000 + minute * 60).unwrap()
    }

    /// Of retiring `a` at minute `now`. `uses` has each delivery's signers and its minute.
    fn need(
        expiries: [Option<i64>; 3],
        uses: &[(&str, i64)],
        now: i64,
        is_unreadable: bool,
    ) -> Need {
        let scheme = Catalog::default().builtin("github").unwrap();
        let secrets = ["a", "b", "c"]
            .into_iter()
            .zip(expiries)
            .map(|(id, expiry)| {
                let mut spec = SecretSpec::value(id, SecretText::trimmed(id));
                spec.life.expires_at = expiry.map(at);
                Secret::new(&spec, SecretText::trimmed(id), Origin::Keyring, &scheme).unwrap()
            });
        let secrets = SecretSet::new(secrets.collect());
        let observe = |id: &'static str| {
            let own = || uses.iter().filter(move |(signers, _)| signers.contains(id));
            let others =
                |signers: &str| signers.replace(id, "").chars().map(String::from).collect();
            let observation = Observation {
                since: at(0),
                until: at(now),
                unwatched: Unwatched::default(),
                doubted_at: None,
                quiet_period_ms: 900_000,
                first_matched_at: None,
                last_matched_at: own().map(|(_, minute)| at(*minute)).max(),
                last_signed_with: own()
                    .map(|(signers, minute)| (others(signers), at(*minute)))
                    .collect(),
            };
            (id, observation)
        };
        let observed = std::collections::HashMap::from(["a", "b", "c"].map(observe));
        Retirement {
            secret: &secrets[0],
            at: at(now),
            secrets: &secrets,
        }
        .judge(|id| observed.get(id), is_unreadable)
        .0
    }

    #[test]
    fn a_secret_is_unneeded_only_after_a_whole_quiet_period_in_which_another_matched() {
        let need = |uses, now| need([None; 3], uses, now, false);
        assert_eq!(need(&[("b", 1)], 14), Need::Unknown, "just after a restart");
        assert_eq!(need(&[], 60), Need::Unknown, "no traffic proves nothing");
        assert_eq!(need(&[("b", 1)], 15), Need::Unneeded);
        assert_eq!(need(&[("a", 20), ("b", 30)], 34), Need::Needed);
        assert_eq!(
            need(&[("b", 19), ("a", 20)], 90),
            Need::Needed,
            "the sender's last word was this secret"
        );
        assert_eq!(need(&[("a", 20), ("b", 30)], 35), Need::Unneeded);
        assert_eq!(need(&[("ab", 34)], 35), Need::Unneeded);
    }

    #[test]
    fn only_a_secret_that_outlasts_it_can_stand_in() {
        let week = 7 * 1440;
        let need = |expiries, uses| need(expiries, uses, 30, false);
        assert_eq!(
            need([None, Some(1440), None], &[("ab", 29)]),
            Need::Needed,
            "c has never matched"
        );
        assert_eq!(
            need([None, Some(1440), None], &[("ab", 29), ("c", 30)]),
            Need::Needed,
            "c is another endpoint's"
        );
        assert_eq!(need([None, Some(1440), None], &[("b", 29)]), Need::Unknown);
        assert_eq!(
            need([Some(1439), Some(1440), None], &[("ab", 29)]),
            Need::Unneeded
        );
        assert_eq!(
            need([None, Some(30 + week), None], &[("ab", 29)]),
            Need::Unneeded
        );
    }

    #[test]
    fn a_source_that_cannot_be_read_is_an_objection() {
        assert_eq!(need([None; 3], &[("b", 1)], 15, true), Need::Unknown);
    }
}
