//! The replicas that share a PostgreSQL: their heartbeats, their reports and their leases.

use std::time::{Duration, Instant};

use super::Database;
use super::error::Result;
use super::sql::params;
use crate::input::Span;

/// In milliseconds. After this a replica counts as silent, and its claims and leases as void.
const SILENCE: i64 = 5000;
/// How long a silent one is listed. What it saw last may not have been saved, so that delays
/// retirements.
const LISTED_FOR: i64 = 15 * 60 * 1000;
/// How long a replica may take to serve a change to a keyring.
const GRACE: i64 = 2000;
const MAX_INQUIRIES: i64 = 200;
const REPORT_PATIENCE: Duration = Duration::from_millis(2500);

/// What a replica says of itself.
#[derive(Clone)]
pub struct Presence {
    pub id: i64,
    /// Empty until it listens.
    pub name: String,
    pub keyring_version: Option<i64>,
}

/// One replica, as any other sees it.
pub struct Member {
    pub id: i64,
    /// Safe to print.
    pub name: String,
    pub silent_for: Option<Span>,
    /// It does not serve a change to a keyring that it should have by now.
    pub is_behind: bool,
    /// It serves a change that the database no longer has.
    pub is_ahead: bool,
    /// Its `/status` for each inquiry, unless it did not give one in time.
    pub report: Option<Vec<u8>>,
}

/// What a heartbeat brings back.
pub struct Pulse {
    /// Someone is waiting for its report.
    pub is_asked: bool,
    pub live: Vec<i64>,
    pub silent: Vec<i64>,
}

impl Database {
    /// Also tells the cipher which keys the others have.
    pub fn beat(&self, own: &Presence) -> Result<Pulse> {
        let key_ids: Vec<u8> = self
            .cipher
            .ids()
            .into_iter()
            .flat_map(i64::to_be_bytes)
            .collect();
        let sql = "INSERT INTO replicas VALUES (?1, ?2, clock(), ?3, ?4) ON CONFLICT (id)
                   DO UPDATE SET name = ?2, seen_at = clock(), key_ids = ?3, keyring_version = ?4 \
                   RETURNING asked_at > reported_at";
        let is_asked = self.one(sql, params![own.id, own.name, key_ids, own.keyring_version])?;
        let (live, silent) = self.heed_others(own.id)?;
        Ok(Pulse {
            is_asked,
            live,
            silent,
        })
    }

    /// Tells the cipher which keys the live ones have. Returns their ids, and those of the silent
    /// ones.
    pub(super) fn heed_others(&self, own: i64) -> Result<(Vec<i64>, Vec<i64>)> {
        let (mut live, mut silent, mut keys) = (Vec::new(), Vec::new(), Vec::new());
        let sql = "SELECT id, seen_at > clock() - ?, key_ids FROM replicas WHERE id != ?";
        self.rows(sql, params![SILENCE, own], |row| {
            if row.get(1)? {
                live.push(row.get(0)?);
                keys.push(
                    row.bytes(2)?
                        .as_chunks()
                        .0
                        .iter()
                        .copied()
                        .map(i64::from_be_bytes)
                        .collect(),
                );
            } else {
                silent.push(row.get(0)?);
            }
            Ok(())
        })?;
        self.cipher.set_keys_of_others(keys);
        Ok((live, silent))
    }

    /// When its report was last asked for.
    pub fn asked_at(&self, own: i64) -> Result<i64> {
        self.one(
            "SELECT coalesce((SELECT asked_at FROM replicas WHERE id = ?), 0)",
            params![own],
        )
    }

    /// `report` must have been made since `asked_at` was read.
    pub fn publish_report(&self, own: i64, asked_at: i64, report: &[u8]) -> Result<()> {
        let sql = "UPDATE replicas SET report = ?, reported_at = ? WHERE id = ?";
        self.execute(sql, params![report, asked_at, own]).map(drop)
    }

