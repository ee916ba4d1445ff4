//! `hookvet schemes`

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::output::{self, Outcome, Stop, say};
use super::source::Source;
use crate::input::Place;
use crate::input::text::printable;
use crate::scheme::{Algorithm, Catalog, Envelope, Evidence, Scheme};

#[derive(clap::Args)]
pub struct Args {
    /// Print this scheme's definition, ready to paste into a config
    name: Option<String>,
    /// List only those with each of these words in their name, title, header or notes
    #[arg(long, short, value_name = "TEXT", conflicts_with = "name")]
    search: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A scheme as `hookvet schemes` lists it.
#[derive(Serialize)]
struct Summary {
    name: String,
    title: String,
    builtin: bool,
    alias_of: Option<String>,
    algorithm: Algorithm,
    /// Empty where the signature is in the query or the body.
    header: String,
    /// Everywhere that it may be.
    places: Vec<String>,
    /// Whether someone who has seen a delivery can change its body, or a part of that.
    leaves_body_open: bool,
    envelope: Option<Envelope>,
    /// The names that a route must give in `expect`, each with where to find its value.
    expect: BTreeMap<String, String>,
    keys_url: Option<String>,
    /// Where a customer finds its key, its URL of keys, or the credentials for that.
    keys_find: Option<String>,
    /// What a signature does not prove.
    caveats: Vec<String>,
    /// `None` for a token.
    signed: Option<String>,
    tolerance_seconds: Option<u64>,
    detects_replays: bool,
    distinct_by: Vec<String>,
    has_handshake: bool,
    reject_status: u16,
    held_status: u16,
    timeout_millis: Option<u64>,
    needs_reply: bool,
    retries: Option<String>,
    rotation: Option<String>,
    rotation_steps: Vec<String>,
    note: Option<String>,
    checked: Option<Evidence>,
    checked_against: Option<String>,
}

pub fn run(args: &Args, source: &Source) -> Outcome {
    let mut catalog = source.catalog()?;
    let Some(name) = &args.name else {
        return list(args, summaries(&mut catalog)?);
    };
    let scheme = match catalog.get(name, &Place::default()) {
        Ok(scheme) => scheme,
        Err(problems) => {
            let all = summaries(&mut catalog)?;
            let like: Vec<_> = all
                .iter()
                .filter(|it| it.mentions(name))
                .take(20)
                .map(|it| it.name.as_str())
                .collect();
            let hint =
                (!like.is_empty()).then(|| format!("\nThese mention it: {}", like.join(", ")));
            return Err(Stop::usage(format!(
                "{problems}{}",
                hint.unwrap_or_default()
            )));
        }
    };
    if args.json {
        return output::json(&[summary(&scheme, &catalog)]);
    }
    let name = &scheme.name;
    let text = Catalog::pasteable(name);
    say!(
        "[schemes.{name}]\n{}",
        text.ok_or_else(|| Stop::usage(format!(
            "`{name}` is not built in; its definition is in your config"
        )))?
        .trim_end()
    );
    Ok(())
}

fn list(args: &Args, mut all: Vec<Summary>) -> Outcome {
    all.retain(|it| args.search.as_ref().is_none_or(|text| it.mentions(text)));
    if args.json {
        return output::json(&all);
    } else if all.is_empty() {
        return Err(Stop::no(
            "no scheme mentions that; `hookvet verify --request FILE` names those that fit a \
             request, and the manual's page on schemes shows how to define one",
        ));
    }
    let rows = all.into_iter().map(|it| {
        let alias = it.alias_of.map(|of| format!("(same as {of})"));
        let signed = alias
            .or(it.signed)
            .unwrap_or("(nothing: a shared token)".into());
        let signed = printable(
            signed
                .escape_debug()
                .to_string()
                .replace("\\'", "'")
                .as_bytes(),
            48,
        );
        let level = it.checked.map_or("-".into(), |level| level.to_string());
        [it.name, it.algorithm.to_string(), level, it.title, signed]
    });
    output::table(
        "",
        ["name", "algorithm", "checked", "sender", "signed"],
        rows,
    );
    Ok(())
}

impl Summary {
    /// Case, spaces and punctuation within a word do not matter.
    fn mentions(&self, words: &str) -> bool {
        let plain = |text: &str| {
            text.to_lowercase()
                .replace(|c: char| !c.is_alphanumeric(), "")
        };
        let texts = [&self.name, &self.title]
            .into_iter()
            .chain(&self.places)
            .chain(&self.alias_of)
            .chain(&self.note);
        let texts: Vec<_> = texts.map(|text| plain(text)).collect();
        words
            .split_whitespace()
            .map(plain)
            .all(|word| texts.iter().any(|text| text.contains(&word)))
    }
}

fn summaries(catalog: &mut Catalog) -> Outcome<Vec<Summary>> {
    let mut names: Vec<_> = Catalog::builtin_names()
        .into_iter()
        .map(str::to_owned)
        .chain(catalog.custom_names())
        .collect();
    names.sort();
    names.dedup();
    let schemes: Result<Vec<Arc<Scheme>>, _> = names
        .iter()
        .map(|name| catalog.get(name, &Place::default()))
        .collect();
    Ok(schemes?
        .iter()
        .map(|scheme| summary(scheme, catalog))
        .collect())
}

fn summary(scheme: &Scheme, catalog: &Catalog) -> Summary {
    let (primary, habits) = (scheme.primary(), &scheme.habits);
    let builtin = !catalog.custom_names().contains(&scheme.name);
    Summary {
        name: scheme.name.clone(),
        title: scheme.title.clone(),
        builtin,
        alias_of: Catalog::alias_of(&scheme.name).filter(|_| builtin),
        algorithm: primary.algorithm,
        header: primary
            .headers
            .first()
            .map(ToString::to_string)
            .unwrap_or_default(),
        envelope: scheme.envelope,
        expect: scheme
            .expects
            .iter()
            .filter(|(_, it)| !it.optional.or(it.default.given()))
            .map(|(name, it)| (name.clone(), it.find.or(String::new())))
            .collect(),
        keys_url: scheme.publication.url.clone(),
        keys_find: scheme.publication.find.clone(),
        caveats: scheme.caveats(None),
        signed: (!scheme.is_token()).then(|| scheme.describe_signed()),
        tolerance_seconds: scheme.tolerance.0.map(|tolerance| tolerance.0.as_secs()),
        detects_replays: scheme.signs_timestamp(),
        distinct_by: scheme.distinct_by.iter().map(ToString::to_string).collect(),
        places: scheme.describe_places(),
        leaves_body_open: scheme.leaves_body_open(),
        has_handshake: !scheme.handshakes.is_empty(),
        reject_status: habits.reject_status.as_u16(),
        held_status: habits.held_status.as_u16(),
        timeout_millis: habits.timeout.map(|it| it.0.as_millis() as u64),
        needs_reply: habits.needs_reply,
        retries: habits.retries.clone(),
        rotation: habits.rotation.clone(),
        rotation_steps: habits.rotation_steps.clone(),
        note: scheme.note.clone(),
        checked: scheme
            .checked
            .as_ref()
            .and_then(|checked| checked.level.value),
        checked_against: scheme
            .checked
            .as_ref()
            .and_then(|checked| checked.against.value.clone()),
    }
}

#[cfg(test)]
mod senders_page;
