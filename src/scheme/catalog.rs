//! Finds a scheme by name among the user's and the built-in definitions, compiling each once.

use std::collections::HashMap;
use std::sync::Arc;

use super::compile::compile;
use super::handshake::{HandshakeEntry, HandshakeName};
use super::{Definition, Scheme};
use crate::input::{Named, Place, Problems, nearest, read_document, text};

const BUILTIN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/builtin.rs"));
const ALIASES: &str = include_str!("aliases.toml");

/// The user's and the built-in schemes, by name.
#[derive(Default)]
pub struct Catalog {
    custom: Vec<(String, Definition)>,
    compiled: HashMap<String, Result<Arc<Scheme>, Problems>>,
}

impl Catalog {
    pub fn new(custom: Vec<(String, Definition)>) -> Self {
        Self {
            custom,
            ..Self::default()
        }
    }

    /// Every built-in name, aliases included, in alphabetical order.
    pub fn builtin_names() -> Vec<&'static str> {
        let mut names: Vec<_> = BUILTIN
            .iter()
            .map(|(name, _)| *name)
            .chain(alias_lines().map(|(name, _)| name))
            .collect();
        names.sort_unstable();
        names
    }

    /// Without the aliases. Each is compiled anew.
    pub fn all_builtin() -> impl Iterator<Item = Arc<Scheme>> {
        BUILTIN
            .iter()
            .filter_map(|(name, _)| Self::default().builtin(name))
    }

    /// The built-in that `name` is another name for.
    pub fn alias_of(name: &str) -> Option<String> {
        alias(name, &mut Problems::default())?.extends.value
    }

    /// The text of a built-in's file.
    pub fn source(name: &str) -> Option<&'static str> {
        BUILTIN
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, text)| *text)
    }

    /// A built-in as it would be written in a config. An alias has its own keys in place of those that it extends.
    pub fn pasteable(name: &str) -> Option<String> {
        let Some(parent) = Self::alias_of(name) else {
            return Self::source(name).map(str::to_owned);
        };
        let (_, line) = alias_lines().find(|(known, _)| *known == name)?;
        let own: toml_edit::DocumentMut = line.parse().ok()?;
        let mut whole: toml_edit::DocumentMut = Self::source(&parent)?.parse().ok()?;
        whole.retain(|key, _| !Definition::OWN_KEYS.contains(&key));
        for (key, value) in own[name]
            .as_inline_table()?
            .iter()
            .filter(|(key, _)| *key != "extends")
        {
            whole[key] = value.clone().decorated(" ", "").into();
        }
        Some(whole.to_string())
    }

    /// A built-in, whatever the user has defined under its name.
    pub fn builtin(&mut self, name: &str) -> Option<Arc<Scheme>> {
        if self
            .custom
            .iter()
            .any(|(known, _)| canonical(known) == name)
        {
            return Self::default().builtin(name);
        }
        self.get(name, &Place::default()).ok()
    }

    /// The names of the user's definitions.
    pub fn custom_names(&self) -> Vec<String> {
        self.custom
            .iter()
            .map(|(name, _)| canonical(name))
            .collect()
    }

    /// `place` is where the name was written.
    pub fn get(&mut self, name: &str, place: &Place) -> Result<Arc<Scheme>, Problems> {
        let name = canonical(name);
        if let Some(compiled) = self.compiled.get(&name) {
            return compiled.clone();
        }
        let definition = self.definition(&name, place, &mut Vec::new())?;
        let compiled = compile(&name, &definition).map(Arc::new);
        self.compiled.insert(name, compiled.clone());
        compiled
    }

    /// The definition with all that it extends filled in. `visited` holds the user's definitions on
    /// the way here, so that `[schemes.stripe]` can extend the built-in of that name.
    fn definition(
        &self,
        name: &str,
        place: &Place,
        visited: &mut Vec<String>,
    ) -> Result<Definition, Problems> {
        let mut problems = Problems::default();
        let seen = visited.iter().any(|known| known == name);
        let custom = self
            .custom
            .iter()
            .find(|(known, _)| !seen && canonical(known) == name);
        let mut definition = if let Some((_, definition)) = custom {
            visited.push(name.to_owned());
            definition.clone()
        } else if let Some(definition) = builtin(name, &mut problems) {
            // A built-in never builds on a user's definition, whatever that is called.
            visited.extend(self.custom.iter().map(|(name, _)| canonical(name)));
            definition
        } else if seen {
            return Err(place
                .problem("this scheme extends itself; break the circle")
                .into());
        } else {
            let known = Self::builtin_names()
                .into_iter()
                .chain(self.custom.iter().map(|(name, _)| name.as_str()));
            let near = nearest(name, known).map(|near| format!("the nearest is `{near}`, and "));
            let (name, near) = (text::shown(name), near.unwrap_or_default());
            let message = format!("unknown scheme `{name}`; {near}`hookvet schemes` lists all");
            return Err(place.problem(message).into());
        };
        borrow_handshakes(&mut definition, &mut problems);
        if let Some(parent) = definition.extends.get() {
            let parent =
                self.definition(&canonical(parent), definition.extends.place(place), visited)?;
            definition.inherit(&parent);
        }
        problems.or(definition)
    }
}

