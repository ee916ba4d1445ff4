//! The cryptography: keys made ready once, and checks that take the same time whatever differs.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use parking_lot::Mutex;
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha384, Sha512};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{Algorithm, Facts, KeyKind, Material, Message};

/// Tokens that one key remembers having checked.
const MAX_PROVEN: usize = 1024;

/// A key for one algorithm. HMAC keys are absorbed here, so a request only clones the state.
#[derive(Clone)]
pub struct Key(Prepared);

/// A key in the form that its algorithm works with.
#[derive(Clone)]
enum Prepared {
    Sha1(Hmac<Sha1>),
    Sha256(Hmac<Sha256>),
    Sha384(Box<Hmac<Sha384>>),
    Sha512(Box<Hmac<Sha512>>),
    Digest(Algorithm, Arc<Zeroizing<Vec<u8>>>),
    Token([u8; 32]),
    Public(Arc<Public>),
    Root(Arc<[u8]>),
}

/// A public key that has been parsed.
pub struct Public {
    algorithm: Algorithm,
    parsed: ParsedPublicKey,
    facts: Option<Arc<Facts>>,
    /// Digests of signed bytes with their signatures.
    proven: Mutex<HashSet<[u8; 32]>>,
}

impl Key {
    /// `None` when the material is for another kind of algorithm: a public key is never an HMAC
    /// key.
    pub fn new(algorithm: Algorithm, material: &Material) -> Option<Self> {
        let bytes = material.bytes.as_slice();
        let named = material
            .facts
            .as_ref()
            .and_then(|facts| Algorithm::from_jose(facts.algorithm.as_ref()?));
        if material.kind == KeyKind::Root && algorithm.key_kind().is_public() {
            return Some(Self(Prepared::Root(bytes.into())));
        } else if material.kind != algorithm.key_kind()
            || bytes.is_empty()
            || named.is_some_and(|named| named != algorithm && algorithm.jose_name().is_some())
        {
            return None;
        }
        Some(Self(match algorithm {
            Algorithm::HmacSha1 => Prepared::Sha1(Hmac::new_from_slice(bytes).ok()?),
            Algorithm::HmacSha256 => Prepared::Sha256(Hmac::new_from_slice(bytes).ok()?),
            Algorithm::HmacSha384 => Prepared::Sha384(Box::new(Hmac::new_from_slice(bytes).ok()?)),
            Algorithm::HmacSha512 => Prepared::Sha512(Box::new(Hmac::new_from_slice(bytes).ok()?)),
            Algorithm::Md5 | Algorithm::Sha1 | Algorithm::Sha256 => {
                Prepared::Digest(algorithm, Arc::new(material.bytes.clone()))
            }
            Algorithm::Token => Prepared::Token(Sha256::digest(bytes).into()),
            _public => Prepared::Public(Arc::new(Public {
                algorithm,
                parsed: ParsedPublicKey::new(parameters(algorithm)?, bytes).ok()?,
                facts: material.facts.clone(),
                proven: Mutex::default(),
            })),
        }))
    }

    pub fn is_public(&self) -> bool {
        matches!(self.0, Prepared::Public(_) | Prepared::Root(_))
    }

    pub fn facts(&self) -> Option<&Facts> {
        match &self.0 {
            Prepared::Public(key) => key.facts.as_deref(),
            _ => None,
        }
    }

    /// The certificate, if this is an authority and no key.
    pub(super) fn root(&self) -> Option<&[u8]> {
        match &self.0 {
            Prepared::Root(certificate) => Some(certificate),
            _ => None,
        }
    }

    /// Does the work that depends on the message alone, so that one HMAC serves for any number
    /// of signatures.
    pub fn expect<'a>(&'a self, message: &'a Message) -> Expectation<'a> {
        match &self.0 {
            Prepared::Sha1(keyed) => mac(keyed, message),
            Prepared::Sha256(keyed) => mac(keyed, message),
            Prepared::Sha384(keyed) => mac(&**keyed, message),
            Prepared::Sha512(keyed) => mac(&**keyed, message),
            Prepared::Digest(Algorithm::Md5, secret) => digest::<Md5>(secret, message),
            Prepared::Digest(Algorithm::Sha1, secret) => digest::<Sha1>(secret, message),
            Prepared::Digest(_, secret) => digest::<Sha256>(secret, message),
            Prepared::Token(digest) => Expectation::Token(digest),
            Prepared::Public(key) => {
                Expectation::Public(key, message.for_signing(key.algorithm.hashes_first()))
            }
            Prepared::Root(_) => Expectation::Nothing,
        }
    }

    /// `None` for a key that makes no signatures: a token or a public key.
    pub fn sign(&self, message: &Message) -> Option<Vec<u8>> {
        match self.expect(message) {
            Expectation::Mac { bytes, length } => Some(bytes[..length].to_vec()),
            Expectation::Token(_) | Expectation::Public(..) | Expectation::Nothing => None,
        }
    }
}

/// Holds a computed signature, so it has no `Debug`.
pub enum Expectation<'a> {
    Mac { bytes: [u8; 64], length: usize },
    Token(&'a [u8; 32]),
    Public(&'a Public, Cow<'a, [u8]>),
    Nothing,
}

