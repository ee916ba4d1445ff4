//! The values that sources with an `overlap` have held, so that a replaced one stays accepted.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zeroize::Zeroizing;

use super::private_file::remove_if_there;
use super::{Home, Lifetime, SecretSpec, SecretText, Supply};
use crate::input::{Disk, Problem, Span, Unread};

const VERSION: u32 = 1;
/// For each source. Each costs an HMAC for every request that fails.
const MAX_REPLACED: usize = 8;

/// What each such source holds and has held. With a store, it outlasts a restart.
#[derive(Clone, Default, PartialEq)]
pub struct History(BTreeMap<String, Values>);

/// The file's contents.
#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    sources: BTreeMap<String, Values>,
}

/// One source's values.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Values {
    present: Value,
    /// Newest first.
    replaced: Vec<Value>,
}

/// A value, and when it stops being accepted.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Value {
    #[serde(serialize_with = "expose", deserialize_with = "conceal")]
    text: SecretText,
    until: Option<Timestamp>,
}

impl Values {
    /// `before`, now that the source holds `text`.
    pub fn next(
        before: Option<&Self>,
        text: &SecretText,
        life: Lifetime,
        overlap: Span,
        now: Timestamp,
    ) -> Self {
        let earlier = before
            .into_iter()
            .flat_map(|it| std::iter::once(&it.present).chain(&it.replaced));
        // The start of a value is what a reader sees of a file that is being written.
        let replaced = earlier
            .filter(|it| !text.expose().starts_with(it.text.expose()))
            .map(|it| Value {
                text: it.text.clone(),
                until: it.until.into_iter().chain([overlap.after(now)]).min(),
            });
        // For as long again, an expired one serves to name the cause of a failure.
        let is_of_use = |it: &Value| it.until.is_some_and(|until| now < overlap.after(until));
        Self {
            present: Value {
                text: text.clone(),
                until: life.expires_at.into_iter().chain(life.revoked_at).min(),
            },
            replaced: replaced.filter(is_of_use).take(MAX_REPLACED).collect(),
        }
    }

    pub fn present(&self) -> SecretText {
        self.present.text.clone()
    }

    /// An entry for each replaced value of the source that `spec` names.
    pub fn replaced(&self, spec: &SecretSpec) -> Vec<(SecretSpec, SecretText)> {
        let entry = |(index, value): (usize, &Value)| {
            let id = match index {
                0 => format!("{}-previous", spec.id),
                _ => format!("{}-previous-{}", spec.id, index + 1),
            };
            let life = Lifetime {
                expires_at: spec.life.expires_at.into_iter().chain(value.until).min(),
                revoked_at: spec.life.revoked_at,
                ..Lifetime::default()
            };
            // A key id of the sender's that names the new value does not name this one.
            (
                SecretSpec {
                    id,
                    life,
                    kid: None,
                    ..spec.clone()
                },
                value.text.clone(),
            )
        };
        self.replaced.iter().enumerate().map(entry).collect()
    }
}

impl History {
    pub(super) fn of(&self, supply: &Supply, spec: &SecretSpec) -> Option<&Values> {
        self.0.get(&name(supply, spec))
    }

    pub(super) fn set(&mut self, supply: &Supply, spec: &SecretSpec, values: Values) {
        self.0.insert(name(supply, spec), values);
    }

    /// From the first of these places that has any.
    pub fn read(homes: &[Home]) -> Result<Self, Problem> {
        let Some((home, former)) = homes.split_first() else {
            return Ok(Self::default());
        };
        let place = home.place();
        let text = match home.read(&mut Disk::default()) {
            Ok(text) => text,
            Err(Unread::Missing) => return Self::read(former),
            Err(Unread::Empty) => Zeroizing::default(),
            Err(Unread::Broken(problem)) => return Err(problem),
        };
        match serde_json::from_str::<Saved>(&text).ok() {
            Some(Saved {
                version: VERSION,
                sources,
            }) => Ok(Self(sources)),
            _ => Err(place.problem(
                "this is damaged, or from a newer hookvet; restore it, or delete it to end every \
                 `overlap` now",
            )),
        }
    }

    /// To the first of these places. Files at the others are deleted.
    pub fn write(&self, homes: &[Home]) -> Result<(), Problem> {
        let Some((home, former)) = homes.split_first() else {
            return Ok(());
        };
        let write = || {
            let saved = Saved {
                version: VERSION,
                sources: self.0.clone(),
            };
            let text = Zeroizing::new(serde_json::to_string_pretty(&saved)?);
            while !home.check_out()?.replace(&text, None)? {}
            former
                .iter()
                .filter_map(Home::file)
                .try_for_each(remove_if_there)
        };
        write().map_err(|error: std::io::Error| {
            home.place().problem(format!(
                "cannot be written: {error}; until it can, a restart may end an `overlap` early"
            ))
        })
    }
}

fn name(supply: &Supply, spec: &SecretSpec) -> String {
    let (owner, scheme, id) = (&supply.owner, &supply.scheme.name, &spec.id);
    format!("{owner}/{scheme}/{id}/{}", spec.source.address())
}

fn expose<S: Serializer>(text: &SecretText, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(text.expose())
}

fn conceal<'de, D: Deserializer<'de>>(from: D) -> Result<SecretText, D::Error> {
    String::deserialize(from).map(SecretText::exact)
}
