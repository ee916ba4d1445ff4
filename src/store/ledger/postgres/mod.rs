//! The ledger's records in PostgreSQL. What comes at once is read, decided and written together,
//! under a lock that the replicas take in turn.

mod row;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::backend::{Backend, Claimant, Found, Holder, Record, Records, Taker, Unreachable};
use super::sqlite::MAX_RECORDS;
use crate::input::Span;
use crate::store::batch::Gathering;
use crate::store::error::Result as StoreResult;
use crate::store::postgres::Lock;
use crate::store::sql::{Value, params};
use crate::store::{Database, Store};
use crate::verify::Mark;
use row::{Key, MarkRow, Operation, Step, Table};

/// Rows that one transaction forgets.
const SWEPT: usize = 2000;
/// Settlements that wait to be sent again.
const MAX_UNSENT: usize = 10_000;
const REPLACE: &str = "ON CONFLICT (key) DO UPDATE SET (recorded_until, held_id, is_exclusive, \
                       claims, expires_at) = (excluded.recorded_until, excluded.held_id, \
                       excluded.is_exclusive, excluded.claims, excluded.expires_at)";

/// One of the ledger's two lists.
#[derive(Clone)]
pub(super) struct Postgres {
    shared: Arc<Shared>,
    /// An event's mark means something else in each.
    is_lasting: bool,
}

/// What the two have in common.
struct Shared {
    store: Arc<Store>,
    own: Holder,
    gathering: Gathering<Operation, Found>,
    /// While one batch is with the database, the next is gathered.
    turn: tokio::sync::Mutex<()>,
    silent: Mutex<Vec<i64>>,
}

impl Backend for Postgres {
    async fn claim(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, Unreachable> {
        let step = Step::Claim(Span(records.lease).after(now));
        Ok(self
            .run(self.operation(records, claimant, step, now))
            .await?)
    }

    async fn settle(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        taker: Taker,
        now: Timestamp,
    ) -> Result<(), Unreachable> {
        self.run(self.operation(records, claimant, Step::Settle(taker), now))
            .await?;
        Ok(())
    }
}

impl Postgres {
    /// For the replay guard and `dedupe`, and for holding.
    pub fn both_lists(store: Arc<Store>, own: Holder) -> [Self; 2] {
        let shared = Arc::new(Shared {
            store,
            own,
            gathering: Gathering::default(),
            turn: <_>::default(),
            silent: Mutex::default(),
        });
        [false, true].map(|is_lasting| Self {
            shared: shared.clone(),
            is_lasting,
        })
    }

    pub fn void_claims_of(&self, silent: Vec<i64>) {
        *self.shared.silent.lock() = silent;
    }

    pub fn settle_later(&self, records: Records, claimant: Claimant, taker: Taker, now: Timestamp) {
        // Arriving late, that a delivery waits could undo its death. Its next attempt records it.
        let taker = if taker == Taker::App {
            taker
        } else {
            Taker::Nobody
        };
        self.run_later(self.operation(records, claimant, Step::Settle(taker), now));
    }

    pub fn abandon(&self, records: Records, claimant: Claimant) {
        self.run_later(self.operation(records, claimant, Step::Abandon, Timestamp::now()));
    }

    /// Tries a few times in the background. If that fails, the claim lapses by itself.
    fn run_later(&self, operation: Operation) {
        // Each of these holds a reference, which bounds their number.
        let runtime = tokio::runtime::Handle::try_current().ok();
        let Some(runtime) = runtime.filter(|_| Arc::strong_count(&self.shared) < MAX_UNSENT) else {
            return;
        };
        let list = self.clone();
        runtime.spawn(async move {
            for pause in [0, 500, 1000, 2000, 4000, 8000] {
                tokio::time::sleep(Duration::from_millis(pause)).await;
                if list.run(operation.clone()).await.is_ok() {
                    break;
                }
            }
        });
    }

