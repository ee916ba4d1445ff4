//! What a listener serves of the record: the certificate, and the answers to challenges.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};

use super::record::{Entry, Failure, Record};
use super::settings::AcmeSettings;
use crate::config::tls::{Certificate, TlsResolver, authorities, provider};

/// The protocol that an authority asks for when it comes to see a challenge answered (RFC 8737).
pub const ALPN: &[u8] = b"acme-tls/1";

/// How things stand with the certificate, as of one snapshot.
pub struct Standing {
    pub settings: Arc<AcmeSettings>,
    /// For calling the directory.
    pub client: Option<Arc<ClientConfig>>,
    /// By domain.
    pub challenges: HashMap<String, Arc<ServerConfig>>,
    /// `None` while there is no certificate for just these settings.
    pub renew_at: Option<Timestamp>,
    /// Until when an order that is under way is left to its replica.
    pub ordering_until: Option<Timestamp>,
    pub failure: Option<Failure>,
}

impl TlsResolver<'_> {
    /// The certificate that was served before stays in service until there is another.
    pub fn acme(&mut self, settings: &Arc<AcmeSettings>) -> (Standing, Option<Certificate>) {
        let before = self
            .before
            .public
            .as_ref()
            .filter(|(clients, _)| *clients == settings.client_ca);
        let before = before.map(|(_, certificate)| certificate);
        let clients = settings
            .client_ca
            .as_ref()
            .map(|path| authorities(self.disk, path, &settings.place));
        let read =
            Record::read(settings, self.disk).and_then(|record| Ok((record, clients.transpose()?)));
        let (record, certificate) = match read {
            Ok((record, clients)) => {
                let record = record.unwrap_or_default();
                // One that cannot be served has no `renew_at` either, and so is ordered anew.
                let issued = record
                    .best_issued(settings)
                    .and_then(|it| it.certificate(clients).ok());
                (record, issued.or_else(|| before.cloned()))
            }
            Err(problem) => (Record::default(), self.settle(Err(problem), before)),
        };
        let mut challenges = HashMap::new();
        for (domain, digest) in record.challenges() {
            match answer(domain, digest) {
                Ok(config) => drop(challenges.insert(domain.clone(), config)),
                Err(error) => self.alarms.add(
                    &settings.place,
                    format!("a challenge cannot be answered: {error}"),
                ),
            }
        }
        let entry = record.entry(settings);
        let is_secure = !settings.directory.to_ascii_lowercase().starts_with("http:");
        let standing = Standing {
            settings: settings.clone(),
            client: is_secure
                .then(|| self.client(&settings.directory_ca, &settings.place))
                .flatten(),
            challenges,
            renew_at: entry.and_then(Entry::renew_at),
            ordering_until: entry.and_then(|it| Some(it.order.as_ref()?.until)),
            failure: entry.and_then(|it| it.failure.clone()),
        };
        (standing, certificate)
    }
}

/// A certificate of our own making that holds the digest.
fn answer(domain: &str, digest: &str) -> Result<Arc<ServerConfig>, Box<dyn std::error::Error>> {
    let (key, mut parameters) = (
        KeyPair::generate()?,
        CertificateParams::new([domain.to_owned()])?,
    );
    let digest: [u8; 32] = hex::FromHex::from_hex(digest)?;
    parameters.custom_extensions = vec![CustomExtension::new_acme_identifier(&digest)];
    let chain = vec![parameters.self_signed(&key)?.der().clone()];
    let key = provider()
        .key_provider
        .load_private_key(PrivateKeyDer::Pkcs8(key.serialize_der().into()))?;
    // The usual way checks the certificate, and refuses the critical extension that it has to have.
    let only = SingleCertAndKey::from(CertifiedKey::new(chain, key));
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(only));
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok(Arc::new(config))
}
