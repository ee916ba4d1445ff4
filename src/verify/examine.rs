//! Looks again at a delivery that has verified before. Nothing here lets a request in.

use super::{Delivery, Mark, Verifier};
use crate::scheme::Claims;
use crate::secret::Secret;

/// What a stored request shows of itself.
pub struct Examined<'a> {
    /// The secrets that signed it, whatever their state.
    pub signers: Vec<&'a Secret>,
    /// One for each signature, without the scheme's `distinct_by` parts.
    pub marks: Vec<Mark>,
    /// The signed timestamp in milliseconds.
    pub stamp: Option<i64>,
}

impl Verifier {
    /// All that a request claims, its envelope opened. `None` if it is not in this scheme's form.
    pub fn claims_of(&self, delivery: &Delivery, content: &[u8]) -> Option<Claims> {
        let mut claims = self.scheme.claims(&delivery.headers).ok()?;
        self.scheme
            .open(self.request(delivery, content), &mut claims)
            .ok()?;
        Some(claims)
    }

    /// `None` if it is not in this scheme's form.
    pub fn examine(&self, delivery: &Delivery) -> Option<Examined<'_>> {
        let content = self.content(delivery);
        let (claims, request) = (
            self.claims_of(delivery, &content)?,
            self.request(delivery, &content),
        );
        let mut matched = Vec::new();
        let signers = self
            .secrets
            .iter()
            .filter(|secret| self.signed_by(&secret.keys, request, &claims, &mut matched));
        let signers = signers.collect();
        let mut marks = Vec::new();
        self.signature_marks(request, &claims, &matched, |mark, _| marks.push(mark));
        Some(Examined {
            signers,
            marks,
            stamp: self.scheme.stamp(&claims, &content).ok().flatten(),
        })
    }
}
