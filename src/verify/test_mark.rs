//! How `hookvet send` proves that a delivery is a test, so that nobody can pass a real one off as
//! one.

use http::{HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use crate::scheme::{
    Algorithm, Claims, Key, KeyKind, Material, Message, PrivateKey, Request, Scheme,
};
use crate::secret::Secret;

pub const TEST_PROOF: HeaderName = HeaderName::from_static("hookvet-test-proof");
const PURPOSE: &[u8] = b"hookvet test mark\0";

/// The header value that marks this signed request, and no other, as a test.
pub fn test_proof(
    scheme: &Scheme,
    request: Request,
    secret: &Secret,
    private_key: Option<&PrivateKey>,
) -> Option<HeaderValue> {
    let mut claims = scheme.claims(request.headers).ok()?;
    scheme.open(request, &mut claims).ok()?;
    let (subject, variant) = (
        subject(scheme, request, &claims)?,
        claims.signatures.first()?.variant,
    );
    let proof = match private_key {
        Some(key) => key.sign(
            scheme.variants[variant].algorithm,
            &Message::of(&[PURPOSE, &subject].concat()),
        ),
        None => key(secret)?.sign(&Message::of(&subject)),
    };
    hex::encode(proof?).parse().ok()
}

/// `public_keys` are those that made its signatures.
pub(super) fn is_proved<'a>(
    scheme: &Scheme,
    request: Request,
    claims: &Claims,
    signers: impl Iterator<Item = &'a Secret>,
    public_keys: &[(usize, Key)],
) -> bool {
    let Some(proof) = request
        .headers
        .get(TEST_PROOF)
        .and_then(|proof| hex::decode(proof).ok())
    else {
        return false;
    };
    let is_made_by = |key: &Key, bytes: &[u8]| key.expect(&Message::of(bytes)).is_met_by(&proof);
    subject(scheme, request, claims).is_some_and(|subject| {
        signers
            .filter_map(key)
            .any(|key| is_made_by(&key, &subject))
            || public_keys
                .iter()
                .any(|(_, key)| is_made_by(key, &[PURPOSE, &subject].concat()))
    })
}

fn subject(scheme: &Scheme, request: Request, claims: &Claims) -> Option<Vec<u8>> {
    let signed = match scheme.envelope {
        Some(_) => scheme.message(request, claims, claims.signatures.first()?),
        None => scheme.primary().template.message(request, claims, 0),
    };
    Some([signed?.sha256(), Sha256::digest(request.body).into()].concat())
}

/// A key of its own, so that a proof is never a signature and no signature is a proof.
/// A public key proves nothing about who holds it.
fn key(secret: &Secret) -> Option<Key> {
    let material = secret
        .materials
        .first()
        .filter(|material| material.kind == KeyKind::Shared)?;
    let derived = Sha256::new_with_prefix(PURPOSE)
        .chain_update(&material.bytes)
        .finalize();
    Key::new(Algorithm::HmacSha256, &Material::shared(derived.to_vec()))
}
