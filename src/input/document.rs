//! TOML to typed sections. Unlike serde, this reads on after an error, so that every problem is
//! reported at once, and it never quotes a value, which could be a secret.

use serde_json::{Value, json};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Place, Problems, nearest, text};

/// A TOML value with its place in the text.
pub type Node<'a> = Spanned<DeValue<'a>>;

/// Reads as much of `text` as it can and adds the rest to `problems`.
pub fn read_document<T: Setting + Default>(
    origin: &Place,
    text: &str,
    problems: &mut Problems,
) -> T {
    salvage_document(origin, text, problems).0
}

/// Also says whether the text had a syntax error, after which any key may have been lost.
pub fn salvage_document<T: Setting + Default>(
    origin: &Place,
    text: &str,
    problems: &mut Problems,
) -> (T, bool) {
    let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
    let mut reader = Reader {
        origin,
        line_ends,
        keys: Vec::new(),
        top_keys: &[],
        problems,
    };
    let (table, errors) = DeTable::parse_recoverable(text);
    let root = Spanned::new(0..0, DeValue::Table(table.into_inner()));
    // Whatever follows a syntax error is mostly its echo, so only the first is reported.
    let Some(error) = errors
        .iter()
        .min_by_key(|error| error.span().map(|span| span.start))
    else {
        return (T::read(&root, &mut reader).unwrap_or_default(), false);
    };
    let place = reader.place_at(error.span().map_or(0, |span| span.start));
    let line = text
        .lines()
        .nth(place.line.unwrap_or(1) - 1)
        .unwrap_or_default();
    let remedy = if line.contains(['“', '”', '‘', '’', '\u{a0}']) {
        "retype the line with straight quotes and plain spaces"
    } else if line.contains('\\') {
        "put text that has a backslash in 'single quotes'"
    } else {
        "write each setting once, as key = \"value\""
    };
    reader.problems.add(
        &place,
        format!("not valid TOML ({}); {remedy}", error.message()),
    );
    (
        T::read(
            &root,
            &mut Reader {
                problems: &mut Problems::default(),
                ..reader
            },
        )
        .unwrap_or_default(),
        true,
    )
}

/// Collects the problems of one document while it is read.
pub struct Reader<'a> {
    origin: &'a Place,
    line_ends: Vec<usize>,
    keys: Vec<String>,
    top_keys: &'static [&'static str],
    problems: &'a mut Problems,
}

impl Reader<'_> {
    pub fn place(&self, node: &Node) -> Place {
        self.place_at(node.span().start)
    }

    fn place_at(&self, offset: usize) -> Place {
        Place {
            file: self.origin.file.clone(),
            line: Some(self.line_ends.partition_point(|&end| end < offset) + 1),
            key: (!self.keys.is_empty()).then(|| self.keys.join(".").into()),
        }
    }

    pub fn fail<T>(&mut self, node: &Node, message: impl std::fmt::Display) -> Option<T> {
        self.problems.add(&self.place(node), message);
        None
    }

    pub fn table<'n, 'i>(
        &mut self,
        node: &'n Node<'i>,
        keys: &'static [&'static str],
    ) -> Option<&'n DeTable<'i>> {
        if self.keys.is_empty() {
            self.top_keys = keys;
        }
        node.get_ref().as_table().or_else(|| {
            let found = node.get_ref().type_str();
            let keys = keys.iter().take(4).copied().collect::<Vec<_>>().join(", ");
            self.fail(
                node,
                format!(
                    "found {found} where a table belongs; write it like {{ {} = … }}, with keys \
                     such as {keys}",
                    keys.split(',').next().unwrap_or_default()
                ),
            )
        })
    }

    pub fn field<T: Setting>(&mut self, key: &str, node: &Node) -> Field<T> {
        // With a colon, it may be a whole header, value and all.
        let shown = if key.contains(':') {
            text::HIDDEN.into()
        } else {
            text::shown(key)
        };
        self.keys.push(shown.into_owned());
        let field = Field {
            value: T::read(node, self),
            place: Some(self.place(node)),
        };
        self.keys.pop();
        field
    }

    pub fn unknown_key(&mut self, key: &str, node: &Node, known: &[&str]) {
        let remedy = if self.top_keys.contains(&key) {
            "it belongs at the top of the file, above every [section]".into()
        } else if let Some(near) = nearest(key, known.iter().copied()) {
            format!("the nearest known key is `{near}`")
        } else {
            "remove it, or look it up with `hookvet config-schema`".into()
        };
        self.fail::<()>(
            node,
            format!("unknown key `{}`; {remedy}", text::shown(key)),
        );
    }
}

/// Something a TOML value can be read as, and its JSON Schema.
pub trait Setting: Sized {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self>;
    fn schema() -> Value;
}

/// A setting written as one word or number, quoted or not.
pub trait Scalar: Sized {
    /// The error must not repeat `text`.
    fn parse(text: &str) -> Result<Self, String>;

    fn schema() -> Value {
        json!({ "type": "string" })
    }
}

impl<T: Scalar> Setting for T {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let parsed = match node.get_ref() {
            DeValue::String(text) => T::parse(text),
            DeValue::Integer(number) => T::parse(&number.to_string()),
            DeValue::Float(number) => T::parse(number.as_str()),
            DeValue::Boolean(flag) => T::parse(&flag.to_string()),
            DeValue::Datetime(time) => T::parse(&time.to_string()),
            DeValue::Array(_) | DeValue::Table(_) => {
                Err("give one value here, not a list or table".into())
            }
        };
        parsed.map_or_else(|message| reader.fail(node, message), Some)
    }

    fn schema() -> Value {
        <T as Scalar>::schema()
    }
}

