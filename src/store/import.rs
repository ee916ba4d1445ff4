//! Copies a SQLite store into PostgreSQL. Each step is whole or not at all, and none is done twice.

use std::collections::{BTreeSet, HashSet};

use jiff::Timestamp;
use zeroize::Zeroizing;

use super::error::{Result, StoreError};
use super::ledger::Imported;
use super::sql::{Row, Value, params, values};
use super::sqlite::Lock;
use super::{Database, Purpose};

/// What one transaction copies, which keeps running replicas waiting for only a moment.
const MAX_STEPS: usize = 50;
const MAX_BYTES: i64 = 4 << 20;
const MAX_MARKS: usize = 2000;

const COLUMNS: [&str; 28] = [
    "id",
    "route",
    "state",
    "arrived_at",
    "delivery_id",
    "outcome",
    "reason",
    "app_status",
    "attempts",
    "bytes",
    "secret_id",
    "signed_by",
    "is_test",
    "keep",
    "expires_at",
    "next_attempt_at",
    "peer",
    "identity",
    "was_unverified",
    "vouched",
    "note",
    "signatures",
    "replayable_until",
    "is_inherited",
    "failures",
    "timeouts",
    "has_passed",
    "is_revoked",
];
/// SQLite has these as numbers.
const FLAGS: [&str; 6] = [
    "is_test",
    "was_unverified",
    "vouched",
    "is_inherited",
    "has_passed",
    "is_revoked",
];

/// One import. While it lives, no proxy can start on the file.
pub struct Import<'a> {
    from: &'a Database,
    to: &'a Database,
    _lock: Lock,
}

/// How far it has come, in deliveries.
#[derive(Clone, Copy, Default, serde::Serialize)]
pub struct Progress {
    pub total: i64,
    pub held: i64,
    pub kept: i64,
    /// An earlier import has copied these.
    pub skipped: i64,
    /// These held deliveries have lost their requests.
    pub unreadable: i64,
}

/// A held delivery, or the deliveries of one parcel.
struct Step {
    first_id: i64,
    last_id: i64,
    route: String,
    arrived_at: i64,
    bytes: i64,
    is_parcel: bool,
}

impl<'a> Import<'a> {
    pub fn begin(from: &'a Database, to: &'a Database) -> Result<Self> {
        let file = from.file().ok_or(StoreError::Refused(
            "only a SQLite store can be imported".into(),
        ))?;
        let in_use =
            "a proxy is running on this store, and would send what it holds too; stop it first";
        let lock = Lock::take(&file.files.path)?.ok_or(StoreError::Unusable(in_use.into()))?;
        file.check()?;
        from.migrate_file(file, &lock)?;
        from.check_keys()?;
        to.heed_others(0)?;
        Ok(Self {
            from,
            to,
            _lock: lock,
        })
    }

    /// In the order of their arrival, so that released ones keep theirs.
    pub fn copy_deliveries(&self, mut report: impl FnMut(Progress)) -> Result<Progress> {
        // First, so that nothing that a leaked key signed can be resent in between.
        // The old proxy may have gone on accepting a key that the fleet has revoked.
        let revoked: Vec<_> = [self.from.revoked_keys()?, self.to.revoked_keys()?].concat();
        for (key, _) in &revoked {
            self.to.transaction(Purpose::Upkeep, |to| {
                to.note_revocation(*key, Timestamp::now())
            })?;
        }
        let total = self.from.value("SELECT count(*) FROM deliveries")?;
        let (mut progress, mut after) = (
            Progress {
                total,
                ..Progress::default()
            },
            0,
        );
        loop {
            let steps = self.steps_after(after)?;
            let Some(last) = steps.last() else {
                return Ok(progress);
            };
            after = last.last_id;
            progress = self.to.transaction(Purpose::Intake, |_| {
                let mut progress = progress;
                steps
                    .iter()
                    .try_for_each(|step| self.copy(step, &mut progress))?;
                let routes: BTreeSet<_> = steps
                    .iter()
                    .filter(|it| !it.is_parcel)
                    .map(|it| &it.route)
                    .collect();
                for (route, (key, _)) in routes
                    .into_iter()
                    .flat_map(|route| revoked.iter().map(move |key| (route, key)))
                {
                    while self.to.has_signed(route, *key)? {
                        self.to.revoke(route, *key)?;
                    }
                }
                Ok(progress)
            })?;
            report(progress);
        }
    }

    /// What keeps a late release from repeating an event that the app has had.
    pub fn copy_ledger(&self) -> Result<()> {
        let sql = "SELECT ledger.route, mark, ledger.expires_at, held_id, is_exclusive, arrived_at
                   FROM ledger LEFT JOIN deliveries ON id = held_id
                   WHERE ledger.expires_at > ? AND (held_id IS NULL OR state IN ('released', \
                   'undelivered'))";
        let mut batch = Vec::new();
        self.from.rows(sql, params![Timestamp::now()], |row| {
            let route: String = row.get(0)?;
            let held_id = match row.get(3)? {
                Some(old_id) => match self.new_id(&route, old_id, row.get(5)?)? {
                    None => return Ok(()),
                    found => found,
                },
                None => None,
            };
            batch.push(Imported {
                route,
                mark: row.get(1)?,
                until: row.time(2)?,
                held_id,
                is_exclusive: row.get(4)?,
            });
            if batch.len() == MAX_MARKS {
                self.to.import_marks(&std::mem::take(&mut batch))?;
            }
            Ok(())
        })?;
        self.to.import_marks(&batch)
    }

