//! Who changed which secret when: one line of JSON an event, only ever appended, never a value.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::private_file;
use crate::input::choice;

choice! {
    /// What was done.
    Action {
        Add = "add",
        Rotate = "rotate",
        Retire = "retire",
        Restore = "restore",
        Revoke = "revoke",
        Remove = "remove",
        Reveal = "reveal",
        /// Of deliveries, and so with no secret named.
        Resend = "resend",
    }
}

/// Who makes a change, and why.
#[derive(Clone, Debug)]
pub struct Actor {
    pub who: String,
    pub reason: Option<String>,
}

/// One line of the audit trail.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub version: u32,
    pub time: Timestamp,
    pub who: String,
    pub action: Action,
    pub secret: String,
    pub reason: Option<String>,
    pub detail: Option<String>,
    /// The expiry that a `retire` replaced, for `restore` to bring back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced_expiry: Option<Timestamp>,
    /// Only in the trail beside the store, which all routes share.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub route: Option<String>,
}

impl Event {
    pub fn new(actor: &Actor, action: Action, secret: &str, time: Timestamp) -> Self {
        let (who, reason) = (
            actor.who.clone(),
            actor
                .reason
                .clone()
                .filter(|reason| !reason.trim().is_empty()),
        );
        Self {
            version: 1,
            time,
            who,
            action,
            secret: secret.to_owned(),
            reason,
            detail: None,
            replaced_expiry: None,
            route: None,
        }
    }
}

/// An audit trail as it was read.
#[derive(Default)]
pub struct Trail {
    /// Oldest first.
    pub events: Vec<Event>,
    /// Lines that a crash cut short or someone edited.
    pub unreadable: usize,
}

/// Where a route's events are: beside its keyring, and beside the store if that cannot be.
#[derive(Clone)]
pub struct Trails {
    pub route: String,
    pub keyring: Option<PathBuf>,
    pub store: Option<PathBuf>,
}

impl Trails {
    pub fn record_resend(&self, actor: &Actor, detail: String) -> io::Result<()> {
        let event = Event {
            detail: Some(detail),
            ..Event::new(actor, Action::Resend, "", Timestamp::now())
        };
        // A keyring may be mounted read-only.
        match (
            self.keyring.as_ref().map(|keyring| append(keyring, &event)),
            &self.store,
        ) {
            (Some(Ok(())), _) => Ok(()),
            (_, Some(store)) => append(
                store,
                &Event {
                    route: Some(self.route.clone()),
                    ..event
                },
            ),
            (failed, None) => failed.unwrap_or_else(|| Err(io::Error::other("there is no store"))),
        }
    }

    pub fn read(&self) -> io::Result<Trail> {
        let mut whole = self
            .keyring
            .as_deref()
            .map(read)
            .transpose()?
            .unwrap_or_default();
        if let Some(mut shared) = self.store.as_deref().map(read).transpose()? {
            shared
                .events
                .retain(|event| event.route.as_ref() == Some(&self.route));
            whole.unreadable += shared.unreadable;
            for event in shared.events {
                let place = whole
                    .events
                    .partition_point(|other| other.time <= event.time);
                whole.events.insert(place, event);
            }
        }
        Ok(whole)
    }
}

pub fn path(keyring: &Path) -> PathBuf {
    keyring.with_added_extension("audit")
}

pub fn append(keyring: &Path, event: &Event) -> io::Result<()> {
    let mut file = private_file::open_beside(keyring, &path(keyring))?;
    let mut last = [b'\n'];
    if let Some(end) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last, end)?;
    }
    // A line that a crash cut short must not swallow this one.
    let lead = if last == [b'\n'] { "" } else { "\n" };
    file.write_all(format!("{lead}{}\n", serde_json::to_string(event)?).as_bytes())?;
    file.sync_all()
}

pub fn read(keyring: &Path) -> io::Result<Trail> {
    let mut trail = Trail::default();
    let file = match std::fs::File::open(path(keyring)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(trail),
        file => file?,
    };
    for line in BufReader::new(file).split(b'\n') {
        let line = line?;
        match serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line)) {
            Ok(event) => trail.events.push(event),
            Err(_counted) => trail.unreadable += usize::from(!line.trim_ascii().is_empty()),
        }
    }
    Ok(trail)
}
