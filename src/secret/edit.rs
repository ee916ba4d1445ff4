//! The keyring operations. The command line and the dashboard are two faces on this.

use jiff::Timestamp;

use super::Home;
use super::audit::{self, Action, Actor, Event};
use super::keyring::time_value;
use super::open_keyring::OpenKeyring;

use super::{Change, Changed, EditError, Secret, SecretSet, State, Supply};

impl Supply {
    /// Makes the change whole or not at all, and records it.
    pub fn edit(&self, change: &Change, actor: &Actor) -> Result<Changed, EditError> {
        let home = self.keyring.as_ref().ok_or_else(|| {
            EditError::Unwritable(format!(
                "`{}` has no keyring, so hookvet does not write its secrets; change them at their \
                 source, or give it keyring = \"FILE.toml\" in a config file{}",
                self.owner,
                if self.owner == "default" {
                    ", or the sidecar --state-dir"
                } else {
                    ""
                }
            ))
        })?;
        let unwritable = |error| {
            let remedy = match (home, change) {
                (Home::File(_), _) => "; run this as a user who may write there",
                (Home::Store(_), Change::Revoke(_) | Change::Bar(_)) => {
                    ". Meanwhile, list the value in `secrets` with a `revoked_at`, in every \
                     replica's config"
                }
                (Home::Store(_), _) => "",
            };
            EditError::Unwritable(format!("{home} cannot be written: {error}{remedy}"))
        };
        // Commands and URLs are waited for outside the lock, and never to revoke what is known.
        match change {
            _ if !self.has_remote() => {}
            Change::Bar(_) => {}
            Change::Revoke(id) => drop(self.read_for(id)),
            _ => drop(self.read()),
        }
        let (open, event) = loop {
            let checkout = home.check_out().map_err(unwritable)?;
            let mut open = OpenKeyring::open(self, home)?;
            let mut event = open.apply(change, actor)?;
            event.detail = Some(open.notes.join(" "));
            if checkout
                .replace(&open.editor.text(), Some(&event.line()))
                .map_err(unwritable)?
            {
                // A revocation must stand even when the disk has no room for its record.
                if home.file().is_some()
                    && let Err(error) = audit::append(home, &event)
                {
                    open.notes.push(format!(
                        "Warning: {} could not be written: {error}.",
                        audit::name(home)
                    ));
                }
                break (open, event);
            }
        };
        Ok(Changed {
            id: event.secret,
            notes: open.notes,
            candidates: open.candidates,
        })
    }
}

