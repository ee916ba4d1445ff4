//! Reads one public key in any of the forms that senders publish and people paste.

use serde_json::{Map, Value};
use x509_cert::Certificate;
use x509_cert::der::asn1::UintRef;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::{Decode, Encode};
use x509_cert::spki::SubjectPublicKeyInfoRef;

use super::material::decode_base64;
use super::{Algorithm, Key, KeyKind, Material};

pub const PRIVATE: &str = "is a private key; give hookvet the sender's public key";
const DAMAGED: &str = "is a public key that is damaged or cut short; copy all of it again";
const UNSUPPORTED: &str =
    "is a kind of key that hookvet does not know; it takes RSA, P-256, P-384, P-521 and Ed25519";

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");
const ELLIPTIC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const CURVES: [(&str, &str, KeyKind); 3] = [
    ("1.2.840.10045.3.1.7", "P-256", KeyKind::P256),
    ("1.3.132.0.34", "P-384", KeyKind::P384),
    ("1.3.132.0.35", "P-521", KeyKind::P521),
];

/// A key, or why it cannot be used. The error does not repeat it.
pub type Read = Result<Material, String>;

/// The DER in each PEM block, or in base64 of DER or of PEM. A block may be on one line, or have
/// spaces or a written `\n` for its line breaks. `None` if the text is none of these.
pub fn blocks(text: &str) -> Option<Result<Vec<Vec<u8>>, &'static str>> {
    let unwrapped = |text: &str| {
        let text = text
            .replace("\\n", "")
            .replace("\\r", "")
            .replace("\\/", "/");
        decode_base64(text.split_whitespace().collect::<String>().as_bytes())
    };
    if text.contains("PRIVATE KEY-----") {
        return Some(Err(PRIVATE));
    } else if text.contains("-----BEGIN ") {
        let contents =
            |block: &str| unwrapped(block.split_once("-----")?.1.split_once("-----END ")?.0);
        let each = text.split("-----BEGIN ").skip(1).map(contents);
        return Some(each.collect::<Option<_>>().ok_or(DAMAGED));
    }
    let bytes = unwrapped(text)?;
    match std::str::from_utf8(&bytes) {
        Ok(pem) if pem.contains("-----BEGIN ") => blocks(pem),
        _ if is_private(&bytes) => Some(Err(PRIVATE)),
        _ => (Certificate::from_der(&bytes).is_ok()
            || SubjectPublicKeyInfoRef::from_der(&bytes).is_ok())
        .then_some(Ok(vec![bytes])),
    }
}

/// PKCS #8, PKCS #1 and SEC 1 all begin with a version, which no public form does.
fn is_private(der: &[u8]) -> bool {
    let fields = Vec::<x509_cert::der::AnyRef>::from_der(der);
    fields.is_ok_and(|fields| fields.len() > 2 && matches!(fields[0].decode_as::<u8>(), Ok(0 | 1)))
}

/// From a certificate, a SubjectPublicKeyInfo or PKCS #1.
pub fn from_der(der: &[u8]) -> Read {
    if let Ok(certificate) = Certificate::from_der(der) {
        let info = certificate.tbs_certificate.subject_public_key_info.to_der();
        return from_der(&info.or(Err(DAMAGED))?);
    }
    let Ok(info) = SubjectPublicKeyInfoRef::from_der(der) else {
        return from_pkcs1(der);
    };
    let bytes = info.subject_public_key.raw_bytes();
    match info.algorithm.oid {
        RSA | RSA_PSS => from_pkcs1(bytes),
        ED25519 => checked(KeyKind::Ed25519, bytes),
        ELLIPTIC => {
            let curve = info
                .algorithm
                .parameters_oid()
                .or(Err(UNSUPPORTED))?
                .to_string();
            let (.., kind) = CURVES
                .iter()
                .find(|(oid, ..)| *oid == curve)
                .ok_or(UNSUPPORTED)?;
            checked(*kind, bytes)
        }
        _ => Err(UNSUPPORTED.into()),
    }
}

