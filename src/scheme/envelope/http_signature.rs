//! HTTP Message Signatures (RFC 9421) with Content-Digest (RFC 9530). The signer chooses what is
//! covered, so the route's `expect` is a profile that a signature must fit.

use http::{HeaderMap, HeaderName};
use serde_json::{Map, Value};
use sfv::{BareItem, Dictionary, FieldType, InnerList, ListEntry, Parser};
use sha2::{Digest, Sha256, Sha512};

use crate::input::{Scalar, Span};
use crate::scheme::check::{Unmet, Wanted};
use crate::scheme::{
    Algorithm, Expected, Fault, HeaderFault, Request, Scheme, Seal, Signature, split_origin,
};

pub const INPUT: HeaderName = HeaderName::from_static("signature-input");
pub const DIGEST: HeaderName = HeaderName::from_static("content-digest");
/// The names in `expect` that make up the profile.
pub const PROFILE: [&str; 5] = ["alg", "keyid", "tag", "components", "max_age"];
const DERIVED: [&str; 7] = [
    "@method",
    "@target-uri",
    "@authority",
    "@scheme",
    "@request-target",
    "@path",
    "@query",
];
const COVERED_BY_DEFAULT: [&str; 3] = ["@method", "@authority", "@path"];
/// Of those that fit the profile. Each costs a check with every key.
const MAX_SIGNATURES: usize = 4;

pub fn check_profile(expected: &Expected) -> Result<(), String> {
    let is_known = |name: &String| {
        DERIVED.contains(&name.as_str()) || HeaderName::from_lowercase(name.as_bytes()).is_ok()
    };
    if !expected.get("components").iter().all(is_known) {
        return Err(format!(
            "`components` takes headers in lower case, and {}",
            DERIVED.join(", ")
        ));
    }
    expected
        .first("max_age")
        .map(Span::parse)
        .transpose()
        .map(drop)
        .map_err(|fault| format!("`max_age`: {fault}"))
}

/// It stands in for the route's `tolerance`.
pub fn max_age(expected: &Expected) -> Option<Span> {
    Span::parse(expected.first("max_age")?).ok()
}

/// What a signature must cover.
pub fn required(expected: &Expected) -> Vec<&str> {
    let mut names: Vec<_> = match expected.get("components") {
        [] => COVERED_BY_DEFAULT.into(),
        listed => listed.iter().map(String::as_str).collect(),
    };
    names.extend((!names.contains(&DIGEST.as_str())).then_some("content-digest"));
    names
}

/// A public key that was pasted as bare bytes would pass for a shared secret, so that is taken only
/// where the route asks for it.
pub fn allows(expected: &Expected, algorithm: Algorithm) -> bool {
    expected.allows("alg", algorithm.http_name())
        && (algorithm.key_kind().is_public() || expected.first("alg").is_some())
}

pub fn open(scheme: &Scheme, request: Request) -> Result<Vec<Signature>, Fault> {
    let header = &scheme.primary().headers[0];
    let (inputs, values) = (
        dictionary(request.headers, &INPUT)?,
        dictionary(request.headers, header)?,
    );
    let (mut signatures, mut fitting, mut first_fault) = (Vec::new(), 0, None);
    for (label, input) in &inputs {
        let read = || {
            let (ListEntry::InnerList(input), Some(bytes)) =
                (input, values.get(label).and_then(bytes_of))
            else {
                return Err(HeaderFault::Malformed(
                    INPUT,
                    "has an entry with no list or no signature",
                )
                .into());
            };
            read(scheme, request, input, bytes)
        };
        match read() {
            Ok(found) if fitting < MAX_SIGNATURES => {
                fitting += 1;
                signatures.extend(found);
            }
            Ok(_) => break,
            Err(fault) => drop(first_fault.get_or_insert(fault)),
        }
    }
    if signatures.is_empty() {
        return Err(first_fault.unwrap_or(
            HeaderFault::Malformed(
                header.clone(),
                "holds nothing in the form of an algorithm that is taken",
            )
            .into(),
        ));
    }
    Ok(signatures)
}

/// One signature for each algorithm that it may have been made with.
fn read(
    scheme: &Scheme,
    request: Request,
    input: &InnerList,
    bytes: &[u8],
) -> Result<Vec<Signature>, Fault> {
    let (expected, parameter) = (request.expected, |name: &str| input.params.get(name));
    let text = |name| {
        parameter(name)
            .and_then(BareItem::as_string)
            .map(|it| it.as_str())
    };
    let unexpected = |name: &str, found| {
        Unmet::new(
            format!("the signature's `{name}`"),
            found,
            Wanted::Expect(name.into()),
        )
    };
    if let Some(name) = ["keyid", "tag"]
        .into_iter()
        .find(|name| !expected.allows(name, text(name)))
    {
        return Err(Fault::Unexpected(unexpected(name, text(name))));
    }
    let components = components(input).map_err(|fault| HeaderFault::Malformed(INPUT, fault))?;
    let covers = |name: &str| {
        let is_part_of_uri = ["@authority", "@scheme", "@path", "@query"].contains(&name);
        components
            .iter()
            .any(|it| it == name || it == "@target-uri" && is_part_of_uri)
    };
    let is_needless = |name: &str| {
        name == DIGEST
            && request.body.is_empty()
            && !expected.get("components").contains(&name.into())
    };
    if let Some(name) = required(expected)
        .into_iter()
        .find(|name| !covers(name) && !is_needless(name))
    {
        let wanted = Wanted::Covered(name.into());
        return Err(Fault::Unexpected(Unmet::new("a component", None, wanted)));
    } else if lines(&components, request).is_none() {
        return Err(HeaderFault::Malformed(
            INPUT,
            "covers a header that the request does not have",
        )
        .into());
    }

    let millis = |name| match parameter(name).map(BareItem::as_integer) {
        Some(None) => Err(HeaderFault::Malformed(
            INPUT,
            "has a time that is not a whole number",
        )),
        time => Ok(time
            .flatten()
            .map(|seconds| i64::from(seconds).saturating_mul(1000))),
    };
    let serialized = vec![ListEntry::InnerList(input.clone())]
        .serialize()
        .unwrap_or_default();
    let seal = Seal {
        signed: format!("\"@signature-params\": {serialized}").into_bytes(),
        claims: as_claims(input),
        kid: text("keyid").map(Into::into),
        expires: millis("expires")?,
        not_before: millis("created")?,
        components,
        ..Seal::default()
    };
    let is_meant = |algorithm: Algorithm| {
        allows(expected, algorithm)
            && (parameter("alg").is_none() || text("alg") == algorithm.http_name())
    };
    let meant: Vec<_> = scheme
        .variants
        .iter()
        .enumerate()
        .filter(|(_, it)| is_meant(it.algorithm))
        .collect();
    if meant.is_empty() {
        return Err(Fault::Unexpected(unexpected("alg", text("alg"))));
    }
    let fitting = meant.into_iter().filter(|(_, it)| it.algorithm.fits(bytes));
    Ok(fitting
        .map(|(variant, _)| Signature::new(variant, bytes.into(), Some(seal.clone())))
        .collect())
}

