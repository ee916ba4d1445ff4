//! Keeps what each route holds within its quotas.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::Event;
use super::arrival::Arrival;
use crate::config::Quota;
use crate::input::tenant;
use crate::store::Database;
use crate::store::error::Result;
use crate::store::sql::params;

/// By one statement.
const MAX_EVICTED: u32 = 256;
/// All of one route's tenants together may have this many times the quota for what is unverified.
const QUOTAS_A_ROUTE: usize = 16;

impl Database {
    /// Each one's id, unless it is over its quota.
    pub(super) fn admit_verified(&self, arrivals: &[(Arrival, Quota)]) -> Result<Vec<Option<i64>>> {
        let (mut uses, mut admitted, mut places) = (BTreeMap::new(), Vec::new(), Vec::new());
        for (arrival, quota) in arrivals {
            let used = match uses.entry(&arrival.route) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(self.held_verified(&arrival.route)?),
            };
            let with_it = used.plus(1, arrival.request.bytes);
            places.push(with_it.is_within(*quota).then_some(admitted.len() as i64));
            if with_it.is_within(*quota) {
                *used = with_it;
                admitted.push(arrival);
            }
        }
        if admitted.is_empty() {
            return Ok(places);
        }
        // What was promised to a sender comes before any record.
        if self.file().is_some() && self.value("SELECT EXISTS (SELECT 1 FROM parcels)")? {
            self.make_room(admitted.iter().map(|it| it.request.bytes).sum())?;
        }
        let first_id = self.insert(&admitted)?;
        Ok(places
            .into_iter()
            .map(|place| Some(first_id + place?))
            .collect())
    }

    /// The oldest make room for them. Returns the first of their ids.
    pub(super) fn admit_unverified(&self, arrivals: &[&Arrival], quota: Quota) -> Result<i64> {
        let mut wanted = BTreeMap::<&str, Quota>::new();
        for arrival in arrivals {
            let sum = wanted.entry(&arrival.route).or_default();
            *sum = sum.plus(1, arrival.request.bytes);
        }
        for (route, wanted) in &wanted {
            self.evict_for(route, *wanted, quota)?;
        }
        let first_id = self.insert(arrivals)?;
        for (route, _) in wanted.iter().filter(|(_, wanted)| !wanted.is_within(quota)) {
            self.evict_for(route, Quota::default(), quota)?;
        }
        Ok(first_id)
    }

    /// What the journal has of rejected requests goes first: a held one may yet verify.
    pub fn evict_for(&self, route: &str, wanted: Quota, quota: Quota) -> Result<()> {
        const UNVERIFIED: &str = "deliveries INDEXED BY by_arrival WHERE route = ? AND state = \
                                  'unverified' AND state != 'kept'";
        loop {
            let mut used = self.unverified(route)?.plus(wanted.count, wanted.bytes);
            if used.is_within(quota) {
                return Ok(());
            } else if self.evict_rejected(route)? {
                continue;
            }
            let sql = format!("SELECT id, bytes FROM {UNVERIFIED} ORDER BY id LIMIT ?");
            let oldest = self.rows(&sql, params![route, MAX_EVICTED], |row| {
                Ok((row.get::<i64>(0)?, row.get::<u32>(1)?))
            })?;
            let to_go = oldest.iter().take_while(|(_, bytes)| {
                let is_needed = !used.is_within(quota);
                used = Quota {
                    count: used.count.saturating_sub(1),
                    bytes: used.bytes.saturating_sub(*bytes as usize),
                };
                is_needed
            });
            let Some((last, _)) = to_go.last() else {
                return Ok(());
            };
            let evicted = self.execute(
                &format!("DELETE FROM {UNVERIFIED} AND id <= ?"),
                params![route, last],
            )?;
            self.count(route, Event::Evicted, evicted)?;
        }
    }

    /// The tenants that have more than their share of what strangers may put on one route in all,
    /// each with that share.
    pub fn over_their_share(&self, quota: Quota) -> Result<Vec<(String, Quota)>> {
        let sql = "SELECT route, CAST(sum(count) AS BIGINT), CAST(sum(bytes) AS BIGINT) FROM (
                     SELECT route, count, bytes FROM totals WHERE state = 'unverified' UNION ALL
                     SELECT route, count, bytes FROM journal_totals WHERE is_verified = FALSE) AS each_kind
                   WHERE count > 0 AND route LIKE '%/%' GROUP BY route";
        let mut by_route = BTreeMap::<String, Vec<(String, Quota)>>::new();
        self.rows(sql, params![], |row| {
            let (name, [count, bytes]): (String, [i64; 2]) =
                (row.get(0)?, [row.get(1)?, row.get(2)?]);
            let used = Quota {
                count: count as usize,
                bytes: bytes.max(0) as usize,
            };
            by_route
                .entry(tenant::split(&name).0.into())
                .or_default()
                .push((name, used));
            Ok(())
        })?;
        let mut over = Vec::new();
        for tenants in by_route.into_values() {
            let share = |part: fn(Quota) -> usize| {
                fair_share(
                    tenants.iter().map(|(_, used)| part(*used)).collect(),
                    part(quota).saturating_mul(QUOTAS_A_ROUTE),
                )
            };
            let share = Quota {
                count: share(|it| it.count),
                bytes: share(|it| it.bytes),
            };
            over.extend(
                tenants
                    .into_iter()
                    .filter(|(_, used)| !used.is_within(share))
                    .map(|(name, _)| (name, share)),
            );
        }
        Ok(over)
    }

    fn held_verified(&self, route: &str) -> Result<Quota> {
        self.used(
            "SELECT count, bytes FROM totals WHERE route = ? AND state != 'unverified'",
            route,
        )
    }

    /// Rejected requests in the journal share their quota with the deliveries that are held
    /// unverified.
    pub(in crate::store) fn unverified(&self, route: &str) -> Result<Quota> {
        let sql = "SELECT count, bytes FROM totals WHERE route = ?1 AND state = 'unverified' \
                   UNION ALL
                   SELECT count, bytes FROM journal_totals WHERE route = ?1 AND is_verified = \
                   FALSE";
        self.used(sql, route)
    }

    /// The sum of a query's counts and bytes.
    pub(in crate::store) fn used(&self, sql: &str, route: &str) -> Result<Quota> {
        let parts = self.rows(sql, params![route], |row| {
            Ok([row.get::<i64>(0)?, row.get(1)?].map(|it| it.max(0) as usize))
        })?;
        Ok(parts
            .into_iter()
            .fold(Quota::default(), |sum, [count, bytes]| {
                sum.plus(count, bytes)
            }))
    }
}

/// The most that each may keep for all to fit, with only the largest giving anything up.
fn fair_share(mut amounts: Vec<usize>, mut room: usize) -> usize {
    amounts.sort_unstable();
    for (index, amount) in amounts.iter().enumerate() {
        let share = room / (amounts.len() - index);
        if *amount > share {
            return share;
        }
        room -= amount;
    }
    usize::MAX
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_largest_give_up_room() {
        assert_eq!(super::fair_share(vec![1, 50, 3, 90], 24), 10);
        assert_eq!(super::fair_share(vec![1, 20, 3], 24), usize::MAX);
    }
}