pub fn from_jwk(jwk: &Map<String, Value>) -> Read {
    let text = |name| jwk.get(name).and_then(Value::as_str);
    let number = |name| {
        text(name)
            .and_then(|it| decode_base64(it.as_bytes()))
            .ok_or(DAMAGED)
    };
    let may_verify = |operations: &Vec<Value>| operations.iter().any(|it| it == "verify");
    if jwk.contains_key("d") {
        return Err(PRIVATE.into());
    } else if text("use").is_some_and(|it| it != "sig")
        || !jwk
            .get("key_ops")
            .and_then(Value::as_array)
            .is_none_or(may_verify)
    {
        return Err("is a key that is marked as not for signatures; copy the signing key".into());
    }
    match (text("kty"), text("crv")) {
        (Some("RSA"), _) => rsa(&number("n")?, &number("e")?),
        (Some("OKP"), Some("Ed25519")) => checked(KeyKind::Ed25519, &number("x")?),
        (Some("EC"), Some(curve)) => {
            let (.., kind) = CURVES
                .iter()
                .find(|(_, name, _)| *name == curve)
                .ok_or(UNSUPPORTED)?;
            let width = match kind {
                KeyKind::P256 => 32,
                KeyKind::P384 => 48,
                _ => 66,
            };
            // Some libraries drop a coordinate's leading zeros.
            let padded = |bytes: Vec<u8>| {
                [vec![0; usize::saturating_sub(width, bytes.len())], bytes].concat()
            };
            checked(
                *kind,
                &[vec![4], padded(number("x")?), padded(number("y")?)].concat(),
            )
        }
        _ => Err(UNSUPPORTED.into()),
    }
}

/// The length tells the kind of a key that has nothing around it.
pub fn from_point(bytes: &[u8]) -> Option<Material> {
    let kind = match bytes.len() {
        32 => KeyKind::Ed25519,
        65 => KeyKind::P256,
        97 => KeyKind::P384,
        133 => KeyKind::P521,
        _ => return from_der(bytes).ok(),
    };
    checked(kind, bytes).ok()
}

fn from_pkcs1(der: &[u8]) -> Read {
    match Vec::<UintRef>::from_der(der).as_deref() {
        Ok([modulus, exponent]) => rsa(modulus.as_bytes(), exponent.as_bytes()),
        _ => Err(DAMAGED.into()),
    }
}

fn rsa(modulus: &[u8], exponent: &[u8]) -> Read {
    let (modulus, exponent) = UintRef::new(modulus)
        .ok()
        .zip(UintRef::new(exponent).ok())
        .ok_or(DAMAGED)?;
    let digits = modulus.as_bytes();
    let bits = digits.len() * 8
        - digits
            .first()
            .map_or(0, |first| first.leading_zeros() as usize);
    match bits {
        ..2048 => Err(format!(
            "is an RSA key of only {bits} bits, which could be broken; get one of 2048 or more"
        )),
        2048..=8192 => checked(
            KeyKind::Rsa,
            &vec![modulus, exponent].to_der().or(Err(DAMAGED))?,
        ),
        _ => Err("is an RSA key of more than 8192 bits; get a shorter one".into()),
    }
}

fn checked(kind: KeyKind, bytes: &[u8]) -> Read {
    let material = Material::bare(kind, bytes);
    let algorithm = Algorithm::ALL.iter().find(|it| it.key_kind() == kind);
    let is_sound = algorithm.and_then(|it| Key::new(*it, &material)).is_some()
        && !(kind == KeyKind::Ed25519 && has_small_order(bytes));
    is_sound.then_some(material).ok_or(DAMAGED.into())
}

/// All zeros, a likely placeholder, and the neutral point are keys that anyone can sign for.
fn has_small_order(point: &[u8]) -> bool {
    matches!(point, [0 | 1, middle @ .., 0 | 0x80] if middle.iter().all(|&byte| byte == 0))
}
