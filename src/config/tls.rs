//! Certificates, keys and trusted authorities, from PEM files to rustls configs.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use jiff::Timestamp;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use x509_cert::der::Decode;

use crate::input::{Disk, Place, Problem, Problems, Span};

/// Where a listener's certificate and key are.
#[derive(Clone)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
    pub place: Place,
}

/// A listener's certificate, ready to serve.
#[derive(Clone)]
pub struct Certificate {
    pub config: Arc<ServerConfig>,
    pub leaf: CertificateDer<'static>,
    valid_from: Timestamp,
    pub expires_at: Timestamp,
    pub serial: String,
}

pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    PROVIDER.clone()
}

impl TlsFiles {
    fn load(&self, disk: &mut Disk) -> Result<Certificate, Problem> {
        let place = &self.place;
        // All three are read before any is judged, so that all three are watched.
        let chain = certificates(disk, &self.cert, place);
        let key = disk
            .text(&self.key)
            .map_err(|fault| fault.problem(&self.key, place));
        let clients = self
            .client_ca
            .as_ref()
            .map(|path| authorities(disk, path, place))
            .transpose();
        let (chain, key_path) = (chain?, self.key.display());
        let key = PrivateKeyDer::from_pem_slice(key?.as_bytes()).map_err(|_may_quote_the_key| {
            place.problem(format!(
                "{key_path} holds no private key in PEM; export one without a password"
            ))
        })?;
        Certificate::new(chain, key, clients?).map_err(|unfit| {
            let cert = self.cert.display();
            place.problem(match unfit {
                Unfit::Damaged(error) => format!("{cert} is damaged ({error}); export it again"),
                Unfit::WrongKey => {
                    format!("{key_path} is not the key of {cert}; replace the two together")
                }
                Unfit::Other(error) => format!("TLS cannot be set up: {error}; check the files"),
            })
        })
    }
}

/// Why a certificate cannot be served.
#[derive(Debug)]
pub(super) enum Unfit {
    Damaged(String),
    WrongKey,
    Other(String),
}

impl Certificate {
    /// When two thirds of its life have passed.
    pub fn renew_at(&self) -> Timestamp {
        let third = self.expires_at.duration_since(self.valid_from) / 3;
        self.expires_at
            .checked_sub(third)
            .unwrap_or(self.valid_from)
    }
    /// With `clients`, each has to show a certificate from one of those authorities.
    pub(super) fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
        clients: Option<RootCertStore>,
    ) -> Result<Self, Unfit> {
        let leaf = chain
            .first()
            .ok_or(Unfit::Damaged("it is empty".into()))?
            .clone();
        let fields = x509_cert::Certificate::from_der(&leaf)
            .map_err(|error| Unfit::Damaged(error.to_string()))?
            .tbs_certificate;
        let verifier = match clients {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(roots) => WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
                .build()
                .map_err(|error| Unfit::Other(error.to_string()))?,
        };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|it| {
                it.with_client_cert_verifier(verifier)
                    .with_single_cert(chain, key)
            })
            .map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => Unfit::WrongKey,
                other => Unfit::Other(other.to_string()),
            })?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let time =
            |it: x509_cert::time::Time| Span(it.to_unix_duration()).after(Timestamp::UNIX_EPOCH);
        Ok(Self {
            config: Arc::new(config),
            leaf,
            valid_from: time(fields.validity.not_before),
            expires_at: time(fields.validity.not_after),
            serial: hex::encode(fields.serial_number.as_bytes()),
        })
    }
}

pub fn certificates(
    disk: &mut Disk,
    path: &Path,
    place: &Place,
) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let text = disk
        .text(path)
        .map_err(|fault| fault.problem(path, place))?;
    let read: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    (read.ok().filter(|chain| !chain.is_empty())).ok_or_else(|| {
        place.problem(format!(
            "{} holds no whole certificate in PEM; export it again",
            path.display()
        ))
    })
}

