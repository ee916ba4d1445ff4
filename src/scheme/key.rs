//! From a secret as it was pasted to the bytes of its key.

use sha1::{Digest, Sha1};
use zeroize::Zeroizing;

use super::material::{base64, decode_base64};
use super::{KeyKind, Material, key_set, public_key};
use crate::input::choice;

const PUBLIC_PREFIX: &str = "whpk_";

choice! {
    KeyEncoding {
        /// The whole text, prefix included.
        Text = "text",
        Base64 = "base64",
        Hex = "hex",
        TextAfterPrefix = "text-after-prefix",
/// The digest of the whole text.
Sha1 = "sha1",
    }
}

/// How a scheme turns a secret's text into keys.
#[derive(Debug)]
pub struct KeyFormat {
    /// Every one that can read a secret is tried.
    pub encodings: Vec<KeyEncoding>,
    pub prefix: String,
    pub(super) kinds: Vec<KeyKind>,
    /// What the sender has published for tests.
    pub(super) refused: Vec<String>,
}

/// Randomness from the operating system.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides randomness");
    bytes
}

impl KeyFormat {
    /// Every key that `text` may stand for: at least one. Errors do not repeat the text.
    pub fn read(&self, text: &str, encoding: Option<KeyEncoding>) -> Result<Vec<Material>, String> {
        let bare = self.without_prefix(text);
        if bare.is_empty() {
            return Err("is empty, or only a prefix; paste the whole secret".into());
        }
        let is_wrapped = |open, close| bare.starts_with(open) && bare.ends_with(close);
        if bare == "…"
            || bare == "..."
            || is_wrapped("${", "}")
            || is_wrapped("$(", ")")
            || is_wrapped("{{", "}}")
        {
            return Err(
                "is a placeholder that was never filled in; give the real secret, or name its \
                 variable with `env`"
                    .into(),
            );
        }
        if self.refused.iter().any(|it| it == bare) {
            return Err(
                "is the value that the sender has published for tests, so anyone can sign with \
                        it; finish making the webhook, and give its own secret"
                    .into(),
            );
        }
        if bare.starts_with("whsk_") {
            return Err(public_key::PRIVATE.into());
        }
        // Where both are taken, a public key in any form must not pass for a shared secret.
        let takes_public = self.kinds.iter().any(|kind| kind.is_public());
        let is_marked = bare.starts_with(PUBLIC_PREFIX)
            || bare.starts_with("-----BEGIN ")
            || text.contains("PRIVATE KEY-----");
        if is_marked || !self.is_shared() || takes_public && key_set::has_any(bare) {
            return self.public_keys(bare);
        }
        if bare.contains('\n') {
            return Err(
                "has several lines; keep one secret in a file, and use `dir` for several, or \
                 `key` to pick one"
                    .into(),
            );
        }
        let encodings = encoding
            .as_ref()
            .map_or(self.encodings.as_slice(), std::slice::from_ref);
        let keys: Vec<_> = encodings
            .iter()
            .filter_map(|encoding| self.read_as(text, *encoding))
            .collect();
        if keys.is_empty() {
            let expected = encodings[0];
            return Err(format!(
                "is not {expected} as the scheme expects; copy it again without quotes and check \
                 the scheme, or give it the encoding `text`"
            ));
        }
        Ok(keys)
    }

    pub fn read_as(&self, text: &str, encoding: KeyEncoding) -> Option<Material> {
        let bare = self.without_prefix(text);
        let bytes = match encoding {
            KeyEncoding::Text => text.into(),
            KeyEncoding::TextAfterPrefix => bare.into(),
            KeyEncoding::Base64 => decode_base64(bare.as_bytes())?,
            KeyEncoding::Hex => hex::decode(bare).ok()?,
            KeyEncoding::Sha1 => Sha1::digest(text).to_vec(),
        };
        (!bytes.is_empty()).then(|| Material::shared(bytes))
    }

    /// The encoding under which `text` is this key.
    pub fn encoding_of(&self, text: &str, key: &Material) -> Option<KeyEncoding> {
        let mut all = self.encodings.iter().chain(KeyEncoding::ALL).copied();
        all.find(|encoding| self.read_as(text, *encoding).as_ref() == Some(key))
    }

