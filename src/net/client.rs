//! Single requests: a command's to a running hookvet, or the proxy's to an ACME directory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::HOST;
use http::{Request, Response};
use http_body_util::Full;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

use super::opening::PROXY_FOR_NOBODY;
use super::transport::Connection;
use super::{Answered, Buffers, Destination};
use crate::config::{Endpoint, tls};
use crate::input::{Disk, Place};

const MAX_REPLY: usize = 64 << 20;

/// Makes single requests to one endpoint.
pub struct Client {
    pub endpoint: Endpoint,
    pub trust: Trust,
    /// Whether the server expects a PROXY header from this machine.
    pub sends_proxy_header: bool,
    pub timeout: Duration,
}

/// Which certificates a [`Client`] accepts.
pub enum Trust {
    System,
    Only(CertificateDer<'static>),
    As(Arc<ClientConfig>),
}

impl Client {
    pub fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            trust: Trust::System,
            sends_proxy_header: false,
            timeout: Duration::from_secs(5),
        }
    }

    pub async fn get(&self, path: &str) -> Result<Response<Bytes>, String> {
        self.send(
            Request::get(path)
                .body(Bytes::new())
                .map_err(|error| error.to_string())?,
        )
        .await
    }

    pub async fn send(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, String> {
        let deadline = Instant::now() + self.timeout;
        let exchange = async {
            request
                .headers_mut()
                .entry(HOST)
                .or_insert(self.endpoint.authority().parse()?);
            let tls = self.endpoint.is_secure().then(|| self.tls()).transpose()?;
            let to = Destination {
                endpoint: &self.endpoint,
                tls: tls.as_ref(),
                preamble: if self.sends_proxy_header {
                    PROXY_FOR_NOBODY
                } else {
                    b""
                },
            };
            let mut connection = Connection::open(to).await?;
            let response = connection.send(request.map(Full::new)).await;
            let response = response.map_err(|error| connection.describe(&error.into_error()))?;
            let buffers = Buffers::default().reservation(MAX_REPLY);
            match connection.receive(response, deadline, Some(&buffers)).await {
                Answered {
                    reply,
                    lost_body: None,
                } => Ok::<_, Box<dyn std::error::Error + Send + Sync>>(reply),
                Answered {
                    lost_body: Some(lost),
                    ..
                } => Err(lost.to_string().into()),
            }
        };
        let result = tokio::time::timeout_at(deadline.into(), exchange)
            .await
            .unwrap_or(Err("no answer in time".into()));
        result.map_err(|error| format!("cannot reach {}: {error}", self.endpoint))
    }

    fn tls(&self) -> Result<Arc<ClientConfig>, String> {
        let certificate = match &self.trust {
            Trust::Only(certificate) => certificate.clone(),
            Trust::As(config) => return Ok(config.clone()),
            Trust::System => {
                return tls::client(&mut Disk::default(), None, &Place::default())
                    .map_err(|problem| problem.to_string());
            }
        };
        let builder = ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?.dangerous();
        Ok(Arc::new(
            builder
                .with_custom_certificate_verifier(Arc::new(Pinned(certificate)))
                .with_no_client_auth(),
        ))
    }
}

/// Our own certificate names the public host, not the loopback address that we reach it on.
#[derive(Debug)]
struct Pinned(CertificateDer<'static>);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if *shown == self.0 {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(
            message,
            cert,
            signed,
            &tls::provider().signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(
            message,
            cert,
            signed,
            &tls::provider().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        tls::provider()
            .signature_verification_algorithms
            .supported_schemes()
    }
}
