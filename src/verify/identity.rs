//! When two verified requests are one event. Nothing else decides this.
//!
//! They are if they have the same signed id, or else the same content and the same `distinct_by`
//! parts. Marks are stored, in Redis too, so what goes into one changes only to correct it.

use http::{HeaderMap, HeaderName};
use sha2::{Digest, Sha256};

use super::{Delivery, Verified, Verifier};
use crate::scheme::{Claims, DistinctPart, Request, random_bytes};

/// Bounds what one delivery can add to the ledger.
const MAX_UNMATCHED: usize = 16;

/// A hash by which the ledger knows a delivery again.
pub type Mark = [u8; 16];

/// What to make of a delivery id that the sender does not sign.
#[derive(Clone, Copy, PartialEq)]
pub enum UnsignedId {
    /// Another id is another event.
    Counts,
    /// Whoever replays a delivery can change it.
    Ignored,
}

/// What an event is told by.
#[derive(Clone, Copy)]
pub struct Signed<'a> {
    pub delivery: &'a Delivery,
    pub content: &'a [u8],
    pub claims: &'a Claims,
}

impl<'a> From<&'a Verified> for Signed<'a> {
    fn from(verified: &'a Verified) -> Self {
        Self {
            delivery: verified.delivery(),
            content: &verified.content,
            claims: &verified.claims,
        }
    }
}

