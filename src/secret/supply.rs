//! One list of secrets: where they come from, and what each must be.

use std::sync::Arc;

use super::{Home, KeySource, Origin, Secret, SecretSpec, SecretText, Source};
use crate::input::Problem;
use crate::scheme::Scheme;

/// Where one list of secrets comes from.
#[derive(Clone)]
pub struct Supply {
    /// Whose list it is: a route's name, or another label that no route can have.
    pub owner: String,
    pub scheme: Arc<Scheme>,
    pub keyring: Option<Home>,
    pub specs: Vec<SecretSpec>,
    /// Where replaced values are kept for their `overlap`, and then where they may have been
    /// before.
    pub overlaps: Vec<Home>,
    pub rule: Rule,
    /// For as long as neither the keyring nor `specs` has a key.
    pub keys: Option<Arc<KeySource>>,
}

/// What a list demands of a secret beyond its scheme: the fault, if there is one.
pub type Rule = fn(&Secret) -> Option<&'static str>;

impl Supply {
    pub fn keyring_file(&self) -> Option<&std::path::Path> {
        self.keyring.as_ref()?.file()
    }

    /// Whether any of it comes from a command or a URL.
    pub(super) fn has_remote(&self) -> bool {
        self.specs
            .iter()
            .any(|spec| matches!(spec.source, Source::Remote(_)))
    }

    pub(super) fn secret(
        &self,
        spec: &SecretSpec,
        text: SecretText,
        origin: Origin,
    ) -> Result<Secret, Problem> {
        let secret = Secret::new(spec, text, origin, &self.scheme)?;
        match (self.rule)(&secret) {
            Some(fault) => Err(spec.place.problem(format!(
                "secret `{}` (from {}) {fault}",
                secret.id, secret.origin
            ))),
            None => Ok(secret),
        }
    }
}
