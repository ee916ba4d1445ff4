//! Reads a JWT or a detached JWS. Keys and URLs of keys in a token are never used, but for a
//! chain of certificates where the scheme asks for one.

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::scheme::compiled::Carrier;
use crate::scheme::definition::Envelope;
use crate::scheme::material::decode_base64;
use crate::scheme::{Algorithm, Fault, HeaderFault, Request, Scheme, Seal, Signature, json};

/// Each costs a check with a public key.
const MAX_TOKENS: usize = 16;
const MAX_HEADER: usize = 16 << 10;
const NO_TOKEN: &str = "holds no token in the form that this scheme expects";

pub fn open(scheme: &Scheme, request: Request) -> Result<Vec<Signature>, Fault> {
    let (tokens, header) = match scheme.carrier {
        Carrier::Header => {
            let (name, token) = scheme.token_in(request.headers)?;
            (vec![token.into()], Some(name))
        }
        Carrier::Body | Carrier::Json(_) => {
            (in_body(scheme, request.body).map_err(Fault::Body)?, None)
        }
    };
    let mut signatures = Vec::new();
    for token in &tokens {
        signatures.extend(read(scheme, token).map_err(|fault| match header {
            Some(name) => HeaderFault::Malformed(name.clone(), fault).into(),
            None => Fault::Body(fault),
        })?);
    }
    Ok(signatures)
}

/// At least one.
fn in_body<'a>(scheme: &Scheme, body: &'a [u8]) -> Result<Vec<Cow<'a, str>>, &'static str> {
    let Carrier::Json(path) = &scheme.carrier else {
        let whole = std::str::from_utf8(body)
            .ok()
            .filter(|_| scheme.carrier == Carrier::Body);
        return Ok(vec![whole.ok_or(NO_TOKEN)?.trim().into()]);
    };
    let tokens =
        json::texts_at(body, path).or(Err("is not JSON, or has its token's field twice"))?;
    match tokens.as_ref().map_or(0, Vec::len) {
        0 => Err(NO_TOKEN),
        // Only one of them could be the event.
        2.. if !scheme.is_unbound() => Err("holds more than one token"),
        1..=MAX_TOKENS => tokens.ok_or(NO_TOKEN),
        _ => Err("holds more than 16 tokens"),
    }
}

/// One signature for each of the scheme's variants that has the token's algorithm.
fn read(scheme: &Scheme, token: &str) -> Result<Vec<Signature>, &'static str> {
    let (signed, signature) = token.rsplit_once('.').ok_or(NO_TOKEN)?;
    let (header, payload) = signed.split_once('.').ok_or(NO_TOKEN)?;
    if header.len() > MAX_HEADER || payload.is_empty() == (scheme.envelope == Some(Envelope::Jwt)) {
        return Err(NO_TOKEN);
    }
    let mut seal = Seal {
        signed: signed.into(),
        parameters: decoded(header)?,
        ..Seal::default()
    };
    let algorithm = read_header(scheme, &mut seal)?;
    if !payload.is_empty() {
        seal.claims = decoded(payload)?;
        let times = json::members(&seal.claims, ["exp", "nbf", "iat"])
            .or(Err("has a token whose claims are repeated or not JSON"))?;
        let [expires, not_before, issued] = times.map(millis);
        (seal.expires, seal.not_before) = (expires?, not_before?.max(issued?));
    }
    let variants = scheme
        .variants
        .iter()
        .enumerate()
        .filter(|(_, it)| Some(it.algorithm) == algorithm);
    let variants: Vec<_> = variants.map(|(index, _)| index).collect();
    let algorithm = algorithm
        .filter(|_| !variants.is_empty())
        .ok_or("has a token made with an algorithm that this sender does not use")?;
    let bytes = decode_base64(signature.as_bytes())
        .filter(|bytes| algorithm.fits(bytes))
        .ok_or("has a token whose signature is not in its algorithm's form")?;
    let seals = std::iter::repeat_n(seal, variants.len());
    let signature = |(variant, seal)| Signature::new(variant, bytes.clone(), Some(seal));
    Ok(variants.into_iter().zip(seals).map(signature).collect())
}

fn read_header(scheme: &Scheme, seal: &mut Seal) -> Result<Option<Algorithm>, &'static str> {
    let [algorithm, kid, critical, is_encoded, chain] =
        json::members(&seal.parameters, ["alg", "kid", "crit", "b64", "x5c"]).or(Err(
            "has a token whose header is not JSON, or has a member twice",
        ))?;
    let is_unencoded = scheme.envelope == Some(Envelope::JwsUnencoded);
    // The same key may sign other tokens, which must not pass for these when they are cut up.
    if is_encoded.map_or("true", RawValue::get) != if is_unencoded { "false" } else { "true" } {
        return Err("has a token whose `b64` is not as this sender sets it");
    } else if critical.is_some_and(|names| !is_unencoded || json::texts(names) != ["b64"]) {
        return Err("has a token that depends on an extension which hookvet does not know");
    }
    seal.kid = kid
        .and_then(json::string)
        .map(|kid| kid.as_bytes().to_vec());
    if scheme.certificate.is_in_token {
        let chain = chain.map(json::texts).unwrap_or_default();
        let chain = chain
            .iter()
            .map(|it| decode_base64(it.as_bytes()))
            .collect::<Option<_>>();
        seal.chain = chain.ok_or("has a token whose certificates are not base64")?;
    }
    Ok(algorithm
        .and_then(json::string)
        .and_then(|name| Algorithm::from_jose(&name)))
}

fn decoded(part: &str) -> Result<String, &'static str> {
    decode_base64(part.as_bytes())
        .and_then(|bytes| String::from_utf8(bytes).ok())
        .ok_or(NO_TOKEN)
}

fn millis(seconds: Option<&RawValue>) -> Result<Option<i64>, &'static str> {
    let number = seconds.map(|it| it.get().parse::<f64>()).transpose();
    Ok(number
        .or(Err("has a token with a time that is not a number"))?
        .map(|it| (it * 1000.0) as i64))
}

/// A header that is base64 of JSON with `signature` and `kid`. Nothing in it is signed.
pub fn open_base64_json(scheme: &Scheme, request: Request) -> Result<Vec<Signature>, Fault> {
    let (name, text) = scheme.token_in(request.headers)?;
    let read = || {
        let object = decoded(text).ok()?;
        let [signature, kid] = json::members(&object, ["signature", "kid"]).ok()?;
        let variant = scheme.primary();
        let bytes = variant
            .encoding
            .decode(json::string(signature?)?.as_bytes())
            .filter(|it| variant.algorithm.fits(it))?;
        let kid = kid
            .and_then(json::string)
            .map(|kid| kid.as_bytes().to_vec());
        Some(Signature::new(
            0,
            bytes,
            Some(Seal {
                kid,
                ..Seal::default()
            }),
        ))
    };
    Ok(vec![read().ok_or_else(|| {
        HeaderFault::Malformed(name.clone(), "is not base64 of JSON with a `signature`")
    })?])
}
