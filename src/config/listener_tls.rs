//! The `[tls]` and `[admin.tls]` sections.

use std::path::PathBuf;
use std::sync::Arc;

use super::acme::AcmeSettings;
use super::acme::Standing;
use super::builder::Builder;
use super::raw::{RawAcme, RawPublicTls, RawTls};
use super::tls::{Certificate, TlsFiles, TlsMemory, TlsResolver};
use crate::input::{Disk, Problems};
use crate::secret::Home;

/// Where the public listener's certificate comes from.
pub enum PublicTls {
    Files(TlsFiles),
    Acme(Arc<AcmeSettings>),
}

impl PublicTls {
    /// The one that the listener serves now, for a command. `None` if it has yet to be issued.
    pub fn certificate(&self) -> Result<Option<Certificate>, Problems> {
        let mut errors = Problems::default();
        let mut resolver = TlsResolver {
            disk: &mut Disk::default(),
            before: &TlsMemory::default(),
            after: TlsMemory::default(),
            errors: &mut errors,
            alarms: &mut Problems::default(),
        };
        let (_, certificate) = self.resolve(&mut resolver);
        errors.or(certificate)
    }

    pub(super) fn resolve(
        &self,
        resolver: &mut TlsResolver,
    ) -> (Option<Standing>, Option<Certificate>) {
        let (client_ca, standing, certificate) = match self {
            Self::Files(files) => (&files.client_ca, None, resolver.server(files)),
            Self::Acme(settings) => {
                let (standing, certificate) = resolver.acme(settings);
                (&settings.client_ca, Some(standing), certificate)
            }
        };
        resolver.after.public = certificate.clone().map(|it| (client_ca.clone(), it));
        (standing, certificate)
    }
}

impl Builder<'_> {
    pub fn tls_files(&mut self, raw: &RawTls) -> Option<TlsFiles> {
        let cert = raw
            .cert
            .required(&raw.place, r#"cert = "tls.crt""#, &mut self.problems);
        let key = raw
            .key
            .required(&raw.place, r#"key = "tls.key""#, &mut self.problems);
        Some(TlsFiles {
            cert: self.folder.join(cert?),
            key: self.folder.join(key?),
            client_ca: self.path(&raw.client_ca),
            place: raw.place.clone(),
        })
    }

    /// `is_a_fleets` says that replicas share the store.
    pub fn public_tls(&mut self, raw: &RawPublicTls, is_a_fleets: bool) -> Option<PublicTls> {
        if !raw.acme.given() {
            let RawPublicTls {
                cert,
                key,
                client_ca,
                place,
                ..
            } = raw.clone();
            return self
                .tls_files(&RawTls {
                    cert,
                    key,
                    client_ca,
                    place,
                })
                .map(PublicTls::Files);
        } else if raw.cert.given() || raw.key.given() {
            let message =
                "the certificate comes either from files or from [tls.acme]; remove one of the two";
            self.problems.add(&raw.place, message);
        }
        let settings = self.acme(raw.acme.get()?, self.path(&raw.client_ca), is_a_fleets)?;
        Some(PublicTls::Acme(Arc::new(settings)))
    }

    fn acme(
        &mut self,
        raw: &RawAcme,
        client_ca: Option<PathBuf>,
        is_a_fleets: bool,
    ) -> Option<AcmeSettings> {
        let example = r#"domains = ["hooks.example.com"]"#;
        let domains = raw
            .domains
            .required(&raw.place, example, &mut self.problems)?;
        let mut domains: Vec<_> = domains.0.iter().map(|it| it.0.clone()).collect();
        domains.sort_unstable();
        domains.dedup();
        if domains.is_empty() {
            self.problems.add(
                raw.domains.place(&raw.place),
                format!("there is no domain; write {example}"),
            );
        }
        let home = if is_a_fleets {
            Home::Store(Home::CERTIFICATES.into())
        } else {
            Home::File(
                self.folder
                    .join(raw.cache.or("acme".into()))
                    .join("certificates.json"),
            )
        };
        if is_a_fleets && !self.has_store_key {
            let message = r#"replicas share the certificate through the store, where its key is encrypted; make a key with `hookvet secret generate > store.key`, and add key = { file = "store.key" } to [store]"#;
            self.problems.add(&raw.place, message);
        }
        Some(AcmeSettings {
            domains,
            contact: raw.contact.items().iter().map(|it| it.0.clone()).collect(),
            home,
            has_unused_cache: is_a_fleets && raw.cache.given(),
            directory: raw.directory.or(<_>::default()).0,
            directory_ca: self.path(&raw.directory_ca),
            client_ca,
            place: raw.place.clone(),
        })
    }
}
