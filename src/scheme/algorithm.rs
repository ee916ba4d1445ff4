//! The ways of making a signature, and their names here and in the standards.

use serde_json::{Value, json};

use super::KeyKind;
use crate::input::{Scalar, choice};

choice! {
    /// How a signature is made. ECDSA's are DER unless they are `fixed`, and RSA's are PKCS #1 v1.5
    /// unless they are `pss`.
    Algorithm {
        HmacSha256 = "hmac-sha256",
        HmacSha1 = "hmac-sha1",
        HmacSha384 = "hmac-sha384",
        HmacSha512 = "hmac-sha512",
        /// These three are plain digests of bytes that have the secret in them.
        Md5 = "md5",
        Sha1 = "sha1",
        Sha256 = "sha256",
        Ed25519 = "ed25519",
        /// Ed25519 over the SHA-256 digest of the signed bytes.
        Ed25519Sha256 = "ed25519-sha256",
        EcdsaP256 = "ecdsa-p256",
        EcdsaP256Sha1 = "ecdsa-p256-sha1",
        EcdsaP384 = "ecdsa-p384",
        EcdsaP521 = "ecdsa-p521",
        EcdsaP256Fixed = "ecdsa-p256-fixed",
        EcdsaP384Fixed = "ecdsa-p384-fixed",
        EcdsaP521Fixed = "ecdsa-p521-fixed",
        RsaSha1 = "rsa-sha1",
        RsaSha256 = "rsa-sha256",
        /// RSA with SHA-256 over the SHA-256 digest of the signed bytes.
        RsaSha256Twice = "rsa-sha256-twice",
        RsaSha384 = "rsa-sha384",
        RsaSha512 = "rsa-sha512",
        RsaPssSha256 = "rsa-pss-sha256",
        RsaPssSha512 = "rsa-pss-sha512",
        Token = "token",
    }
}

const JOSE_NAMES: &[(&str, Algorithm)] = &[
    ("HS256", Algorithm::HmacSha256),
    ("HS384", Algorithm::HmacSha384),
    ("HS512", Algorithm::HmacSha512),
    ("RS256", Algorithm::RsaSha256),
    ("RS384", Algorithm::RsaSha384),
    ("RS512", Algorithm::RsaSha512),
    ("PS256", Algorithm::RsaPssSha256),
    ("PS512", Algorithm::RsaPssSha512),
    ("ES256", Algorithm::EcdsaP256Fixed),
    ("ES384", Algorithm::EcdsaP384Fixed),
    ("ES512", Algorithm::EcdsaP521Fixed),
    ("EdDSA", Algorithm::Ed25519),
    ("Ed25519", Algorithm::Ed25519),
];

/// An algorithm as a definition names it: by our name or by JOSE's.
#[derive(Clone, Copy)]
pub struct AlgorithmName(pub Algorithm);

impl Scalar for AlgorithmName {
    fn parse(text: &str) -> Result<Self, String> {
        let jose = JOSE_NAMES
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        jose.map_or_else(|| Algorithm::parse(text), |(_, it)| Ok(*it))
            .map(Self)
            .map_err(|fault| format!("{fault}; or a JWT's name for one, such as RS256"))
    }

    fn schema() -> Value {
        let own = Algorithm::ALL.iter().map(|it| it.name());
        json!({ "enum": own.chain(JOSE_NAMES.iter().map(|(name, _)| *name)).collect::<Vec<_>>() })
    }
}

impl Algorithm {
    pub fn key_kind(self) -> KeyKind {
        use Algorithm::*;
        match self {
            HmacSha1 | HmacSha256 | HmacSha384 | HmacSha512 | Md5 | Sha1 | Sha256 | Token => {
                KeyKind::Shared
            }
            Ed25519 | Ed25519Sha256 => KeyKind::Ed25519,
            EcdsaP256 | EcdsaP256Sha1 | EcdsaP256Fixed => KeyKind::P256,
            EcdsaP384 | EcdsaP384Fixed => KeyKind::P384,
            EcdsaP521 | EcdsaP521Fixed => KeyKind::P521,
            RsaSha1 | RsaSha256 | RsaSha256Twice | RsaSha384 | RsaSha512 | RsaPssSha256
            | RsaPssSha512 => KeyKind::Rsa,
        }
    }

    pub(super) fn is_plain_digest(self) -> bool {
        matches!(self, Self::Md5 | Self::Sha1 | Self::Sha256)
    }

    pub(super) fn is_hmac(self) -> bool {
        matches!(
            self,
            Self::HmacSha1 | Self::HmacSha256 | Self::HmacSha384 | Self::HmacSha512
        )
    }

    pub(super) fn from_jose(name: &str) -> Option<Self> {
        JOSE_NAMES
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, it)| *it)
    }

    pub fn jose_name(self) -> Option<&'static str> {
        JOSE_NAMES
            .iter()
            .find(|(_, it)| *it == self)
            .map(|(name, _)| *name)
    }

    /// In RFC 9421's registry.
    pub(super) fn http_name(self) -> Option<&'static str> {
        match self {
            Self::HmacSha256 | Self::Ed25519 | Self::RsaPssSha512 => Some(self.name()),
            Self::EcdsaP256Fixed => Some("ecdsa-p256-sha256"),
            Self::EcdsaP384Fixed => Some("ecdsa-p384-sha384"),
            Self::RsaSha256 => Some("rsa-v1_5-sha256"),
            _ => None,
        }
    }

    /// Whether what is signed is the SHA-256 digest of the signed bytes.
    pub(super) fn hashes_first(self) -> bool {
        matches!(self, Self::Ed25519Sha256 | Self::RsaSha256Twice)
    }

    /// Whether `signature` has this algorithm's length.
    pub(super) fn fits(self, signature: &[u8]) -> bool {
        use Algorithm::*;
        let lengths = match self {
            Md5 => 16..=16,
            HmacSha1 | Sha1 => 20..=20,
            HmacSha256 | Sha256 => 32..=32,
            HmacSha384 => 48..=48,
            HmacSha512 | Ed25519 | Ed25519Sha256 | EcdsaP256Fixed => 64..=64,
            EcdsaP384Fixed => 96..=96,
            EcdsaP521Fixed => 132..=132,
            EcdsaP256 | EcdsaP256Sha1 => 8..=72,
            EcdsaP384 => 8..=104,
            EcdsaP521 => 8..=139,
            RsaSha1 | RsaSha256 | RsaSha256Twice | RsaSha384 | RsaSha512 | RsaPssSha256
            | RsaPssSha512 => 256..=1024,
            Token => 1..=usize::MAX,
        };
        lengths.contains(&signature.len())
    }

    /// The part of a signature that nobody without the key can vary. An ECDSA signature stays
    /// valid when its `s` is negated, so only `r` counts.
    pub fn fixed_part(self, signature: &[u8]) -> &[u8] {
        use Algorithm::*;
        match (self, signature) {
            (EcdsaP256Fixed | EcdsaP384Fixed | EcdsaP521Fixed, _) => {
                &signature[..signature.len() / 2]
            }
            (
                EcdsaP256 | EcdsaP256Sha1 | EcdsaP384 | EcdsaP521,
                [0x30, 0x81, _, 0x02, length, rest @ ..] | [0x30, _, 0x02, length, rest @ ..],
            ) => rest.get(..usize::from(*length)).unwrap_or(rest),
            _ => signature,
        }
    }
}
