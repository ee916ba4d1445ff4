//! The ledger's records in the hold store, where they outlast a restart.

use std::sync::Arc;

use crate::store::sql::params;
use foldhash::HashMap;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::backend::{Backend, Claimant, Found, Holder, Record, Records, Role, Taker, Unreachable};
use super::claims::{Claims, Key, key};
use crate::store::error::Result as StoreResult;
use crate::store::{Database, Purpose, Store};
use crate::verify::Mark;

/// Whoever has captured a delivery can add records by changing its unsigned parts.
pub(super) const MAX_RECORDS: i64 = 5_000_000;

/// The back end for the records that holding needs.
pub(super) struct Sqlite {
    store: Arc<Store>,
    /// This store, with no delivery named.
    own: Holder,
    tables: Arc<Mutex<Tables>>,
}

/// What [`Sqlite`] keeps in memory.
#[derive(Default)]
struct Tables {
    claims: Claims,
    /// When each exclusive record expires. Few deliveries find theirs here, and only those read the
    /// file.
    exclusive: HashMap<Key, Timestamp>,
}

/// A settlement on its way to the file. The claim lasts until it has arrived, or has failed to.
struct Pending {
    route: String,
    list: Vec<Record>,
    claimant: Claimant,
    tables: Arc<Mutex<Tables>>,
}

impl Backend for Sqlite {
    async fn claim(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, Unreachable> {
        let (is_claimed, marks) = {
            let mut tables = self.tables.lock();
            let is_claimed = tables.claims.take(records, claimant.token);
            let may_be_there = |record: &&Record| {
                record.role == Role::Exclusive
                    || tables
                        .exclusive
                        .contains_key(&key(records.route, record.mark))
            };
            (
                is_claimed,
                records
                    .looked_for()
                    .filter(may_be_there)
                    .map(|record| record.mark)
                    .collect(),
            )
        };
        let found = claimant.judge(self.takers(records.route, marks, now).await?);
        if found == Found::Nothing {
            return Ok(if is_claimed {
                Found::Nothing
            } else {
                Found::Claimed
            });
        }
        self.abandon(records, claimant);
        if found == Found::Delivered && records.exclusive().next().is_some() {
            self.settle(records, claimant, Taker::App, now).await?;
        }
        Ok(found)
    }

    async fn settle(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        taker: Taker,
        _: Timestamp,
    ) -> Result<(), Unreachable> {
        if taker == Taker::Nobody && claimant.holder.is_none() {
            self.abandon(records, claimant);
            return Ok(());
        }
        for record in records.exclusive() {
            self.tables
                .lock()
                .exclusive
                .insert(key(records.route, record.mark), record.until);
        }
        let tables = self.tables.clone();
        let pending = Pending {
            route: records.route.into(),
            list: records.list.into(),
            claimant,
            tables,
        };
        let write = move |database: &Database| pending.write(database, taker);
        if claimant.holder.is_some() {
            return Ok(self.store.write(Purpose::Upkeep, write).await?);
        }
        // A sender does not wait for this: without it, the worst that follows is a duplicate.
        self.store.write_soon(Purpose::Intake, write, || {});
        Ok(())
    }
}

impl Sqlite {
    pub fn open(store: Arc<Store>, own: Holder) -> StoreResult<Self> {
        let sql = "SELECT route, mark, expires_at FROM ledger WHERE is_exclusive";
        let read = |row: &crate::store::sql::Row| {
            let until = Timestamp::from_millisecond(row.get(2)?).unwrap_or(Timestamp::MAX);
            Ok((key(&row.get::<String>(0)?, row.get(1)?), until))
        };
        let exclusive = store
            .read_now(|database| database.rows(sql, params![], read))?
            .into_iter()
            .collect();
        let tables = Arc::new(Mutex::new(Tables {
            claims: Claims::default(),
            exclusive,
        }));
        Ok(Self { store, own, tables })
    }

    /// Ends a claim that will never be settled.
    pub fn abandon(&self, records: Records, claimant: Claimant) {
        self.tables.lock().claims.release(records, claimant.token);
    }

    async fn takers(
        &self,
        route: &str,
        marks: Vec<Mark>,
        now: Timestamp,
    ) -> StoreResult<Vec<Taker>> {
        if marks.is_empty() {
            return Ok(Vec::new());
        }
        let (route, own) = (route.to_owned(), self.own);
        let sql = "SELECT held_id FROM ledger WHERE route = ? AND mark = ? AND expires_at > ?";
        let taker =
            move |id: Option<i64>| id.map_or(Taker::App, |id| Taker::Store(Holder { id, ..own }));
        let found = self.store.look_up(move |database| {
            let find = |mark| {
                database.rows(sql, params![route, mark, now.as_millisecond()], |row| {
                    row.get(0).map(taker)
                })
            };
            marks.iter().map(find).collect::<StoreResult<Vec<_>>>()
        });
        Ok(found.await?.concat())
    }

    /// Forgets a bounded number of the records that have expired.
    pub fn sweep(&self, now: Timestamp) {
        self.store.write_soon(
            Purpose::Upkeep,
            move |database| forget(database, now, 5000),
            || {},
        );
    }

    /// Keeps to the bound on records. This reads all of them.
    pub async fn trim(&self, now: Timestamp) -> StoreResult<()> {
        self.tables.lock().exclusive.retain(|_, until| *until > now);
        let count: i64 = self
            .store
            .read(|database| database.value("SELECT count(*) FROM ledger"))
            .await?;
        if count > MAX_RECORDS {
            tracing::warn!(
                "the hold store remembers over {MAX_RECORDS} deliveries, and forgets the oldest \
                 early"
            );
        }
        for _ in (MAX_RECORDS..count).step_by(5000) {
            self.store
                .write(Purpose::Upkeep, |database| {
                    forget(database, Timestamp::MAX, 5000)
                })
                .await?;
        }
        Ok(())
    }
}

fn forget(database: &Database, expiring_by: Timestamp, limit: u32) -> StoreResult<()> {
    let sql = "DELETE FROM ledger WHERE (route, mark) IN
                 (SELECT route, mark FROM ledger WHERE expires_at <= ? ORDER BY expires_at \
                 LIMIT ?)";
    database
        .execute(sql, params![expiring_by.as_millisecond(), limit])
        .map(drop)
}

impl Pending {
    fn records(&self) -> Records<'_> {
        Records {
            route: &self.route,
            list: &self.list,
            lease: std::time::Duration::ZERO,
        }
    }

    fn write(&self, database: &Database, taker: Taker) -> StoreResult<()> {
        for Record { mark, role, until } in self.records().changed_by(taker) {
            let held_id = match taker {
                Taker::App => None,
                Taker::Store(holder) => Some(holder.id),
                Taker::Nobody => {
                    let sql = "DELETE FROM ledger WHERE route = ? AND mark = ? AND held_id = ?";
                    database.execute(
                        sql,
                        params![self.route, mark, self.claimant.holder.map(|it| it.id)],
                    )?;
                    continue;
                }
            };
            let sql = "INSERT INTO ledger VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT
                       DO UPDATE SET held_id = ?3, expires_at = ?4, is_exclusive = is_exclusive \
                       OR ?5";
            database.execute(
                sql,
                params![
                    self.route,
                    mark,
                    held_id,
                    until.as_millisecond(),
                    *role == Role::Exclusive
                ],
            )?;
        }
        Ok(())
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.tables
            .lock()
            .claims
            .release(self.records(), self.claimant.token);
    }
}
