//! Picks fields out of a stranger's JSON without building the rest in memory.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

/// Longer than any id, time or challenge.
const MAX_VALUE: usize = 1024;
/// In bytes: room for a list of tokens or of certificates.
const MAX_LIST: usize = 256 << 10;

/// The string or number at `path`, as text.
pub fn field(body: &[u8], path: &[impl AsRef<str>]) -> Option<String> {
    let mut found = std::str::from_utf8(body).ok()?;
    for key in path {
        found = Member(key.as_ref())
            .deserialize(&mut serde_json::Deserializer::from_str(found))
            .ok()??
            .get();
    }
    match found.as_bytes() {
        long if long.len() > MAX_VALUE => None,
        [b'"', ..] => serde_json::from_str(found)
            .ok()
            .filter(|text: &String| !text.is_empty()),
        [b'0'..=b'9', ..] => Some(found.to_owned()),
        _ => None,
    }
}

/// Finds one key's value in an object, and skips the rest.
struct Member<'a>(&'a str);

impl<'de> DeserializeSeed<'de> for Member<'_> {
    type Value = Option<&'de RawValue>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Member<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut found = None;
        while let Some(key) = map.next_key::<String>()? {
            if key == self.0 {
                found = Some(map.next_value()?);
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }
}

/// It is not an object, or the app could read a member of it otherwise than we do.
#[derive(Debug, PartialEq)]
pub struct Unreadable;

/// A string that is copied only if it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// These members of an object, for where it matters which one the app reads. Each may be there once,
/// and in no other case, since some parsers ignore that. `null` counts as absent.
pub fn members<'a, const N: usize>(
    object: &'a str,
    names: [&str; N],
) -> Result<[Option<&'a RawValue>; N], Unreadable> {
    let mut parser = serde_json::Deserializer::from_str(object);
    let found = parser.deserialize_map(Members(names)).or(Err(Unreadable))?;
    parser.end().or(Err(Unreadable))?;
    Ok(found.map(|value| value.filter(|it| it.get() != "null")))
}

/// What is at `path`, which has dots between levels, by the rules of [`members`]. A number picks
/// an item of a list.
pub fn value_at<'a>(document: &'a [u8], path: &str) -> Result<Option<&'a RawValue>, Unreadable> {
    let (mut text, mut found) = (std::str::from_utf8(document).or(Err(Unreadable))?, None);
    for name in path.split('.') {
        found = match name.parse::<usize>() {
            Ok(index) if text.trim_start().starts_with('[') => items(text, index + 1)
                .ok_or(Unreadable)?
                .get(index)
                .copied(),
            _ => members(text, [name])?[0],
        };
        let Some(value) = found else { break };
        text = value.get();
    }
    Ok(found)
}

/// The same, by the rules of [`texts`].
pub fn texts_at<'a>(object: &'a [u8], path: &str) -> Result<Option<Vec<Cow<'a, str>>>, Unreadable> {
    Ok(value_at(object, path)?.map(texts))
}

/// The first of a list's items. `None` if it is no list.
pub fn items(list: &str, most: usize) -> Option<Vec<&RawValue>> {
    serde_json::Deserializer::from_str(list)
        .deserialize_seq(Items(most))
        .ok()
}

/// Keeps so many of a list's items, and skips the rest.
struct Items(usize);

impl<'de> Visitor<'de> for Items {
    type Value = Vec<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut list: S) -> Result<Self::Value, S::Error> {
        let mut kept = Vec::new();
        while let Some(item) = list.next_element()? {
            kept.extend((kept.len() < self.0).then_some::<&RawValue>(item));
        }
        Ok(kept)
    }
}

/// A string, number or flag as text, or each string of a list that has nothing else.
pub fn texts(value: &RawValue) -> Vec<Cow<'_, str>> {
    match value.get().as_bytes() {
        [b'"', ..] => Vec::from_iter(string(value)),
        list @ [b'[', ..] if list.len() <= MAX_LIST => {
            let items = serde_json::from_str::<Vec<Text>>(value.get()).ok();
            items.into_iter().flatten().map(|it| it.0).collect()
        }
        [b'[' | b'{', ..] => Vec::new(),
        _ => vec![value.get().into()],
    }
}

pub fn string(value: &RawValue) -> Option<Cow<'_, str>> {
    serde_json::from_str::<Text>(value.get())
        .ok()
        .map(|it| it.0)
}

/// Makes objects on the way as needed.
pub fn slot<'a>(object: &'a mut Value, path: &str) -> &'a mut Value {
    path.split('.').fold(object, |parent, name| {
        if !parent.is_object() {
            *parent = Value::Object(<_>::default());
        }
        &mut parent[name]
    })
}

pub fn set(object: &mut Value, path: &str, value: Value) {
    *slot(object, path) = value;
}

/// Finds each of these names' values in an object, and skips the rest.
struct Members<'a, const N: usize>([&'a str; N]);

impl<'de, const N: usize> Visitor<'de> for Members<'_, N> {
    type Value = [Option<&'de RawValue>; N];

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut found = [None; N];
        while let Some(Text(key)) = map.next_key()? {
            match self.0.iter().position(|name| is_alike(name, &key)) {
                Some(at) if found[at].is_none() && self.0[at] == key => {
                    found[at] = Some(map.next_value()?)
                }
                Some(_) => return Err(M::Error::custom("repeated")),
                None => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(found)
    }
}

/// Go's parser also takes the long s for an `s`, and the Kelvin sign for a `k`.
fn is_alike(name: &str, key: &str) -> bool {
    let fold = |c: char| match c {
        '\u{17f}' => 's',
        '\u{212a}' => 'k',
        _ => c.to_ascii_lowercase(),
    };
    name.chars().map(fold).eq(key.chars().map(fold))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_strings_and_numbers_at_their_level_only() {
        let body = br#"{"data":{"id":"in\u006eer"},"id":7,"list":[]}"#;
        assert_eq!(field(body, &["id"]).unwrap(), "7");
        assert_eq!(field(body, &["data", "id"]).unwrap(), "inner");
        assert_eq!(field(body, &["list"]), None);
        assert_eq!(field(b"[1]", &["id"]), None);
    }

    #[test]
    fn a_member_that_an_app_could_read_otherwise_is_refused() {
        assert_eq!(
            texts_at(br#"{"a":{"ks":["x","y"]},"b":1,"b":2}"#, "a.ks")
                .unwrap()
                .unwrap(),
            ["x", "y"]
        );
        assert_eq!(texts_at(br#"{"ks":null}"#, "ks"), Ok(None));
        for object in [
            r#"{"ks":1,"ks":2}"#,
            r#"{"ks":null,"k\u0073":2}"#,
            r#"{"ks":1,"KS":2}"#,
            r#"{"\u212a\u017f":2}"#,
            r#"{"ks":1}{"ks":2}"#,
            "[]",
        ] {
            assert_eq!(
                texts_at(object.as_bytes(), "ks"),
                Err(Unreadable),
                "{object}"
            );
        }
    }

    #[test]
    fn deep_nesting_does_not_use_the_stack() {
        let body = format!(
            r#"{{"a":{}{},"id":"x"}}"#,
            "[".repeat(500_000),
            "]".repeat(500_000)
        );
        assert_eq!(field(body.as_bytes(), &["id"]).unwrap(), "x");
    }
}
