//! Deliveries that come without their marks and keys: from format 1, or out of a damaged store.

use crate::store::sql::params;
use jiff::Timestamp;

use super::Held;
use super::record::read_marks;
use crate::config::Route;
use crate::secret::State;
use crate::store::Database;
use crate::store::error::Result;
use crate::store::ledger::{Marks, SignatureMark};

/// What an inherited delivery's request shows.
pub struct Adoption {
    id: i64,
    marks: Marks,
    is_revoked: bool,
}

impl Database {
    /// Works out one batch of a route's inherited deliveries.
    pub fn to_adopt(&self, route: &Route, now: Timestamp) -> Result<Vec<Adoption>> {
        let sql = "SELECT * FROM deliveries INDEXED BY without_marks
                   WHERE route = ? AND signatures IS NULL AND state != 'kept' AND state != \
                   'unverified' LIMIT ?";
        let read = |row: &crate::store::sql::Row| Ok((Held::read(row)?, read_marks(row)?));
        let rows = self.rows(sql, params![route.settings.name, self.batch_size()], read)?;
        let adopt = |(held, mut marks): (Held, Marks)| {
            let found = self
                .delivery(held.id)?
                .and_then(|delivery| route.examine(delivery));
            let mut signers = found
                .as_ref()
                .map(|found| found.signers.clone())
                .unwrap_or_default();
            if signers.is_empty() {
                // The scheme has changed since, so its secret's id is all that is known.
                signers.extend(
                    held.secret_id
                        .and_then(|id| route.verifier.secrets.by_id(&id)),
                );
            }
            if let Some(found) = found
                && let Some(stamp) = found.stamp
            {
                marks.replayable_until = Marks::replayable_until(route, stamp, held.arrived_at);
                marks.signatures = found
                    .marks
                    .iter()
                    .map(|&mark| SignatureMark {
                        mark,
                        has_matched: true,
                    })
                    .collect();
            }
            marks.signers = signers.iter().map(|secret| secret.key_id()).collect();
            Ok(Adoption {
                id: held.id,
                marks,
                is_revoked: signers
                    .iter()
                    .all(|secret| secret.life.state(now) == State::Revoked),
            })
        };
        rows.into_iter().map(adopt).collect()
    }

    /// Format 1 took any release of a dead delivery as an operator's word against a revocation.
    /// That stands only where there has been one.
    pub fn adopt(&self, route: &str, adoption: &Adoption) -> Result<()> {
        let Adoption {
            id,
            marks,
            is_revoked,
        } = adoption;
        let sql =
            "UPDATE deliveries SET signatures = ?, replayable_until = ?, vouched = vouched AND ?,
                     has_passed = state != 'dead'
                   WHERE id = ?";
        let values = params![
            marks.pack_signatures(),
            marks.replayable_until.as_millisecond(),
            is_revoked,
            id
        ];
        if self.execute(sql, values)? > 0 {
            self.record_signers(*id, route, &marks.signers)?;
        }
        Ok(())
    }
}
