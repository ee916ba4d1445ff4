//! Decides which deliveries may be sent again. The command, the API and the sending all ask here.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use crate::input::tenant;
use crate::store::sql::params;
use jiff::Timestamp;

use super::{Filter, Outcome, Record};
use crate::config::Settings;
use crate::input::text::{counted, printable};
use crate::input::{Spelling, choice};
use crate::secret::KeyId;
use crate::store::error::Result;
use crate::store::{Database, StoreError};

choice! {
    /// Why a delivery is not resent.
    Obstacle {
        Unverified = "unverified",
        Revoked = "revoked",
        UnknownKey = "unknown_key",
        Stale = "stale",
        Duplicate = "duplicate",
        Observed = "observed",
        Waiting = "waiting",
        NoApp = "no_app", NoTenant = "no_tenant",
    }
}

/// What an operator asks to have resent.
#[derive(Clone)]
pub enum Selection {
    Ids(Vec<i64>),
    /// With `limit`, only the newest so many.
    Range {
        filter: Filter,
        limit: Option<usize>,
    },
}

/// The keys that each route that forwards has revoked in its secrets right now. A tenant that is not
/// named goes by its route, and by what the store has been told.
pub type Revocations = HashMap<String, Vec<KeyId>>;

/// What a selection comes to.
#[derive(Default)]
pub struct Plan {
    /// Oldest first.
    pub by_route: BTreeMap<String, Vec<i64>>,
    pub left_out: BTreeMap<Obstacle, u64>,
    /// Of the first and of the last.
    pub arrivals: Option<(Timestamp, Timestamp)>,
    /// The highest id that there was when it was made.
    pub through: i64,
}

/// All that is known of revocations.
pub(super) struct Barred<'a> {
    present: &'a Revocations,
    /// Each key, with the time until which what it signed is barred.
    noted: Vec<(KeyId, Timestamp)>,
}

impl Database {
    /// Deliveries that are named are resent all or none.
    pub fn plan_resend(&self, selection: &Selection, revoked: &Revocations) -> Result<Plan> {
        let barred = self.barred(revoked)?;
        let queued = self.rows("SELECT delivery FROM resend_queue", params![], |row| {
            row.get(0)
        })?;
        let queued = HashSet::<i64>::from_iter(queued);
        let mut plan = Plan {
            through: self.newest_id()?,
            ..Plan::default()
        };
        let mut weigh = |record: Record| {
            let obstacle = match barred.obstacle(&record).or(selection.obstacle(&record)) {
                None if queued.contains(&record.id) => Some(Obstacle::Waiting),
                found => found,
            };
            match (obstacle, selection) {
                (None, _) => {
                    let (first, last) = plan
                        .arrivals
                        .unwrap_or((record.arrived_at, record.arrived_at));
                    plan.arrivals =
                        Some((first.min(record.arrived_at), last.max(record.arrived_at)));
                    plan.by_route
                        .entry(record.route)
                        .or_default()
                        .push(record.id);
                }
                (Some(obstacle), Selection::Range { .. }) => {
                    *plan.left_out.entry(obstacle).or_default() += 1
                }
                (Some(obstacle), Selection::Ids(_)) => {
                    return Err(obstacle.refusal(record.id));
                }
            }
            Ok(())
        };
        match selection {
            Selection::Ids(ids) => {
                for &id in ids {
                    weigh(self.record(id)?.ok_or_else(|| Self::not_kept(id))?)?;
                }
            }
            Selection::Range {
                filter,
                limit: Some(limit),
            } => self
                .search(filter, None, *limit)?
                .into_iter()
                .try_for_each(weigh)?,
            Selection::Range {
                filter,
                limit: None,
            } => self.walk(filter, 0, weigh)?,
        }
        for ids in plan.by_route.values_mut() {
            ids.sort_unstable();
            ids.dedup();
        }
        Ok(plan)
    }

    pub fn not_kept(id: i64) -> StoreError {
        StoreError::Refused(format!(
            "there is no delivery {id}; `hookvet deliveries list` shows those that are kept, and \
             --delivery-id finds one by the sender's id"
        ))
    }

    /// So that what the key has signed stays barred once its entry has been removed.
    pub fn note_revocation(&self, key: KeyId, now: Timestamp) -> Result<()> {
        let sql = "INSERT INTO revoked_keys VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET \
                   noted_at = max(revoked_keys.noted_at, ?2)";
        self.execute(sql, params![key.0, now.as_millisecond()])
            .map(drop)
    }

    pub(in crate::store) fn revoked_keys(&self) -> Result<Vec<(KeyId, Timestamp)>> {
        self.rows("SELECT key, noted_at FROM revoked_keys", params![], |row| {
            Ok((KeyId(row.get(0)?), row.time(1)?))
        })
    }

    pub(super) fn barred<'a>(&self, present: &'a Revocations) -> Result<Barred<'a>> {
        Ok(Barred {
            present,
            noted: self.revoked_keys()?,
        })
    }
}

