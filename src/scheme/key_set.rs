//! Finds the public keys in a document: a JWKS, any sender's list of keys, or a single key.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::{Map, Value};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::public_key::{self, Read};
use super::{Facts, KeyKind, Material};

/// One key in a document, with what is said of it.
type Entry = Map<String, Value>;

const KEY_NAMES: [&str; 3] = ["key", "publicKey", "public_key"];
const ID_NAMES: [&str; 3] = ["kid", "key_identifier", "id"];
const LIST_NAMES: [&str; 4] = ["keys", "public_keys", "key", "data"];

/// Each key in the text, which may be unusable. Empty if the text is in no form that keys have.
/// With `wants_roots`, each certificate stands for itself, and not for its key.
pub fn read(text: &str, wants_roots: bool) -> Vec<Read> {
    let mut entries = Vec::new();
    match serde_json::from_str(text) {
        Ok(document @ (Value::Object(_) | Value::Array(_))) => gather(document, &mut entries),
        _ => entries.push(entry(None, text)),
    }
    entries.sort_by_key(|entry| entry.get("is_current") == Some(&Value::Bool(false)));
    entries
        .iter()
        .flat_map(|entry| keys_of(entry, wants_roots))
        .collect()
}

/// Whether a text that is about to be taken for something else has a public or private key.
pub fn has_any(text: &str) -> bool {
    !read(text, false).is_empty()
}

/// The text of one key, under this id.
pub fn with_kid(entry: &str, kid: &str) -> Option<String> {
    let mut entry: Entry = serde_json::from_str(entry).ok()?;
    entry.insert("kid".into(), kid.into());
    Some(Value::Object(entry).to_string())
}

fn entry(kid: Option<String>, key: &str) -> Entry {
    let kid = kid.map(|kid| ("kid".into(), kid.into()));
    [("key".into(), key.into())]
        .into_iter()
        .chain(kid)
        .collect()
}

fn text_under<'a>(entry: &'a Entry, names: &[&str]) -> Option<&'a str> {
    names.iter().find_map(|name| entry.get(*name)?.as_str())
}

fn gather(document: Value, entries: &mut Vec<Entry>) {
    let mut object = match document {
        Value::Array(items) => return items.into_iter().for_each(|it| gather(it, entries)),
        Value::Object(object) => object,
        _ => return,
    };
    if object.contains_key("kty") || text_under(&object, &KEY_NAMES).is_some() {
        // It is the bulk of a large set, and is never believed.
        object.remove("x5c");
        return entries.push(object);
    }
    for (name, value) in object {
        match value {
            Value::String(pem) if pem.contains("-----BEGIN ") => {
                entries.push(entry(Some(name), &pem))
            }
            list if LIST_NAMES.contains(&name.as_str()) => gather(list, entries),
            _ => {}
        }
    }
}

fn keys_of(entry: &Entry, wants_roots: bool) -> Vec<Read> {
    let described = |key: Read, chain| {
        let expiry = entry.get("expired_at").and_then(Value::as_i64);
        let facts = Facts {
            kid: text_under(entry, &ID_NAMES).map(str::to_owned),
            algorithm: text_under(entry, &["alg"]).map(str::to_owned),
            expires_at: expiry
                .map(|second| Timestamp::from_second(second).unwrap_or(Timestamp::MIN)),
            chain,
            entry: Value::Object(entry.clone()).to_string(),
        };
        Ok(Material {
            facts: Some(Arc::new(facts)),
            ..key?
        })
    };
    if entry.contains_key("kty") {
        return vec![described(public_key::from_jwk(entry), Vec::new())];
    }
    let blocks = match text_under(entry, &KEY_NAMES).and_then(public_key::blocks) {
        Some(Ok(blocks)) => blocks,
        Some(Err(fault)) => return vec![Err(fault.into())],
        None => return Vec::new(),
    };
    let are_certificates = blocks.iter().all(|der| Certificate::from_der(der).is_ok());
    match blocks.first() {
        Some(_) if are_certificates && wants_roots => {
            let root = |der| described(Ok(Material::bare(KeyKind::Root, der)), Vec::new());
            blocks.into_iter().map(root).collect()
        }
        // The others only vouch for the first.
        Some(leaf) if are_certificates => {
            vec![described(public_key::from_der(leaf), blocks.clone())]
        }
        _ => blocks
            .iter()
            .map(|der| described(public_key::from_der(der), Vec::new()))
            .collect(),
    }
}
