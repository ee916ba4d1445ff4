//! What several replicas say, put together.

use std::collections::{BTreeMap, BTreeSet};

use super::Inquiry;
use super::{Advice, Report, RouteReport, Urgency};
use crate::store::Member;

/// The replicas that share a store.
pub struct Fleet(pub Vec<Replica>);

/// One of them.
pub struct Replica {
    pub member: Member,
    /// The error says why there is none, and names it.
    pub report: Result<Report, String>,
    /// It has gone silent, and another has started in its place.
    pub is_replaced: bool,
}

impl Fleet {
    /// Each member has answered this inquiry, among others.
    pub fn new(members: Vec<Member>, inquiry: &Inquiry) -> Self {
        let live: BTreeSet<_> = members
            .iter()
            .filter(|it| it.silent_for.is_none())
            .map(|it| it.name.clone())
            .collect();
        let replica = |mut member: Member| {
            let (json, name) = (member.report.take(), &member.name);
            let is_replaced = member.silent_for.is_some() && live.contains(name);
            let report = match (member.silent_for, json) {
                (Some(silence), _) if is_replaced => Err(format!(
                    "replica {name} ended without a \
                    word {silence} ago and runs again; what it saw last is not known for 15 min"
                )),
                (Some(silence), _) => Err(format!(
                    "replica {name} has been silent for {silence}: \
                    it has crashed, or cannot reach the database. The others send what it held, \
                    and it is forgotten after 15 min"
                )),
                (None, json) => match json
                    .map(|json| serde_json::from_slice::<BTreeMap<String, Report>>(&json))
                    .transpose()
                {
                    Ok(answers) => answers
                        .and_then(|mut all| all.remove(&inquiry.query()))
                        .ok_or_else(|| {
                            format!("replica {name} did not report in time; see its log")
                        }),
                    Err(error) => Err(format!(
                        "the report of replica {name} cannot be read ({error}); run the same \
                         release everywhere"
                    )),
                },
            };
            Replica {
                member,
                report,
                is_replaced,
            }
        };
        Self(members.into_iter().map(replica).collect())
    }

    /// Each replica's name, with its report or why there is none.
    pub fn reports(&self) -> Vec<(String, Result<Report, String>)> {
        self.0
            .iter()
            .map(|it| (it.member.name.clone(), it.report.clone()))
            .collect()
    }

    /// On replicas that are silent, behind or at odds.
    pub fn advice(&self) -> Vec<Advice> {
        let mut all = Vec::new();
        for Replica {
            member,
            report,
            is_replaced,
        } in &self.0
        {
            match report {
                Err(why) if *is_replaced => all.push(Urgency::Info.say(why)),
                Err(why) => all.push(Urgency::Attention.say(why)),
                Ok(_) if member.is_ahead => all.push(Urgency::Attention.say(format!(
                    "the database has lost a change to a keyring that replica {} still serves, by \
                     a restore or a failover; make that change again before any replica restarts",
                    member.name
                ))),
                Ok(_) if member.is_behind => all.push(Urgency::Attention.say(format!(
                    "replica {} is behind: it lacks the latest change to a keyring; see its log, \
                     and that it has every `store.key`",
                    member.name
                ))),
                Ok(_) => {}
            }
        }
        let reports: Vec<_> = self
            .0
            .iter()
            .filter_map(|it| Some((it.member.name.as_str(), it.report.as_ref().ok()?)))
            .collect();
        all.extend(
            disagreements(&reports)
                .into_iter()
                .map(|text| Urgency::Attention.say(text)),
        );
        all
    }
}

impl RouteReport {
    /// A replica's name, with its report of one route or why there is none.
    pub fn among(
        replica: &str,
        report: Result<&Report, &String>,
        route: &str,
    ) -> (String, Result<Self, String>) {
        let found = report.map_err(String::clone).and_then(|it| {
            it.route(route)
                .cloned()
                .ok_or(format!("{replica} has no route `{route}`"))
        });
        (replica.to_owned(), found)
    }

    /// Adds the counts and the failures of the same route at another replica.
    pub fn add_figures_of(&mut self, other: Self) {
        let (own, theirs) = (self.verified as f64, other.verified as f64);
        let mix = |a: f64, b: f64| (a * own + b * theirs) / (own + theirs).max(1.0);
        for secret in &mut self.secrets {
            let (share, needed_share) = other
                .secret(&secret.id)
                .map_or((0.0, 0.0), |it| (it.share, it.needed_share));
            (secret.share, secret.needed_share) = (
                mix(secret.share, share),
                mix(secret.needed_share, needed_share),
            );
        }
        self.verified += other.verified;
        self.turned_away += other.turned_away;
        self.app_failures += other.app_failures;
        for (reason, count) in other.failures {
            *self.failures.entry(reason).or_default() += count;
        }
        for (class, count) in other.app_replies {
            *self.app_replies.entry(class).or_default() += count;
        }
        self.recent_failures.extend(other.recent_failures);
        self.recent_failures
            .sort_by_key(|record| std::cmp::Reverse(record.time));
        self.recent_failures
            .truncate(super::history::RECENT_FAILURES);
    }
}

/// A sentence for each route whose secrets are not the same everywhere.
pub fn disagreements(reports: &[(&str, &Report)]) -> Vec<String> {
    let routes: BTreeSet<_> = reports
        .iter()
        .flat_map(|(_, report)| &report.routes)
        .map(|route| &route.name)
        .collect();
    let differences = routes.into_iter().filter_map(|route| {
        let mut camps = BTreeMap::<_, Vec<_>>::new();
        for (replica, report) in reports {
            let keys = report.route(route).map(|it| it.fingerprint.as_str());
            camps
                .entry(keys)
                .or_default()
                .push((*replica, report.route(route)));
        }
        let describe = |camp: &Vec<(&str, Option<&RouteReport>)>| {
            let replicas: Vec<_> = camp.iter().map(|(replica, _)| *replica).collect();
            let has = camp[0].1.map_or("no such route".into(), |report| {
                let ids: Vec<_> = report
                    .secrets
                    .iter()
                    .filter(|it| it.state.is_usable())
                    .map(|it| it.id.as_str())
                    .collect();
                format!("[{}], fingerprint {}", ids.join(", "), report.fingerprint)
            });
            format!("{has} at {}", replicas.join(" and "))
        };
        (camps.len() > 1).then(|| {
            format!(
                "the keyrings of `{route}` differ: {}",
                camps.values().map(describe).collect::<Vec<_>>().join("; ")
            )
        })
    });
    differences.collect()
}
