//! Where a route's keys come from when none is pasted, and how those become its secrets.

use std::path::PathBuf;
use std::sync::Arc;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::published::Publisher;
use super::{Origin, Secret, SecretSpec, SecretText};
use crate::input::{Place, Problem};
use crate::scheme::Scheme;
use crate::scheme::key_url::is_plain_kid;

/// A route's `keys_*` settings.
pub struct KeySource {
    /// `None` where there is nothing to fetch from.
    pub publisher: Option<Arc<Publisher>>,
    pub client_id: Option<String>,
    /// With the scheme that reads it as a token.
    pub secret: Option<(SecretSpec, Arc<Scheme>)>,
    pub ca: Option<PathBuf>,
    pub place: Place,
}

impl Secret {
    /// Its id is its `kid`, unless that could not be a metric's label or is among `others`.
    pub(super) fn published(
        kid: Option<&str>,
        text: &str,
        origin: Origin,
        scheme: &Scheme,
        others: &[Self],
    ) -> Result<Self, Problem> {
        let is_fit = |id: &&str| {
            is_plain_kid(id)
                && id.len() <= 64
                && !id.starts_with('-')
                && *id != "none"
                && others.iter().all(|it| it.id != *id)
        };
        let id = kid.filter(is_fit).map_or_else(
            || format!("key-{}", hex::encode(&Sha256::digest(text)[..4])),
            str::to_owned,
        );
        let text = SecretText::trimmed(text);
        let spec = SecretSpec {
            kid: kid.map(str::to_owned),
            ..SecretSpec::value(&id, text.clone())
        };
        let mut secret = Self::new(&spec, text, origin, scheme)?;
        // An expiry that is still ahead is the sender's business, and must raise no alert.
        let expiry = secret.materials[0]
            .facts
            .as_ref()
            .and_then(|it| it.expires_at);
        secret.life.expires_at = expiry.filter(|end| *end <= Timestamp::now());
        Ok(secret)
    }
}
