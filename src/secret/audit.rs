//! Who changed which secret when: one line of JSON an event, only ever appended, never a value.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Home, private_file, vault};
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
    pub fn is_a_change(&self) -> bool {
        !matches!(self.action, Action::Reveal | Action::Resend)
    }

    pub fn line(&self) -> String {
        serde_json::to_string(self).expect("an event has no map whose keys could fail")
    }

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

/// Where a route's events are: with its keyring, and with the store if that cannot be.
#[derive(Clone)]
pub struct Trails {
    pub route: String,
    pub keyring: Option<Home>,
    /// Beside a SQLite file, or in PostgreSQL under the route's name.
    pub store: Option<Home>,
}

impl Trails {
    pub fn record_resend(&self, actor: &Actor, detail: String) -> io::Result<()> {
        let event = Event {
            detail: Some(detail),
            ..Event::new(actor, Action::Resend, "", Timestamp::now())
        };
        // A keyring may be mounted read-only, and its file is on only one of a fleet's machines.
        let keyring = self
            .keyring
            .as_ref()
            .filter(|_| !matches!(self.store, Some(Home::Store(_))));
        match (keyring.map(|keyring| append(keyring, &event)), &self.store) {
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
            .as_ref()
            .map(read)
            .transpose()?
            .unwrap_or_default();
        if let Some(mut shared) = self
            .store
            .as_ref()
            .filter(|_| self.store != self.keyring)
            .map(read)
            .transpose()?
        {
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

/// For people.
pub fn name(keyring: &Home) -> String {
    keyring
        .file()
        .map_or("the store's audit trail".into(), |file| {
            path(file).display().to_string()
        })
}

pub fn append(keyring: &Home, event: &Event) -> io::Result<()> {
    let keyring = match keyring {
        Home::File(path) => path,
        Home::Store(name) => return vault::get()?.append_event(name, &event.line()),
    };
    let mut file = private_file::open_beside(keyring, &path(keyring))?;
    let mut last = [b'\n'];
    if let Some(end) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last, end)?;
    }
    // A line that a crash cut short must not swallow this one.
    let lead = if last == [b'\n'] { "" } else { "\n" };
    file.write_all(format!("{lead}{}\n", event.line()).as_bytes())?;
    file.sync_all()
}

pub fn read(keyring: &Home) -> io::Result<Trail> {
    let mut trail = Trail::default();
    match keyring {
        Home::Store(name) => return Ok(Trail::of(&vault::get()?.events(name)?)),
        Home::File(keyring) => match std::fs::File::open(path(keyring)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            file => {
                for line in BufReader::new(file?).split(b'\n') {
                    trail.add(&line?);
                }
            }
        },
    }
    Ok(trail)
}

impl Trail {
    pub fn of(lines: &[String]) -> Self {
        let mut trail = Self::default();
        lines.iter().for_each(|line| trail.add(line.as_bytes()));
        trail
    }

    fn add(&mut self, line: &[u8]) {
        match serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line)) {
            Ok(event) => self.events.push(event),
            Err(_counted) => self.unreadable += usize::from(!line.trim_ascii().is_empty()),
        }
    }
}

fn path(keyring: &Path) -> PathBuf {
    keyring.with_added_extension("audit")
}