impl Expectation<'_> {
    fn of(computed: &[u8]) -> Self {
        let (mut bytes, length) = ([0; 64], computed.len());
        bytes[..length].copy_from_slice(computed);
        Self::Mac { bytes, length }
    }
    pub fn is_met_by(&self, signature: &[u8]) -> bool {
        match self {
            Self::Mac { bytes, length } => bytes[..*length].ct_eq(signature).into(),
            // Comparing digests hides the token's length too.
            Self::Token(digest) => digest.as_slice().ct_eq(&Sha256::digest(signature)).into(),
            Self::Public(key, message) => key.parsed.verify_sig(message, signature).is_ok(),
            Self::Nothing => false,
        }
    }

    /// For a token that comes with many requests: the key checks it once.
    pub fn is_met_again_by(&self, signature: &[u8]) -> bool {
        let Self::Public(key, message) = self else {
            return self.is_met_by(signature);
        };
        let digest = proof_of(message, signature);
        if key.proven.lock().contains(&digest) {
            return true;
        }
        let is_met = self.is_met_by(signature);
        if is_met {
            let mut proven = key.proven.lock();
            if proven.len() >= MAX_PROVEN {
                proven.clear();
            }
            proven.insert(digest);
        }
        is_met
    }
}

/// Whoever knows a digest can extend what follows the secret, but only through the hash's padding,
/// which is never UTF-8.
fn digest<'a, D: Digest>(secret: &[u8], message: &Message) -> Expectation<'a> {
    let (before, after) = message.pieces.split_at(message.secret_at);
    if after
        .iter()
        .any(|piece| std::str::from_utf8(piece).is_err())
    {
        return Expectation::Nothing;
    }
    let hash = before
        .iter()
        .fold(D::new(), D::chain_update)
        .chain_update(secret);
    Expectation::of(&after.iter().fold(hash, D::chain_update).finalize())
}

fn proof_of(message: &[u8], signature: &[u8]) -> [u8; 32] {
    let hash = Sha256::new_with_prefix(message.len().to_le_bytes());
    hash.chain_update(message)
        .chain_update(signature)
        .finalize()
        .into()
}

fn parameters(algorithm: Algorithm) -> Option<&'static dyn VerificationAlgorithm> {
    use Algorithm::*;
    Some(match algorithm {
        Ed25519 | Ed25519Sha256 => &signature::ED25519,
        EcdsaP256 => &signature::ECDSA_P256_SHA256_ASN1,
        EcdsaP256Sha1 => &signature::ECDSA_P256_SHA1_ASN1,
        EcdsaP384 => &signature::ECDSA_P384_SHA384_ASN1,
        EcdsaP521 => &signature::ECDSA_P521_SHA512_ASN1,
        EcdsaP256Fixed => &signature::ECDSA_P256_SHA256_FIXED,
        EcdsaP384Fixed => &signature::ECDSA_P384_SHA384_FIXED,
        EcdsaP521Fixed => &signature::ECDSA_P521_SHA512_FIXED,
        RsaSha1 => &signature::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
        RsaSha256 | RsaSha256Twice => &signature::RSA_PKCS1_2048_8192_SHA256,
        RsaSha384 => &signature::RSA_PKCS1_2048_8192_SHA384,
        RsaSha512 => &signature::RSA_PKCS1_2048_8192_SHA512,
        RsaPssSha256 => &signature::RSA_PSS_2048_8192_SHA256,
        RsaPssSha512 => &signature::RSA_PSS_2048_8192_SHA512,
        HmacSha1 | HmacSha256 | HmacSha384 | HmacSha512 | Md5 | Sha1 | Sha256 | Token => {
            return None;
        }
    })
}

fn mac<M: Mac + Clone>(keyed: &M, message: &Message) -> Expectation<'static> {
    let mut state = keyed.clone();
    message.pieces().for_each(|piece| state.update(piece));
    Expectation::of(&state.finalize().into_bytes())
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};

    use super::*;

    #[test]
    fn a_token_that_has_been_checked_is_believed_without_a_second_check_and_no_other_is() {
        let pair = Ed25519KeyPair::from_seed_unchecked(&[1; 32]).unwrap();
        let material = Material::bare(KeyKind::Ed25519, pair.public_key().as_ref());
        let (key, message) = (
            Key::new(Algorithm::Ed25519, &material).unwrap(),
            Message::of(b"token"),
        );
        let (expectation, signature) = (key.expect(&message), pair.sign(b"token"));
        assert!(!expectation.is_met_again_by(&[0; 64]) && !expectation.is_met_again_by(&[0; 64]));
        assert!(expectation.is_met_again_by(signature.as_ref()));

        // A key that could not have made the signature shows that the memory alone answers.
        let Expectation::Public(known, _) = expectation else {
            panic!()
        };
        let other = Ed25519KeyPair::from_seed_unchecked(&[2; 32]).unwrap();
        let forgetful = Public {
            algorithm: Algorithm::Ed25519,
            parsed: ParsedPublicKey::new(&signature::ED25519, other.public_key()).unwrap(),
            facts: None,
            proven: Mutex::new(known.proven.lock().clone()),
        };
        let for_bytes = |bytes: &'static [u8]| Expectation::Public(&forgetful, bytes.into());
        assert!(for_bytes(b"token").is_met_again_by(signature.as_ref()));
        assert!(!for_bytes(b"other").is_met_again_by(signature.as_ref()));
    }
}
