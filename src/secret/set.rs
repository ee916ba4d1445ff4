//! Secrets made ready for one scheme, and a route's list of them.

use std::cmp::Reverse;
use std::sync::Arc;

use http::HeaderValue;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::published::Subscription;
use super::{Lifetime, Origin, SecretSpec, SecretText, State, doubt};
use crate::input::Problem;
use crate::scheme::key_set;
use crate::scheme::{Authorities, Key, KeyEncoding, Material, Message, Scheme};

/// One secret, ready for one scheme.
#[derive(Clone)]
pub struct Secret {
    pub id: String,
    pub id_header: HeaderValue,
    pub kid: String,
    pub life: Lifetime,
    pub origin: Origin,
    pub text: SecretText,
    pub(super) encoding: Option<KeyEncoding>,
    /// Each key that the text may stand for. The first is the one to sign with.
    pub materials: Vec<Material>,
    /// Each material under each of the scheme's variants that can use it, with that variant's
    /// index.
    pub keys: Vec<(usize, Key)>,
    /// Equal for two secrets with the same key. Never leaves the process.
    pub digest: [u8; 32],
}

impl Secret {
    /// Enough to compare with the sender's page. The end of a public key's text is only its wrapping.
    pub fn masked(&self) -> String {
        if self.text.expose().ends_with(['}', '-', '"']) && self.materials[0].kind.is_public() {
            return "a public key".into();
        }
        self.text.masked()
    }
    pub fn new(
        spec: &SecretSpec,
        text: SecretText,
        origin: Origin,
        scheme: &Scheme,
    ) -> Result<Self, Problem> {
        let (id, place) = (&spec.id, &spec.place);
        let materials = scheme
            .key
            .read(text.expose(), spec.encoding)
            .map_err(|fault| {
                // JSON around a public key is one of its forms.
                let wrapping =
                    doubt::wrapping(text.expose()).filter(|_| !key_set::has_any(text.expose()));
                let fault = wrapping.unwrap_or(&fault);
                place.problem(format!("secret `{id}` (from {origin}) {fault}"))
            })?;
        let keys = scheme.keys(&materials);
        Ok(Self {
            id: id.clone(),
            id_header: id.parse().map_err(|_less_helpful| {
                place.problem("the id cannot be sent in a header; choose another")
            })?,
            kid: spec.kid.clone().unwrap_or_else(|| id.clone()),
            life: spec.life,
            encoding: spec.encoding,
            digest: match &materials[..] {
                // Of a set of public keys, any may change.
                [first, _, ..] if first.kind.is_public() => {
                    Sha256::digest(materials.iter().flat_map(digest).collect::<Vec<_>>()).into()
                }
                _ => digest(&materials[0]),
            },
            origin,
            text,
            materials,
            keys,
        })
    }

    /// Why this is probably not the sender's secret, and the remedy.
    pub fn doubt(&self, scheme: &Scheme) -> Option<&'static str> {
        doubt::doubt(self.text.expose(), &scheme.key)
            .filter(|_| !self.materials[0].kind.is_public())
    }

    pub fn is_published(&self) -> bool {
        matches!(self.origin, Origin::Published(_))
    }

    pub fn is_placeholder(&self, scheme: &Scheme) -> bool {
        doubt::is_stand_in(scheme.key.without_prefix(self.text.expose()))
    }

    pub fn fingerprint(&self) -> String {
        fingerprint(&self.digest)
    }

    pub fn key_id(&self) -> KeyId {
        KeyId::from(self.digest)
    }

    /// Of each key that its text could stand for under any scheme: a route's may have been changed.
    pub fn key_ids(&self) -> Vec<KeyId> {
        let all = self
            .materials
            .iter()
            .cloned()
            .chain(Material::every_reading(self.text.expose()));
        let mut ids: Vec<_> = all.map(|material| KeyId::from(digest(&material))).collect();
        ids.sort_unstable_by_key(|id| id.0);
        ids.dedup();
        ids
    }

    pub fn has_any(&self, materials: &[Material]) -> bool {
        self.materials
            .iter()
            .any(|material| materials.contains(material))
    }
}

/// Names a key whatever id its secret has. It goes into the hold store, and into no output.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct KeyId(pub [u8; 16]);

impl From<[u8; 32]> for KeyId {
    fn from(digest: [u8; 32]) -> Self {
        Self(std::array::from_fn(|index| digest[index]))
    }
}

/// 24 bits are enough to tell replicas apart, and too few to confirm a guess at a secret.
fn fingerprint(digests: &[u8]) -> String {
    hex::encode(&Sha256::digest(digests)[..3])
}

fn digest(material: &Material) -> [u8; 32] {
    Sha256::new_with_prefix("hookvet key\0")
        .chain_update(&material.bytes)
        .finalize()
        .into()
}