/// `handshake = "meta"` and `"zoom"` stand for what those built-ins spell out.
fn borrow_handshakes(definition: &mut Definition, problems: &mut Problems) {
    let Some(entries) = &mut definition.handshake.value else {
        return;
    };
    let spelt_out = |entry| match entry {
        HandshakeEntry::Named(name @ (HandshakeName::Meta | HandshakeName::Zoom)) => {
            builtin(name.name(), problems).map_or(Vec::new(), |it| it.handshake.items().to_vec())
        }
        other => vec![other],
    };
    entries.0 = std::mem::take(&mut entries.0)
        .into_iter()
        .flat_map(spelt_out)
        .collect();
}

fn canonical(name: &str) -> String {
    name.trim().to_ascii_lowercase().replace('_', "-")
}

fn builtin(name: &str, problems: &mut Problems) -> Option<Definition> {
    match Catalog::source(name) {
        Some(text) => Some(read_document(
            &Place::file(format!("built-in scheme {name}")),
            text,
            problems,
        )),
        None => alias(name, problems),
    }
}

fn alias(name: &str, problems: &mut Problems) -> Option<Definition> {
    let (_, line) = alias_lines().find(|(known, _)| *known == name)?;
    let mut read: Named<Definition> =
        read_document(&Place::file("built-in aliases"), line, problems);
    read.0.pop().map(|(_, definition)| definition)
}

