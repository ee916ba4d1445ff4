//! How a route's tenants are doing.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::retirement::{EXPIRES_SOON, LONG_ENOUGH};
use super::stock::of_tenants;
use super::urgency::MAX_NAMED;
use super::{Advice, Stock, Trouble, Urgency};
use crate::input::text::counted;
use crate::input::{Problems, Span, tenant};
use crate::secret::Lifetime;

/// One route's tenants at one moment.
#[derive(Default)]
pub struct Census {
    pub count: usize,
    /// Those that need attention.
    pub troubled: BTreeSet<String>,
    /// For each trouble, how many it stands for, and what one of them is told.
    troubles: BTreeMap<Trouble, (usize, String)>,
    /// About the tenants' sources as a whole, and about tenants that have gone.
    notes: Vec<Advice>,
}

impl Census {
    /// `has` says whether the route has a tenant.
    pub fn new(
        route: &str,
        count: usize,
        problems: &Problems,
        has: impl Fn(&str) -> bool,
        stock: &Stock,
    ) -> Self {
        let held = stock.held.iter().flat_map(|all| of_tenants(all, route));
        let orphans = held.filter(|(name, it)| it.total() > 0 && !has(name)).map(|(name, it)| {
            let held = counted(it.total(), "delivery is", "deliveries are");
            format!("{held} held for `{name}`, which is no tenant any more; give it a secret again, \
                 or see `hookvet held list {route}/{name}` and drop them")
        });
        let stranded = stock.resends.iter().filter_map(|resend| {
            let ((own, name), id) = (tenant::split(&resend.route), resend.id);
            let name = name.filter(|name| own == route && !has(name))?;
            Some(format!(
                "resend {id} waits for `{name}`, which is no tenant any more; run `hookvet \
                 deliveries cancel {id}`"
            ))
        });
        let notes = problems
            .iter()
            .map(ToString::to_string)
            .chain(orphans.chain(stranded).take(MAX_NAMED));
        Self {
            count,
            notes: notes.map(|text| Urgency::Attention.say(text)).collect(),
            ..Self::default()
        }
    }

    /// Of a tenant that may need attention.
    pub fn add(&mut self, name: &str, advice: &[Advice]) {
        if advice.iter().any(|it| it.urgency == Urgency::Attention) {
            self.troubled.insert(name.to_owned());
        }
        for &trouble in Trouble::ALL {
            if let Some(advice) = advice.iter().find(|it| it.is_about(trouble)) {
                self.troubles
                    .entry(trouble)
                    .or_insert_with(|| (0, format!("`{name}`: {}", advice.text)))
                    .0 += 1;
            }
        }
    }

    /// Each that stands for any tenant stands for the route, so that its alert fires.
    pub(super) fn troubles(&self) -> impl Iterator<Item = Advice> {
        self.troubles.iter().map(|(trouble, (count, example))| {
            trouble.advice(match count {
                1 => format!("at tenant {example}"),
                _ => format!("{trouble} at {count} tenants, such as {example}"),
            })
        })
    }

    pub(super) fn advice(&self, route: &str) -> impl Iterator<Item = Advice> {
        let summary = self.troubled.first().map(|first| {
            let count = counted(self.troubled.len(), "tenant needs", "tenants need");
            Urgency::Attention.say(format!(
                "{count} attention: see each with `hookvet status --tenant {route}/{first}`"
            ))
        });
        let invitation = (self.count == 0).then(|| {
            Urgency::Action.say(format!(
                "there is no tenant yet: add a secret at the route's sources, or with `hookvet \
                 secret add {route} --tenant NAME`"
            ))
        });
        self.notes.iter().cloned().chain(summary).chain(invitation)
    }
}

/// Whether no advice about secrets with these times, newest first, can be urgent. This is quick, as
/// a report is not.
pub fn are_calm(
    lives: impl Iterator<Item = Lifetime> + Clone,
    max_age: Option<Span>,
    now: Timestamp,
) -> bool {
    let lasts = |life: &Lifetime, span: Span| life.end().is_none_or(|end| end > span.after(now));
    let is_young = |life: &Lifetime| {
        life.created_at
            .zip(max_age)
            .is_none_or(|(created, most)| now <= most.after(created))
    };
    let mut usable = lives.clone().filter(|life| life.is_usable(now));
    usable
        .next()
        .is_some_and(|current| lasts(&current, LONG_ENOUGH) && is_young(&current))
        && usable.all(|life| lasts(&life, EXPIRES_SOON))
        && lives.into_iter().all(|life| life.revoked_at.is_none())
}
