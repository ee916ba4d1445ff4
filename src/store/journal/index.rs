//! Sums up each block of ids, so that a search reads only the blocks that may have a match. That
//! costs one write for a batch of deliveries, where an index costs one for each.

use crate::store::sql::params;
use jiff::Timestamp;

use super::parcel::checksum;
use super::{Outcome, Record};
use crate::store::Database;
use crate::store::error::Result;

/// The ids in a block. Stored blocks go by this figure.
pub(super) const BLOCK: i64 = 2048;

/// Deliveries that a search cannot tell apart but by their ids and times.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind<'a> {
    pub route: &'a str,
    pub outcome: Outcome,
    pub app_status: Option<u16>,
}

/// One delivery of a kind.
pub struct Member<'a> {
    pub id: i64,
    pub arrived_at: Timestamp,
    /// `None` also if it is in the index already.
    pub delivery_id: Option<&'a str>,
}

impl Record {
    fn kind(&self) -> Kind<'_> {
        Kind {
            route: &self.route,
            outcome: self.outcome,
            app_status: self.app_status,
        }
    }

    fn member(&self) -> Member<'_> {
        Member {
            id: self.id,
            arrived_at: self.arrived_at,
            delivery_id: self.delivery_id.as_deref(),
        }
    }
}

impl Database {
    /// `members` are in the order of their ids.
    pub(in crate::store) fn index(&self, kind: &Kind, members: &[Member]) -> Result<()> {
        let sql = "INSERT INTO blocks VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
                   ON CONFLICT (block, route, outcome, app_status) DO UPDATE SET
                     first_id = min(blocks.first_id, ?5), last_id = max(blocks.last_id, ?6),
                     earliest = min(blocks.earliest, ?7), latest = max(blocks.latest, ?8),
                     delivery_ids = CAST(blocks.delivery_ids || ?9 AS BLOB)";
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

    /// For the deliveries between these ids, which are not in the index yet.
    pub(in crate::store) fn index_all(&self, first_id: i64, last_id: i64) -> Result<()> {
        let sql = format!(
            "SELECT {} FROM deliveries WHERE id BETWEEN ? AND ? ORDER BY id",
            Record::COLUMNS
        );
        let records = self.rows(&sql, params![first_id, last_id], Record::read)?;
        for alike in records.chunk_by(|a, b| a.kind() == b.kind()) {
            self.index(
                &alike[0].kind(),
                &alike.iter().map(Record::member).collect::<Vec<_>>(),
            )?;
        }
        Ok(())
    }

    /// For one whose outcome or status has changed. What it was before stays, and does no harm.
    pub(in crate::store) fn index_again(&self, id: i64) -> Result<()> {
        self.record(id)?.map_or(Ok(()), |record| {
            self.index(
                &record.kind(),
                &[Member {
                    delivery_id: None,
                    ..record.member()
                }],
            )
        })
    }

    /// After a migration from a format that had no index.
    pub(in crate::store) fn index_what_is_held(&self) -> Result<()> {
        if self.value("SELECT EXISTS (SELECT 1 FROM blocks)")? {
            return Ok(());
        }
        let blocks = self.rows(
            "SELECT DISTINCT id / ? FROM deliveries",
            params![BLOCK],
            |row| row.get::<i64>(0),
        )?;
        blocks
            .into_iter()
            .try_for_each(|block| self.index_all(block * BLOCK, (block + 1) * BLOCK - 1))
    }

    pub fn forget_empty_blocks(&self) -> Result<()> {
        let sql = "DELETE FROM blocks WHERE NOT EXISTS
                     (SELECT 1 FROM deliveries NOT INDEXED WHERE id BETWEEN first_id AND last_id \
                     AND route = blocks.route)";
        self.execute(sql, params![]).map(drop)
    }
}
