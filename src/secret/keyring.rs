//! The keyring file: reading it, and changing it without disturbing what its owner wrote.

use std::path::Path;

use jiff::Timestamp;
use toml_edit::{Array, ArrayOfTables, DocumentMut, Item, Table, TableLike, Value};

use super::{Home, Origin, RawSecret, SecretSpec, Source, Supply};
use crate::input::{Count, OneOrMany, Problems, read_document, section};

const VERSION: usize = 1;

section! {
    RawKeyring {
        /// The format's version.
        version: Count,
        /// The secrets.
        secrets: OneOrMany<RawSecret>,
    }
}

/// All of the keyring's entries, or all that is wrong with it.
pub fn parse(home: &Home, text: &str, supply: &Supply) -> Result<Vec<SecretSpec>, Problems> {
    let (origin, mut problems) = (home.place(), Problems::default());
    let raw: RawKeyring = read_document(&origin, text, &mut problems);
    if let Some(Count(version)) = raw.version.get().filter(|version| version.0 != VERSION) {
        let message =
            format!("this hookvet reads keyring version {VERSION}, not {version}; upgrade hookvet");
        return Err(raw.version.place(&origin).problem(message).into());
    }
    if !problems.is_empty() {
        return Err(problems);
    }
    if raw.secrets.given() {
        raw.version
            .required(&origin, "version = 1 at the top", &mut problems);
    }
    let specs = SecretSpec::list(
        raw.secrets.items(),
        home.file().and_then(Path::parent).unwrap_or(Path::new("")),
        &mut problems,
    );
    for spec in &specs {
        // Whoever may rotate a secret may not thereby run programs or reach the network.
        if matches!(spec.source, Source::Remote(_)) {
            problems.add(
                &spec.place,
                "a keyring cannot have a `command` or `url`; move this entry to `secrets` in the \
                 config",
            );
        }
        if home.file().is_none() && matches!(spec.source, Source::File(_) | Source::Dir(_)) {
            problems.add(
                &spec.place,
                "a keyring in the store cannot name a `file` or `dir`; move this entry to \
                 `secrets` in the config",
            );
        }
        if let Source::Value(text) = &spec.source {
            problems.extend(supply.secret(spec, text.clone(), Origin::Keyring).err());
        }
    }
    problems.or(specs)
}

/// A keyring that has passed [`parse`], open for changes. Entries keep their positions.
pub struct Editor(DocumentMut);

impl Editor {
    pub fn open(text: &str, specs: &[SecretSpec]) -> Option<Self> {
        let versioned = text.parse::<DocumentMut>().ok()?.contains_key("version");
        let text = if versioned {
            text.to_owned()
        } else {
            format!("{text}version = {VERSION}\n")
        };
        let mut editor = Self(zeroize::Zeroizing::new(text).parse().ok()?);
        editor.make_list();
        // An id that comes from an entry's position would shift when another entry is removed.
        for (index, spec) in specs
            .iter()
            .enumerate()
            .filter(|(_, spec)| !spec.id.is_empty())
        {
            editor
                .entry(index)?
                .entry("id")
                .or_insert(toml_edit::value(&spec.id));
        }
        Some(editor)
    }

    /// Turns a lone `[secrets]` table, or none, into a list.
    fn make_list(&mut self) {
        let item = self
            .0
            .entry("secrets")
            .or_insert(ArrayOfTables::new().into());
        *item = match std::mem::take(item) {
            Item::Table(table) => ArrayOfTables::from_iter([table]).into(),
            Item::Value(Value::InlineTable(table)) => Array::from_iter([table]).into(),
            list => list,
        };
    }

    fn entry(&mut self, index: usize) -> Option<&mut dyn TableLike> {
        self.0["secrets"].get_mut(index)?.as_table_like_mut()
    }

    pub fn push(&mut self, keys: impl IntoIterator<Item = (&'static str, Value)>) {
        let table = Table::from_iter(keys);
        match &mut self.0["secrets"] {
            Item::ArrayOfTables(list) => list.push(table),
            Item::Value(Value::Array(list)) => list.push(table.into_inline_table()),
            _ => unreachable!("`open` made it a list"),
        }
    }

    pub fn set_time(&mut self, index: usize, key: &str, time: Option<Timestamp>) {
        let Some(entry) = self.entry(index) else {
            return;
        };
        match (
            time.map(time_value),
            entry.get_mut(key).and_then(Item::as_value_mut),
        ) {
            (Some(mut new), Some(old)) => {
                *new.decor_mut() = old.decor().clone();
                *old = new;
            }
            (Some(new), None) => drop(entry.insert(key, new.into())),
            (None, _) => {
                let comments = comments_around(entry, key);
                entry.remove(key);
                self.keep(&comments);
            }
        }
    }

    pub fn remove(&mut self, index: usize) {
        match &mut self.0["secrets"] {
            Item::ArrayOfTables(list) => {
                // What stands above an entry may be about the whole file.
                let above = list
                    .get(index)
                    .and_then(|table| table.decor().prefix()?.as_str());
                let above = above.unwrap_or_default().to_owned();
                list.remove(index);
                self.keep(&above);
            }
            Item::Value(Value::Array(list)) => drop(list.remove(index)),
            _ => unreachable!("`open` made it a list"),
        }
    }

    /// Moves comments that have lost their line to the end of the file.
    fn keep(&mut self, text: &str) {
        let mut trailing = self.0.trailing().as_str().unwrap_or_default().to_owned();
        for comment in text
            .lines()
            .map(str::trim)
            .filter(|line| line.starts_with('#'))
        {
            trailing = format!("{}\n{comment}\n", trailing.trim_end_matches('\n'));
        }
        self.0.set_trailing(trailing);
    }

    pub fn text(&self) -> zeroize::Zeroizing<String> {
        self.0.to_string().into()
    }
}

fn comments_around(entry: &dyn TableLike, key: &str) -> String {
    let above = entry
        .key(key)
        .and_then(|key| key.leaf_decor().prefix()?.as_str());
    let beside = entry
        .get(key)
        .and_then(|item| item.as_value()?.decor().suffix()?.as_str());
    format!(
        "{}\n{}",
        above.unwrap_or_default(),
        beside.unwrap_or_default()
    )
}

pub fn time_value(time: Timestamp) -> Value {
    let text = time.to_string();
    text.parse::<toml_edit::Datetime>()
        .map_or_else(|_| text.into(), Value::from)
}
