//! Removes a tenant, as far as that is hookvet's to do.

use std::io;

use jiff::Timestamp;

use super::audit::{self, Action, Actor, Event};
use super::home::Checkout;
use super::{EditError, Home, Source, Supply};
use crate::input::tenant;

impl Supply {
    /// Fails if the tenant would outlast its keyring.
    pub fn check_removable(&self) -> Result<(), EditError> {
        let name = tenant::split(&self.owner).1.unwrap_or_default();
        let foreign = self.specs.iter().find_map(|spec| match &spec.source {
            Source::File(path) | Source::Dir(path) => path.exists().then_some(path),
            Source::Value(_) | Source::Env(_) | Source::Remote(_) => None,
        });
        if let Some(path) = foreign {
            return Err(EditError::Refused(format!(
                "`{name}` has {}, which hookvet does not write; delete that, and the tenant goes \
                 unless it also has a keyring",
                path.display()
            )));
        }
        Ok(())
    }

    /// When a tenant of this name was last removed, if nothing has changed since.
    pub fn removed_at(&self) -> Result<Option<Timestamp>, String> {
        let Some(home) = &self.keyring else {
            return Ok(None);
        };
        let trail = audit::read(home)
            .map_err(|error| format!("{} cannot be read: {error}", audit::name(home)))?;
        let last = trail.events.iter().rfind(|event| event.is_a_change());
        Ok(last
            .filter(|event| event.action == Action::Remove && event.secret.is_empty())
            .map(|event| event.time))
    }

    /// Deletes the tenant's keyring. Its audit trail stays, and records this.
    pub fn remove_tenant(&self, actor: &Actor) -> Result<(), EditError> {
        let Some(home) = &self.keyring else {
            return Ok(());
        };
        let event = Event {
            detail: Some("Removed the tenant, with all its secrets.".into()),
            ..Event::new(actor, Action::Remove, "", Timestamp::now())
        };
        delete(home, &event)
            .map_err(|error| EditError::Unwritable(format!("{home} cannot be removed: {error}")))
    }
}

fn delete(home: &Home, event: &Event) -> io::Result<()> {
    loop {
        match home.check_out()? {
            Checkout::File(lock) => {
                audit::append(home, event)?;
                return lock.remove();
            }
            // An empty one stays, so that each replica hears of it.
            stored if stored.replace("", Some(&event.line()))? => return Ok(()),
            Checkout::Store { .. } => {}
        }
    }
}
