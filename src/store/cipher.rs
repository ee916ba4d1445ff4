//! Encrypts stored requests and secrets with `store.key`.
//!
//! A sealed record is a random salt, and the AES-256-GCM ciphertext under the HMAC-SHA256 of that
//! salt. No two records share a key, so there is no limit to how many one store key may protect.

use std::borrow::Cow;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use hmac::{Hmac, KeyInit, Mac};
use jiff::Timestamp;
use parking_lot::RwLock;
use sha2::Sha256;

use super::error::{Result, StoreError};
use crate::scheme::random_bytes;
use crate::secret::{Lifetime, SecretSet, State};

/// The key id of a record that is not encrypted.
pub const PLAIN: i64 = 0;
const SALT: usize = 24;
/// How long after a key's last use a record with it may turn up: from a write that was under way,
/// or from a replica that has yet to change over.
const STRAGGLING: Duration = Duration::from_secs(5);

/// The store's keys.
#[derive(Default)]
pub struct Cipher(RwLock<Keys>);

/// What a [`Cipher`] keeps under its lock.
#[derive(Default)]
struct Keys {
    /// Those in the config, newest first, and then those that have left it since the start.
    all: Vec<Key>,
    /// What each of the other replicas can decrypt.
    of_others: Vec<Vec<i64>>,
    /// Those that the store's records were last seen to need.
    in_use: Vec<i64>,
    /// Those that may have encrypted a record since that look, each with when it last could.
    lately_encrypting: HashMap<i64, Instant>,
}

/// One of them.
struct Key {
    /// Goes into the store, and into no output.
    id: i64,
    name: String,
    mac: Hmac<Sha256>,
    life: Lifetime,
    is_configured: bool,
}

/// Where one key stands in a rotation.
pub struct KeyStanding {
    /// Its secret's id.
    pub name: String,
    pub is_configured: bool,
    /// It is the one to encrypt with, once every replica has it.
    pub is_newest: bool,
    pub is_encrypting: bool,
    pub is_pending: bool,
    pub is_in_use: bool,
}

/// A record as it is stored.
pub struct Sealed<'a> {
    pub key_id: i64,
    pub bytes: Cow<'a, [u8]>,
}

impl Cipher {
    /// No key is forgotten: records may still need one that has left its source.
    pub fn set_keys(&self, secrets: &SecretSet) -> Result<()> {
        let mut all = Vec::new();
        for secret in secrets.iter() {
            let mac = Hmac::<Sha256>::new_from_slice(secret.text.expose().as_bytes())
                .map_err(unusable)?;
            let digest = mac
                .clone()
                .chain_update("hookvet store key id")
                .finalize()
                .into_bytes();
            let id = digest.first_chunk().copied().map_or(0, i64::from_be_bytes) & i64::MAX | 1;
            all.push(Key {
                id,
                name: secret.id.clone(),
                mac,
                life: secret.life,
                is_configured: true,
            });
        }
        let mut keys = self.0.write();
        keys.note_encrypting();
        for former in std::mem::take(&mut keys.all) {
            if all.iter().all(|key| key.id != former.id) {
                all.push(Key {
                    is_configured: false,
                    ..former
                });
            }
        }
        keys.all = all;
        Ok(())
    }

    pub fn set_keys_of_others(&self, each: Vec<Vec<i64>>) {
        let mut keys = self.0.write();
        keys.note_encrypting();
        keys.of_others = each;
    }

    /// Fails if one of them is unknown.
    pub fn set_keys_in_use(&self, ids: Vec<i64>) -> Result<()> {
        let mut keys = self.0.write();
        keys.note_encrypting();
        keys.lately_encrypting
            .retain(|_, last| last.elapsed() < STRAGGLING);
        keys.in_use = ids;
        let is_known = |id: &i64| *id == PLAIN || keys.all.iter().any(|key| key.id == *id);
        if keys.in_use.iter().all(is_known) {
            Ok(())
        } else {
            Err(StoreError::WrongKey)
        }
    }

    pub fn ids(&self) -> Vec<i64> {
        self.0.read().all.iter().map(|key| key.id).collect()
    }

    /// The key that new records get, or [`PLAIN`].
    pub fn encrypting_id(&self) -> i64 {
        self.0.read().encrypting().map_or(PLAIN, |key| key.id)
    }