fn components(input: &InnerList) -> Result<Vec<String>, &'static str> {
    let mut names = Vec::<String>::new();
    for item in &input.items {
        let name = item.bare_item.as_string().map(|it| it.as_str());
        let name = name.filter(|name| {
            DERIVED.contains(name) || HeaderName::from_lowercase(name.as_bytes()).is_ok()
        });
        match name.filter(|_| item.params.is_empty()) {
            Some(name) if names.len() < 64 && names.iter().all(|it| it != name) => {
                names.push(name.into())
            }
            Some(_) => return Err("covers a component twice, or more than 64"),
            None => {
                return Err(
                    "covers a component that hookvet does not know, or one with parameters",
                );
            }
        }
    }
    Ok(names)
}

/// So that a scheme can check the parameters as it does a token's claims.
fn as_claims(input: &InnerList) -> String {
    let value = |item: &BareItem| match (item.as_string(), item.as_integer()) {
        (Some(text), _) => Some(Value::from(text.as_str())),
        (_, number) => number.map(|it| i64::from(it).into()),
    };
    let members = input
        .params
        .iter()
        .filter_map(|(name, item)| Some((name.as_str().to_owned(), value(item)?)));
    Value::Object(members.collect::<Map<_, _>>()).to_string()
}

/// The signature base up to its last line. `None` if the request lacks a component.
pub fn lines(components: &[String], request: Request) -> Option<Vec<u8>> {
    let mut base = Vec::new();
    for name in components {
        let value = if name.starts_with('@') {
            derived(name, request)?.into_bytes()
        } else {
            field(request.headers, name)?
        };
        base.extend([b"\"", name.as_bytes(), b"\": ", &value, b"\n"].concat());
    }
    Some(base)
}

fn derived(name: &str, request: Request) -> Option<String> {
    let (origin, target) = split_origin(request.url)?;
    let origin = origin.to_ascii_lowercase();
    let (scheme, authority) = origin.split_once("://")?;
    let authority = authority
        .strip_suffix(if scheme == "https" { ":443" } else { ":80" })
        .unwrap_or(authority);
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    Some(match name {
        "@method" => request.method.to_string(),
        "@target-uri" => request.url.into(),
        "@authority" => authority.into(),
        "@scheme" => scheme.into(),
        "@request-target" => target.into(),
        "@path" if path.is_empty() => "/".into(),
        "@path" => path.into(),
        "@query" => format!("?{query}"),
        _ => return None,
    })
}

/// All of a header's lines as one.
fn field(headers: &HeaderMap, name: &str) -> Option<Vec<u8>> {
    let lines: Vec<_> = headers
        .get_all(name)
        .iter()
        .map(|it| it.as_bytes().trim_ascii())
        .collect();
    (!lines.is_empty()).then(|| lines.join(&b", "[..]))
}

fn dictionary(headers: &HeaderMap, name: &HeaderName) -> Result<Dictionary, HeaderFault> {
    let text = field(headers, name.as_str()).ok_or_else(|| HeaderFault::Missing(name.clone()))?;
    Parser::new(&text).parse().or(Err(HeaderFault::Malformed(
        name.clone(),
        "is not a structured dictionary",
    )))
}

fn bytes_of(entry: &ListEntry) -> Option<&[u8]> {
    match entry {
        ListEntry::Item(item) => item.bare_item.as_byte_sequence(),
        ListEntry::InnerList(_) => None,
    }
}

/// There must be a digest by a hash that is still sound, and each such must be the body's.
pub fn digest_fits(seal: &Seal, request: Request) -> bool {
    if !seal.components.iter().any(|name| name == DIGEST.as_str()) {
        return request.body.is_empty();
    }
    let Ok(digests) = dictionary(request.headers, &DIGEST) else {
        return false;
    };
    let verdicts = [
        digests
            .get("sha-256")
            .map(|it| bytes_of(it) == Some(&Sha256::digest(request.body))),
        digests
            .get("sha-512")
            .map(|it| bytes_of(it) == Some(&Sha512::digest(request.body))),
    ];
    verdicts.contains(&Some(true)) && !verdicts.contains(&Some(false))
}