    pub fn leave(&self, own: i64) -> Result<()> {
        self.execute("DELETE FROM replicas WHERE id = ?", params![own])
            .map(drop)
    }

    pub fn forget_silent_replicas(&self) -> Result<()> {
        self.execute(
            "DELETE FROM inquiries WHERE asked_at < clock() - ?",
            params![SILENCE],
        )?;
        self.execute(
            "DELETE FROM replicas WHERE seen_at < clock() - ?",
            params![LISTED_FOR],
        )
        .map(drop)
    }

    /// Those that someone may still be waiting for.
    pub fn inquiries(&self) -> Result<Vec<String>> {
        let sql = "SELECT query FROM inquiries WHERE asked_at > clock() - ? ORDER BY asked_at DESC \
             LIMIT ?";
        self.rows(
            sql,
            params![REPORT_PATIENCE.as_millis() as i64, MAX_INQUIRIES],
            |row| row.get(0),
        )
    }

    /// Asks each for a report, and waits unless it has a usual one that is at most this old.
    pub fn members(&self, inquiry: &str, mut max_age: Duration) -> Result<Vec<Member>> {
        if !inquiry.is_empty() {
            let sql = "INSERT INTO inquiries VALUES (?, clock()) ON CONFLICT (query) DO UPDATE SET \
                 asked_at = clock()";
            self.execute(sql, params![inquiry])?;
            max_age = Duration::ZERO;
        }
        let asked_at: i64 = self.value("SELECT clock()")?;
        // Rows are locked in one order, so two that ask at once do not wait for each other.
        let sql = "UPDATE replicas SET asked_at = max(?, reported_at + 1) WHERE id IN (SELECT id \
                   FROM replicas ORDER BY id FOR UPDATE)";
        self.execute(sql, params![asked_at])?;
        let (since, deadline) = (
            asked_at - max_age.as_millis() as i64,
            Instant::now() + REPORT_PATIENCE,
        );
        let is_awaited = "SELECT EXISTS (SELECT 1 FROM replicas WHERE reported_at < ? AND seen_at \
                          > clock() - ?)";
        while self.one(is_awaited, params![since, SILENCE])? && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(50));
        }
        let sql = "SELECT id, name, clock() - seen_at, iif(reported_at >= ?, report, NULL),
                     EXISTS (SELECT 1 FROM keyrings WHERE version > keyring_version AND version < \
                     clock() - ?),
                     coalesce(keyring_version, 0) > (SELECT coalesce(max(version), 0) FROM keyrings)
                   FROM replicas WHERE name != '' ORDER BY name, seen_at";
        self.rows(sql, params![since, GRACE], |row| {
            let silence: i64 = row.get(2)?;
            Ok(Member {
                id: row.get(0)?,
                name: crate::input::text::printable(row.bytes(1)?, 200),
                silent_for: (silence >= SILENCE).then(|| Span::seconds(silence as u64 / 1000)),
                is_behind: row.get(4)?,
                is_ahead: row.get(5)?,
                report: row.get(3)?,
            })
        })
    }

    pub fn has_live_replica(&self) -> Result<bool> {
        self.one(
            "SELECT EXISTS (SELECT 1 FROM replicas WHERE seen_at > clock() - ?)",
            params![SILENCE],
        )
    }

    /// Takes or renews the right to send a route's held and resent deliveries. Says whether it has
    /// it.
    pub fn take_lease(&self, route: &str, own: i64) -> Result<bool> {
        let sql = "INSERT INTO leases VALUES (?1, ?2, clock() + ?3) ON CONFLICT (route)
                   DO UPDATE SET replica = ?2, expires_at = clock() + ?3 WHERE leases.replica = \
                   ?2 OR leases.expires_at <= clock()";
        Ok(self.execute(sql, params![route, own, SILENCE])? > 0)
    }

    pub fn end_lease(&self, route: &str, own: i64) -> Result<()> {
        self.execute(
            "DELETE FROM leases WHERE route = ? AND replica = ?",
            params![route, own],
        )
        .map(drop)
    }
}
