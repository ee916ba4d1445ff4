//! The parts of a definition that are about envelopes, checks and published keys, and what makes
//! them unsafe.

use x509_cert::der::oid::ObjectIdentifier;

use super::chain::CertificateRule;
use super::check::{Check, Spot, Variable};
use super::compiled::{Binding, Carrier, Location};
use super::definition::{Envelope, KeysAuth, SignatureField};
use super::encoding::Encoding;
use super::envelope::http_signature;
use super::key_url::Publication;
use super::{Algorithm, Definition, Scheme, Variant};
use crate::input::Problems;

pub fn carrier(definition: &Definition, signature: &SignatureField) -> Carrier {
    match signature
        .json
        .items()
        .first()
        .filter(|_| definition.envelope.given())
    {
        Some(path) => Carrier::Json(path.clone()),
        None if signature.body.or(false) => Carrier::Body,
        None => Carrier::Header,
    }
}

pub fn binding(
    definition: &Definition,
    carrier: &Carrier,
    variants: &[Variant],
    problems: &mut Problems,
) -> Binding {
    if definition.envelope.value.is_none_or(Envelope::has_template) {
        return binding_of_templates(definition, variants, problems);
    }
    let (here, is_jwt) = (
        definition.body.place(&definition.place),
        definition.envelope.value == Some(Envelope::Jwt),
    );
    match definition
        .body
        .get()
        .map(|it| (it, it.claim.get(), it.unsigned.or(false)))
    {
        None if !is_jwt => Binding::Signed,
        None if *carrier != Carrier::Header => Binding::Payload,
        Some((_, None, true)) if is_jwt => Binding::Unbound,
        Some((field, Some(name), false)) if is_jwt && *carrier == Carrier::Header => {
            Binding::Claim {
                name: name.clone(),
                encoding: field.encoding.or(Encoding::Hex),
                is_absent_if_empty: field.absent_if_empty.or(false),
            }
        }
        Some(_) if !is_jwt => {
            problems.add(
                here,
                "this envelope says itself what covers the body; remove this",
            );
            Binding::Signed
        }
        Some(_) | None => {
            let message = "this does not cover the body, so anyone could change it; add body = { claim = \
                 \"NAME\" } for the claim with its SHA-256, or accept that with body = { \
                 unsigned = true }";
            problems.add(here, message);
            Binding::Unbound
        }
    }
}

fn binding_of_templates(
    definition: &Definition,
    variants: &[Variant],
    problems: &mut Problems,
) -> Binding {
    let is_open = variants
        .iter()
        .any(|it| it.algorithm != Algorithm::Token && !it.template.covers_body());
    let (here, body) = (&definition.place, definition.body.get());
    if body.is_some_and(|it| it.claim.given()) {
        problems.add(
            definition.body.place(here),
            "only a `jwt` has a claim for the body; remove it",
        );
    } else if is_open
        && (definition.envelope.given() || !body.is_some_and(|it| it.unsigned.or(false)))
    {
        let message = "this does not cover the body, so anyone could change it; add {body}, or if the \
                       sender really signs no more, accept that with body = { unsigned = true }";
        problems.add(definition.signed.place(here), message);
    }
    if is_open {
        Binding::Partial
    } else {
        Binding::Signed
    }
}

pub fn checks(definition: &Definition, problems: &mut Problems) -> Vec<Check> {
    let each = definition.checks.items().iter();
    each.filter_map(|field| problems.note(&field.place, Check::new(field)))
        .collect()
}

pub fn publication(definition: &Definition) -> Publication {
    let keys = definition.keys.or(<_>::default());
    Publication {
        named_as: keys.named_as.items().to_vec(),
        url: keys.url.value,
        find: keys.find.value,
        auth: keys.auth.value,
        token_path: keys.token_path.value,
        scope: keys.scope.value,
        unknown: keys.unknown.value,
        value: keys.value.value,
    }
}

pub fn certificate(definition: &Definition) -> CertificateRule {
    let rule = definition.certificate.or(<_>::default());
    CertificateRule {
        is_in_token: rule.in_token.or(false),
        names: rule.name.items().to_vec(),
        leaf_extension: rule.leaf_extension.value,
        intermediate_extension: rule.intermediate_extension.value,
    }
}

