//! Keeps the journal to its time and its quotas, oldest out first.

use std::collections::BTreeMap;

use crate::input::tenant;
use crate::store::sql::params;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::config::{HoldSettings, Quota, Settings};
use crate::store::Database;
use crate::store::error::Result;

/// About the most deliveries that one transaction lets expire.
const MAX_EXPIRED: i64 = 5000;
/// The most parcels that one transaction gives up for room on the disk.
const MAX_EVICTED: usize = 256;

/// What one route has in the journal.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Extent {
    pub count: i64,
    pub bytes: i64,
    /// These two are of verified deliveries only.
    pub evicted: i64,
    pub oldest: Option<Timestamp>,
}

/// A route or tenant, and whether its verified deliveries are meant or the others.
pub type Journal = (String, bool);

/// The parcel that is next to go.
struct Oldest {
    last_id: i64,
    count: i64,
    ended_at: i64,
    keep: i64,
    /// Whether a resend is waiting to send one of its deliveries.
    is_queued: bool,
}

impl Extent {
    pub fn add(&mut self, other: &Self) {
        self.count += other.count;
        self.bytes += other.bytes;
        self.evicted += other.evicted;
        self.oldest = self.oldest.into_iter().chain(other.oldest).min();
    }
}

/// In milliseconds, by route.
fn keeps(settings: &Settings) -> BTreeMap<&str, i64> {
    settings
        .routes
        .iter()
        .filter_map(|route| Some((route.name.as_str(), route.keep?.0.as_millis() as i64)))
        .collect()
}

impl Database {
    pub fn extents(&self) -> Result<BTreeMap<String, Extent>> {
        let sql = "SELECT route, CAST(sum(count) AS BIGINT), CAST(sum(bytes) AS BIGINT), \
                   max(iif(is_verified, evicted, 0)),
                     (SELECT min(ended_at) FROM parcels WHERE route = journal_totals.route AND \
                     is_verified = TRUE)
                   FROM journal_totals GROUP BY route";
        let all = self.rows(sql, params![], |row| {
            let oldest = row
                .get::<Option<i64>>(4)?
                .map(|_| row.time(4))
                .transpose()?;
            Ok((
                row.get(0)?,
                Extent {
                    count: row.get(1)?,
                    bytes: row.get(2)?,
                    evicted: row.get(3)?,
                    oldest,
                },
            ))
        })?;
        Ok(all.into_iter().collect())
    }

    /// Those that have something to expire or are over a quota: held deliveries that end add to the
    /// journal too, and a reload may lower a quota.
    pub fn journals_to_tend(
        &self,
        settings: &Settings,
        limits: &HoldSettings,
        now: Timestamp,
    ) -> Result<Vec<Journal>> {
        let keeps = keeps(settings);
        let sql = "SELECT own.route, own.is_verified, own.count + coalesce(totals.count, 0),
                     own.bytes + coalesce(totals.bytes, 0), ended_at, keep
                   FROM journal_totals AS own
                   LEFT JOIN totals ON totals.route = own.route AND state = 'unverified'
                     AND own.is_verified = FALSE
                   JOIN parcels ON last_id = (
                     SELECT last_id FROM parcels
                     WHERE route = own.route AND is_verified = own.is_verified
                     ORDER BY ended_at, last_id LIMIT 1)
                   WHERE own.count > 0";
        let all =
            self.rows(sql, params![], |row| {
                let (route, is_verified): Journal = (row.get(0)?, row.get(1)?);
                let [count, bytes] = [row.get::<i64>(2)?, row.get(3)?].map(|it| it.max(0) as usize);
                let quota = if is_verified {
                    limits.kept
                } else {
                    limits.unverified
                };
                let keep = keeps
                    .get(tenant::split(&route).0)
                    .copied()
                    .unwrap_or(row.get(5)?);
                let is_due = row.get::<i64>(4)? + keep <= now.as_millisecond();
                Ok((is_due || !Quota { bytes, count }.is_within(quota))
                    .then_some((route, is_verified)))
            })?;
        Ok(all.into_iter().flatten().collect())
    }

