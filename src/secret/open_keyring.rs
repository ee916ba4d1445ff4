//! A keyring under its lock, and the steps that every change is made of.

use std::fmt;

use jiff::Timestamp;

use super::keyring::{self, Editor, time_value};
use super::{EditError, Home, Lifetime, NewSecret, Origin, Secret, SecretSet, SecretSpec, Supply};
use crate::input::{Disk, Name, Problems, Span, Unread};

/// A keyring under its lock, part way through a change.
pub(super) struct OpenKeyring<'a> {
    pub supply: &'a Supply,
    pub home: &'a Home,
    pub editor: Editor,
    pub entries: Vec<SecretSpec>,
    /// From every source, not the keyring alone.
    pub all: SecretSet,
    /// What is wrong with the sources, any of which may hold more than `all` has.
    pub unreadable: Problems,
    pub now: Timestamp,
    pub notes: Vec<String>,
    pub candidates: Vec<String>,
}

impl<'a> OpenKeyring<'a> {
    pub fn open(supply: &'a Supply, home: &'a Home) -> Result<Self, EditError> {
        let broken = |problems: &dyn fmt::Display| {
            EditError::Unwritable(format!(
                "{problems}\nThe proxy ignores the keyring until that is mended, so nothing was \
                 changed."
            ))
        };
        let text = match home.read(&mut Disk::default()) {
            Ok(text) => zeroize::Zeroizing::new(format!("{}\n", text.trim_end())),
            Err(Unread::Missing | Unread::Empty) => String::new().into(),
            Err(Unread::Broken(problem)) => return Err(broken(&problem)),
        };
        let entries = keyring::parse(home, &text, supply).map_err(|problems| broken(&problems))?;
        let editor = Editor::open(&text, &entries)
            .ok_or_else(|| broken(&"the keyring is not valid TOML"))?;
        // Whole seconds, rounded down, so that "now" in the file is never still ahead.
        let now = Timestamp::constant(Timestamp::now().as_second(), 0);
        let (all, unreadable) = supply.read_at_once();
        Ok(Self {
            supply,
            home,
            editor,
            entries,
            all,
            unreadable,
            now,
            notes: Vec::new(),
            candidates: Vec::new(),
        })
    }

    pub fn add(&mut self, new: &NewSecret) -> Result<String, EditError> {
        let spec = SecretSpec {
            encoding: new.encoding,
            ..SecretSpec::value("new", new.incoming.text.clone())
        };
        let secret = self
            .supply
            .secret(&spec, new.incoming.text.clone(), Origin::Input);
        let secret = secret.map_err(|problem| EditError::Unreadable(problem.message))?;
        if let Some(doubt) = secret.doubt(&self.supply.scheme).filter(|_| !new.force) {
            return Err(EditError::Unreadable(format!(
                "the input {doubt}. Nothing was changed. If it is the secret all the same, use \
                 --force."
            )));
        }
        if let Some(it) = self.all.subscription.as_ref().filter(|_| !new.force) {
            return Err(EditError::Refused(format!(
                "this route fetches its keys from {}, and would stop once it has one of its own; \
                 if that is meant, use --force",
                it.publisher.origin
            )));
        }
        let materials = secret.materials;
        // A new set of public keys may well have some of the last one's.
        let has_them = |it: &Secret| match &materials[..] {
            [first, ..] if first.kind.is_public() => {
                materials.iter().all(|own| it.materials.contains(own))
            }
            _ => it.has_any(&materials),
        };
        if let Some(known) = self
            .all
            .iter()
            .find(|it| !it.is_published() && (has_them(it) || it.text == new.incoming.text))
        {
            let id = &known.id;
            return Err(EditError::Refused(format!(
                "this is the secret already known as `{id}`; get a new one from the sender"
            )));
        }
        let id = match (&new.id, &new.incoming.version) {
            (Some(Name(id)), _) if self.is_taken(id) => {
                return Err(EditError::Unwritable(format!(
                    "the id `{id}` is taken; choose another, or give none"
                )));
            }
            (Some(Name(id)), _) => id.clone(),
            (None, version) => {
                let numbered = version
                    .as_ref()
                    .map(|version| format!("v{}", version.trim_start_matches('v')));
                let stem = numbered.unwrap_or_else(|| self.now.strftime("%Y-%m-%d").to_string());
                self.free_id(&stem)
            }
        };
        // The new secret must be the newest, even within one second or after a clock was set back.
        let after_newest = self
            .all
            .iter()
            .filter_map(|it| it.life.created_at)
            .map(|it| Span::seconds(1).after(it));
        let keys = [
            ("id", Some(id.as_str().into())),
            ("value", Some(new.incoming.text.expose().into())),
            (
                "encoding",
                new.encoding.map(|encoding| encoding.name().into()),
            ),
            ("kid", new.kid.as_deref().map(Into::into)),
            (
                "created_at",
                Some(time_value(after_newest.fold(self.now, Ord::max))),
            ),
            ("not_before", new.not_before.map(time_value)),
            ("expires_at", new.expires_at.map(time_value)),
        ];
        self.editor.push(
            keys.into_iter()
                .filter_map(|(key, value)| Some((key, value?))),
        );
        self.notes
            .push(match new.not_before.filter(|start| *start > self.now) {
                Some(start) => format!("Added `{id}`, pending until {start}."),
                None => format!("Added `{id}`."),
            });
        self.notes.extend(
            new.incoming
                .warning
                .map(|warning| format!("Warning: {warning}.")),
        );
        Ok(id)
    }

    fn is_taken(&self, id: &str) -> bool {
        self.all.by_id(id).is_some() || self.entries.iter().any(|entry| entry.id == id)
    }

    pub fn free_id(&self, stem: &str) -> String {
        let mut ids = std::iter::once(stem.to_owned()).chain((2..).map(|n| format!("{stem}-{n}")));
        ids.find(|id| !self.is_taken(id)).unwrap_or_default()
    }

    pub fn expire(&mut self, index: usize, at: Timestamp) {
        self.editor.set_time(index, "expires_at", Some(at));
        let id = &self.entries[index].id;
        self.notes.push(if at <= self.now {
            format!("`{id}` is retired and no longer accepted.")
        } else {
            format!(
                "`{id}` is accepted until {at} ({} from now).",
                Span::between(self.now, at)
            )
        });
        let twin = self.twins(id).find(|twin| twin.life.is_usable(at));
        let warning = twin.map(|it| {
            format!(
                "Warning: `{}` in {} has the same value, which stays accepted.",
                it.id, it.origin
            )
        });
        self.notes.extend(warning);
    }

    /// The other secrets with the same value.
    pub fn twins<'s>(&'s self, id: &'s str) -> impl Iterator<Item = &'s Secret> {
        let secret = self.all.by_id(id);
        self.all.iter().filter(move |other| {
            other.id != id && secret.is_some_and(|it| other.has_any(&it.materials))
        })
    }

    pub fn entry(&self, id: &str) -> Result<(usize, Lifetime), EditError> {
        let found = self
            .entries
            .iter()
            .position(|entry| !id.is_empty() && entry.id == id);
        found
            .map(|index| (index, self.entries[index].life))
            .ok_or_else(|| match self.all.by_id(id) {
                Some(Secret { origin, .. }) => EditError::Refused(format!(
                    "`{id}` comes from {origin}, which hookvet does not write; change it there, \
                     or revoke it"
                )),
                None => self.all.unknown(id),
            })
    }
}
