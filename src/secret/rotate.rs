//! Adds a secret, and gives an expiry to the one that it replaces, if that is certain.

use jiff::Timestamp;

use super::open_keyring::OpenKeyring;
use super::{EditError, NewSecret, Rotation, Secret};
use crate::input::Span;

const DEFAULT_OVERLAP: Span = Span::seconds(24 * 3600);

impl OpenKeyring<'_> {
    pub fn rotate(&mut self, new: &NewSecret, rotation: &Rotation) -> Result<String, EditError> {
        if new.expires_at.is_some_and(|end| end <= self.now) {
            return Err(EditError::Unwritable(
                "the new secret would have expired already; correct its expiry".into(),
            ));
        }
        let start = new.not_before.map_or(self.now, |start| start.max(self.now));
        let senders = new
            .incoming
            .old_expires_at
            .filter(|_| rotation.overlap.is_none());
        let is_told = rotation.overlap.is_some() || senders.is_some();
        // A clock would run out while such a sender still signs with the old secret.
        let has_clock = is_told
            || !self.supply.scheme.habits.signs_with_oldest
            || self.supply.owner.ends_with(" (resign)");
        let end = senders.unwrap_or(rotation.overlap.unwrap_or(DEFAULT_OVERLAP).after(start));
        let Some(old) = &rotation.replaces else {
            let id = self.add(new)?;
            match self.all.replaceable(&rotation.superseded, Timestamp::now()) {
                none if none.is_empty() => {}
                any if !has_clock => self.leave_to_sender(&any.join("` and `")),
                only if only.len() == 1 => self.replace(&only[0], end),
                several => self.ask_which(&id, several, is_told.then_some(end)),
            }
            return Ok(id);
        };
        // The answer to that question names a secret that is stored already.
        let stored = self.all.iter().find(|it| {
            it.text == new.incoming.text && it.life.end().is_none_or(|end| end > self.now)
        });
        let is_stored = stored.is_some();
        let id = match stored {
            Some(stored) => stored.id.clone(),
            None => self.add(new)?,
        };
        if *old == id
            || !self
                .all
                .by_id(old)
                .is_some_and(|old| old.life.is_usable(self.now))
        {
            let others: Vec<_> = self
                .all
                .usable(self.now)
                .map(|it| it.id.as_str())
                .filter(|it| *it != id)
                .collect();
            let message = format!(
                "the secret to replace must be one of those accepted now: [{}]",
                others.join(", ")
            );
            // The second kind of error has the new secret saved to a file.
            return Err(if is_stored {
                EditError::UnknownSecret(message)
            } else {
                EditError::Unwritable(message)
            });
        }
        if has_clock {
            self.replace(old, end);
        } else {
            self.leave_to_sender(old);
        }
        Ok(id)
    }

    fn leave_to_sender(&mut self, old: &str) {
        let sender = &self.supply.scheme.title;
        self.notes.push(format!(
            "`{old}` has no expiry, since {sender} signs with its oldest secret until that is \
             revoked there. Revoke it at {sender}; `hookvet status` then says when to retire it here."
        ));
    }

    fn replace(&mut self, old: &str, end: Timestamp) {
        if let Ok((index, life)) = self.entry(old) {
            self.expire(
                index,
                life.expires_at.map_or(end, |earlier| earlier.min(end)),
            );
        } else if let Some(Secret { origin, .. }) = self.all.by_id(old) {
            self.notes.push(format!(
                "`{old}` comes from {origin} and stays valid until you remove it there, or revoke \
                 it."
            ));
        }
    }

    fn ask_which(&mut self, id: &str, candidates: Vec<String>, end: Option<Timestamp>) {
        let (route, flag) = match self.supply.owner.strip_suffix(" (resign)") {
            Some(route) => (route, " --resign"),
            None => (self.supply.owner.as_str(), ""),
        };
        let overlap =
            end.map(|end| format!(" --overlap {}s", Span::between(self.now, end).0.as_secs()));
        self.notes.push(format!(
            "No secret has been given an expiry: `{}` may each be in use, and only you know which \
             one `{id}` replaces. Say so with `hookvet secret rotate {route} {id}{flag} \
             --replaces ID{}`.",
            candidates.join("` and `"),
            overlap.unwrap_or_default()
        ));
        self.candidates = candidates;
    }
}