impl Verifier {
    /// The same for all of a sender's attempts at one event, whatever their time and secret.
    pub fn event_mark<'a>(&self, signed: impl Into<Signed<'a>>, unsigned_id: UnsignedId) -> Mark {
        let signed = signed.into();
        if let Some(id) = self.signed_id(signed) {
            return shorten(Sha256::new_with_prefix("id\0").chain_update(id));
        }
        let request = self.request(signed.delivery, signed.content);
        let mut hash = Sha256::new_with_prefix("content\0");
        match self.scheme.content(request, signed.claims) {
            Some(content) => content.pieces().for_each(|piece| hash.update(piece)),
            None => hash.update(request.body),
        }
        let mut parts = self.distinct_parts(signed, unsigned_id);
        // Each under its name, so that (1, 23) is not (12, 3).
        for name in self.scheme.primary().template.headers() {
            push_header(&mut parts, name, request.headers);
        }
        if self.scheme.has_equal_events
            && unsigned_id == UnsignedId::Counts
            && self
                .scheme
                .delivery_id(signed.claims, signed.content)
                .is_none()
        {
            // Nothing could show that another request is this event.
            parts.extend(random_bytes::<16>());
        }
        qualify(shorten(hash), &parts)
    }

    /// The marks that an exact replay shares with this delivery, one for each signature, and
    /// whether that signature matched. The unmatched ones matter when their secret is installed
    /// between a delivery and its replay.
    pub fn replay_marks(
        &self,
        verified: &Verified,
        unsigned_id: UnsignedId,
        mut found: impl FnMut(Mark, bool),
    ) {
        let mut parts = self.distinct_parts(verified.into(), unsigned_id);
        if !parts.is_empty() && self.signed_id(verified.into()).is_some() {
            parts.clear();
        }
        let request = self.request(verified.delivery(), &verified.content);
        self.signature_marks(
            request,
            &verified.claims,
            &verified.matches.signatures,
            |mark, has_matched| {
                found(qualify(mark, &parts), has_matched);
            },
        );
    }

    /// Where each signature is for one request: the marks that any request with it has, whatever else
    /// that says.
    pub fn one_time_marks(&self, verified: &Verified, mut found: impl FnMut(Mark, bool)) {
        let signatures = verified.claims.signatures.iter().enumerate();
        let mut seen = Vec::new();
        for (at, signature) in signatures.filter(|_| self.scheme.is_one_time) {
            let has_matched = verified.matches.signatures.contains(&at);
            if (has_matched || at < MAX_UNMATCHED) && !seen.contains(&&signature.bytes) {
                seen.push(&signature.bytes);
                found(one_time_mark(&signature.bytes), has_matched);
            }
        }
    }

    /// Which of its marks those are, for a delivery that has verified.
    pub fn one_time_marks_of(&self, delivery: &Delivery) -> Vec<Mark> {
        let claims = self.claims_of(delivery, &self.content(delivery));
        let signatures = claims.iter().flat_map(|it| &it.signatures);
        signatures.map(|it| one_time_mark(&it.bytes)).collect()
    }

    fn signed_id(&self, signed: Signed) -> Option<Vec<u8>> {
        self.scheme
            .signs_id()
            .then(|| self.scheme.delivery_id(signed.claims, signed.content))?
    }

    /// A signature already depends on both the signed bytes and the secret, so no second pass of
    /// SHA-256 over the body is needed.
    pub(super) fn signature_marks(
        &self,
        request: Request,
        claims: &Claims,
        matched: &[usize],
        mut found: impl FnMut(Mark, bool),
    ) {
        // Ties a signature to this delivery, so that one copied from another marks nothing of that.
        let mut checksum = flate2::Crc::new();
        // An envelope's unsigned parts can be changed, so there only a signature that matched counts.
        let is_plain = self.scheme.envelope.is_none();
        if is_plain
            && let Some(message) = self.scheme.primary().template.message(request, claims, 0)
        {
            message.pieces().for_each(|piece| checksum.update(piece));
        }
        // Two events can have one signature if that does not cover all of them.
        let body = self
            .scheme
            .is_partial()
            .then(|| Sha256::digest(request.body));
        let signatures = &claims.signatures;
        let fixed = |at: usize| {
            self.scheme.variants[signatures[at].variant]
                .algorithm
                .fixed_part(&signatures[at].bytes)
        };
        let others = (0..signatures.len())
            .take(if is_plain { MAX_UNMATCHED } else { 0 })
            .filter(|at| !matched.contains(at));
        let all = matched.iter().copied().chain(others);
        for at in all.clone() {
            // Repeating a signature must not add records.
            let is_repeat = all.clone().find(|&other| fixed(other) == fixed(at)) != Some(at);
            if !is_repeat {
                let hash =
                    Sha256::new_with_prefix(checksum.sum().to_le_bytes()).chain_update(fixed(at));
                let mark = shorten(body.iter().fold(hash, Sha256::chain_update));
                found(mark, matched.contains(&at));
            }
        }
    }

    /// The unsigned parts that tell this event from another with the same content.
    fn distinct_parts(&self, signed: Signed, unsigned_id: UnsignedId) -> Vec<u8> {
        let Delivery {
            method,
            target,
            headers,
            ..
        } = signed.delivery;
        // With no body, all that a sender says is in the request's line, whatever its scheme lists.
        let is_bodiless = signed.content.is_empty()
            && (!self.scheme.reads_url() || self.scheme.leaves_body_open());
        let implied = if is_bodiless {
            &[DistinctPart::Url, DistinctPart::Method][..]
        } else {
            &[]
        };
        let mut parts = Vec::new();
        for part in self.scheme.distinct_by.iter().chain(implied) {
            match part {
                DistinctPart::Url => push_part(&mut parts, "the url", target.as_str().as_bytes()),
                DistinctPart::Method => {
                    push_part(&mut parts, "the method", method.as_str().as_bytes())
                }
                DistinctPart::Header(name) => push_header(&mut parts, name, headers),
            }
        }
        if let Some(id) = signed
            .claims
            .id
            .as_ref()
            .filter(|_| unsigned_id == UnsignedId::Counts)
        {
            push_part(&mut parts, "delivery id", id);
        }
        parts
    }
}

fn push_header(parts: &mut Vec<u8>, name: &HeaderName, headers: &HeaderMap) {
    for value in headers.get_all(name) {
        push_part(parts, name.as_str(), value.as_bytes());
    }
}

/// No name or value of a request holds a line feed, so two lists of parts never read the same.
fn push_part(parts: &mut Vec<u8>, name: &str, value: &[u8]) {
    for piece in [name.as_bytes(), b"\n", value, b"\n"] {
        parts.extend_from_slice(piece);
    }
}

/// A mark that differs with `parts`, and is `mark` itself where there are none.
fn qualify(mark: Mark, parts: &[u8]) -> Mark {
    if parts.is_empty() {
        return mark;
    }
    shorten(
        Sha256::new_with_prefix("parts\0")
            .chain_update(mark)
            .chain_update(parts),
    )
}

fn one_time_mark(signature: &[u8]) -> Mark {
    shorten(Sha256::new_with_prefix("once\0").chain_update(signature))
}

fn shorten(hash: Sha256) -> Mark {
    let digest: [u8; 32] = hash.finalize().into();
    std::array::from_fn(|index| digest[index])
}
