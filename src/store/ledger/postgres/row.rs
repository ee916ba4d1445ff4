//! One mark's row in PostgreSQL, and what claims and settlements do to such rows.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::store::error::Result;
use crate::store::ledger::backend::{Claimant, Found, Holder, Record, Role, Taker};
use crate::store::sql::{Row, Value, values};

/// A mark, combined with its route and its list.
pub type Key = [u8; 16];

/// One step for one delivery. Each of its records has its key for a mark.
#[derive(Clone)]
pub struct Operation {
    pub records: Vec<Record>,
    pub claimant: Claimant,
    pub step: Step,
    pub now: Timestamp,
}

/// What it does.
#[derive(Clone, Copy)]
pub enum Step {
    /// The claim lapses then.
    Claim(Timestamp),
    Settle(Taker),
    /// Ends the claim, and leaves the records.
    Abandon,
}

/// The rows that a batch of operations works on.
pub struct Table<'a> {
    pub rows: BTreeMap<Key, MarkRow>,
    /// The store, with no delivery named.
    pub own: Holder,
    pub replica: i64,
    /// The replicas whose claims are void.
    pub silent: &'a [i64],
}

/// See `schema-1.sql`.
#[derive(Clone, Default, PartialEq)]
pub struct MarkRow {
    recorded_until: Timestamp,
    held_id: Option<i64>,
    is_exclusive: bool,
    claims: Vec<Claimed>,
}

/// One delivery's claim on one mark.
#[derive(Clone, PartialEq)]
struct Claimed {
    token: u128,
    replica: i64,
    until: i64,
    is_exclusive: bool,
}

impl Table<'_> {
    pub fn apply(&mut self, operation: &Operation) -> Found {
        let now = operation.now;
        for record in &operation.records {
            let claims = &mut self.rows.entry(record.mark).or_default().claims;
            claims.retain(|claim| {
                now.as_millisecond() < claim.until && !self.silent.contains(&claim.replica)
            });
        }
        match operation.step {
            Step::Claim(until) => return self.claim(operation, until),
            Step::Settle(taker) => self.settle(operation, Some(taker)),
            Step::Abandon => self.settle(operation, None),
        }
        Found::Nothing
    }

    fn claim(&mut self, operation: &Operation, until: Timestamp) -> Found {
        let Operation {
            records,
            claimant,
            now,
            ..
        } = operation;
        let looked_for = || {
            records
                .iter()
                .filter(|record| record.role != Role::Recorded)
        };
        let taker = |record: &Record| {
            let row = &self.rows[&record.mark];
            let counts =
                *now < row.recorded_until && (row.is_exclusive || record.role == Role::Exclusive);
            counts.then(|| {
                row.held_id
                    .map_or(Taker::App, |id| Taker::Store(Holder { id, ..self.own }))
            })
        };
        let is_contested = |record: &Record| {
            let mut claims = self.rows[&record.mark].claims.iter();
            claims.any(|other| {
                other.token != claimant.token
                    && (other.is_exclusive || record.role == Role::Exclusive)
            })
        };
        let found = match claimant.judge(looked_for().filter_map(taker)) {
            Found::Nothing if looked_for().any(is_contested) => Found::Claimed,
            found => found,
        };
        for record in looked_for() {
            let (row, is_exclusive) = (
                self.rows.entry(record.mark).or_default(),
                record.role == Role::Exclusive,
            );
            match found {
                Found::Nothing => {
                    row.claims.retain(|claim| claim.token != claimant.token);
                    row.claims.push(Claimed {
                        token: claimant.token,
                        replica: self.replica,
                        until: until.as_millisecond(),
                        is_exclusive,
                    });
                }
                Found::Delivered if is_exclusive && row.recorded_until <= *now => {
                    row.record(record, None, *now)
                }
                Found::Delivered | Found::Held(_) | Found::Claimed => {}
            }
        }
        found
    }

    fn settle(
        &mut self,
        Operation {
            records,
            claimant,
            now,
            ..
        }: &Operation,
        taker: Option<Taker>,
    ) {
        for record in records {
            let row = self.rows.entry(record.mark).or_default();
            row.claims.retain(|claim| claim.token != claimant.token);
            let Some(taker) = taker else { continue };
            match taker {
                Taker::Nobody
                    if claimant
                        .holder
                        .is_some_and(|holder| row.held_id == Some(holder.id)) =>
                {
                    *row = MarkRow {
                        claims: std::mem::take(&mut row.claims),
                        ..MarkRow::default()
                    };
                }
                Taker::App if record.role != Role::Checked => row.record(record, None, *now),
                Taker::Store(holder) if record.role != Role::Checked => {
                    row.record(record, Some(holder.id), *now)
                }
                Taker::Nobody | Taker::App | Taker::Store(_) => {}
            }
        }
    }
}

impl MarkRow {
    pub fn recorded(until: Timestamp, held_id: Option<i64>, is_exclusive: bool) -> Self {
        Self {
            recorded_until: until,
            held_id,
            is_exclusive,
            claims: Vec::new(),
        }
    }

    pub fn read(row: &Row) -> Result<(Key, Self)> {
        let claims = row
            .bytes("claims")?
            .as_chunks()
            .0
            .iter()
            .filter_map(Claimed::unpack)
            .collect();
        let record = Self::recorded(
            row.time("recorded_until")?,
            row.get("held_id")?,
            row.get("is_exclusive")?,
        );
        Ok((row.get("key")?, Self { claims, ..record }))
    }

    pub fn values<'a>(&self, key: &'a Key) -> [Value<'a>; 6] {
        let expires_at = self
            .claims
            .iter()
            .map(|claim| claim.until)
            .fold(self.recorded_until.as_millisecond(), i64::max);
        let claims: Vec<u8> = self.claims.iter().flat_map(Claimed::pack).collect();
        values![
            key,
            self.recorded_until,
            self.held_id,
            self.is_exclusive,
            claims,
            expires_at
        ]
    }

    fn record(&mut self, record: &Record, held_id: Option<i64>, now: Timestamp) {
        self.is_exclusive =
            record.role == Role::Exclusive || self.is_exclusive && now < self.recorded_until;
        (self.recorded_until, self.held_id) = (record.until, held_id);
    }
}

impl Claimed {
    fn pack(&self) -> Vec<u8> {
        [
            &self.token.to_be_bytes()[..],
            &self.replica.to_be_bytes(),
            &self.until.to_be_bytes(),
            &[self.is_exclusive.into()],
        ]
        .concat()
    }

    fn unpack(packed: &[u8; 33]) -> Option<Self> {
        let (token, rest) = packed.split_first_chunk()?;
        let (replica, rest) = rest.split_first_chunk()?;
        let (until, rest) = rest.split_first_chunk()?;
        Some(Self {
            token: u128::from_be_bytes(*token),
            replica: i64::from_be_bytes(*replica),
            until: i64::from_be_bytes(*until),
            is_exclusive: rest != [0],
        })
    }
}
