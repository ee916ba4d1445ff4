//! Tells `hookvet verify` without `--scheme` which schemes a request could be in.

use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use crate::input::Place;
use crate::scheme::{Catalog, Scheme};
use crate::secret::{Origin, Secret, SecretSet, SecretSpec, SecretText};
use crate::verify::{Delivery, Verifier};

/// Names of schemes, without the aliases.
#[derive(Default, Serialize)]
pub struct Fitting {
    /// Those whose form the request has.
    pub fitting: Vec<String>,
    /// Of those, the ones in which one of the secrets has signed it, be that too long ago.
    pub signed_in: Vec<String>,
}

impl Fitting {
    pub fn find(
        mut catalog: Catalog,
        request: &Delivery,
        secrets: &[SecretText],
        now: Timestamp,
    ) -> Self {
        let custom = catalog.custom_names();
        let own = custom
            .iter()
            .filter_map(|name| catalog.get(name, &Place::default()).ok());
        let builtin = Catalog::all_builtin().filter(|it| !custom.contains(&it.name));
        let mut found = Self::default();
        for scheme in own.chain(builtin) {
            let verifier = with_secrets(scheme, secrets);
            let content = verifier.content(request);
            let Some(claims) = verifier.claims_of(request, &content) else {
                continue;
            };
            let name = &verifier.scheme.name;
            let verdict = verifier.verify(request.clone().into(), claims, now);
            found.signed_in.extend(
                verdict
                    .err()
                    .is_none_or(|it| it.failure.cause.is_only_its_age())
                    .then(|| name.clone()),
            );
            found.fitting.push(name.clone());
        }
        found
    }

    /// `None` if nothing fits.
    pub fn describe(&self) -> Option<String> {
        let (what, names) = match &self.signed_in[..] {
            [] => ("It has the form of", &self.fitting),
            _ => ("The secret has signed it as", &self.signed_in),
        };
        (!names.is_empty()).then(|| {
            format!(
                "{what}: {}. Name the sender's with --scheme.",
                names.join(", ")
            )
        })
    }
}

/// With those of the secrets that the scheme can read.
fn with_secrets(scheme: Arc<Scheme>, texts: &[SecretText]) -> Verifier {
    let read = |text: &SecretText| {
        Secret::new(
            &SecretSpec::value("given", text.clone()),
            text.clone(),
            Origin::Config,
            &scheme,
        )
        .ok()
    };
    let secrets = SecretSet::new(texts.iter().filter_map(read).collect());
    Verifier {
        inflate_limit: scheme.signed_before_gzip.then_some(25 << 20),
        ..Verifier::new(scheme, secrets)
    }
}