fn alias_lines() -> impl Iterator<Item = (&'static str, &'static str)> {
    let definitions = ALIASES.lines().filter(|line| !line.starts_with('#'));
    definitions.filter_map(|line| Some((line.split_once('=')?.0.trim(), line)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn custom(text: &str) -> Result<Arc<Scheme>, String> {
        let mut problems = Problems::default();
        let read: Named<Definition> = read_document(&Place::file("f"), text, &mut problems);
        assert_eq!(problems.to_string(), "");
        let name = read.0[0].0.clone();
        Catalog::new(read.0)
            .get(&name, &Place::default())
            .map_err(|problems| problems.to_string())
    }

    #[test]
    fn every_builtin_compiles_and_says_what_it_was_checked_against() {
        let mut senders = 0;
        for name in Catalog::builtin_names() {
            let scheme = Catalog::default()
                .get(name, &Place::default())
                .unwrap_or_else(|e| panic!("{e}"));
            let checked = scheme
                .checked
                .as_ref()
                .unwrap_or_else(|| panic!("{name} has no `checked`"));
            assert!(checked.level.given() && checked.against.given(), "{name}");
            senders += usize::from(Catalog::alias_of(name).is_none() && !scheme.is_token());
        }
        assert!(senders >= 50, "{senders}");
    }

    #[test]
    fn no_builtin_has_a_timestamp_that_outlasts_the_replay_guard() {
        for scheme in Catalog::all_builtin().filter(|it| it.signs_timestamp()) {
            assert!(scheme.tolerance.0.is_some(), "{}", scheme.name);
        }
    }

    #[test]
    fn a_definition_may_extend_the_builtin_whose_name_it_takes() {
        let scheme =
            custom("[stripe]\nextends = 'Stripe'\nsignature.header = 'Acme-Signature'").unwrap();
        assert_eq!(scheme.headers, ["acme-signature"]);
        assert!(scheme.signs_timestamp());
    }

    #[test]
    fn unsafe_or_senseless_definitions_are_refused_with_the_cause() {
        for (keys, cause) in [
            ("signed = '{method}'", "does not cover the body"),
            (
                "signed = '{body}'\ntolerance = '5m'",
                "needs a signed timestamp",
            ),
            (
                "signed = '{body}'\ntimestamp.header = 'T'",
                "timestamp is not signed",
            ),
            ("signed = '{timestamp}{body}'", "no header is named"),
            ("signed = '{id}{body}'", "no header is named"),
            ("signed = '{bodyy}'", "nearest is {body}"),
            ("signed = '{body'", "never closed"),
            ("signed = '{header:S}{body}'", "its own header"),
            (
                "signed = '{json:a}'",
                "accept that with body = { unsigned = true }",
            ),
            ("signed = '{body}'\none_time = true", "`one_time` is for"),
            (
                "algorithm = 'sha256'\nsigned = '{body}'",
                "needs {secret} once",
            ),
            ("signed = '{secret}{body}'", "needs {secret} once"),
            ("signed = '{extra}{body}'", "go together"),
            (
                "signed = '{json:a}'\nbody.unsigned = true\ntimestamp.json = 't'",
                "timestamp is not signed",
            ),
            (
                "signed = '{url}{body}'\nalternatives.query = 's'",
                "cannot cover the URL",
            ),
            ("signed = '{body}'\nsignature.each = 'items'", "with `each`"),
            (
                "signed = '{body}'\nhandshake = { method = 'GET', challenge = 'query:c', mac = \
                 'hex' }",
                "could be used as a signature",
            ),
            (
                "signed = '{body}'\nhandshake = { method = 'POST', any_body = true }",
                "an event could be taken for this",
            ),
            (
                "signed = '{body}'\nhandshake = { method = 'POST', challenge = 'json:c' }",
                "no body to hold",
            ),
            (
                "signed = '{body}'\nhandshake = { method = 'GET', reply = '{secret}' }",
                "remove any other",
            ),
            (
                "algorithm = 'token'\nhandshake = 'zoom'",
                "made with the scheme's HMAC",
            ),
            ("algorithm = 'token'\nsigned = '{body}'", "signs nothing"),
            (
                "algorithm = 'token'\nalternatives = { algorithm = 'hmac-sha1', signed = \
                 '{body}' }",
                "bypass",
            ),
            ("extends = 'mine'", "extends itself"),
            ("envelope = 'jwt'", "does not cover the body"),
            (
                "envelope = 'jwt'\nbody.claim = 'h'\nsigned = '{body}'",
                "says itself",
            ),
            (
                "envelope = 'jwt'\nbody.claim = 'h'\nalgorithm = 'ecdsa-p256'",
                "no such algorithm",
            ),
            (
                "envelope = 'jwt'\nbody.claim = 'h'\ntimestamp.header = 'T'",
                "timestamp is not signed",
            ),
            (
                "envelope = 'jwt'\nbody.unsigned = true\ntimestamp.json = 't'",
                "timestamp is not signed",
            ),
            (
                "envelope = 'jwt'\nbody.unsigned = true\nchecks.json = 'a'",
                "not signed",
            ),
            ("signed = '{body}'\nchecks.header = 'H'", "not signed"),
            ("signed = '{body}'\nchecks.claim = 'aud'", "not signed"),
            (
                "signed = '{body}'\nchecks = { json = 'a', is = '{expect:a}' }",
                "not described",
            ),
            ("signed = '{body}'\nexpect.a.find = 'here'", "never checked"),
            (
                "signed = '{body}'\nkeys.url = 'https://keys.example'",
                "only public keys",
            ),
            (
                "envelope = 'jwt'\nalgorithm = 'ES256'\nbody.claim = 'h'\ntimestamp.claim = \
                 'iat'\ncertificate.in_token = true",
                "any certificate",
            ),
            ("extends = 'stirpe'", "nearest is `stripe`"),
        ] {
            let error = custom(&format!("[mine]\nsignature.header = 'S'\n{keys}"))
                .err()
                .unwrap();
            assert!(error.contains(cause), "{keys}: {error}");
        }
    }
}
