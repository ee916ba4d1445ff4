//! The verdict on one request.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use bytes::Bytes;
use http::HeaderMap;
use jiff::Timestamp;

use super::delivery::inflate;

use super::verified::Matches;
use super::{Cause, Delivery, Failure, Verified, test_mark};
use crate::input::Span;
use crate::input::text::printable;
use crate::scheme::{Claims, Expected, Request, Scheme, Signature, Wanted, recognize};
use crate::secret::{SecretSet, State};

/// What checking one public-key signature costs beyond the body, in bytes hashed.
pub(super) const PUBLIC_KEY_COST: usize = 128 << 10;

/// One route's scheme, secrets and tolerance.
pub struct Verifier {
    pub scheme: Arc<Scheme>,
    pub secrets: SecretSet,
    pub tolerance: Option<Span>,
    pub endpoint_id: Option<String>,
    /// `None` for a scheme that needs no value of the route's.
    pub expected: Option<Arc<Expected>>,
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
            expected: None,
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
            if self.secrets.is_lacking(now()) {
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
        mut claims: Claims,
        arrived: Timestamp,
        now: Timestamp,
    ) -> Result<Verified, Box<Rejected>> {
        let content = self.content(&delivery);
        let request = self.request(&delivery, &content);
        let verdict = self.judge(request, &mut claims, arrived, now);
        match verdict {
            Ok((stamp, matches)) => {
                let signers = matches.secrets.iter().map(|&index| &self.secrets[index]);
                let is_test =
                    test_mark::is_proved(&self.scheme, request, &claims, signers, &matches.keys);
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

    fn judge(
        &self,
        request: Request,
        claims: &mut Claims,
        arrived: Timestamp,
        now: Timestamp,
    ) -> Result<(Option<i64>, Matches), Failure> {
        self.scheme.open(request, claims).map_err(|fault| {
            if self.secrets.is_lacking(now) {
                Cause::NoSecret
            } else {
                fault.into()
            }
        })?;
        let matches = self
            .authenticate(request, claims, now)
            .map_err(|failure| self.explain(failure, request, claims, now))?;
        if let Some(seal) = &claims.signatures[matches.signatures[0]].seal
            && self.scheme.time_claim().is_some()
        {
            claims.timestamp = seal.stamp.clone();
        }
        let stamp = self
            .check_signed(request, claims, &matches, arrived)
            .and_then(|()| self.check_time(claims, request.body, arrived));
        let charged = |cause: Cause| Failure {
            secret: cause
                .reason()
                .names_a_secret()
                .then_some(matches.secrets[0]),
            ..cause.into()
        };
        Ok((stamp.map_err(charged)?, matches))
    }

    /// A better account of why no key matched, if the scheme allows one.
    fn explain(
        &self,
        failure: Failure,
        request: Request,
        claims: &Claims,
        now: Timestamp,
    ) -> Failure {
        if !matches!(failure.cause, Cause::Mismatch { .. } | Cause::NoSecret) {
            return failure;
        }
        let unknown = self
            .unknown_kid(claims)
            .map(|kid| Cause::UnknownKey(printable(kid, 128).replace('`', "%60")));
        let cause = match unknown {
            // No key is fetched for a request that is not for this route, so that is what stands against it.
            Some(unknown) => self
                .unmet_by(request, claims)
                .map(Cause::Unmet)
                .or(Some(unknown)),
            None => self.distrust_of_chain(claims, now),
        };
        cause.map_or(failure, Failure::from)
    }

    /// The first that is named, if the route's keys have ids and none has that.
    pub(super) fn unknown_kid<'a>(&self, claims: &'a Claims) -> Option<&'a [u8]> {
        let known = || {
            self.secrets
                .iter()
                .flat_map(|it| &it.materials)
                .map(|it| it.kid())
        };
        let goes_by_kid = self.secrets.subscription.is_some()
            || !self.secrets.is_empty() && known().all(|it| it.is_some());
        let is_unknown = |kid: &&[u8]| !known().flatten().any(|it| it.as_bytes() == *kid);
        claims
            .kids
            .iter()
            .map(Vec::as_slice)
            .filter(|_| goes_by_kid)
            .find(is_unknown)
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
        if self.scheme.envelope.is_some() {
            let checks = usize::from(self.scheme.takes_public_keys())
                + 2 * usize::from(self.scheme.certificate.is_in_token);
            return 4 * size + checks * PUBLIC_KEY_COST;
        }
        size * (1 + 4 * self.scheme.passes_over_body())
            + claims.signatures.iter().filter(is_public).count() * (4 * size + PUBLIC_KEY_COST)
    }

    /// How much memory checking this delivery takes beyond its body.
    pub fn inflated_size(&self, delivery: &Delivery) -> Option<usize> {
        self.inflate_limit.and_then(|_| delivery.inflated_size())
    }

    pub fn expected(&self) -> &Expected {
        self.expected.as_deref().unwrap_or(Expected::NOTHING)
    }

    pub fn request<'a>(&'a self, delivery: &'a Delivery, body: &'a [u8]) -> Request<'a> {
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
            expected: self.expected(),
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

    /// Whether a secret that is not installed yet, or a corrected `expect`, could make this delivery good.
    pub fn could_verify_later(&self, rejected: &Rejected, arrived: Timestamp) -> bool {
        let may_change = match &rejected.failure.cause {
            Cause::Mismatch { .. }
            | Cause::NoSecret
            | Cause::NotAccepted(_)
            | Cause::UnknownKey(_)
            | Cause::KeyUnavailable(_) => true,
            Cause::Unmet(unmet) => unmet.wanted != Wanted::Scheme,
            _ => false,
        };
        may_change && !self.is_barred(rejected) && self.is_in_time(rejected, arrived)
    }
}
