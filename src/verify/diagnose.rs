//! Finds out by trial why a signature matched nothing. A cause is named only when a signature
//! then really matches, and no result of this ever lets a request in.

use jiff::Timestamp;

use super::failure::without_query;
use super::verifier::PUBLIC_KEY_COST;
use super::{Cause, Failure, Rejected, Verifier, respell};
use crate::scheme::{Key, KeyEncoding, KeyKind, Material, Request};
use crate::secret::{Secret, State};

/// What one trial costs beyond the body, in bytes hashed.
const TRIAL_COST: usize = 1024;

/// The work that may still be done, in bytes hashed.
pub struct Budget(pub usize);

/// The trials would cost more than is left.
pub struct OverBudget;

impl Budget {
    fn spend(&mut self, cost: usize) -> Result<(), OverBudget> {
        self.0 = self.0.checked_sub(cost).ok_or(OverBudget)?;
        Ok(())
    }
}

/// Another route, whose secrets may have been mixed up with this one's.
pub struct Neighbour<'a> {
    pub name: &'a str,
    pub verifier: &'a Verifier,
}

/// The cause that a trial has found, if any, and the secret that it concerns.
type Finding = Result<Option<(Cause, Option<usize>)>, OverBudget>;

impl Verifier {
    /// A better account of a `mismatch`, if there is one. `removed` are the secrets that the route
    /// has lately lost.
    pub fn diagnose<'a>(
        &self,
        rejected: &Rejected,
        removed: impl Iterator<Item = &'a Secret>,
        neighbours: impl Iterator<Item = Neighbour<'a>>,
        now: Timestamp,
        budget: &mut Budget,
    ) -> Result<Option<Failure>, OverBudget> {
        if !matches!(rejected.failure.cause, Cause::Mismatch { .. }) {
            return Ok(None);
        }
        budget.spend(
            self.inflated_size(&rejected.delivery)
                .unwrap_or(0)
                .saturating_mul(4),
        )?;
        let content = self.content(&rejected.delivery);
        let request = self.request(&rejected.delivery, &content);
        let mut trial = Trial {
            verifier: self,
            rejected,
            request,
            now,
            budget,
        };
        let mut found = None;
        for step in [Trial::encodings, Trial::urls, Trial::bodies] {
            if found.is_none() {
                found = step(&mut trial)?;
            }
        }
        if found.is_none() {
            found = trial.routes(neighbours)?;
        }
        if found.is_none() {
            found = trial.removed(removed)?;
        }
        Ok(found.map(|(cause, secret)| Failure {
            cause,
            secret,
            tried: rejected.failure.tried.clone(),
        }))
    }
}

/// The search for one mismatch's cause.
struct Trial<'a> {
    verifier: &'a Verifier,
    rejected: &'a Rejected,
    request: Request<'a>,
    now: Timestamp,
    budget: &'a mut Budget,
}

impl<'a> Trial<'a> {
    fn encodings(&mut self) -> Finding {
        for (index, secret) in self
            .usable()
            .filter(|(_, secret)| secret.materials[0].kind == KeyKind::Shared)
        {
            let (text, format) = (secret.text.expose(), &self.verifier.scheme.key);
            let decoded = (KeyEncoding::ALL.iter()).filter_map(|&encoding| {
                Some((
                    Cause::WrongEncoding(encoding),
                    format.read_as(text, encoding)?,
                ))
            });
            let stray = respell::secrets(text)
                .map(|(how, text)| (Cause::StrayCharacters(how), Material::shared(text)));
            for (cause, material) in stray
                .chain(decoded)
                .filter(|(_, it)| !secret.materials.contains(it))
            {
                if self.signed_with(&[material])? {
                    return Ok(Some((cause, Some(index))));
                }
            }
        }
        Ok(None)
    }

    fn urls(&mut self) -> Finding {
        if !self.verifier.scheme.signature_covers_url() {
            return Ok(None);
        }
        for url in respell::urls(self.request.url, &self.rejected.delivery) {
            if let Some(index) = self.signer(Request {
                url: &url,
                ..self.request
            })? {
                let cause = Cause::WrongUrl {
                    seen: without_query(self.request.url),
                    signed: without_query(&url),
                    path: without_query(self.rejected.delivery.target.path()),
                };
                return Ok(Some((cause, Some(index))));
            }
        }
        Ok(None)
    }

