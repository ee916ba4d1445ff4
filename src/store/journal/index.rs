//! Sums up each block of ids, so that a search reads only the blocks that may have a match. That
//! costs one write for a batch of deliveries, where an index costs one for each.

use jiff::Timestamp;
use rusqlite::params;

use super::parcel::checksum;
use super::{Outcome, Record};
use crate::store::Database;
use crate::store::error::Result;

/// The ids in a block. Stored blocks go by this figure.
pub(super) const BLOCK: i64 = 2048;

/// Deliveries that a search cannot tell apart but by their ids and times.
pub(super) struct Kind<'a> {
    pub route: &'a str,
    pub outcome: Outcome,
    pub app_status: Option<u16>,
}

/// One delivery of a kind.
pub(super) struct Member<'a> {
    pub id: i64,
    pub arrived_at: Timestamp,
    /// `None` also if it is in the index already.
    pub delivery_id: Option<&'a str>,
}

impl Database {
    /// `members` are in the order of their ids.
    pub(super) fn index(&self, kind: &Kind, members: &[Member]) -> Result<()> {
        let sql = "INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
                     first_id = min(first_id, excluded.first_id), last_id = max(last_id, \
                     excluded.last_id),
                     earliest = min(earliest, excluded.earliest), latest = max(latest, \
                     excluded.latest),
                     delivery_ids = CAST(delivery_ids || excluded.delivery_ids AS BLOB)";
        for block in members.chunk_by(|a, b| a.id / BLOCK == b.id / BLOCK) {
            let (first, last) = (block[0].id, block[block.len() - 1].id);
            let times = block
                .iter()
                .map(|member| member.arrived_at.as_millisecond());
            let delivery_ids = block.iter().filter_map(|member| member.delivery_id);
            let values = params![
                first / BLOCK,
                kind.route,
                kind.outcome.name(),
                kind.app_status.unwrap_or(0),
                first,
                last,
                times.clone().min(),
                times.max(),
                delivery_ids
                    .flat_map(|id| checksum(id.as_bytes()))
                    .collect::<Vec<_>>(),
            ];
            self.execute(sql, values)?;
        }
        Ok(())
    }

    /// For a delivery that has just been held.
    pub(in crate::store) fn index_new(&self, id: i64) -> Result<()> {
        self.record(id)?.map_or(Ok(()), |record| {
            self.index_one(&record, record.delivery_id.as_deref())
        })
    }

    /// For one whose outcome or status has changed. What it was before stays, and does no harm.
    pub(in crate::store) fn index_again(&self, id: i64) -> Result<()> {
        self.record(id)?
            .map_or(Ok(()), |record| self.index_one(&record, None))
    }

    fn index_one(&self, record: &Record, delivery_id: Option<&str>) -> Result<()> {
        let Record {
            id,
            arrived_at,
            outcome,
            app_status,
            ..
        } = *record;
        self.index(
            &Kind {
                route: &record.route,
                outcome,
                app_status,
            },
            &[Member {
                id,
                arrived_at,
                delivery_id,
            }],
        )
    }

    /// After a migration from a format that had no index.
    pub(in crate::store) fn index_what_is_held(&self) -> Result<()> {
        if self.value("SELECT EXISTS (SELECT 1 FROM blocks)")? {
            return Ok(());
        }
        let ids = self.rows("SELECT id FROM deliveries", [], |row| row.get(0))?;
        ids.into_iter().try_for_each(|id| self.index_new(id))
    }

    pub fn forget_empty_blocks(&self) -> Result<()> {
        let sql = "DELETE FROM blocks WHERE NOT EXISTS
                     (SELECT 1 FROM deliveries NOT INDEXED WHERE id BETWEEN first_id AND last_id \
                     AND route = blocks.route)";
        self.execute(sql, []).map(drop)
    }
}
