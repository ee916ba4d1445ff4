//! The `[tls.acme]` section.

use std::path::PathBuf;

use rustls::pki_types::DnsName;

use crate::input::{Place, Scalar};
use crate::secret::{Home, SecretUrl};

/// What to order, from whom, and where to keep it.
pub struct AcmeSettings {
    /// Sorted.
    pub domains: Vec<String>,
    /// `mailto:` URLs.
    pub contact: Vec<String>,
    pub home: Home,
    /// A `cache` that is named, and that the store stands in for.
    pub has_unused_cache: bool,
    pub directory: String,
    pub directory_ca: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
    pub place: Place,
}

/// A name that a certificate can be had for by showing that one serves it.
#[derive(Clone)]
pub struct Domain(pub String);

/// An e-mail address, as a URL.
#[derive(Clone)]
pub struct Contact(pub String);

/// An `https` URL, or an `http` one on loopback.
#[derive(Clone)]
pub struct Directory(pub String);

impl AcmeSettings {
    /// Whether an order would go as it does with the `other` settings.
    pub fn asks_as(&self, other: &Self) -> bool {
        self.domains == other.domains
            && self.contact == other.contact
            && self.directory == other.directory
            && self.directory_ca == other.directory_ca
    }
}

impl Default for Directory {
    fn default() -> Self {
        Self("https://acme-v02.api.letsencrypt.org/directory".into())
    }
}

impl Scalar for Domain {
    fn parse(text: &str) -> Result<Self, String> {
        let name = text.trim().trim_end_matches('.').to_ascii_lowercase();
        if name.starts_with("*.") {
            Err(
                "a wildcard needs a proof in DNS, which hookvet does not give; list each name, \
                 or use `tls.cert`"
                    .into(),
            )
        } else if DnsName::try_from(name.as_str()).is_err() {
            Err(r#"not a domain; write it like "hooks.example.com", with no scheme or port, and an international one in its xn-- form"#.into())
        } else {
            Ok(Self(name))
        }
    }
}

impl Scalar for Contact {
    fn parse(text: &str) -> Result<Self, String> {
        let address = text.trim().trim_start_matches("mailto:");
        let is_plain = address
            .bytes()
            .all(|it| it.is_ascii_graphic() && !b",?<>".contains(&it));
        match address.split_once('@') {
            Some((user, host)) if is_plain && !user.is_empty() && Domain::parse(host).is_ok() => {
                Ok(Self(format!("mailto:{address}")))
            }
            _ => Err(r#"not an e-mail address; write it like "ops@example.com""#.into()),
        }
    }
}

impl Scalar for Directory {
    fn parse(text: &str) -> Result<Self, String> {
        let form = r#"not a directory's URL; give one like "https://acme.example.com/directory", with no user in it"#;
        SecretUrl::parse(text).or(Err(form))?;
        Ok(Self(text.trim().into()))
    }
}
