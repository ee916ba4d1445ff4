//! Turns a definition into a scheme, or says why it would be unsafe or could never match.

use http::{HeaderName, Method, StatusCode};
use sha2::{Digest, Sha256};

use super::algorithm::AlgorithmName;
use super::compile_envelope;
use super::compiled::{Carrier, Location};
use super::definition::{Alternative, Encoding, Envelope, SignatureField};
use super::envelope::http_signature;
use super::template::Template;
use super::{
    Algorithm, Definition, Handshake, KeyEncoding, KeyFormat, KeyKind, Scheme, TimeFormat, Variant,
    handshake,
};
use crate::input::{Field, OneOrMany, Place, Problems, Span, Window};

const DEFAULT_TOLERANCE: Span = Span::seconds(300);
const DEFAULT_LEEWAY: Span = Span::seconds(60);

pub fn compile(name: &str, definition: &Definition) -> Result<Scheme, Problems> {
    let mut problems = Problems::default();
    let here = &definition.place;
    let example = r#"signature = { header = "X-Signature" }"#;
    let Some(signature) = definition.signature.required(here, example, &mut problems) else {
        return Err(problems);
    };
    let main = |algorithm: Option<&AlgorithmName>| Alternative {
        place: here.clone(),
        algorithm: Field::of(algorithm.copied()),
        ..Alternative::default()
    };
    let algorithms = definition.algorithm.items();
    let mains: Vec<_> = (0..algorithms.len().max(1))
        .map(|index| main(algorithms.get(index)))
        .collect();
    let variants: Vec<_> = (mains.iter().chain(definition.alternatives.items()))
        .filter_map(|alternative| variant(definition, signature, alternative, &mut problems))
        .collect();
    let siblings = (definition.siblings.items().iter())
        .filter_map(|sibling| variant(definition, signature, sibling, &mut problems))
        .collect();
    if variants.is_empty() || !problems.is_empty() {
        return Err(problems);
    }

    let carrier = compile_envelope::carrier(signature);
    let binding = compile_envelope::binding(definition, &carrier, &mut problems);
    let checks = compile_envelope::checks(definition, &mut problems);
    let mut locate = |place: &Place, header, prefix, json, claim: Option<&String>| match claim {
        Some(path) => Some(Location::Claim(path.clone())),
        None => problems.note(place, location(header, prefix, json, signature)),
    };
    let timestamp = definition.timestamp.get().and_then(|it| {
        let location = locate(
            &it.place,
            &it.header,
            it.prefix.get(),
            it.json.get(),
            it.claim.get(),
        );
        Some((location?, it.format.or(TimeFormat::Seconds)))
    });
    let id = (definition.id.get()).and_then(|it| {
        locate(
            &it.place,
            &it.header,
            it.prefix.get(),
            it.json.get(),
            it.claim.get(),
        )
    });
    let kid = (definition.kid.get())
        .and_then(|it| locate(&it.place, &it.header, it.prefix.get(), None, None));

    let envelope = definition.envelope.value;
    let (publication, certificate) = (
        compile_envelope::publication(definition),
        compile_envelope::certificate(definition),
    );
    let key = key_format(definition, &variants);
    let mut headers: Vec<_> = variants
        .iter()
        .flat_map(|it| it.headers.iter().chain(it.template.headers()))
        .collect();
    for location in timestamp
        .iter()
        .map(|(location, _)| location)
        .chain(&id)
        .chain(&kid)
    {
        if let Location::Header { names, .. } = location {
            headers.extend(names);
        }
    }
    let of_rfc9421 = [http_signature::INPUT, http_signature::DIGEST];
    headers.extend(
        of_rfc9421
            .iter()
            .filter(|_| envelope == Some(Envelope::Rfc9421)),
    );
    headers.sort_by_key(|name| name.as_str());
    headers.dedup();
    let mut identity =
        Sha256::new_with_prefix(format!("{variants:?}{timestamp:?}{id:?}{kid:?}{key:?}"));
    identity.update(format!(
        "{envelope:?}{carrier:?}{binding:?}{checks:?}{publication:?}{certificate:?}"
    ));
    let scheme = Scheme {
        name: name.to_owned(),
        title: definition.title.or(name.to_owned()),
        identity: identity.finalize().into(),
        expects: definition
            .expect
            .get()
            .map(|it| it.0.clone())
            .unwrap_or_default(),
        has_shared_key: definition.shared_key.or(false),
        marked_by: definition.marked_by.value.clone(),
        leeway: definition.leeway.or(DEFAULT_LEEWAY),
        envelope,
        carrier,
        binding,
        checks,
        publication,
        certificate,
        headers: headers.into_iter().cloned().collect(),
        tolerance: definition
            .tolerance
            .or(Window(timestamp.is_some().then_some(DEFAULT_TOLERANCE))),
        methods: definition.methods.or(OneOrMany(vec![Method::POST])).0,
        max_body: definition.max_body.value,
        reject_status: definition
            .reject_status
            .get()
            .map_or(StatusCode::UNAUTHORIZED, |status| status.0),
        signed_before_gzip: definition.signed_before_gzip.or(false),
        needs_reply: definition.needs_reply.or(false),
        siblings,
        other_signatures: definition.other_signatures.items().to_vec(),
        takes_several: signature.several.or(false) || signature.numbered.or(false),
        handshake: definition.handshake.value,
        distinct_by: definition.distinct_by.items().to_vec(),
        has_equal_events: definition.equal_events.or(false),
        quiet_period: definition.quiet_period.value,
        rotation: definition.rotation.value.clone(),
        note: definition.note.value.clone(),
        checked: definition.checked.value.clone(),
        variants,
        timestamp,
        id,
        kid,
        key,
    };
    if problems.is_empty() {
        check_coherence(&scheme, definition, &mut problems);
        compile_envelope::check_coherence(&scheme, definition, &mut problems);
    }
    problems.or(scheme)
}

