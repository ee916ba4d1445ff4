//! What an operator can have done to a held delivery.

use crate::store::sql::params;
use jiff::Timestamp;

use super::{HeldState, REVOKED};
use crate::config::{Quota, Settings};
use crate::input::text::counted;
use crate::secret::KeyId;
use crate::store::error::Result;
use crate::store::{Database, StoreError};

impl Database {
    /// Has a verified delivery tried now, with its time to run afresh. Returns why, if it stays
    /// dead because its secret has been revoked: only an operator who has been told so can overrule
    /// that, and not for a delivery that was refused when it arrived.
    pub fn release(&self, id: i64, settings: &Settings) -> Result<Option<String>> {
        let held = self.held(id)?.ok_or_else(|| Self::not_held(id))?;
        if held.state == HeldState::Unverified {
            return Err(StoreError::Refused(format!(
                "{id} has not verified, and nothing forwards such a delivery; add the secret that \
                 it was signed with"
            )));
        }
        let window = settings
            .route(&held.route)
            .map_err(StoreError::Refused)?
            .retry_window();
        let has_been_told = held.state == HeldState::Dead && held.note == REVOKED;
        let may_overrule = has_been_told && !held.was_unverified;
        let sql =
            "UPDATE deliveries SET note = ? WHERE id = ? AND state = 'dead' AND (is_revoked OR ?)";
        if !may_overrule && self.execute(sql, params![REVOKED, id, has_been_told])? > 0 {
            let remedy = if held.was_unverified {
                "it was refused when it arrived, so drop it and have the sender resend it"
            } else {
                "release it a second time to send it all the same"
            };
            return Ok(Some(format!(
                "Delivery {id} stays dead: {REVOKED}, so it may be a forgery; {remedy}."
            )));
        }
        let sql = "UPDATE deliveries SET vouched = vouched OR ?, state = iif(state = 'dead', \
                   'undelivered', state),
                     next_attempt_at = arrived_at, expires_at = max(expires_at, ?), note = \
                     'released by an operator'
                   WHERE id = ?";
        self.execute(
            sql,
            params![
                may_overrule,
                window.after(Timestamp::now()).as_millisecond(),
                id
            ],
        )?;
        Ok(None)
    }

    /// Deletes a delivery, so that the sender's next attempt at it gets through.
    pub fn discard(&self, id: i64) -> Result<()> {
        self.retract_if_waiting(id)?;
        match self.execute(
            "DELETE FROM deliveries WHERE id = ? AND state != 'kept'",
            params![id],
        )? {
            0 => Err(Self::not_held(id)),
            _ => Ok(()),
        }
    }

    /// Fails while the tenant has anything that a sender was promised. Notes its revoked keys,
    /// which no keyring will then tell of.
    pub fn see_off(&self, tenant: &str, revoked: &[KeyId]) -> Result<()> {
        let sql = "SELECT CAST(coalesce(sum(count), 0) AS BIGINT) FROM totals WHERE route = ? AND \
             state != 'unverified'";
        if let count @ 1.. = self.one::<i64>(sql, params![tenant])? {
            let held = counted(count, "delivery is", "deliveries are");
            return Err(StoreError::Refused(format!(
                "{held} held for `{tenant}`, and would never reach the app; see `hookvet held \
                 list {tenant}`, and wait for them or drop them"
            )));
        }
        revoked
            .iter()
            .try_for_each(|&key| self.note_revocation(key, Timestamp::now()))?;
        self.evict_for(tenant, Quota::default(), Quota::default())
    }

    pub fn not_held(id: i64) -> StoreError {
        StoreError::Refused(format!(
            "no delivery {id} is held; `hookvet held list` shows those that are"
        ))
    }
}