    /// As that of a replica that has stopped, which the next to start carries on from.
    pub fn copy_evidence(&self) -> Result<()> {
        let sql = "SELECT route, saved_at, state FROM evidence";
        self.from
            .rows(sql, params![], |row| {
                let (route, saved_at): (String, i64) = (row.get(0)?, row.get(1)?);
                self.to.transaction(Purpose::Upkeep, |to| {
                    if self.new_id(&route, 0, saved_at)?.is_none() {
                        to.insert_all("imported", &[values![&route, 0_i64, saved_at, 0_i64]], "")?;
                        to.insert_all(
                            "evidence",
                            &[values![&route, -saved_at, saved_at, row.bytes(2)?]],
                            "ON CONFLICT DO NOTHING",
                        )?;
                    }
                    Ok(())
                })
            })
            .map(drop)
    }

    fn steps_after(&self, after: i64) -> Result<Vec<Step>> {
        let sql = "SELECT * FROM (SELECT first_id, last_id, route, (SELECT arrived_at FROM \
                   deliveries WHERE id = first_id), bytes, TRUE
                                  FROM parcels WHERE last_id > ?1 ORDER BY last_id LIMIT ?2)
                   UNION ALL
                   SELECT * FROM (SELECT id, id, route, arrived_at, bytes, FALSE FROM deliveries \
                   INDEXED BY by_arrival
                                  WHERE state != 'kept' AND id > ?1 ORDER BY id LIMIT ?2)
                   ORDER BY 1 LIMIT ?2";
        let mut steps = self.from.rows(sql, params![after, MAX_STEPS], |row| {
            Ok(Step {
                first_id: row.get(0)?,
                last_id: row.get(1)?,
                route: row.get(2)?,
                arrived_at: row.get(3)?,
                bytes: row.get(4)?,
                is_parcel: row.get(5)?,
            })
        })?;
        let mut bytes = 0;
        steps.retain(|step| {
            bytes += step.bytes;
            bytes - step.bytes < MAX_BYTES
        });
        Ok(steps)
    }

    fn new_id(&self, route: &str, old_id: i64, arrived_at: i64) -> Result<Option<i64>> {
        let sql =
            "SELECT (SELECT id FROM imported WHERE route = ? AND old_id = ? AND arrived_at = ?)";
        self.to.one(sql, params![route, old_id, arrived_at])
    }

    fn copy(&self, step: &Step, progress: &mut Progress) -> Result<()> {
        let (from, to, count) = (self.from, self.to, step.last_id - step.first_id + 1);
        if self
            .new_id(&step.route, step.first_id, step.arrived_at)?
            .is_some()
        {
            progress.skipped += count;
            return Ok(());
        }
        let request = if step.is_parcel {
            None
        } else {
            from.delivery(step.first_id)?
        };
        if !step.is_parcel && request.is_none() {
            progress.unreadable += 1;
            return Ok(());
        }
        let first_id = to.take_ids(count as usize)?;
        self.copy_rows("deliveries", COLUMNS, step, first_id)?;
        self.copy_rows(
            "attempts",
            ["delivery", "number", "attempt"],
            step,
            first_id,
        )?;
        match request {
            Some(request) => {
                self.copy_rows("signers", ["id", "route", "key"], step, first_id)?;
                to.insert_requests(
                    [(first_id, &super::StoredRequest::sharing(&request))].into_iter(),
                )?;
                progress.held += 1;
            }
            None => {
                to.copy_parcel(from, step.last_id, first_id)?;
                progress.kept += count;
            }
        }
        to.index_all(first_id, first_id + count - 1)?;
        to.insert_all(
            "imported",
            &[values![
                &step.route,
                step.first_id,
                step.arrived_at,
                first_id
            ]],
            "",
        )
        .map(drop)
    }

    /// The first of the `columns` is the delivery's id.
    fn copy_rows<const N: usize>(
        &self,
        table: &str,
        columns: [&str; N],
        step: &Step,
        first_id: i64,
    ) -> Result<()> {
        let (id, list) = (columns[0], columns.join(", "));
        let read = |row: &Row| {
            let mut values = [const { Value::Null }; N];
            for (value, column) in values.iter_mut().zip(columns) {
                *value = match column {
                    _ if column == id => {
                        Value::Integer(row.get::<i64>(id)? - step.first_id + first_id)
                    }
                    _ if FLAGS.contains(&column) => Value::Flag(row.get(column)?),
                    _ => row.value(column)?,
                };
            }
            Ok(values)
        };
        let sql = format!("SELECT {list} FROM {table} WHERE {id} BETWEEN ? AND ?");
        let rows = self
            .from
            .rows(&sql, params![step.first_id, step.last_id], read)?;
        self.to
            .insert_all(&format!("{table} ({list})"), &rows, "")
            .map(drop)
    }
}

impl Database {
    /// If there is one of that name, `may_replace` is asked, with its audit trail. Returns its text
    /// if it stays, and is another.
    pub fn import_keyring(
        &self,
        name: &str,
        text: &str,
        may_replace: impl Fn(&[String]) -> bool,
    ) -> Result<Option<Zeroizing<String>>> {
        self.transaction(Purpose::Upkeep, |it| {
            let version = match it.keyring(name)? {
                None => 0,
                Some((_, own)) if *own == text => return Ok(None),
                Some((version, _)) if may_replace(&it.events(name)?) => version,
                Some((_, own)) => return Ok(Some(own)),
            };
            it.replace_keyring(name, version, text).map(|_| None)
        })
    }

    /// Returns how many were new.
    pub fn import_events(&self, name: &str, events: &[String]) -> Result<usize> {
        self.transaction(Purpose::Upkeep, |it| {
            let known: HashSet<_> = it.events(name)?.into_iter().collect();
            let new: Vec<_> = events
                .iter()
                .filter(|event| !known.contains(*event))
                .map(|event| values![name, event])
                .collect();
            it.insert_all("audit (name, event)", &new, "")
        })
    }
}
