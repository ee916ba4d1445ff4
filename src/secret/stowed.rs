//! A secret at rest. A tenant's are kept like this, in a fraction of the room that ready ones take.

use super::memory::Remembered;
use super::{Lifetime, Memory, Origin, Secret, SecretSet, SecretSpec, SecretText, Source, Supply};
use crate::scheme::{KeyEncoding, Scheme};

/// All that is needed to make the secret ready again.
#[derive(PartialEq)]
pub struct Stowed {
    id: Box<str>,
    /// `None` if it is the id.
    kid: Option<Box<str>>,
    text: SecretText,
    encoding: Option<KeyEncoding>,
    origin: Origin,
    pub life: Lifetime,
}

impl Stowed {
    /// Of the file that it was read from, if any. `supply` is its tenant's.
    pub fn path<'a>(&'a self, supply: &'a Supply) -> Option<&'a std::path::Path> {
        match &self.origin {
            Origin::Keyring => supply.keyring_file(),
            Origin::File(path) => Some(path),
            _elsewhere => None,
        }
    }

    fn spec(&self) -> SecretSpec {
        SecretSpec {
            kid: self.kid.as_deref().map(Into::into),
            encoding: self.encoding,
            life: self.life,
            ..SecretSpec::value(&self.id, self.text.clone())
        }
    }
}

impl SecretSet {
    pub fn stow(&self) -> Box<[Stowed]> {
        let stow = |secret: &Secret| Stowed {
            id: secret.id.as_str().into(),
            kid: (secret.kid != secret.id).then(|| secret.kid.as_str().into()),
            text: secret.text.clone(),
            encoding: secret.encoding,
            origin: secret.origin.clone(),
            life: secret.life,
        };
        self.iter().map(stow).collect()
    }

    /// `scheme` is the one that they were read for, so each is fit for it.
    pub fn unstow(stowed: &[Stowed], scheme: &Scheme) -> Self {
        let ready =
            |it: &Stowed| Secret::new(&it.spec(), it.text.clone(), it.origin.clone(), scheme).ok();
        Self::new(stowed.iter().filter_map(ready).collect())
    }
}

impl Memory {
    /// As the pass that found these secrets would have left it.
    pub fn recalling(supply: &Supply, stowed: &[Stowed]) -> Self {
        let mut memory = Self::default();
        if let Some(home) = &supply.keyring {
            let own = stowed.iter().filter(|it| it.origin == Origin::Keyring);
            memory.keyrings.insert(
                supply.slot(home),
                Remembered::good(own.map(Stowed::spec).collect()),
            );
        }
        for spec in &supply.specs {
            let mut files = Vec::new();
            for secret in stowed {
                let Origin::File(path) = &secret.origin else {
                    continue;
                };
                let is_its_own = match &spec.source {
                    Source::File(file) => file == path,
                    Source::Dir(folder) => path.parent() == Some(folder),
                    Source::Value(_) | Source::Env(_) | Source::Remote(_) => false,
                };
                if is_its_own && (spec.id.is_empty() || *spec.id == *secret.id) {
                    let slot = supply.keyed_slot(path, spec.key.clone());
                    memory
                        .texts
                        .insert(slot, Remembered::good(secret.text.clone()));
                    files.push(path.clone());
                }
            }
            if let Source::Dir(folder) = &spec.source {
                memory
                    .folders
                    .insert(supply.folder_slot(folder, spec), Remembered::good(files));
            }
        }
        memory
    }
}
