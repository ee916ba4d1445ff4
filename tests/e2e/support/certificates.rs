//! A certificate authority made for one test.

use std::io::BufReader;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};

use super::{Connection, Site, connect};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Identity {
    pub certificate: rcgen::Certificate,
    pub key: KeyPair,
}

pub const TLS: &str = r#"^tls = { cert = "tls.crt", key = "tls.key" }"#;

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

impl Authority {
    pub fn create() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// For `localhost`, valid until the start of that year.
    pub fn issue(&self, year: i32) -> Identity {
        let (mut params, key) = (
            CertificateParams::new(["localhost".to_owned()]).unwrap(),
            KeyPair::generate().unwrap(),
        );
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        Identity {
            certificate: params.signed_by(&key, &self.0).unwrap(),
            key,
        }
    }

    /// In PEM.
    pub fn certify(&self, key: &KeyPair, name: &str) -> String {
        CertificateParams::new([name.to_owned()])
            .unwrap()
            .signed_by(key, &self.0)
            .unwrap()
            .pem()
    }

    pub fn client(&self, identity: Option<&Identity>) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        match identity.map(Identity::pair) {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).unwrap(),
            None => builder.with_no_client_auth(),
        }
    }

    pub fn connect(
        &self,
        address: SocketAddr,
        identity: Option<&Identity>,
    ) -> Connection<StreamOwned<ClientConnection, TcpStream>> {
        let client = ClientConnection::new(
            Arc::new(self.client(identity)),
            "localhost".try_into().unwrap(),
        )
        .unwrap();
        Connection(BufReader::new(StreamOwned::new(
            client,
            connect(address).unwrap(),
        )))
    }

    pub async fn connect_h2(&self, address: SocketAddr) -> h2::client::SendRequest<bytes::Bytes> {
        let mut config = self.client(None);
        config.alpn_protocols = vec![b"h2".to_vec()];
        let tcp = tokio::net::TcpStream::connect(address).await.unwrap();
        let tls = tokio_rustls::TlsConnector::from(Arc::new(config))
            .connect("localhost".try_into().unwrap(), tcp)
            .await
            .unwrap();
        let (sender, connection) = h2::client::handshake(tls).await.unwrap();
        tokio::spawn(connection);
        sender
    }
}

impl Identity {
    fn pair(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        (
            vec![self.certificate.der().clone()],
            self.key.serialize_der().try_into().unwrap(),
        )
    }

    pub fn server(&self) -> Arc<ServerConfig> {
        let (builder, (chain, key)) = (
            ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .unwrap(),
            self.pair(),
        );
        Arc::new(
            builder
                .with_no_client_auth()
                .with_single_cert(chain, key)
                .unwrap(),
        )
    }

    pub fn install(&self, site: &Site) {
        site.replace("tls.crt", self.certificate.pem());
        site.replace("tls.key", self.key.serialize_pem());
    }
}

/// A site with a certificate, and the authority behind it.
pub fn tls_site(rest: &str) -> (Site, Authority) {
    let (site, authority) = (super::site(rest), Authority::create());
    authority.issue(2100).install(&site);
    site.write("ca.crt", authority.pem());
    (site, authority)
}

/// The head of a request, for HTTP/2.
pub fn h2_head(message: &super::Message) -> http::Request<()> {
    let headers = message.headers.iter().filter(|(name, _)| name != "host");
    let builder = http::Request::post(format!("https://localhost{}", message.target()));
    headers
        .fold(builder, |builder, (name, value)| {
            builder.header(name, value)
        })
        .body(())
        .unwrap()
}