pub fn check_coherence(scheme: &Scheme, definition: &Definition, problems: &mut Problems) {
    let (envelope, keys, rule) = (scheme.envelope, &scheme.publication, &scheme.certificate);
    let is_jose = matches!(
        envelope,
        Some(Envelope::Jwt | Envelope::Jws | Envelope::JwsUnencoded)
    );
    let algorithms = || scheme.variants.iter().map(|it| it.algorithm);
    let has_claims = envelope.is_some_and(|it| !it.has_template());
    let mut locations = scheme
        .id
        .iter()
        .chain(scheme.timestamp.iter().map(|(it, _)| it));
    let is_signed = |spot: &Spot| match spot {
        Spot::Claim(_) | Spot::Oddity(_) => has_claims,
        Spot::Parameter(_) => is_jose,
        Spot::Json(_) => scheme.signs_body(),
        Spot::Header(name) => scheme
            .variants
            .iter()
            .all(|it| it.template.headers().any(|own| own == name)),
        Spot::Key(_) => true,
    };
    let (named, used) = (
        |name: &String| scheme.expects.iter().any(|(it, _)| it == name),
        values_used(scheme),
    );
    let mut extensions = rule
        .leaf_extension
        .iter()
        .chain(&rule.intermediate_extension);
    let faults = [
        (
            is_jose && algorithms().any(|it| it.jose_name().is_none()),
            "a token has no such algorithm; name it as the token does, such as RS256 or ES256",
        ),
        (
            envelope == Some(Envelope::Rfc9421) && algorithms().any(|it| it.http_name().is_none()),
            "RFC 9421 has no such algorithm; remove it",
        ),
        (
            envelope.is_some() && scheme.is_token(),
            "a shared token has no envelope; remove one of the two",
        ),
        (
            envelope.is_some() && !scheme.siblings.is_empty(),
            "`siblings` go with no envelope; remove them",
        ),
        (
            scheme.carrier != Carrier::Header
                && !matches!(envelope, Some(Envelope::Jwt | Envelope::Sns)),
            "only a `jwt` can be the body or in it; give the signature a `header`",
        ),
        (
            !has_claims && locations.any(|it| matches!(it, Location::Claim(_))),
            "there are no claims without envelope = \"jwt\"; name a `header` or a `json` field",
        ),
        (
            matches!(scheme.timestamp, Some((Location::Json(_), _)))
                && !scheme.signs_body()
                && !scheme.is_token(),
            "the timestamp is not signed, so anyone could change it; name a `claim`",
        ),
        (
            scheme
                .checks
                .iter()
                .any(|it| !it.places.iter().all(is_signed)),
            "a check is of something that is not signed, so anyone could pass it; check a claim, \
             or add it to `signed`",
        ),
        (
            !used.iter().all(named),
            "a value of the route's is used, but not described; add it to `expect`",
        ),
        (
            scheme
                .expects
                .iter()
                .any(|(name, _)| !used.contains(name) && !scheme.is_in_profile(name)),
            "a name in `expect` is never checked; add a check with {expect:NAME}",
        ),
        (
            rule.is_in_token
                && !(is_jose && matches!(scheme.timestamp, Some((Location::Claim(_), _)))),
            "a certificate in a token is judged as of its signing; give `timestamp` a `claim`",
        ),
        (
            rule.is_in_token && rule.names.is_empty() && rule.leaf_extension.is_none(),
            "any certificate from that root would pass; give `name` or `leaf_extension`",
        ),
        (
            extensions.any(|oid| ObjectIdentifier::new(oid).is_err()),
            "an extension is an object identifier; write it like \"1.2.840.113635\"",
        ),
        (
            keys.url.is_some() && !scheme.takes_public_keys(),
            "only public keys are fetched; remove `keys`, or correct `algorithm`",
        ),
        (
            keys.auth == Some(KeysAuth::Oauth)
                && !keys
                    .token_path
                    .as_ref()
                    .is_some_and(|it| it.starts_with('/')),
            "`oauth` needs the path that gives tokens; add token_path = \"/…\"",
        ),
    ];
    for (_, fault) in faults.into_iter().filter(|(applies, _)| *applies) {
        problems.add(&definition.place, fault);
    }
}

fn values_used(scheme: &Scheme) -> Vec<String> {
    let in_checks = scheme.checks.iter().flat_map(Check::variables);
    let in_checks = in_checks.filter_map(|it| {
        if let Variable::Expect(name) = it {
            Some(name)
        } else {
            None
        }
    });
    let in_templates = scheme.variants.iter().flat_map(|it| it.template.expected());
    in_checks
        .chain(in_templates)
        .cloned()
        .chain(scheme.handshakes.expected())
        .collect()
}

impl Scheme {
    fn is_in_profile(&self, name: &str) -> bool {
        self.envelope == Some(Envelope::Rfc9421) && http_signature::PROFILE.contains(&name)
    }
}