    /// `purpose` has to be the same to open it, so that no record can pass for one of another kind.
    pub fn seal<'a>(&self, purpose: &str, plain: &'a [u8]) -> Result<Sealed<'a>> {
        let keys = self.0.read();
        let Some(key) = keys.encrypting() else {
            return Ok(Sealed {
                key_id: PLAIN,
                bytes: plain.into(),
            });
        };
        let salt = random_bytes::<SALT>();
        let mut bytes = Vec::with_capacity(SALT + plain.len() + AES_256_GCM.tag_len());
        bytes.extend_from_slice(&salt);
        bytes.extend_from_slice(plain);
        let tag = key.for_record(&salt)?.seal_in_place_separate_tag(
            nonce(),
            Aad::from(purpose),
            &mut bytes[SALT..],
        );
        bytes.extend_from_slice(tag.map_err(unusable)?.as_ref());
        Ok(Sealed {
            key_id: key.id,
            bytes: bytes.into(),
        })
    }

    /// `None` if the record is damaged. A key that is not known is an error, and says nothing
    /// against it.
    pub fn open<'a>(
        &self,
        purpose: &str,
        key_id: i64,
        sealed: &'a [u8],
    ) -> Result<Option<Cow<'a, [u8]>>> {
        if key_id == PLAIN {
            return Ok(Some(sealed.into()));
        }
        let keys = self.0.read();
        let key = keys
            .all
            .iter()
            .find(|key| key.id == key_id)
            .ok_or(StoreError::WrongKey)?;
        let Some((salt, rest)) = sealed.split_first_chunk::<SALT>() else {
            return Ok(None);
        };
        let mut bytes = rest.to_vec();
        let opened = key
            .for_record(salt)?
            .open_in_place(nonce(), Aad::from(purpose), &mut bytes);
        Ok(opened.map(|plain| plain.len()).ok().map(|length| {
            bytes.truncate(length);
            bytes.into()
        }))
    }

    /// Under the current key. What is damaged stays so, and no longer needs the old one.
    pub fn reseal(&self, purpose: &str, key_id: i64, sealed: &[u8]) -> Result<Sealed<'static>> {
        match self.open(purpose, key_id, sealed)? {
            Some(plain) => Ok(self.seal(purpose, &plain)?.into_owned()),
            None => Ok(Sealed {
                key_id: self.encrypting_id(),
                bytes: sealed.to_vec().into(),
            }),
        }
    }

    pub fn standings(&self) -> Vec<KeyStanding> {
        let keys = self.0.read();
        let [newest, encrypting] =
            [keys.by_preference().next(), keys.encrypting()].map(|key| key.map(|key| key.id));
        let known = keys.all.iter().map(|key| KeyStanding {
            name: key.name.clone(),
            is_configured: key.is_configured,
            is_newest: Some(key.id) == newest,
            is_encrypting: Some(key.id) == encrypting,
            is_pending: key.life.state(Timestamp::now()) == State::Pending,
            is_in_use: keys.in_use.contains(&key.id)
                || keys.lately_encrypting.contains_key(&key.id),
        });
        known.collect()
    }
}

impl Sealed<'_> {
    pub fn into_owned(self) -> Sealed<'static> {
        Sealed {
            key_id: self.key_id,
            bytes: self.bytes.into_owned().into(),
        }
    }
}

impl Keys {
    /// Any key is better than none, so the unusable ones follow.
    fn by_preference(&self) -> impl Iterator<Item = &Key> {
        let now = Timestamp::now();
        let usable = self
            .all
            .iter()
            .filter(move |key| key.is_configured && key.life.is_usable(now));
        usable.chain(&self.all)
    }

    /// Before anything that may make another key the encrypting one.
    fn note_encrypting(&mut self) {
        let id = self.encrypting().map(|key| key.id);
        self.lately_encrypting
            .extend(id.map(|id| (id, Instant::now())));
    }

    /// A new key waits until every replica can decrypt with it.
    fn encrypting(&self) -> Option<&Key> {
        let is_known_to_all =
            |key: &&Key| self.of_others.iter().all(|theirs| theirs.contains(&key.id));
        // Once it has begun, a replica that turns up without the key must not bring the old one back.
        let has_begun = |key: &&Key| key.is_configured && self.in_use.contains(&key.id);
        self.by_preference()
            .find(|key| is_known_to_all(key) || has_begun(key))
            .or_else(|| self.by_preference().next())
    }
}

impl Key {
    fn for_record(&self, salt: &[u8; SALT]) -> Result<LessSafeKey> {
        let key = self.mac.clone().chain_update(salt).finalize().into_bytes();
        Ok(LessSafeKey::new(
            UnboundKey::new(&AES_256_GCM, &key).map_err(unusable)?,
        ))
    }
}

/// Each key is used once.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn unusable(error: impl std::fmt::Display) -> StoreError {
    StoreError::Unusable(format!("`store.key` cannot be used: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_has_just_stopped_encrypting_is_needed_whatever_the_last_look_found() {
        let key = |id: i64| Key {
            id,
            name: id.to_string(),
            mac: Hmac::new_from_slice(&id.to_be_bytes()).unwrap(),
            life: Lifetime::default(),
            is_configured: true,
        };
        let (new, old, cipher) = (3, 1, Cipher::default());
        *cipher.0.write() = Keys {
            all: vec![key(new), key(old)],
            of_others: vec![vec![old]],
            ..Keys::default()
        };
        assert_eq!(cipher.seal("test", b"").unwrap().key_id, old);
        cipher.set_keys_of_others(vec![vec![new, old]]);
        cipher.set_keys_in_use(Vec::new()).unwrap();
        assert_eq!(cipher.encrypting_id(), new);
        assert!(cipher.standings()[1].is_in_use);
    }
}