impl Barred<'_> {
    /// What stands against a delivery however it is asked for.
    pub fn obstacle(&self, record: &Record) -> Option<Obstacle> {
        let of_its_route = || self.present.get(tenant::split(&record.route).0);
        let Some(present) = self.present.get(&record.route).or_else(of_its_route) else {
            return Some(Obstacle::NoApp);
        };
        let is_revoked = |key: &KeyId| {
            let is_noted =
                |(noted, until): &(KeyId, Timestamp)| noted == key && record.arrived_at <= *until;
            present.contains(key) || self.noted.iter().any(is_noted)
        };
        if record.signers.is_empty()
            && (record.secret.is_none() || record.outcome == Outcome::Rejected)
        {
            Some(Obstacle::Unverified)
        } else if record.signers.is_empty() && !record.is_revoked {
            Some(Obstacle::UnknownKey)
        } else if record.is_revoked || record.signers.iter().all(is_revoked) {
            Some(Obstacle::Revoked)
        } else {
            record
                .held
                .is_some_and(|state| state.is_waiting())
                .then_some(Obstacle::Waiting)
        }
    }
}

impl Selection {
    /// For the audit trail, with how many of one route it has come to.
    pub fn describe(&self, count: usize) -> String {
        format!("{}: {self}", counted(count, "delivery", "deliveries"))
    }

    /// Those that would ask for the same range again.
    pub fn fields(&self) -> Vec<(&'static str, String)> {
        let Self::Range { filter, limit } = self else {
            return Vec::new();
        };
        filter
            .fields()
            .into_iter()
            .chain(limit.map(|limit| ("limit", limit.to_string())))
            .collect()
    }

    /// What a range passes over.
    fn obstacle(&self, record: &Record) -> Option<Obstacle> {
        let Self::Range { filter, .. } = self else {
            return None;
        };
        match record.outcome {
            Outcome::Rejected => Some(Obstacle::Stale),
            asked_for if filter.outcome == Some(asked_for) => None,
            Outcome::Duplicate => Some(Obstacle::Duplicate),
            Outcome::Observed => Some(Obstacle::Observed),
            _ => None,
        }
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        match self {
            Self::Ids(ids) => parts.extend(ids.iter().map(|id| format!("delivery {id}"))),
            Self::Range { .. } => parts.extend(
                self.fields()
                    .iter()
                    .map(|(name, value)| format!("{name} {value}")),
            ),
        }
        let text = if parts.is_empty() {
            "all that is kept".into()
        } else {
            parts.join(", ")
        };
        f.write_str(&printable(text.as_bytes(), 300))
    }
}

impl Obstacle {
    fn refusal(self, id: i64) -> StoreError {
        StoreError::Refused(format!(
            "delivery {id} cannot be resent: {}",
            self.explain()
        ))
    }
    pub fn explain(self) -> &'static str {
        match self {
            Self::Unverified => "it did not verify, so only its sender can send it again",
            Self::Revoked => {
                "its secret has been revoked, so it may be a forgery; have the sender send it again"
            }
            Self::UnknownKey => {
                "no trusted key is known to have signed it; if it is held, `hookvet held release` \
                 sends it"
            }
            Self::Stale => {
                "it was refused for its age, so it may be a replay; name it by its id to resend it"
            }
            Self::Duplicate => {
                "it was a repeat of another; ask for the outcome `duplicate` to resend it"
            }
            Self::Observed => "it was only observed; ask for the outcome `observed` to resend it",
            Self::Waiting => "it is on its way to the app already",
            Self::NoTenant => "its tenant has been removed, or its route had no tenants then",
            Self::NoApp => "its route only observes, or is not in the config",
        }
    }
}

impl Plan {
    /// Leaves out what is of a name that is not served now. Deliveries that were named are refused.
    pub fn of_those_served(
        mut self,
        selection: &Selection,
        is_served: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        for (_, ids) in self.by_route.extract_if(.., |name, _| !is_served(name)) {
            if let (Selection::Ids(_), Some(id)) = (selection, ids.first()) {
                return Err(Obstacle::NoTenant.refusal(*id));
            }
            *self.left_out.entry(Obstacle::NoTenant).or_default() += ids.len() as u64;
        }
        Ok(self)
    }
    pub fn count(&self) -> usize {
        self.by_route.values().map(Vec::len).sum()
    }

    /// A sentence for each route whose app may refuse what is resent.
    pub fn cautions<'a>(&'a self, settings: &'a Settings) -> impl Iterator<Item = String> + 'a {
        let routes: BTreeMap<_, _> = self
            .by_route
            .keys()
            .filter_map(|name| settings.declared(name))
            .map(|route| (&route.name, route))
            .collect();
        routes
            .into_values()
            .filter(|route| route.resign.is_none() && route.scheme().signs_timestamp())
            .map(|route| {
                let remedy = match route.spelling() {
                    Spelling::Config => "`resign`",
                    Spelling::Flags => "an app secret",
                };
                format!(
                    "`{}` sends them with their first timestamps. If the app checks those, it \
                     will refuse them; {remedy} would sign them anew.",
                    route.name
                )
            })
    }

    /// A sentence for each kind that is left out.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        self.left_out.iter().map(|(obstacle, count)| {
            format!(
                "{} left out, each because {}.",
                counted(count, "delivery is", "deliveries are"),
                obstacle.explain()
            )
        })
    }
}
