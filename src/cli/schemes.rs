//! `hookvet schemes`

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::output::{self, Outcome, Stop, say};
use super::source::Source;
use crate::input::Place;
use crate::scheme::{Algorithm, Catalog, Envelope, Evidence, Scheme};

#[derive(clap::Args)]
pub struct Args {
    /// Print this scheme's definition, ready to paste into a config
    name: Option<String>,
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
    /// Empty where the signature is in the body.
    header: String,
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
    rotation: Option<String>,
    note: Option<String>,
    checked: Option<Evidence>,
    checked_against: Option<String>,
}

pub fn run(args: &Args, source: &Source) -> Outcome {
    let mut catalog = source.catalog()?;
    let Some(name) = &args.name else {
        let all = summaries(&mut catalog)?;
        if args.json {
            return output::json(&all);
        }
        let rows = all.into_iter().map(|it| {
            let signed = it
                .alias_of
                .map(|of| format!("(same as {of})"))
                .or(it.signed)
                .unwrap_or("(nothing: a shared token)".into());
            [
                it.name,
                it.algorithm.to_string(),
                it.checked.map_or("-".into(), |level| level.to_string()),
                signed.escape_debug().to_string(),
            ]
        });
        output::table("", ["name", "algorithm", "checked", "signed"], rows);
        return Ok(());
    };
    let scheme = catalog.get(name, &Place::default())?;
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
    let (primary, builtin) = (
        scheme.primary(),
        !catalog.custom_names().contains(&scheme.name),
    );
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
        rotation: scheme.rotation.clone(),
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
