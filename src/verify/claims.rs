//! What must hold beyond a good signature: of its claims, its body, its times and its key.

use std::time::Duration;

use jiff::Timestamp;

use super::verified::Matches;
use super::{Cause, Rejected, Verifier};
use crate::input::Span;
use crate::scheme::{Authorities, Claims, Facts, Request, Seal, Unmet, Wanted};

/// A key that the sender may have published since the route last looked.
pub struct WantedKey(pub Option<String>);

impl Verifier {
    pub fn goes_by_keys_or_claims(&self) -> bool {
        let scheme = &self.scheme;
        scheme.envelope.is_some()
            || !scheme.checks.is_empty()
            || scheme.passes_over_body() > 0
            || !scheme.key.is_shared()
            || self.secrets.subscription.is_some()
    }

    /// Of each signature that has matched.
    pub(super) fn check_signed(
        &self,
        request: Request,
        claims: &Claims,
        matches: &Matches,
        arrived: Timestamp,
    ) -> Result<(), Cause> {
        for &position in &matches.signatures {
            let seal = claims.signatures[position].seal.as_deref();
            let key = matches.keys.iter().find(|(at, _)| *at == position);
            let facts = key.and_then(|(_, key)| key.facts());
            facts.map_or(Ok(()), |facts| self.check_key(facts, arrived))?;
            self.unmet(request, seal, facts)
                .map_or(Ok(()), |it| Err(Cause::Unmet(it)))?;
            if let Some(seal) = seal {
                if !self
                    .scheme
                    .is_for_body(request, seal)
                    .map_err(Cause::Unmet)?
                {
                    return Err(Cause::OtherBody);
                }
                self.check_lifetime(seal, arrived)?;
            }
        }
        Ok(())
    }

    /// As far as that can be told without the key.
    pub(super) fn unmet_by(&self, request: Request, claims: &Claims) -> Option<Unmet> {
        claims
            .signatures
            .iter()
            .find_map(|it| self.unmet(request, it.seal.as_deref(), None))
    }

    fn unmet(&self, request: Request, seal: Option<&Seal>, facts: Option<&Facts>) -> Option<Unmet> {
        let mut checks = self
            .scheme
            .checks
            .iter()
            .filter(|it| facts.is_some() || !it.is_only_of_key());
        let untimed = self
            .scheme
            .time_claim()
            .filter(|_| seal.is_some_and(|it| it.stamp.is_none()));
        checks
            .find_map(|check| check.unmet(request, seal, facts))
            .or_else(|| {
                Some(Unmet::new(
                    format!("the time in `{}`", untimed?),
                    None,
                    Wanted::Scheme,
                ))
            })
    }

    pub(super) fn check_lifetime(&self, seal: &Seal, arrived: Timestamp) -> Result<(), Cause> {
        let now = arrived.as_millisecond();
        let beyond_leeway = |millis: i64| {
            Some(Span(Duration::from_millis(millis.try_into().ok()?)))
                .filter(|by| *by > self.scheme.leeway)
        };
        if let Some(by) = seal
            .expires
            .and_then(|end| beyond_leeway(now.saturating_sub(end)))
        {
            return Err(Cause::Expired(by));
        }
        seal.not_before
            .and_then(|start| beyond_leeway(start.saturating_sub(now)))
            .map_or(Ok(()), |by| Err(Cause::NotYetValid(by)))
    }

    /// A key that was pasted bare is the operator's own choice, and needs no authority.
    fn check_key(&self, facts: &Facts, arrived: Timestamp) -> Result<(), Cause> {
        let rule = &self.scheme.certificate;
        if facts.expires_at.is_some_and(|end| end <= arrived) {
            return Err(Cause::UntrustedKey("has expired".into()));
        } else if rule.names.is_empty() || facts.chain.is_empty() {
            return Ok(());
        }
        let authorities = self
            .secrets
            .authorities
            .as_deref()
            .unwrap_or_else(|| Authorities::of_the_system());
        rule.check(&facts.chain, authorities, arrived.as_millisecond())
            .map_err(distrust)
    }

    /// Why no root of the route's vouches for the certificate in a token, if none does.
    pub(super) fn distrust_of_chain(&self, claims: &Claims, now: Timestamp) -> Option<Cause> {
        let signature = claims
            .signatures
            .first()
            .filter(|_| self.scheme.certificate.is_in_token)?;
        let roots = self.secrets.usable(now).flat_map(|it| &it.keys);
        let faults: Option<Vec<_>> = roots
            .map(|(_, root)| self.scheme.signing_key(root, signature).err())
            .collect();
        faults?.pop().map(distrust)
    }

    /// `None` unless the route fetches keys, and a new one could make this request good.
    pub fn wanted_key(&self, rejected: &Rejected, arrived: Timestamp) -> Option<WantedKey> {
        let subscription = self.secrets.subscription.as_ref()?;
        let Rejected {
            failure,
            delivery,
            claims,
        } = rejected;
        let kid = match failure.cause {
            Cause::UnknownKey(_) => {
                Some(String::from_utf8_lossy(self.unknown_kid(claims)?).into_owned())
            }
            // In a set, a new key may have taken over the id of the one that was tried.
            Cause::Mismatch { .. } if !subscription.publisher.is_by_id => None,
            _ => return None,
        };
        let is_for_route = kid.is_some()
            || self
                .unmet_by(self.request(delivery, &delivery.body), claims)
                .is_none();
        (is_for_route && self.is_in_time(rejected, arrived)).then_some(WantedKey(kid))
    }
}

fn distrust(fault: &str) -> Cause {
    Cause::UntrustedKey(format!("has a certificate that {fault}"))
}
