//! One key as bytes, with what its source says of it.

use std::sync::Arc;

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use jiff::Timestamp;
use zeroize::Zeroizing;

/// Whether a key is a shared secret, and if not, whose public key it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    Shared,
    Ed25519,
    P256,
    P384,
    P521,
    Rsa,
    /// The certificate of an authority that vouches for the key in each request.
    Root,
}

impl KeyKind {
    pub fn is_public(self) -> bool {
        self != Self::Shared
    }
}

/// The bytes of one key: for RSA its PKCS #1 form, and for ECDSA its uncompressed point.
#[derive(Clone)]
pub struct Material {
    pub kind: KeyKind,
    pub bytes: Zeroizing<Vec<u8>>,
    /// Of a public key.
    pub facts: Option<Arc<Facts>>,
}

/// What came with a public key.
#[derive(Default)]
pub struct Facts {
    /// It checks no signature that names another.
    pub kid: Option<String>,
    /// By JOSE's name. It checks no signature made with another.
    pub algorithm: Option<String>,
    pub expires_at: Option<Timestamp>,
    /// Its certificate and those that followed that, if it came in one.
    pub chain: Vec<Vec<u8>>,
    /// Its entry in a set, as JSON that can be read again.
    pub entry: String,
}

impl PartialEq for Material {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.bytes == other.bytes
    }
}

impl Material {
    /// The text as it is, in base64 and in hex, each with and without a prefix such as `whsec_`.
    pub fn every_reading(text: &str) -> impl Iterator<Item = Self> {
        let texts = [Some(text), text.split_once('_').map(|(_, bare)| bare)];
        let readings = |text: &str| {
            [
                Some(text.into()),
                decode_base64(text.as_bytes()),
                hex::decode(text).ok(),
            ]
        };
        texts
            .into_iter()
            .flatten()
            .flat_map(readings)
            .flatten()
            .map(Self::shared)
    }

    pub fn shared(bytes: impl Into<Vec<u8>>) -> Self {
        Self::bare(KeyKind::Shared, bytes)
    }

    pub(super) fn bare(kind: KeyKind, bytes: impl Into<Vec<u8>>) -> Self {
        Self {
            kind,
            bytes: Zeroizing::new(bytes.into()),
            facts: None,
        }
    }

    /// The id that its set gives it.
    pub fn kid(&self) -> Option<&str> {
        self.facts.as_ref()?.kid.as_deref()
    }
}

/// Either alphabet, padded or not.
pub fn decode_base64(text: &[u8]) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurposeConfig = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    static ENGINES: [GeneralPurpose; 2] = [
        GeneralPurpose::new(&STANDARD, LENIENT),
        GeneralPurpose::new(&URL_SAFE, LENIENT),
    ];
    ENGINES.iter().find_map(|engine| engine.decode(text).ok())
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    base64::engine::general_purpose::STANDARD.encode(bytes)
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes)
}
