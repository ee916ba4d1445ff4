//! The verdict on one request.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::HeaderMap;
use jiff::Timestamp;

use super::delivery::inflate;
use super::failure::without_query;
use super::verified::Matches;
use super::{Cause, Delivery, Failure, Verified, test_mark};
use crate::input::Span;
use crate::scheme::{Claims, Key, Request, Scheme, Signature, TimeFormat, recognize};
use crate::secret::{Secret, SecretSet, State};

/// What checking one public-key signature costs beyond the body, in bytes hashed.
pub(super) const PUBLIC_KEY_COST: usize = 128 << 10;

/// One route's scheme, secrets and tolerance.
pub struct Verifier {
    pub scheme: Arc<Scheme>,
    pub secrets: SecretSet,
    pub tolerance: Option<Span>,
    pub endpoint_id: Option<String>,
    /// For a sender that signs before gzip: the most that may be inflated.
    pub inflate_limit: Option<usize>,
    /// The secret that matched last. Trying it first makes the old secret as cheap as the new.
    pub likeliest: AtomicUsize,
}

/// A request that did not verify, kept for diagnosis and holding.
pub struct Rejected {
    pub failure: Failure,
    pub delivery: Box<Delivery>,
    pub claims: Claims,
}

impl Verifier {
    /// With the scheme's own tolerance, and no inflating.
    pub fn new(scheme: Arc<Scheme>, secrets: SecretSet) -> Self {
        let (tolerance, likeliest) = (scheme.tolerance.0, AtomicUsize::new(0));
        Self {
            scheme,
            secrets,
            tolerance,
            endpoint_id: None,
            inflate_limit: None,
            likeliest,
        }
    }

    /// Refuses on the headers alone where they are enough.
    pub fn screen(
        &self,
        headers: &HeaderMap,
        now: impl FnOnce() -> Timestamp,
    ) -> Result<Claims, Failure> {
        self.scheme.claims(headers).map_err(|fault| {
            if self.secrets.current(now()).is_none() {
                Cause::NoSecret.into()
            } else {
                let fitting = recognize(headers);
                Cause::Header { fault, fitting }.into()
            }
        })
    }

    pub fn verify(
        &self,
        delivery: Box<Delivery>,
        claims: Claims,
        now: Timestamp,
    ) -> Result<Verified, Box<Rejected>> {
        self.verify_late(delivery, claims, now, now)
    }

    /// Judges the timestamp as of `arrived` and the secrets as of `now`.
    pub fn verify_late(
        &self,
        delivery: Box<Delivery>,
        claims: Claims,
        arrived: Timestamp,
        now: Timestamp,
    ) -> Result<Verified, Box<Rejected>> {
        let content = self.content(&delivery);
        let request = self.request(&delivery, &content);
        let verdict = self
            .authenticate(request, &claims, now)
            .and_then(|matches| {
                let stamp = self.check_time(&claims, &content, arrived);
                let charged = |cause: Cause| Failure {
                    secret: cause
                        .reason()
                        .names_a_secret()
                        .then_some(matches.secrets[0]),
                    ..cause.into()
                };
                Ok((stamp.map_err(charged)?, matches))
            });
        match verdict {
            Ok((stamp, matches)) => {
                let signers = matches.secrets.iter().map(|&index| &self.secrets[index]);
                let is_test = test_mark::is_proved(&self.scheme, request, &claims, signers);
                let secrets = self.secrets.clone();
                Ok(Verified {
                    delivery,
                    content,
                    claims,
                    matches,
                    secrets,
                    stamp,
                    is_test,
                })
            }
            Err(failure) => Err(Box::new(Rejected {
                failure,
                delivery,
                claims,
            })),
        }
    }

    /// The bytes that the sender signed.
    pub fn content(&self, delivery: &Delivery) -> Bytes {
        let inflated = self
            .inflated_size(delivery)
            .filter(|size| Some(*size) <= self.inflate_limit);
        inflated
            .and_then(|_| inflate(&delivery.body))
            .unwrap_or_else(|| delivery.body.clone())
    }

    /// Roughly what checking this delivery against one secret costs, in bytes hashed.
    pub fn work(&self, delivery: &Delivery, claims: &Claims) -> usize {
        let is_public = |it: &&Signature| {
            self.scheme.variants[it.variant]
                .algorithm
                .key_kind()
                .is_public()
        };
        let size = delivery.body.len();
        size + claims.signatures.iter().filter(is_public).count() * (4 * size + PUBLIC_KEY_COST)
    }

    /// How much memory checking this delivery takes beyond its body.
    pub fn inflated_size(&self, delivery: &Delivery) -> Option<usize> {
        self.inflate_limit.and_then(|_| delivery.inflated_size())
    }