    /// A new secret as the sender would write it. `None` when only the sender can make one.
    pub fn generate(&self) -> Option<Zeroizing<String>> {
        let random = Zeroizing::new(random_bytes::<32>());
        let body = Zeroizing::new(match self.encodings[0] {
            KeyEncoding::Base64 => base64(*random),
            KeyEncoding::Text
            | KeyEncoding::TextAfterPrefix
            | KeyEncoding::Hex
            | KeyEncoding::Sha1 => hex::encode(*random),
        });
        self.is_shared()
            .then(|| Zeroizing::new(format!("{}{}", self.prefix, *body)))
    }

    /// Whether the scheme takes shared secrets, and not public keys alone.
    pub fn is_shared(&self) -> bool {
        self.kinds.contains(&KeyKind::Shared)
    }

    pub fn without_prefix<'a>(&self, text: &'a str) -> &'a str {
        let text = text.trim();
        // Supabase shows its secrets with the signature's version in front.
        let text = ["v1,", "v1a,"]
            .iter()
            .find_map(|version| text.strip_prefix(version))
            .unwrap_or(text);
        let own = Some(self.prefix.as_str())
            .filter(|prefix| !prefix.is_empty() && *prefix != PUBLIC_PREFIX);
        own.and_then(|prefix| text.strip_prefix(prefix))
            .or(text.strip_prefix("whsec_"))
            .unwrap_or(text)
    }

    /// At least one. Of a set, those that this scheme cannot use are passed over.
    pub fn public_keys(&self, text: &str) -> Result<Vec<Material>, String> {
        let text = text.trim_start_matches(PUBLIC_PREFIX);
        let mut all = key_set::read(text, self.kinds.contains(&KeyKind::Root));
        if all.is_empty() {
            // The length tells hex from base64, so neither has to be named.
            let joined: String = text.split_whitespace().collect();
            let bytes = hex::decode(&joined)
                .ok()
                .or_else(|| decode_base64(joined.as_bytes()));
            all.extend(bytes.and_then(|it| public_key::from_point(&it)).map(Ok));
        }
        let faults = || all.iter().filter_map(|it| it.as_ref().err());
        let usable = all
            .iter()
            .flatten()
            .filter(|it| self.kinds.contains(&it.kind));
        let usable: Vec<_> = usable.cloned().collect();
        Err(match faults().next() {
            _ if faults().any(|it| it == public_key::PRIVATE) => public_key::PRIVATE.into(),
            _ if !usable.is_empty() => return Ok(usable),
            _ if self.kinds.iter().all(|kind| !kind.is_public()) => {
                "is a public key, but this scheme needs the shared signing secret".into()
            }
            Some(fault) => fault.clone(),
            None if self.kinds.contains(&KeyKind::Root) => {
                "is not a certificate; give the sender's root in PEM or base64".into()
            }
            None if text.starts_with("http") => "is a URL; put it in `keys_url`".into(),
            None => format!(
                "is not a public key of the kind this scheme uses ({:?}); copy the sender's \
                 verification key",
                self.kinds
                    .iter()
                    .find(|kind| kind.is_public())
                    .unwrap_or(&KeyKind::Shared)
            ),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn standard() -> KeyFormat {
        let kinds = vec![KeyKind::Shared, KeyKind::Ed25519];
        KeyFormat {
            encodings: vec![KeyEncoding::Base64],
            prefix: "whsec_".into(),
            kinds,
            refused: Vec::new(),
        }
    }

    #[test]
    fn every_way_of_pasting_gives_the_same_key() {
        for text in [
            "whsec_+/8=",
            "v1,whsec_+/8=",
            "+/8=",
            "whsec_+/8",
            "whsec_-_8",
        ] {
            assert_eq!(
                *standard().read(text, None).unwrap()[0].bytes,
                [0xfb, 0xff],
                "{text}"
            );
        }
    }

    #[test]
    fn what_is_no_key_is_refused() {
        let zeros = format!("whpk_{}", "A".repeat(43));
        for text in [
            "whsec_xyz!",
            "whsec_",
            "",
            "whsec_=",
            "whsk_AAAA",
            "whpk_AAAA",
            "AAAA\nBBBB",
            "whsec_…",
            "${SECRET}",
            &zeros,
        ] {
            assert!(standard().read(text, None).is_err(), "{text}");
        }
    }

    #[test]
    fn a_public_key_never_becomes_an_hmac_key() {
        let text = format!("whpk_{}", "B".repeat(43));
        let keys = standard().read(&text, Some(KeyEncoding::Text)).unwrap();
        assert!(keys.iter().all(|key| key.kind == KeyKind::Ed25519));
        assert!(crate::scheme::Key::new(crate::scheme::Algorithm::HmacSha256, &keys[0]).is_none());
    }
}