/// One list of secrets, newest first.
#[derive(Clone, Default)]
pub struct SecretSet {
    secrets: Arc<[Secret]>,
    has_twins: bool,
    /// If its keys are fetched.
    pub subscription: Option<Arc<Subscription>>,
    /// Those that may vouch for a certificate. Default: the system's.
    pub authorities: Option<Arc<Authorities>>,
}

impl SecretSet {
    pub fn new(mut secrets: Vec<Secret>) -> Self {
        secrets.sort_by_key(|secret| Reverse(secret.life.created_at));
        let mut has_twins = false;
        for index in 0..secrets.len() {
            let twins: Vec<_> = secrets
                .iter()
                .filter(|other| other.has_any(&secrets[index].materials))
                .collect();
            has_twins |= twins.len() > 1;
            // A leaked value is leaked under every id.
            secrets[index].life.revoked_at =
                twins.iter().filter_map(|twin| twin.life.revoked_at).min();
        }
        Self {
            secrets: secrets.into(),
            has_twins,
            ..Self::default()
        }
    }

    /// Whether two secrets share a key, so that one signature can match both.
    pub fn has_twins(&self) -> bool {
        self.has_twins
    }

    pub fn by_id(&self, id: &str) -> Option<&Secret> {
        self.iter().find(|secret| secret.id == id)
    }

    pub fn by_key(&self, key: KeyId) -> Option<&Secret> {
        self.iter()
            .find(|secret| secret.key_id() == key || secret.key_ids().contains(&key))
    }

    pub fn revoked_keys(&self, now: Timestamp) -> impl Iterator<Item = KeyId> {
        self.iter()
            .filter(move |secret| secret.life.state(now) == State::Revoked)
            .flat_map(Secret::key_ids)
    }

    pub fn usable(&self, now: Timestamp) -> impl Iterator<Item = &Secret> {
        self.iter().filter(move |secret| secret.life.is_usable(now))
    }

    pub fn current(&self, now: Timestamp) -> Option<&Secret> {
        self.usable(now).next()
    }

    /// Whether nothing can verify until somebody adds a secret.
    pub fn is_lacking(&self, now: Timestamp) -> bool {
        self.subscription.is_none() && self.current(now).is_none()
    }

    /// Each replica fetches in its own time, so fetched keys say nothing of whether two agree.
    fn usable_and_own(&self, now: Timestamp) -> impl Iterator<Item = &Secret> {
        self.usable(now).filter(|secret| !secret.is_published())
    }

    /// The ids of those that a new secret may be replacing: the current one and any other without
    /// an expiry, less the `superseded`.
    pub fn replaceable(&self, superseded: &[String], now: Timestamp) -> Vec<String> {
        let mut found = Vec::<&Secret>::new();
        for (position, secret) in self.usable(now).enumerate() {
            let is_lasting = position == 0 || secret.life.end().is_none();
            if is_lasting
                && !superseded.contains(&secret.id)
                && !found.iter().any(|it| it.has_any(&secret.materials))
            {
                found.push(secret);
            }
        }
        if found.is_empty() {
            found.extend(self.current(now));
        }
        found.into_iter().map(|secret| secret.id.clone()).collect()
    }

    pub fn states(&self, now: Timestamp) -> impl Iterator<Item = (&Secret, State)> {
        let current = self.current(now).map(|secret| &secret.id);
        self.iter().map(move |it| {
            (
                it,
                if Some(&it.id) == current {
                    State::Current
                } else {
                    it.life.state(now)
                },
            )
        })
    }

    /// Over the usable keys, whatever their ids and order.
    pub fn fingerprint(&self, now: Timestamp) -> String {
        let mut digests: Vec<_> = self
            .usable_and_own(now)
            .map(|secret| secret.digest)
            .collect();
        digests.sort_unstable();
        digests.dedup();
        fingerprint(&digests.concat())
    }

    /// The same, over the usable keys and the id that each has.
    pub fn ids_fingerprint(&self, now: Timestamp) -> String {
        let mut pairs: Vec<_> = self
            .usable_and_own(now)
            .map(|it| [it.id.as_bytes(), b" ", &it.digest].concat())
            .collect();
        pairs.sort_unstable();
        fingerprint(&pairs.concat())
    }

    /// Whether each secret here is there too, under the same id and with the same times.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let facts = |secret: &Secret| (secret.id.clone(), secret.digest, secret.life);
        self.iter().map(facts).eq(other.iter().map(facts))
    }

    /// The usable secret that `token` is, in a set of tokens.
    pub fn by_token(&self, token: &[u8], now: Timestamp) -> Option<&Secret> {
        self.usable(now).find(|secret| {
            secret
                .keys
                .iter()
                .any(|(_, key)| key.expect(&Message::of(b"")).is_met_by(token))
        })
    }

    pub fn ids(&self) -> String {
        self.iter()
            .map(|secret| secret.id.as_str())
            .collect::<Vec<_>>()
            .join(", ")
    }
}

impl std::ops::Deref for SecretSet {
    type Target = [Secret];

    fn deref(&self) -> &[Secret] {
        &self.secrets
    }
}