pub(super) fn authorities(
    disk: &mut Disk,
    path: &Path,
    place: &Place,
) -> Result<RootCertStore, Problem> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates(disk, path, place)?) {
        (0, _) => Err(place.problem(format!(
            "{} holds no usable authority; export it again",
            path.display()
        ))),
        _ => Ok(roots),
    }
}

/// A client that verifies its peer against `ca`, or else the system's authorities.
pub fn client(
    disk: &mut Disk,
    ca: Option<&Path>,
    place: &Place,
) -> Result<Arc<ClientConfig>, Problem> {
    let mut roots = ca.map_or(Ok(RootCertStore::empty()), |path| {
        authorities(disk, path, place)
    })?;
    if ca.is_none()
        && roots
            .add_parsable_certificates(rustls_native_certs::load_native_certs().certs)
            .0
            == 0
    {
        return Err(place.problem(
            "the system trusts no authority; install its CA certificates, or name a CA file",
        ));
    }
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(Arc::new(
        builder
            .map_err(|error| place.problem(error))?
            .with_root_certificates(roots)
            .with_no_client_auth(),
    ))
}

/// The last good configs, which stay in service while their files are broken or half replaced.
#[derive(Default)]
pub(super) struct TlsMemory {
    servers: HashMap<(PathBuf, PathBuf, Option<PathBuf>), Certificate>,
    clients: HashMap<Option<PathBuf>, Arc<ClientConfig>>,
    pems: HashMap<PathBuf, Vec<u8>>,
    /// The public listener's, with the authorities that its clients are held to.
    pub public: Option<(Option<PathBuf>, Certificate)>,
}

/// One pass over the TLS files.
pub(super) struct TlsResolver<'a> {
    pub disk: &'a mut Disk,
    pub before: &'a TlsMemory,
    pub after: TlsMemory,
    pub errors: &'a mut Problems,
    pub alarms: &'a mut Problems,
}

impl TlsResolver<'_> {
    pub fn server(&mut self, files: &TlsFiles) -> Option<Certificate> {
        let key = (
            files.cert.clone(),
            files.key.clone(),
            files.client_ca.clone(),
        );
        let loaded = files.load(self.disk);
        let certificate = self.settle(loaded, self.before.servers.get(&key))?;
        Some(self.after.servers.entry(key).or_insert(certificate).clone())
    }

    pub fn client(&mut self, ca: &Option<PathBuf>, place: &Place) -> Option<Arc<ClientConfig>> {
        // The system's authorities are slow to read, so they are read once.
        let system = self.before.clients.get(&None).filter(|_| ca.is_none());
        let config = match self.after.clients.get(ca).or(system) {
            Some(known) => known.clone(),
            None => {
                let loaded = client(self.disk, ca.as_deref(), place);
                self.settle(loaded, self.before.clients.get(ca))?
            }
        };
        Some(
            self.after
                .clients
                .entry(ca.clone())
                .or_insert(config)
                .clone(),
        )
    }

    /// Authorities for a client that wants them as PEM.
    pub fn pem(&mut self, path: &Path, place: &Place) -> Option<Vec<u8>> {
        let checked = authorities(self.disk, path, place);
        let text = checked.and_then(|_| {
            self.disk
                .text(path)
                .map_err(|fault| fault.problem(path, place))
        });
        let loaded = text.map(|text| text.as_bytes().to_vec());
        let pem = self.settle(loaded, self.before.pems.get(path))?;
        Some(self.after.pems.entry(path.into()).or_insert(pem).clone())
    }

    pub fn settle<T: Clone>(
        &mut self,
        loaded: Result<T, Problem>,
        before: Option<&T>,
    ) -> Option<T> {
        let problems = if before.is_some() {
            &mut self.alarms
        } else {
            &mut self.errors
        };
        loaded
            .map_err(|problem| problems.extend([problem]))
            .ok()
            .or_else(|| before.cloned())
    }
}
