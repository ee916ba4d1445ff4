//! What makes a definition unsafe, or such that it could never match, where its keys meet.

use super::compiled::Location;
use super::field::RequestField;
use super::{Algorithm, Definition, Scheme, Variant};
use crate::input::Problems;

pub fn check(scheme: &Scheme, definition: &Definition, problems: &mut Problems) {
    let here = &definition.place;
    let timestamp_in_header = matches!(
        scheme.timestamp,
        Some((Location::Header { .. } | Location::First(_), _))
    );
    let unsigned = "the timestamp is not signed, so anyone could change it and a tolerance would \
                    protect nothing";
    if scheme.timestamp.is_none() && scheme.tolerance.0.is_some() {
        let message =
            "a tolerance needs a signed timestamp; define `timestamp` or remove `tolerance`";
        problems.add(definition.tolerance.place(here), message);
    }
    if scheme.methods.is_empty() {
        problems.add(
            definition.methods.place(here),
            "no method would be accepted; list at least one",
        );
    }
    for sibling in &scheme.siblings {
        if sibling.algorithm.key_kind().is_public()
            || sibling.headers.iter().any(|name| scheme.reads(name))
        {
            problems.add(
                definition.siblings.place(here),
                "a sibling needs an HMAC and a `header` of its own",
            );
        }
    }
    for variant in &scheme.variants {
        let (template, signed) = (&variant.template, definition.signed.place(here));
        if (variant.algorithm == Algorithm::Token) != scheme.is_token() {
            problems.add(
                here,
                "a token would bypass the signature; give it a scheme and a route of its own",
            );
        } else if scheme.is_token() && scheme.timestamp.is_some() {
            problems.add(
                definition.timestamp.place(here),
                format!("{unsigned}; remove `timestamp`"),
            );
        } else if timestamp_in_header && !template.has_timestamp() {
            problems.add(
                signed,
                format!("{unsigned}; add {{timestamp}} to `signed` or remove `timestamp`"),
            );
        } else if template.has_timestamp() && !timestamp_in_header {
            problems.add(
                signed,
                "{timestamp} is signed, but no header is named for it; define `timestamp`",
            );
        }
        if template.has_id() && !matches!(scheme.id, Some(Location::Header { .. })) {
            problems.add(
                signed,
                "{id} is signed, but no header is named for it; define `id`",
            );
        }
        if template
            .headers()
            .any(|name| variant.headers.contains(name))
        {
            problems.add(
                signed,
                "a signature cannot cover its own header; remove that placeholder",
            );
        }
        faults_of_fields(scheme, variant).for_each(|fault| problems.add(here, fault));
    }
}

fn faults_of_fields(scheme: &Scheme, variant: &Variant) -> impl Iterator<Item = &'static str> {
    let template = &variant.template;
    let is_in_body = variant.fields.iter().any(RequestField::is_in_body);
    let is_time_unsigned = match &scheme.timestamp {
        Some((Location::Fields(places), _)) if !template.covers_body() => !places
            .iter()
            .all(|place| template.fields().any(|it| it == place)),
        _ => false,
    };
    let faults = [
        (
            template.secrets() != usize::from(variant.algorithm.is_plain_digest()),
            "a plain digest needs {secret} once in `signed`, and no other algorithm takes it; \
             correct one of the two",
        ),
        (
            template.has_extra() != scheme.extra.is_some(),
            "{extra} and `extra` go together; give both or neither",
        ),
        (
            is_in_body && template.covers_body(),
            "a signature in the body cannot cover that body; sign its fields, as in {json:NAME}",
        ),
        (
            !variant.fields.is_empty() && !is_in_body && template.has_url(),
            "a signature in the query cannot cover the URL; sign its parameters, as in \
             {query:NAME}",
        ),
        (
            template.fields().any(|it| variant.fields.contains(it)),
            "a signature cannot cover its own field; remove that placeholder",
        ),
        (
            is_time_unsigned,
            "the timestamp is not signed, so anyone could change it; add its field to `signed` \
             or remove `timestamp`",
        ),
        (
            scheme.is_batched()
                && (!is_in_body || scheme.variants.len() > 1 || scheme.signs_timestamp()),
            "with `each`, every item has one signature of its own; give `signature.json`, and no \
             `alternatives` or `timestamp`",
        ),
        (
            scheme.envelope.is_some() && !scheme.fields.is_empty(),
            "an envelope has no fields of a form, a query or the body; name a `claim`",
        ),
        (
            scheme.is_one_time && !scheme.is_partial(),
            "`one_time` is for a signature that does not cover the body; remove it",
        ),
        (
            scheme.handshakes.has_mac() && !variant.algorithm.is_hmac(),
            "a handshake's `mac` is made with the scheme's HMAC; remove it, or correct `algorithm`",
        ),
    ];
    faults
        .into_iter()
        .filter_map(|(applies, fault)| applies.then_some(fault))
}