impl OpenKeyring<'_> {
    fn apply(&mut self, change: &Change, actor: &Actor) -> Result<Event, EditError> {
        let now = self.now;
        let event = |action, id: &str| Event::new(actor, action, id, now);
        Ok(match change {
            Change::Add(new) => event(Action::Add, &self.add(new)?),
            Change::Rotate(new, rotation) => event(Action::Rotate, &self.rotate(new, rotation)?),
            Change::Retire { id, after, weighed } => {
                let replaced_expiry = self.retire(id, after.after(now), weighed.as_ref())?;
                Event {
                    replaced_expiry,
                    ..event(Action::Retire, id)
                }
            }
            Change::Restore(id) => self.restore(id).map(|()| event(Action::Restore, id))?,
            Change::Revoke(id) => self.revoke(id).map(|()| event(Action::Revoke, id))?,
            Change::Bar(secret) => {
                self.bar(secret);
                self.note_revocation(&secret.id);
                event(Action::Revoke, &secret.id)
            }
            Change::Remove(id) => self.remove(id).map(|()| event(Action::Remove, id))?,
        })
    }

    fn retire(
        &mut self,
        id: &str,
        at: Timestamp,
        weighed: Option<&SecretSet>,
    ) -> Result<Option<Timestamp>, EditError> {
        let (index, life) = self.entry(id)?;
        if let state @ (State::Retired | State::Revoked) = life.state(self.now) {
            return Err(EditError::Refused(format!(
                "`{id}` is {state} already; `remove` deletes it"
            )));
        }
        // Two commands at once could each retire the secret that the other counts on.
        if weighed.is_some_and(|weighed| !weighed.is_same_as(&self.all)) {
            return Err(EditError::Refused(format!(
                "`{id}` was not retired: the secrets have just changed; try again"
            )));
        }
        self.expire(index, life.expires_at.map_or(at, |earlier| earlier.min(at)));
        self.notes.extend(
            weighed
                .is_none()
                .then(|| "Forced, without evidence that it is unused.".to_owned()),
        );
        Ok(life.expires_at)
    }

    fn restore(&mut self, id: &str) -> Result<(), EditError> {
        let (index, life) = self.entry(id)?;
        if life.state(self.now) == State::Revoked {
            return Err(EditError::Refused(format!(
                "`{id}` is revoked, which is final; rotate to a new secret"
            )));
        }
        if life.expires_at.is_none() {
            return Err(EditError::Refused(format!(
                "`{id}` has no expiry, so there is nothing to undo"
            )));
        }
        let trail = audit::read(self.home).map_err(|error| {
            EditError::Unwritable(format!(
                "{} cannot be read, and has the expiry to go back to: {error}",
                audit::name(self.home)
            ))
        })?;
        let last = trail
            .events
            .iter()
            .rfind(|event| event.secret == id && event.action != Action::Reveal);
        match last
            .and_then(|event| event.replaced_expiry)
            .filter(|earlier| Some(*earlier) > life.expires_at.max(Some(self.now)))
        {
            Some(earlier) => self.expire(index, earlier),
            None => {
                self.editor.set_time(index, "expires_at", None);
                self.notes
                    .push(format!("`{id}` is accepted, with no expiry."));
            }
        }
        Ok(())
    }

    fn revoke(&mut self, id: &str) -> Result<(), EditError> {
        match (self.entry(id), self.all.by_id(id).cloned()) {
            (Ok((index, life)), _) => {
                let at = life.revoked_at.map_or(self.now, |at| at.min(self.now));
                self.editor.set_time(index, "revoked_at", Some(at));
            }
            (Err(_is_from_elsewhere), Some(secret)) => self.bar(&secret),
            (Err(unknown), None) => return Err(unknown),
        }
        self.note_revocation(id);
        Ok(())
    }

    fn note_revocation(&mut self, id: &str) {
        self.notes
            .push(format!("`{id}` is revoked and no longer accepted."));
        if self.unreadable.is_empty()
            && self.all.subscription.is_none()
            && self.all.usable(self.now).all(|secret| secret.id == id)
        {
            self.notes
                .push("No usable secret is left: deliveries get 503 until you add one.".into());
        }
    }

    /// A value that is revoked in the keyring is revoked in every source.
    fn bar(&mut self, secret: &Secret) {
        if secret.life.state(self.now) == State::Revoked {
            return;
        }
        let id = self.free_id(&format!("revoked-{}", self.now.strftime("%Y-%m-%d")));
        let encoding = self
            .supply
            .scheme
            .key
            .encoding_of(secret.text.expose(), &secret.materials[0]);
        let keys = [
            ("id", id.as_str().into()),
            ("value", secret.text.expose().into()),
            ("revoked_at", time_value(self.now)),
        ];
        self.editor.push(
            keys.into_iter()
                .chain(encoding.map(|it| ("encoding", it.name().into()))),
        );
        self.notes.push(format!(
            "The keyring's new entry `{id}` bars the value in every source."
        ));
    }

    fn remove(&mut self, id: &str) -> Result<(), EditError> {
        let (index, life) = self.entry(id)?;
        if self
            .all
            .by_id(id)
            .map_or(life, |secret| secret.life)
            .is_usable(self.now)
        {
            return Err(EditError::Refused(format!(
                "`{id}` is still accepted; retire or revoke it first"
            )));
        }
        let is_revoked_itself = |id: &str| {
            self.entry(id)
                .is_ok_and(|(_, life)| life.state(self.now) == State::Revoked)
        };
        if let Some(Secret {
            id: twin, origin, ..
        }) = self
            .twins(id)
            .find(|twin| is_revoked_itself(id) && !is_revoked_itself(&twin.id))
        {
            let message = format!(
                "`{twin}` in {origin} has the same value and would be accepted again; remove that \
                 first"
            );
            return Err(EditError::Refused(message));
        }
        if is_revoked_itself(id) && !self.unreadable.is_empty() {
            let unreadable = &self.unreadable;
            return Err(EditError::Refused(format!(
                "`{id}` may bar a value in a source that cannot be read here; mend that \
                 first:\n{unreadable}"
            )));
        }
        self.editor.remove(index);
        self.notes.push(format!("Removed `{id}`."));
        Ok(())
    }
}