fn variant(
    definition: &Definition,
    signature: &SignatureField,
    own: &Alternative,
    problems: &mut Problems,
) -> Option<Variant> {
    let mut own = own.clone();
    own.algorithm
        .inherit(&Field::of(definition.algorithm.items().first().copied()));
    own.signed.inherit(&definition.signed);
    own.header.inherit(&signature.header);
    own.prefix.inherit(&signature.prefix);
    own.encoding.inherit(&signature.encoding);

    let algorithm = own.algorithm.get().map_or(Algorithm::HmacSha256, |it| it.0);
    let (envelope, is_in_header) = (
        definition.envelope.value,
        compile_envelope::carrier(signature) == Carrier::Header,
    );
    let token = algorithm == Algorithm::Token;
    let encoding = own
        .encoding
        .or(if token { Encoding::Text } else { Encoding::Hex });
    if encoding == Encoding::Text && !token {
        problems.add(
            &signature.place,
            "a signature is binary; set its encoding to hex or base64",
        );
    }
    if !is_in_header && own.header.given() {
        problems.add(
            &signature.place,
            "a signature is in a header or in the body; remove one of the two",
        );
    } else if is_in_header
        && (!own.header.given() || own.header.get().is_some_and(|names| names.0.is_empty()))
    {
        problems.add(
            &signature.place,
            r#"the signature's header is missing; add header = "X-Signature""#,
        );
    }
    let template = if token {
        if own.signed.given() {
            problems.add(
                own.signed.place(&own.place),
                "a token signs nothing; remove `signed`",
            );
        }
        Template::default()
    } else if envelope.is_some_and(|it| !it.has_template()) {
        if own.signed.given() {
            problems.add(
                own.signed.place(&own.place),
                "this envelope says itself what is signed; remove `signed`",
            );
        }
        Template::default()
    } else {
        let text = own
            .signed
            .required(&own.place, r#"signed = "{body}""#, problems)?;
        problems.note(own.signed.place(&own.place), Template::parse(text))?
    };
    if is_in_header {
        own.header.items().first()?;
    }
    Some(Variant {
        algorithm,
        template,
        headers: own.header.items().to_vec(),
        numbered: signature.numbered.or(false),
        prefixes: if own.prefix.items().is_empty() {
            vec![String::new()]
        } else {
            own.prefix.items().to_vec()
        },
        encoding,
        separator: signature.separator.or(",".to_owned()),
    })
}

fn location(
    header: &Field<OneOrMany<HeaderName>>,
    prefix: Option<&String>,
    json: Option<&String>,
    signature: &SignatureField,
) -> Result<Location, &'static str> {
    let prefix = prefix.filter(|prefix| !prefix.is_empty());
    let within = |names: &[HeaderName]| Location::Header {
        names: names.to_vec(),
        prefix: prefix.cloned().unwrap_or_default(),
    };
    match (header.items(), prefix, json) {
        ([], None, Some(path)) => Ok(Location::Json(path.split('.').map(str::to_owned).collect())),
        (_, _, Some(_)) => Err("a value is in a header or in the JSON body; remove one of the two"),
        ([], None, None) => Err("say where the value is: give `header`, `prefix` or `json`"),
        ([], Some(_), None) => Ok(within(signature.header.items())),
        (names, None, None)
            if names
                .iter()
                .any(|name| signature.header.items().contains(name)) =>
        {
            Err("this is the signature's header; give the `prefix` that marks the value within it")
        }
        (names, _, None) => Ok(within(names)),
    }
}

fn key_format(definition: &Definition, variants: &[Variant]) -> KeyFormat {
    let field = definition.key.get().cloned().unwrap_or_default();
    let encodings = match field.encoding.items() {
        [] => vec![KeyEncoding::Text],
        listed => listed.to_vec(),
    };
    let has_roots = definition
        .certificate
        .get()
        .is_some_and(|it| it.in_token.or(false));
    let kind = |variant: &Variant| {
        if has_roots {
            KeyKind::Root
        } else {
            variant.algorithm.key_kind()
        }
    };
    let kinds = variants.iter().map(kind).collect();
    KeyFormat {
        encodings,
        prefix: field.prefix.or(String::new()),
        kinds,
    }
}

fn check_coherence(scheme: &Scheme, definition: &Definition, problems: &mut Problems) {
    let here = &definition.place;
    let timestamp_in_header = matches!(scheme.timestamp, Some((Location::Header { .. }, _)));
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
        if scheme.handshake == Some(Handshake::Zoom) && !handshake::zoom_is_safe_with(template) {
            let message = "the answer to Zoom's challenge could be used as a signature; remove \
                           `handshake`, or sign a text that has a `:` in it, as Zoom does";
            problems.add(definition.handshake.place(here), message);
        }
    }
}
