//! Turns a definition into a scheme, or says why it would be unsafe or could never match.

use http::{HeaderName, Method};
use sha2::{Digest, Sha256};

use super::algorithm::AlgorithmName;
use super::compile_envelope;
use super::compiled::{Binding, Carrier, Location};
use super::definition::{Alternative, Envelope, SignatureField};
use super::encoding::Encoding;
use super::envelope::http_signature;
use super::field::RequestField;
use super::handshake::Handshakes;
use super::template::Template;
use super::{
    Algorithm, Definition, Habits, KeyEncoding, KeyFormat, KeyKind, Scheme, TimeFormat, Variant,
    coherence,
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

    let carrier = compile_envelope::carrier(definition, signature);
    let binding = compile_envelope::binding(definition, &carrier, &variants, &mut problems);
    let checks = compile_envelope::checks(definition, &mut problems);
    let handshakes = Handshakes::new(definition.handshake.items(), &mut problems);
    let reads_fields = matches!(binding, Binding::Partial) || signature.each.given();
    let mut locate = |place: &Place, wanted: Wanted| {
        problems.note(place, wanted.locate(signature, reads_fields))
    };
    let timestamp = definition.timestamp.get().and_then(|it| {
        let wanted = Wanted {
            json: it.json.get(),
            form: it.form.get(),
            claim: it.claim.get(),
            is_first: it.first.or(false),
            ..Wanted::in_header(it.header.items(), &it.prefix)
        };
        Some((
            locate(&it.place, wanted)?,
            it.format.or(TimeFormat::Seconds),
        ))
    });
    let id = definition.id.get().and_then(|it| {
        let wanted = Wanted {
            json: it.json.get(),
            claim: it.claim.get(),
            ..Wanted::in_header(it.header.items(), &it.prefix)
        };
        locate(&it.place, wanted)
    });
    let kid = (definition.kid.get())
        .and_then(|it| locate(&it.place, Wanted::in_header(it.header.items(), &it.prefix)));
    let extra = (definition.extra.get())
        .and_then(|it| locate(&it.place, Wanted::in_header(&[], &it.prefix)));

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
    let mut fields: Vec<_> = variants
        .iter()
        .flat_map(|it| it.fields.iter().chain(it.template.fields()))
        .cloned()
        .collect();
    for location in timestamp
        .iter()
        .map(|(location, _)| location)
        .chain(&id)
        .chain(&kid)
    {
        match location {
            Location::Header { names, .. } => headers.extend(names),
            Location::Fields(places) => fields.extend_from_slice(places),
            Location::First(_) | Location::Json(_) | Location::Claim(_) => {}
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
    let (each, json_in) = (
        signature.each.value.clone(),
        definition.json_in.value.clone(),
    );
    identity.update(format!("{extra:?}{each:?}{json_in:?}"));
    let scheme = Scheme {
        extra,
        each,
        json_in,
        fields,
        handshakes,
        habits: Habits::of(definition),
        is_one_time: definition.one_time.or(false),
        reads_url: <_>::default(),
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
        signed_before_gzip: definition.signed_before_gzip.or(false),

        siblings,
        other_signatures: definition.other_signatures.items().to_vec(),
        takes_several: signature.several.or(false) || signature.numbered.or(false),

        distinct_by: definition.distinct_by.items().to_vec(),
        has_equal_events: definition.equal_events.or(false),

        note: definition.note.value.clone(),
        checked: definition.checked.value.clone(),
        variants,
        timestamp,
        id,
        kid,
        key,
    };
    if problems.is_empty() {
        coherence::check(&scheme, definition, &mut problems);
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
    let fields = match own.query.get() {
        Some(name) => vec![RequestField::Query(name.clone())],
        None if own.header.given() => Vec::new(),
        None => {
            own.header.inherit(&signature.header);
            signature_fields(definition, signature)
        }
    };
    own.prefix.inherit(&signature.prefix);
    own.encoding.inherit(&signature.encoding);

    let algorithm = own.algorithm.get().map_or(Algorithm::HmacSha256, |it| it.0);
    let (envelope, is_in_header) = (
        definition.envelope.value,
        compile_envelope::carrier(definition, signature) == Carrier::Header && fields.is_empty(),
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
            "a signature is in a header, the query or the body; keep one, or list the other \
             under `alternatives`",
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
        fields,
        after: signature.after.value.clone(),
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

/// An envelope in the body is found otherwise.
fn signature_fields(definition: &Definition, signature: &SignatureField) -> Vec<RequestField> {
    let in_json = signature
        .json
        .items()
        .iter()
        .filter(|_| !definition.envelope.given());
    let mut fields: Vec<_> = in_json.cloned().map(RequestField::Json).collect();
    fields.extend(signature.form.value.clone().map(RequestField::Form));
    fields.extend(signature.query.value.clone().map(RequestField::Query));
    fields
}

/// What a definition says of where a value is.
struct Wanted<'a> {
    headers: &'a [HeaderName],
    prefix: Option<&'a String>,
    json: Option<&'a String>,
    form: Option<&'a String>,
    claim: Option<&'a String>,
    is_first: bool,
}

impl<'a> Wanted<'a> {
    fn in_header(headers: &'a [HeaderName], prefix: &'a Field<String>) -> Self {
        let prefix = prefix.get().filter(|prefix| !prefix.is_empty());
        Self {
            headers,
            prefix,
            json: None,
            form: None,
            claim: None,
            is_first: false,
        }
    }

    /// With `reads_fields`, JSON is read as strictly as the scheme's signed fields are.
    fn locate(
        self,
        signature: &SignatureField,
        reads_fields: bool,
    ) -> Result<Location, &'static str> {
        let own = signature.header.items();
        let within = |names: &[HeaderName]| Location::Header {
            names: names.to_vec(),
            prefix: self.prefix.cloned().unwrap_or_default(),
        };
        let in_body = self
            .json
            .cloned()
            .map(RequestField::Json)
            .into_iter()
            .chain(self.form.cloned().map(RequestField::Form));
        let in_body: Vec<_> = in_body.collect();
        match (self.headers, self.prefix, &in_body[..]) {
            _ if let Some(path) = self.claim => Ok(Location::Claim(path.clone())),
            ([], None, [RequestField::Json(path)]) if !reads_fields => {
                Ok(Location::Json(path.split('.').map(str::to_owned).collect()))
            }
            ([], None, [_, ..]) => Ok(Location::Fields(in_body)),
            (_, _, [_, ..]) => Err("a value is in a header or in the body; remove one of the two"),
            ([], _, []) if own.is_empty() => {
                Err("the signature has no header for this to be in; give `header` or `json`")
            }
            ([], None, []) if self.is_first => Ok(Location::First(own.to_vec())),
            ([], None, []) => Err("say where the value is: give `header`, `prefix` or `json`"),
            ([], Some(_), []) => Ok(within(own)),
            (names, None, []) if names.iter().any(|name| own.contains(name)) => Err(
                "this is the signature's header; give the `prefix` that marks the value within it",
            ),
            (names, _, []) => Ok(within(names)),
        }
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
        refused: field.refused.items().to_vec(),
        prefix: field.prefix.or(String::new()),
        kinds,
    }
}
