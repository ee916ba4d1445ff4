//! Reads held deliveries out of a damaged store, and takes them into a sound one.

use crate::store::sql::{Row, params};
use jiff::Timestamp;

use super::arrival::Arrival;
use super::{Held, HeldState};
use crate::config::{Route, Snapshot};
use crate::store::error::Result;
use crate::store::{Database, StoreError, StoredRequest};
use crate::verify::{Delivery, Mark, shown_id};

/// A delivery read out of a damaged store.
pub struct Salvaged {
    pub held: Held,
    identity: Option<Mark>,
    is_revoked: bool,
    delivery: Delivery,
}

impl Database {
    /// Reads a damaged store row by row, stepping over what cannot be read. Returns how many
    /// deliveries it knows to be lost.
    pub fn salvage(
        &self,
        snapshot: &Snapshot,
        mut found: impl FnMut(Salvaged) -> Result<()>,
    ) -> Result<u64> {
        let ends = [
            "SELECT seq FROM sqlite_sequence WHERE name = 'deliveries'",
            "SELECT max(id) FROM deliveries",
            "SELECT max(id) FROM requests",
        ];
        let last: i64 = ends
            .iter()
            .filter_map(|sql| self.value(sql).ok())
            .max()
            .unwrap_or(0);
        let (mut after, mut lost) = (0, 0);
        while after < last {
            let sql = "SELECT * FROM deliveries WHERE id > ? ORDER BY id LIMIT 1";
            let salvaged = match self.rows(sql, params![after], read_row).as_deref() {
                Ok([]) => break,
                Ok(&[(id, ref row), ..]) if id > after => {
                    after = id;
                    let Some((held, identity, is_revoked)) = row.clone() else {
                        continue;
                    };
                    let delivery = match self.delivery(id) {
                        Err(StoreError::WrongKey) => return Err(StoreError::WrongKey),
                        read => read.ok().flatten(),
                    };
                    delivery.map(|delivery| Salvaged {
                        held,
                        identity,
                        is_revoked,
                        delivery,
                    })
                }
                _unreadable => {
                    after += 1;
                    match self.request_alone(after) {
                        Ok(Some(request)) => {
                            request.and_then(|it| Salvaged::from_request(it, snapshot))
                        }
                        _none_or_not_known => continue,
                    }
                }
            };
            match salvaged {
                Some(salvaged) => found(salvaged)?,
                None => lost += 1,
            }
        }
        Ok(lost)
    }

    /// A damaged page can change a body unnoticed, so a delivery goes on waiting only if a secret
    /// of its route still fits it. Returns its state.
    pub fn take_salvaged(&self, salvaged: &Salvaged, route: Option<&Route>) -> Result<HeldState> {
        let Salvaged {
            held,
            identity,
            is_revoked,
            delivery,
        } = salvaged;
        let is_whole = route
            .and_then(|route| route.examine(delivery.clone()))
            .is_some_and(|it| !it.signers.is_empty());
        let (state, note) = if held.state.is_waiting() && !is_whole {
            (
                HeldState::Dead,
                "salvaged, and matches no known secret, so it may be damaged",
            )
        } else {
            (held.state, held.note.as_str())
        };
        let arrival = Arrival {
            route: held.route.clone(),
            state,
            secret_id: held.secret_id.clone(),
            tried: None,
            arrived_at: held.arrived_at,
            expires_at: held.expires_at,
            next_attempt_at: held.arrived_at,
            attempts: held.attempts,
            delivery_id: held.delivery_id.clone(),
            note: note.to_owned(),
            peer: held.peer.clone(),
            reason: None,
            keep: route.and_then(|route| route.settings.keep),
            request: StoredRequest::new(delivery),
        };
        let id = self.insert(&[&arrival])?;
        let sql =
            "UPDATE deliveries SET identity = ?, was_unverified = ?, is_revoked = ? WHERE id = ?";
        self.execute(sql, params![identity, held.was_unverified, is_revoked, id])?;
        Ok(state)
    }
}

/// What [`Salvaged`] has of a held delivery's row.
type Facts = (Held, Option<Mark>, bool);

/// Its id, and the rest unless it is the journal's.
fn read_row(row: &Row) -> Result<(i64, Option<Facts>)> {
    if row.bytes("state")? == b"kept" {
        return Ok((row.get("id")?, None));
    }
    // Format 1 has no such column.
    let is_revoked = row.get("is_revoked") == Ok(true);
    Ok((
        row.get("id")?,
        Some((Held::read(row)?, row.get("identity")?, is_revoked)),
    ))
}

impl Salvaged {
    /// For a request whose row is lost. Its path gives its route, and an accepted secret of that
    /// must have signed it.
    fn from_request(mut delivery: Delivery, snapshot: &Snapshot) -> Option<Self> {
        let host = delivery
            .headers
            .get(http::header::HOST)
            .and_then(|it| it.to_str().ok());
        let name = snapshot
            .settings
            .taker_of(host.unwrap_or_default(), delivery.target.path())?;
        let route = snapshot.route(&name)?;
        let (now, settings) = (Timestamp::now(), &route.settings);
        let signers = route.examine(delivery.clone())?.signers;
        let secret = signers.iter().find(|secret| secret.life.is_usable(now))?;
        let held = Held {
            id: 0,
            route: settings.name.clone(),
            state: HeldState::Undelivered,
            arrived_at: now,
            expires_at: settings.retry_window().after(now),
            next_attempt_at: now,
            attempts: 0,
            bytes: 0,
            peer: delivery.via.client.to_string(),
            delivery_id: settings.scheme().header_id(&delivery.headers).map(shown_id),
            secret_id: Some(secret.id.clone()),
            was_unverified: false,
            note: "salvaged without its row".into(),
        };
        Some(Self {
            held,
            identity: route.event_mark_of(&mut delivery),
            is_revoked: false,
            delivery,
        })
    }
}