    pub(super) fn request<'a>(&'a self, delivery: &'a Delivery, body: &'a [u8]) -> Request<'a> {
        let Delivery {
            method,
            url,
            headers,
            ..
        } = delivery;
        Request {
            method,
            url,
            headers,
            body,
            endpoint_id: self.endpoint_id.as_deref(),
        }
    }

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
        for index in (first..count)
            .chain(0..first)
            .filter(is_candidate)
            .filter(is_usable)
        {
            if self.signed_by(
                &self.secrets[index].keys,
                request,
                claims,
                &mut matches.signatures,
            ) {
                matches.secrets.push(index);
            }
            // Once every signature has found its key, no other key can match.
            if matches.signatures.len() == claims.signatures.len() && !self.secrets.has_twins() {
                break;
            }
        }
        if let Some(&matched) = matches.secrets.first() {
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
            None if self.secrets.current(now).is_none() => Cause::NoSecret.into(),
            None => Failure {
                cause: Cause::Mismatch {
                    checked_url: self.scheme.signs_url().then(|| without_query(request.url)),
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
        let mut found = false;
        for (variant, key) in keys {
            let mut offered = claims
                .signatures
                .iter()
                .enumerate()
                .filter(|(_, it)| it.variant == *variant)
                .peekable();
            let template = &self.scheme.variants[*variant].template;
            let Some(message) = offered
                .peek()
                .and_then(|_| template.message(request, claims))
            else {
                continue;
            };
            let expected = key.expect(&message);
            for (position, _) in
                offered.filter(|(_, signature)| expected.is_met_by(&signature.bytes))
            {
                found = true;
                if !matched.contains(&position) {
                    matched.push(position);
                }
            }
            if found && matched.len() == claims.signatures.len() {
                break;
            }
        }
        found
    }

    /// The timestamp in milliseconds, if the scheme has one and it is within the tolerance.
    fn check_time(
        &self,
        claims: &Claims,
        content: &[u8],
        now: Timestamp,
    ) -> Result<Option<i64>, Cause> {
        let stamp = self
            .scheme
            .stamp(claims, content)
            .map_err(Cause::NoBodyTimestamp)?;
        let (Some(millis), Some(tolerance)) = (stamp, self.tolerance) else {
            return Ok(stamp);
        };
        let format = self.scheme.time_format();
        // A stamp in whole seconds stands for all of that second.
        let now = if format == Some(TimeFormat::Seconds) {
            now.as_second() * 1000
        } else {
            now.as_millisecond()
        };
        let off = |millis: i64| Span(std::time::Duration::from_millis(now.abs_diff(millis)));
        match (off(millis), format) {
            (by, _) if by <= tolerance => Ok(stamp),
            (_, Some(TimeFormat::Seconds)) if off(millis / 1000) <= tolerance => {
                Err(Cause::WrongUnit(TimeFormat::Milliseconds))
            }
            (_, Some(TimeFormat::Milliseconds))
                if off(millis.saturating_mul(1000)) <= tolerance =>
            {
                Err(Cause::WrongUnit(TimeFormat::Seconds))
            }
            (by, _) if millis < now => Err(Cause::Stale { by, tolerance }),
            (by, _) => Err(Cause::Future { by, tolerance }),
        }
    }

    /// Whether every signature is that of a retired or revoked secret. A sender that is rotating
    /// adds one with its new secret.
    pub fn is_barred(
        &self,
        Rejected {
            failure,
            delivery,
            claims,
        }: &Rejected,
    ) -> bool {
        if !matches!(
            failure.cause,
            Cause::NotAccepted(State::Retired | State::Revoked)
        ) {
            return false;
        } else if claims.signatures.len() == 1 {
            return true;
        }
        let content = self.content(delivery);
        let mut known = Vec::new();
        for secret in self.secrets.iter() {
            self.signed_by(
                &secret.keys,
                self.request(delivery, &content),
                claims,
                &mut known,
            );
        }
        known.len() == claims.signatures.len()
    }

    /// Whether a secret that is not installed yet could make this delivery good.
    pub fn could_verify_later(&self, rejected: &Rejected, arrived: Timestamp) -> bool {
        (matches!(rejected.failure.cause, Cause::Mismatch { .. } | Cause::NoSecret | Cause::NotAccepted(_)) && !self.is_barred(rejected))
            // Inflating a stranger's body again is not worth it: its timestamp is judged at
            // release.
            && (self.inflated_size(&rejected.delivery).is_some() && rejected.claims.timestamp.is_none()
                || self.check_time(&rejected.claims, &rejected.delivery.body, arrived).is_ok())
    }
}