    /// Does one batch, and says whether there may be more.
    pub fn tend_journals(
        &self,
        journals: &[Journal],
        settings: &Settings,
        limits: &HoldSettings,
        now: Timestamp,
    ) -> Result<bool> {
        let (keeps, mut expired) = (keeps(settings), 0);
        for (route, is_verified) in journals {
            let is_due = |oldest: &Oldest| {
                let keep = keeps
                    .get(tenant::split(route).0)
                    .copied()
                    .unwrap_or(oldest.keep);
                oldest.ended_at + keep <= now.as_millisecond() && !oldest.is_queued
            };
            while let Some(oldest) = self.oldest(route, *is_verified)?.filter(is_due) {
                self.execute(
                    "DELETE FROM parcels WHERE last_id = ?",
                    params![oldest.last_id],
                )?;
                // A parcel of one costs far more than its share.
                expired += oldest.count.max(10);
                if expired >= MAX_EXPIRED {
                    return Ok(true);
                }
            }
            self.keep_to_quota(route, *is_verified, limits)?;
        }
        Ok(false)
    }

    pub(super) fn keep_to_quota(
        &self,
        route: &str,
        is_verified: bool,
        limits: &HoldSettings,
    ) -> Result<()> {
        let quota = if is_verified {
            limits.kept
        } else {
            limits.unverified
        };
        let twice = Quota {
            bytes: 2 * quota.bytes,
            count: 2 * quota.count,
        };
        while self.is_over(route, is_verified, quota)? {
            match self.oldest(route, is_verified)? {
                // A resend gets its deliveries, unless it stalls for so long that the disk is at
                // risk.
                Some(oldest) if !oldest.is_queued || self.is_over(route, is_verified, twice)? => {
                    self.evict(route, is_verified, &oldest)?;
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Makes room for a delivery that is to be held unverified. Says whether there was any to make.
    pub(in crate::store) fn evict_rejected(&self, route: &str) -> Result<bool> {
        let oldest = self.oldest(route, false)?;
        oldest.map_or(Ok(false), |oldest| {
            self.evict(route, false, &oldest).map(|()| true)
        })
    }

    /// Gives up the oldest of all while the disk is too full for `wanted` more bytes. Says whether
    /// that has been enough.
    pub(in crate::store) fn make_room(&self, wanted: usize) -> Result<bool> {
        for _ in 0..MAX_EVICTED {
            if self.has_room_to_spare(wanted)? {
                return Ok(true);
            } else if !self.evict_any()? {
                break;
            }
        }
        Ok(false)
    }

    /// Says whether there was any.
    fn evict_any(&self) -> Result<bool> {
        let mut candidates = Vec::new();
        for (route, is_verified) in self.occupied_journals()? {
            let oldest = self
                .oldest(&route, is_verified)?
                .filter(|oldest| !oldest.is_queued);
            candidates.extend(oldest.map(|oldest| (is_verified, oldest, route)));
        }
        let first = candidates
            .iter()
            .min_by_key(|(is_verified, oldest, _)| (*is_verified, oldest.ended_at));
        first.map_or(Ok(false), |(is_verified, oldest, route)| {
            self.evict(route, *is_verified, oldest).map(|()| true)
        })
    }

    fn evict(&self, route: &str, is_verified: bool, oldest: &Oldest) -> Result<()> {
        self.execute(
            "DELETE FROM parcels WHERE last_id = ?",
            params![oldest.last_id],
        )?;
        let sql =
            "UPDATE journal_totals SET evicted = evicted + ? WHERE route = ? AND is_verified = ?";
        self.execute(sql, params![oldest.count, route, is_verified])
            .map(drop)
    }

    fn is_over(&self, route: &str, is_verified: bool, quota: Quota) -> Result<bool> {
        let sql = "SELECT count, bytes FROM journal_totals WHERE route = ? AND is_verified = TRUE";
        let used = if is_verified {
            self.used(sql, route)?
        } else {
            self.unverified(route)?
        };
        Ok(!used.is_within(quota))
    }

    /// Of very many, the largest.
    fn occupied_journals(&self) -> Result<Vec<Journal>> {
        let sql = "SELECT route, is_verified FROM journal_totals WHERE count > 0 ORDER BY is_verified, \
             bytes DESC LIMIT 64";
        self.rows(sql, params![], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    fn oldest(&self, route: &str, is_verified: bool) -> Result<Option<Oldest>> {
        let sql = "SELECT last_id, last_id - first_id + 1, ended_at, keep,
                     EXISTS (SELECT 1 FROM resend_queue WHERE delivery BETWEEN first_id AND last_id)
                   FROM parcels WHERE route = ? AND is_verified = ? ORDER BY ended_at, last_id \
                   LIMIT 1";
        let mut found = self.rows(sql, params![route, is_verified], |row| {
            Ok(Oldest {
                last_id: row.get(0)?,
                count: row.get(1)?,
                ended_at: row.get(2)?,
                keep: row.get(3)?,
                is_queued: row.get(4)?,
            })
        })?;
        Ok(found.pop())
    }
}
