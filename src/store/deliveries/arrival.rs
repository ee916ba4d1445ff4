//! How deliveries enter the store: any number of them in the same few statements.

use jiff::Timestamp;

use super::{HeldState, Retry};
use crate::input::Span;
use crate::store::error::Result;
use crate::store::journal::{Attempt, Kind, Member, Outcome, pack_signers};
use crate::store::ledger::Marks;
use crate::store::sql::{Value, values};
use crate::store::{Database, StoredRequest};

/// A delivery on its way into the store.
pub(super) struct Arrival {
    pub route: String,
    pub state: HeldState,
    /// Given for exactly those that have verified.
    pub secret_id: Option<String>,
    /// Of a live delivery that the app has not taken.
    pub tried: Option<(Marks, Retry)>,
    pub arrived_at: Timestamp,
    pub expires_at: Timestamp,
    pub next_attempt_at: Timestamp,
    pub attempts: u32,
    /// Safe to print.
    pub delivery_id: Option<String>,
    pub note: String,
    pub peer: String,
    /// These two are for the journal.
    pub reason: Option<String>,
    pub keep: Option<Span>,
    pub request: StoredRequest,
}

impl Database {
    /// Returns the first of their ids, which follow one another.
    pub(super) fn insert(&self, arrivals: &[&Arrival]) -> Result<i64> {
        let first_id = self.take_ids(arrivals.len())?;
        let numbered = || (first_id..).zip(arrivals.iter().copied());
        let rows: Vec<_> = numbered().map(|(id, arrival)| arrival.row(id)).collect();
        self.insert_all(Arrival::COLUMNS, &rows, "")?;
        self.insert_requests(numbered().map(|(id, arrival)| (id, &arrival.request)))?;

        let signers = numbered().flat_map(|(id, arrival)| {
            let keys = arrival.tried.iter().flat_map(|(marks, _)| &marks.signers);
            keys.map(move |key| values![id, &arrival.route, &key.0])
        });
        self.insert_all(
            "signers",
            &signers.collect::<Vec<_>>(),
            "ON CONFLICT DO NOTHING",
        )?;
        self.insert_first_attempts(
            numbered().filter_map(|(id, arrival)| Some((id, arrival.attempt()?))),
        )?;

        let mut by_kind: Vec<_> = numbered().collect();
        by_kind.sort_by_key(|(_, arrival)| arrival.kind());
        for alike in by_kind.chunk_by(|a, b| a.1.kind() == b.1.kind()) {
            let members = alike.iter().map(|&(id, arrival)| Member {
                id,
                arrived_at: arrival.arrived_at,
                delivery_id: arrival.delivery_id.as_deref(),
            });
            self.index(&alike[0].1.kind(), &members.collect::<Vec<_>>())?;
        }
        Ok(first_id)
    }
}

impl Arrival {
    const COLUMNS: &str = "deliveries (id, route, state, arrived_at, expires_at, next_attempt_at, \
                           attempts, bytes, peer, delivery_id, secret_id, was_unverified, note, \
                           outcome, reason, app_status, keep, identity, signatures, \
                           replayable_until, signed_by, is_inherited, has_passed, failures, \
                           timeouts)";

    fn row(&self, id: i64) -> [Value<'_>; 25] {
        let (marks, retry) = self
            .tried
            .as_ref()
            .map(|(marks, retry)| (marks, retry))
            .unzip();
        let count = |has_happened: fn(&Retry) -> bool| u32::from(retry.is_some_and(has_happened));
        values![
            id,
            &self.route,
            self.state.name(),
            self.arrived_at,
            self.expires_at,
            self.next_attempt_at,
            self.attempts,
            self.request.bytes,
            &self.peer,
            self.delivery_id.as_deref(),
            self.secret_id.as_deref(),
            self.secret_id.is_none(),
            &self.note,
            self.kind().outcome.name(),
            self.reason.as_deref(),
            self.kind().app_status,
            self.keep.map(|keep| keep.0.as_millis() as i64),
            marks.and_then(|marks| marks.event.as_ref()),
            marks.map(Marks::pack_signatures),
            marks.map_or(Timestamp::UNIX_EPOCH, |marks| marks.replayable_until),
            marks.and_then(|marks| pack_signers(&marks.signers)),
            marks.is_none(),
            marks.is_some(),
            count(|retry| retry.reached_the_app),
            count(|retry| retry.timed_out),
        ]
    }

    fn attempt(&self) -> Option<&Attempt> {
        self.tried.as_ref()?.1.attempt.as_ref()
    }

    fn kind(&self) -> Kind<'_> {
        Kind {
            route: &self.route,
            outcome: self
                .secret_id
                .as_ref()
                .map_or(Outcome::Rejected, |_| Outcome::Held),
            app_status: self.attempt().and_then(|attempt| attempt.status),
        }
    }
}
