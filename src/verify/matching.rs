//! Which of a route's secrets have made which of a request's signatures.

use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;

use super::failure::without_query;
use super::verified::Matches;
use super::{Cause, Failure, Verifier};
use crate::scheme::{Claims, Envelope, Key, Request, Signature};
use crate::secret::Secret;

/// Of the keys in a fetched set, no more are tried on a request that names none.
const MAX_UNNAMED: usize = 16;

impl Verifier {
    pub(super) fn authenticate(
        &self,
        request: Request,
        claims: &Claims,
        now: Timestamp,
    ) -> Result<Matches, Failure> {
        let is_named = |secret: &Secret| claims.kids.iter().any(|kid| kid == secret.kid.as_bytes());
        let is_known = |kid: &Vec<u8>| {
            self.secrets
                .iter()
                .any(|secret| kid == secret.kid.as_bytes())
        };
        let narrowed = !claims.kids.is_empty() && claims.kids.iter().all(is_known);
        let is_candidate = |index: &usize| !narrowed || is_named(&self.secrets[*index]);
        let is_usable = |index: &usize| self.secrets[*index].life.is_usable(now);

        let (count, first) = (self.secrets.len(), self.likeliest.load(Relaxed));
        let mut matches = Matches::default();
        let most = if claims.kids.is_empty() && self.secrets.subscription.is_some() {
            MAX_UNNAMED
        } else {
            count
        };
        for index in (first..count)
            .chain(0..first)
            .filter(is_candidate)
            .filter(is_usable)
            .take(most)
        {
            let Matches {
                secrets,
                signatures,
                keys,
            } = &mut matches;
            let note =
                |position, key: &Key| keys.extend(key.is_public().then(|| (position, key.clone())));
            if self.each_signed_by(&self.secrets[index].keys, request, claims, signatures, note) {
                secrets.push(index);
            }
            // Once every signature has found its key, no other key can match.
            if matches.signatures.len() == claims.signatures.len() && !self.secrets.has_twins() {
                break;
            }
        }
        // Each of a list of tokens, and each item of a batch, vouches for another part of the body.
        let needs_all = self.scheme.envelope == Some(Envelope::Jwt) || self.scheme.is_batched();
        let is_whole = !needs_all || matches.signatures.len() == claims.signatures.len();
        if let Some(&matched) = matches.secrets.first().filter(|_| is_whole) {
            if matched != first {
                self.likeliest.store(matched, Relaxed);
            }
            matches.secrets.sort_unstable();
            return Ok(matches);
        }

        // All of the rest are tried, so that the time taken does not tell which one matched.
        let signers = (0..count).filter(|index| !is_usable(index));
        let signers = signers.filter(|&index| {
            self.signed_by(&self.secrets[index].keys, request, claims, &mut Vec::new())
        });
        let signer = signers.min_by_key(|&index| self.secrets[index].life.state(now));
        let tried = (0..count).filter(is_candidate).filter(is_usable).collect();
        Err(match signer {
            Some(index) => Failure {
                cause: Cause::NotAccepted(self.secrets[index].life.state(now)),
                secret: signer,
                tried,
            },
            None if self.secrets.is_lacking(now) => Cause::NoSecret.into(),
            None => Failure {
                cause: Cause::Mismatch {
                    checked_url: self
                        .scheme
                        .signature_covers_url()
                        .then(|| without_query(request.url)),
                },
                secret: self.secrets.iter().position(is_named),
                tried,
            },
        })
    }

    /// Whether one of `keys` made a signature. Adds the positions of those it made to `matched`.
    pub(super) fn signed_by(
        &self,
        keys: &[(usize, Key)],
        request: Request,
        claims: &Claims,
        matched: &mut Vec<usize>,
    ) -> bool {
        self.each_signed_by(keys, request, claims, matched, |_, _| {})
    }

    /// `note` gets the position of each such signature, and the key that made it.
    fn each_signed_by(
        &self,
        keys: &[(usize, Key)],
        request: Request,
        claims: &Claims,
        matched: &mut Vec<usize>,
        mut note: impl FnMut(usize, &Key),
    ) -> bool {
        let mut found = false;
        for (variant, key) in keys {
            let own_kid = key.facts().and_then(|it| it.kid.as_ref());
            let is_for_key = |it: &Signature| {
                let named = claims.kids_of(it);
                it.variant == *variant
                    && own_kid.is_none_or(|own| {
                        named.is_empty() || named.iter().any(|kid| kid == own.as_bytes())
                    })
            };
            let offered = claims
                .signatures
                .iter()
                .enumerate()
                .filter(|(_, it)| is_for_key(it));
            self.try_key(key, offered, request, claims, |position, key| {
                found = true;
                note(position, key);
                if !matched.contains(&position) {
                    matched.push(position);
                }
            });
            if found && matched.len() == claims.signatures.len() {
                break;
            }
        }
        found
    }

    fn try_key<'a>(
        &self,
        key: &Key,
        offered: impl Iterator<Item = (usize, &'a Signature)> + Clone,
        request: Request,
        claims: &Claims,
        mut met: impl FnMut(usize, &Key),
    ) {
        let scheme = &self.scheme;
        if scheme.envelope.is_none() && !scheme.is_batched() {
            // They all cover the same bytes.
            let Some((_, first)) = offered.clone().next() else {
                return;
            };
            let mut is_met_with = |request| {
                let Some(message) = scheme.message(request, claims, first) else {
                    return false;
                };
                let expected = key.expect(&message);
                let matching = offered
                    .clone()
                    .filter(|(_, it)| expected.is_met_by(&it.bytes));
                matching
                    .inspect(|(position, _)| met(*position, key))
                    .count()
                    > 0
            };
            let others;
            if !is_met_with(request) {
                others = scheme.variants[first.variant].template.respell(request.url);
                others
                    .iter()
                    .any(|url| is_met_with(Request { url, ..request }));
            }
            return;
        }
        for (position, signature) in offered {
            let Some((key, message)) = scheme
                .signing_key(key, signature)
                .ok()
                .zip(scheme.message(request, claims, signature))
            else {
                continue;
            };
            let expected = key.expect(&message);
            let is_met = if scheme.is_unbound() {
                expected.is_met_again_by(&signature.bytes)
            } else {
                expected.is_met_by(&signature.bytes)
            };
            if is_met {
                met(position, &key);
            }
        }
    }
}