    /// Of both lists. If it `is_thorough`, those that expire soonest go too while there are too
    /// many.
    pub async fn sweep(&self, is_thorough: bool, now: Timestamp) -> StoreResult<()> {
        let (store, mut expiring_by) = (&self.shared.store, now.as_millisecond());
        let sql = "SELECT (SELECT expires_at FROM marks ORDER BY expires_at DESC OFFSET ? LIMIT 1)";
        if is_thorough
            && let Some(cut) = store
                .read(move |it| it.one::<Option<i64>>(sql, params![MAX_RECORDS]))
                .await?
        {
            tracing::warn!(
                "the store remembers over {MAX_RECORDS} deliveries, and forgets the oldest early"
            );
            expiring_by = expiring_by.max(cut);
        }
        let sql = "DELETE FROM marks WHERE key = ANY (ARRAY(SELECT key FROM marks WHERE \
                   expires_at <= ? ORDER BY expires_at LIMIT ?))";
        let forget = move |it: &Database| {
            it.session()?.transaction(Lock::Ledger, || {
                it.execute(sql, params![expiring_by, SWEPT])
            })
        };
        while store.apart(forget).await? == SWEPT {}
        Ok(())
    }

    fn operation(
        &self,
        records: Records,
        claimant: Claimant,
        step: Step,
        now: Timestamp,
    ) -> Operation {
        let keyed = records.list.iter().map(|record| Record {
            mark: key(records.route, self.is_lasting, record.mark),
            ..*record
        });
        Operation {
            records: keyed.collect(),
            claimant,
            step,
            now,
        }
    }

    async fn run(&self, operation: Operation) -> StoreResult<Found> {
        let ticket = self.shared.gathering.join(operation);
        if let Some(batch) = ticket.duty() {
            let shared = self.shared.clone();
            tokio::spawn(async move {
                let _turn = shared.turn.lock().await;
                let (own, again) = (batch.clone(), shared.clone());
                batch.answer(
                    shared
                        .store
                        .apart(move |database| again.apply(database, own.members()))
                        .await,
                );
            });
        }
        ticket.answer().await
    }
}

impl Shared {
    fn apply(&self, database: &Database, operations: &[Operation]) -> StoreResult<Vec<Found>> {
        let records = operations.iter().flat_map(|operation| &operation.records);
        let keys: Vec<_> = records.map(|record| Value::from(&record.mark)).collect();
        let (session, silent) = (database.session()?, self.silent.lock().clone());
        session.transaction(Lock::Ledger, || {
            let before = session.rows_among(
                "SELECT * FROM marks WHERE key = ANY ($1)",
                &keys,
                MarkRow::read,
            )?;
            let before = BTreeMap::from_iter(before);
            let mut table = Table {
                rows: before.clone(),
                own: self.own,
                replica: self.store.replica.unwrap_or(0),
                silent: &silent,
            };
            let found = operations
                .iter()
                .map(|operation| table.apply(operation))
                .collect();
            let changed = table
                .rows
                .iter()
                .filter(|(key, row)| before.get(*key).unwrap_or(&MarkRow::default()) != *row);
            database.insert_all(
                "marks",
                &changed
                    .map(|(key, row)| row.values(key))
                    .collect::<Vec<_>>(),
                REPLACE,
            )?;
            Ok(found)
        })
    }
}

/// One record of a SQLite store's.
pub(in crate::store) struct Imported {
    pub route: String,
    pub mark: Mark,
    pub until: Timestamp,
    pub held_id: Option<i64>,
    pub is_exclusive: bool,
}

impl Database {
    /// What is recorded here already stays as it is.
    pub(in crate::store) fn import_marks(&self, records: &[Imported]) -> StoreResult<()> {
        let rows = records.iter().map(|it| {
            (
                key(&it.route, true, it.mark),
                MarkRow::recorded(it.until, it.held_id, it.is_exclusive),
            )
        });
        let rows: Vec<_> = rows.collect();
        let rows: Vec<_> = rows.iter().map(|(key, row)| row.values(key)).collect();
        self.session()?.transaction(Lock::Ledger, || {
            self.insert_all("marks", &rows, "ON CONFLICT DO NOTHING")
                .map(drop)
        })
    }
}

fn key(route: &str, is_lasting: bool, mark: Mark) -> Key {
    let digest = Sha256::new_with_prefix(mark)
        .chain_update([u8::from(is_lasting)])
        .chain_update(route)
        .finalize();
    digest.first_chunk().copied().unwrap_or_default()
}