    fn bodies(&mut self) -> Finding {
        let scheme = &self.verifier.scheme;
        if scheme.leaves_body_open() || scheme.envelope.is_some_and(|it| !it.has_template()) {
            return Ok(None);
        }
        let body = self.request.body;
        if let Some(size) = super::delivery::claimed_size(body) {
            self.budget.spend(size.saturating_mul(4))?;
            let plain = super::delivery::inflate(body).unwrap_or_default();
            let signer = self
                .signer(Request {
                    body: &plain,
                    ..self.request
                })?
                .filter(|_| !plain.is_empty());
            return Ok(signer.map(|index| (Cause::Gzipped, Some(index))));
        }
        for (change, undo) in respell::BODIES {
            // Rewriting goes byte by byte, which is slower than hashing.
            self.budget.spend(body.len().saturating_mul(2))?;
            let Some(undone) = undo(body).filter(|undone| undone != body) else {
                continue;
            };
            if let Some(index) = self.signer(Request {
                body: &undone,
                ..self.request
            })? {
                return Ok(Some((Cause::AlteredBody(change), Some(index))));
            }
        }
        Ok(None)
    }

    fn routes<'n>(&mut self, neighbours: impl Iterator<Item = Neighbour<'n>>) -> Finding {
        for Neighbour { name, verifier } in neighbours {
            for secret in verifier.secrets.usable(self.now) {
                // The secret may be filed under another scheme, which reads its text another way.
                let read = self.verifier.scheme.key.read(secret.text.expose(), None);
                let mut materials: Vec<_> = read.into_iter().flatten().collect();
                materials.retain(|material| !secret.materials.contains(material));
                materials.extend_from_slice(&secret.materials);
                if self.signed_with(&materials)? {
                    return Ok(Some((
                        Cause::WrongRoute {
                            route: name.to_owned(),
                            secret: secret.id.clone(),
                        },
                        None,
                    )));
                }
            }
        }
        Ok(None)
    }

    fn removed<'r>(&mut self, removed: impl Iterator<Item = &'r Secret>) -> Finding {
        for secret in removed {
            if self.signed_with(&secret.materials)? {
                let cause = Cause::Removed {
                    secret: secret.id.clone(),
                    origin: secret.origin.clone(),
                    was_revoked: secret.life.state(self.now) == State::Revoked,
                };
                return Ok(Some((cause, None)));
            }
        }
        Ok(None)
    }

    fn usable(&self) -> impl Iterator<Item = (usize, &'a Secret)> + use<'a> {
        let now = self.now;
        self.verifier
            .secrets
            .iter()
            .enumerate()
            .filter(move |(_, secret)| secret.life.is_usable(now))
    }

    /// The usable secret that signed this variation of the request.
    fn signer(&mut self, request: Request) -> Result<Option<usize>, OverBudget> {
        for (index, secret) in self.usable() {
            if self.attempt(&secret.keys, request)? {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    fn signed_with(&mut self, materials: &[Material]) -> Result<bool, OverBudget> {
        self.attempt(&self.verifier.scheme.keys(materials), self.request)
    }

    fn attempt(&mut self, keys: &[(usize, Key)], request: Request) -> Result<bool, OverBudget> {
        let claims = &self.rejected.claims;
        let pass = request.body.len() + request.url.len();
        self.budget.spend(TRIAL_COST)?;
        for (variant, _) in keys {
            let offered = claims
                .signatures
                .iter()
                .filter(|signature| signature.variant == *variant)
                .count();
            self.budget.spend(
                match self.verifier.scheme.variants[*variant].algorithm.key_kind() {
                    KeyKind::Shared => pass * offered.min(1) + 64 * offered,
                    _ => (4 * pass + PUBLIC_KEY_COST) * offered,
                },
            )?;
        }
        Ok(self
            .verifier
            .signed_by(keys, request, claims, &mut Vec::new()))
    }
}
