//! What is written down of accounts, certificates and orders. Replicas share it.

use std::collections::BTreeMap;
use std::os::unix::fs::DirBuilderExt;
use std::{fmt, io};

use jiff::Timestamp;
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};

use super::settings::AcmeSettings;
use crate::config::tls::Certificate;
use crate::input::{Disk, Problem, Unread};

const MAX_ENTRIES: usize = 4;

/// All of it. It is only a cache: whatever is lost of it is ordered anew.
#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    /// The last changed comes first. While a change of the config rolls out, replicas want different
    /// certificates, and must not replace each other's over and over.
    entries: Vec<Entry>,
}

/// All about one set of domains at one directory.
#[derive(Default, Serialize, Deserialize)]
pub struct Entry {
    directory: String,
    domains: Vec<String>,
    pub account: Option<Account>,
    pub issued: Option<Issued>,
    pub order: Option<Order>,
    /// Of the last order.
    pub failure: Option<Failure>,
}

/// An account at the directory.
#[derive(Clone, Serialize, Deserialize)]
pub struct Account {
    pub contact: Vec<String>,
    /// With its private key.
    pub credentials: serde_json::Value,
}

/// A certificate and its key, in PEM.
#[derive(Clone, Serialize, Deserialize)]
pub struct Issued {
    pub chain: String,
    pub key: String,
}

/// An order that one replica has under way.
#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    pub by: u64,
    /// From then on, another replica may take over.
    pub until: Timestamp,
    /// What to show the authority for each domain: a digest, in hex.
    pub challenges: BTreeMap<String, String>,
}

/// Why an order brought no certificate.
#[derive(Clone, Serialize, Deserialize)]
pub struct Failure {
    /// Safe to print, and with its remedy.
    pub cause: String,
    /// In a row, and of this kind.
    pub count: u32,
    /// The authority counts these against its limits.
    pub is_refusal: bool,
    pub retry_at: Timestamp,
}

impl Record {
    /// `Ok(None)` if it is damaged.
    pub fn read(settings: &AcmeSettings, disk: &mut Disk) -> Result<Option<Self>, Problem> {
        match settings.home.read(disk) {
            Ok(text) => Ok(serde_json::from_str(&text).ok()),
            Err(Unread::Missing | Unread::Empty) => Ok(Some(Self::default())),
            // It can be read, and is no text.
            Err(Unread::Broken(_))
                if settings
                    .home
                    .file()
                    .is_some_and(|it| std::fs::read(it).is_ok()) =>
            {
                Ok(None)
            }
            Err(Unread::Broken(problem)) => Err(problem),
        }
    }

    /// Writes what `change` makes of the entry for these settings, unless it returns `None`. It is
    /// called again if another replica has written meanwhile. This blocks.
    pub fn change<T>(
        settings: &AcmeSettings,
        mut change: impl FnMut(&mut Entry) -> Option<T>,
    ) -> io::Result<Option<T>> {
        if let Some(folder) = settings.home.file().and_then(|file| file.parent()) {
            std::fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)?;
        }
        let mut result = None;
        settings.home.rewrite(|| {
            let read = Self::read(settings, &mut Disk::default());
            let read = read.map_err(|problem| io::Error::other(problem.to_string()))?;
            let mut record = read.unwrap_or_else(|| {
                tracing::warn!("{} is damaged, and is begun anew", settings.home);
                Self::default()
            });
            result = change(record.bring_forward(settings));
            Ok(result
                .as_ref()
                .map(|_| serde_json::to_string(&record))
                .transpose()?)
        })?;
        Ok(result)
    }

    pub fn entry(&self, settings: &AcmeSettings) -> Option<&Entry> {
        self.entries.iter().find(|it| it.is_for(settings))
    }

    /// Until there is one for these settings, the last for any of their domains does.
    pub fn best_issued(&self, settings: &AcmeSettings) -> Option<&Issued> {
        let overlaps = |it: &&Entry| {
            it.domains
                .iter()
                .any(|name| settings.domains.contains(name))
        };
        let mut fitting = self
            .entry(settings)
            .into_iter()
            .chain(self.entries.iter().filter(overlaps));
        fitting.find_map(|it| it.issued.as_ref())
    }

    /// Those of other settings too: the authority may reach any replica.
    pub fn challenges(&self) -> impl Iterator<Item = (&String, &String)> {
        let orders = self.entries.iter().rev().filter_map(|it| it.order.as_ref());
        orders.flat_map(|order| &order.challenges)
    }

    fn bring_forward(&mut self, settings: &AcmeSettings) -> &mut Entry {
        let entry = match self.entries.iter().position(|it| it.is_for(settings)) {
            Some(at) => self.entries.remove(at),
            None => Entry {
                directory: settings.directory.clone(),
                domains: settings.domains.clone(),
                ..Entry::default()
            },
        };
        self.entries.insert(0, entry);
        if self.entries.len() > MAX_ENTRIES {
            // A few mistyped configs in a row must not push the last certificate out.
            let unissued = self.entries.iter().rposition(|it| it.issued.is_none());
            self.entries
                .remove(unissued.filter(|at| *at > 0).unwrap_or(MAX_ENTRIES));
        }
        &mut self.entries[0]
    }
}

impl Entry {
    /// `None` if it has no usable certificate.
    pub fn renew_at(&self) -> Option<Timestamp> {
        Some(self.issued.as_ref()?.certificate(None).ok()?.renew_at())
    }

    fn is_for(&self, settings: &AcmeSettings) -> bool {
        self.directory == settings.directory && self.domains == settings.domains
    }
}

impl Issued {
    pub fn certificate(&self, clients: Option<RootCertStore>) -> Result<Certificate, String> {
        let chain: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(self.chain.as_bytes()).collect();
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes());
        let (Ok(chain), Ok(key)) = (chain, key) else {
            return Err("it is not in PEM".into());
        };
        Certificate::new(chain, key, clients).map_err(|unfit| format!("{unfit:?}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}. It is tried again at {:.0}, or on SIGHUP",
            self.cause, self.retry_at
        )
    }
}
