//! The parts of a request that a scheme reads, and the bytes that it signs.

use std::borrow::Cow;

use http::{HeaderMap, Method};
use sha2::{Digest, Sha256};

use super::field::RequestField;
use super::{Expected, Stamp};

/// What a signature can cover.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a Method,
    /// The URL that the sender called. Empty when the scheme does not sign it.
    pub url: &'a str,
    pub headers: &'a HeaderMap,
    pub body: &'a [u8],
    pub endpoint_id: Option<&'a str>,
    pub expected: &'a Expected,
}

/// Nothing in here is to be believed until a signature has matched.
#[derive(Clone, Default)]
pub struct Claims {
    pub signatures: Vec<Signature>,
    pub timestamp: Option<Stamp>,
    pub id: Option<Vec<u8>>,
    pub kids: Vec<Vec<u8>>,
    pub(super) extra: Option<Vec<u8>>,
    /// The fields that the scheme signs: of the request, or of each item of a batch.
    pub(super) items: Vec<Item>,
}

/// The values of signed fields. One that is absent is not listed.
pub type Item = Vec<(RequestField, Vec<u8>)>;

/// One signature that a request offers, decoded.
#[derive(Clone)]
pub struct Signature {
    /// An index into the scheme's variants.
    pub variant: usize,
    pub bytes: Vec<u8>,
    pub seal: Option<Box<Seal>>,
    /// An index into the claims' items.
    pub item: usize,
}

impl Signature {
    pub fn new(variant: usize, bytes: Vec<u8>, seal: Option<Seal>) -> Self {
        Self {
            variant,
            bytes,
            seal: seal.map(Box::new),
            item: 0,
        }
    }
}

/// What an envelope has beside a signature. Times are in milliseconds.
#[derive(Clone, Default)]
pub struct Seal {
    /// The signed bytes, as far as they do not come from the request.
    pub(super) signed: Vec<u8>,
    /// These two are JSON, or empty.
    pub(super) parameters: String,
    pub(super) claims: String,
    /// What an RFC 9421 signature covers.
    pub(super) components: Vec<String>,
    pub(super) chain: Vec<Vec<u8>>,
    pub kid: Option<Vec<u8>>,
    /// The scheme's timestamp, if that is a claim.
    pub stamp: Option<Stamp>,
    pub not_before: Option<i64>,
    pub expires: Option<i64>,
}

impl Claims {
    pub fn seals(&self) -> impl Iterator<Item = &Seal> {
        self.signatures.iter().filter_map(|it| it.seal.as_deref())
    }

    /// Those that one of its signatures names.
    pub fn kids_of<'a>(&'a self, signature: &'a Signature) -> &'a [Vec<u8>] {
        let own = signature.seal.as_ref().and_then(|seal| seal.kid.as_ref());
        own.map_or(&self.kids, std::slice::from_ref)
    }
}

/// Signed bytes in pieces, so that the body is never copied.
pub struct Message<'a> {
    pub(super) pieces: Vec<Cow<'a, [u8]>>,
    /// For a plain digest: how many of them come before the secret.
    pub(super) secret_at: usize,
}

impl<'a> From<Vec<Cow<'a, [u8]>>> for Message<'a> {
    fn from(pieces: Vec<Cow<'a, [u8]>>) -> Self {
        Self {
            pieces,
            secret_at: 0,
        }
    }
}

impl<'a> Message<'a> {
    pub fn of(bytes: &'a [u8]) -> Self {
        vec![bytes.into()].into()
    }

    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().map(AsRef::as_ref)
    }

    /// In one piece, as public-key algorithms need it.
    pub fn for_signing(&self, hashes_first: bool) -> Cow<'_, [u8]> {
        match &self.pieces[..] {
            _ if hashes_first => self.sha256().to_vec().into(),
            [only] => only.as_ref().into(),
            pieces => pieces.concat().into(),
        }
    }

    pub fn sha256(&self) -> [u8; 32] {
        self.pieces()
            .fold(Sha256::new(), Sha256::chain_update)
            .finalize()
            .into()
    }
}