/// One key of a section: absent, given but unreadable (already reported), or read.
#[derive(Clone)]
pub struct Field<T> {
    pub value: Option<T>,
    place: Option<Place>,
}

impl<T> Default for Field<T> {
    fn default() -> Self {
        Self {
            value: None,
            place: None,
        }
    }
}

impl<T> Field<T> {
    /// For a value that comes from a flag.
    pub fn of(value: Option<T>) -> Self {
        Self {
            place: value.as_ref().map(|_| Place::default()),
            value,
        }
    }

    pub fn get(&self) -> Option<&T> {
        self.value.as_ref()
    }

    pub fn given(&self) -> bool {
        self.place.is_some()
    }

    /// Where the key stands, or else its section.
    pub fn place<'a>(&'a self, section: &'a Place) -> &'a Place {
        self.place.as_ref().unwrap_or(section)
    }

    pub fn required(&self, section: &Place, example: &str, problems: &mut Problems) -> Option<&T> {
        if !self.given() {
            problems.add(section, format!("a setting is missing; add {example}"));
        }
        self.get()
    }
}

impl<T: Clone> Field<T> {
    pub fn or(&self, default: T) -> T {
        self.value.clone().unwrap_or(default)
    }

    pub fn inherit(&mut self, parent: &Self) {
        if !self.given() {
            *self = parent.clone();
        }
    }
}

/// A list, which may be written as its only item.
#[derive(Clone)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<T: Setting> Setting for OneOrMany<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let Some(items) = node.get_ref().as_array() else {
            return Some(Self(vec![T::read(node, reader)?]));
        };
        let read: Vec<_> = items
            .iter()
            .filter_map(|item| T::read(item, reader))
            .collect();
        (items.is_empty() || !read.is_empty()).then_some(Self(read))
    }

    fn schema() -> Value {
        json!({ "anyOf": [T::schema(), { "type": "array", "items": T::schema() }] })
    }
}

impl<T> Field<OneOrMany<T>> {
    pub fn items(&self) -> &[T] {
        self.get().map_or(&[], |list| &list.0)
    }
}

/// Sections under names of the user's choice, in file order.
#[derive(Clone, Default)]
pub struct Named<T>(pub Vec<(String, T)>);

impl<T: Setting> Setting for Named<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let Some(table) = node.get_ref().as_table() else {
            let section = reader.keys.join(".");
            return reader.fail(
                node,
                format!("each entry needs a name; write [{section}.NAME]"),
            );
        };
        let read = |(name, node): (&Spanned<std::borrow::Cow<str>>, _)| {
            Some((
                name.get_ref().to_string(),
                reader.field(name.get_ref(), node).value?,
            ))
        };
        Some(Self(table.iter().filter_map(read).collect()))
    }

    fn schema() -> Value {
        json!({ "type": "object", "additionalProperties": T::schema() })
    }
}

/// A field's name in a file: `r#match` is `match`.
pub const fn key_name(field: &str) -> &str {
    match field.as_bytes() {
        [b'r', b'#', ..] => field.split_at(2).1,
        _ => field,
    }
}

/// A key of a section, as its definition has it.
pub struct Key {
    pub name: &'static str,
    /// Its doc comment, which starts with a space.
    pub comment: &'static str,
    pub schema: fn() -> Value,
}

/// Defines a table once: its struct, its reader and its JSON Schema.
macro_rules! section {
    ($(#[$meta:meta])* $name:ident { $($(#[doc = $doc:literal])+ $key:ident: $type:ty,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Default)]
        pub struct $name {
            #[allow(dead_code, reason = "not every section has a rule that spans its keys")]
            pub place: $crate::input::Place,
            $($(#[doc = $doc])+ pub $key: $crate::input::Field<$type>,)+
        }

        impl $name {
            pub const DEFINED: &[$crate::input::Key] = &[$($crate::input::Key {
                name: $crate::input::key_name(stringify!($key)),
                comment: concat!($($doc),+),
                schema: <$type as $crate::input::Setting>::schema,
            }),+];
        }

        impl $crate::input::Setting for $name {
            fn read(node: &$crate::input::Node, reader: &mut $crate::input::Reader) -> Option<Self> {
                const KEYS: &[&str] = &[$($crate::input::key_name(stringify!($key))),+];
                let mut section = Self { place: reader.place(node), ..Self::default() };
                for (key, value) in reader.table(node, KEYS)? {
                    match key.get_ref().as_ref() {
                        $(key if key == $crate::input::key_name(stringify!($key)) => section.$key = reader.field(key, value),)+
                        other => reader.unknown_key(other, value, KEYS),
                    }
                }
                Some(section)
            }

            fn schema() -> serde_json::Value {
                let mut keys = serde_json::Map::new();
                for key in Self::DEFINED {
                    let mut schema = (key.schema)();
                    schema["description"] = key.comment.trim().into();
                    keys.insert(key.name.into(), schema);
                }
                serde_json::json!({ "type": "object", "additionalProperties": false, "properties": keys })
            }
        }
    };
}
pub(crate) use section;

/// Defines an enum whose variants have fixed names in files, labels and JSON.
macro_rules! choice {
    ($(#[$meta:meta])* $name:ident { $($(#[$inner:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub enum $name {
            $($(#[$inner])* #[serde(rename = $text)] $variant,)+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl $crate::input::Scalar for $name {
            fn parse(text: &str) -> std::result::Result<Self, String> {
                let found = Self::ALL.iter().find(|it| it.name().eq_ignore_ascii_case(text.trim()));
                found.copied().ok_or_else(|| format!("use one of: {}", [$($text),+].join(", ")))
            }

            fn schema() -> serde_json::Value {
                serde_json::json!({ "enum": [$($text),+] })
            }
        }
    };
}
pub(crate) use choice;
