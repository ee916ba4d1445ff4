//! Makes one GET for a secret.

use std::io::Read;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue, Uri};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::input::Scalar;
use crate::input::text::Contents;
use crate::secret::value::SecretText;

/// An `https` URL, or an `http` one on loopback.
#[derive(Clone, Debug)]
pub struct SecretUrl(pub(super) Uri);

/// What a request needs that is kept in files, which may change.
#[derive(Clone, Default, PartialEq)]
pub struct Access {
    pub headers: Vec<(HeaderName, SecretText)>,
    /// PEM. Default: the system's authorities.
    pub ca: Option<String>,
}

impl Scalar for SecretUrl {
    fn parse(text: &str) -> Result<Self, String> {
        const FORM: &str =
            r#"not a URL; write it like "https://vault.example.com/v1/secret/data/app""#;
        let uri: Uri = text.trim().parse().or(Err(FORM))?;
        let authority = uri.authority().ok_or(FORM)?;
        let host = authority.host().trim_matches(['[', ']']);
        let is_loopback =
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        match uri.scheme_str() {
            _ if authority.as_str().contains('@') => {
                Err("credentials do not go in the URL; put them in `headers`".into())
            }
            Some("https") => Ok(Self(uri)),
            Some("http") if is_loopback => Ok(Self(uri)),
            Some("http") => {
                Err("the secret would cross the network in the clear; use https".into())
            }
            _ => Err(FORM.into()),
        }
    }
}

impl SecretUrl {
    pub(super) fn authority(&self) -> &str {
        self.0
            .authority()
            .map_or("", |authority| authority.as_str())
    }

    /// Gives at most `limit` bytes.
    pub(super) fn get(
        &self,
        access: &Access,
        patience: Duration,
        limit: usize,
    ) -> Result<Contents, String> {
        let roots = (self.0.scheme_str() == Some("https"))
            .then(|| roots(access.ca.as_deref()))
            .transpose()?;
        let mut request = agent(roots.as_deref(), patience).get(&self.0);
        for (name, value) in &access.headers {
            let value = HeaderValue::from_str(value.expose());
            request = request.header(
                name,
                value.or(Err(format!(
                    "cannot be sent its {name} header; give that one line of text"
                )))?,
            );
        }
        let reply = request.call().map_err(|error| describe(error, "ca"))?;
        match reply.status().as_u16() {
            200 => {}
            status @ 300..400 => {
                return Err(format!(
                    "answered {status}, and redirects are not followed; give the final URL"
                ));
            }
            status => return Err(format!("answered {status}; check the URL and `headers`")),
        }
        let mut body = Contents::default();
        let read = reply
            .into_body()
            .into_reader()
            .take(limit as u64)
            .read_to_end(&mut body);
        read.map(|_| body)
            .map_err(|error| describe(error.into(), "ca"))
    }
}

fn roots(ca: Option<&str>) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let roots = match ca {
        Some(pem) => CertificateDer::pem_slice_iter(pem.as_bytes())
            .collect::<Result<_, _>>()
            .or(Err("has a `ca` that is not PEM"))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    if roots.is_empty() {
        return Err("has no authority to be trusted by; name a PEM file in `ca`");
    }
    Ok(roots)
}

/// `roots` are for an `https` URL.
pub fn agent(roots: Option<&[CertificateDer]>, patience: Duration) -> ureq::Agent {
    // A redirect or a proxy would take the credentials somewhere that the config does not name.
    let mut config = ureq::Agent::config_builder()
        .max_redirects(0)
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(patience));
    if let Some(roots) = roots {
        let roots = roots
            .iter()
            .map(|root| Certificate::from_der(root).to_owned());
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::Specific(Arc::new(roots.collect())))
            .unversioned_rustls_crypto_provider(Arc::new(
                rustls::crypto::aws_lc_rs::default_provider(),
            ));
        config = config.tls_config(tls.build());
    }
    config.build().new_agent()
}

/// The client's own texts may quote the URL or the reply. `ca` is the setting for authorities.
pub fn describe(error: ureq::Error, ca: &str) -> String {
    let tls = match &error {
        ureq::Error::Io(error) => error.get_ref().and_then(|inner| inner.downcast_ref()),
        ureq::Error::Rustls(error) => Some(error),
        _ => None,
    };
    match (&error, tls) {
        (_, Some(fault)) => {
            format!("failed the TLS handshake ({fault}); check the host and `{ca}`")
        }
        (ureq::Error::Timeout(_), _) => "did not answer in time".into(),
        (ureq::Error::HostNotFound, _) => "cannot be found; check the host's name".into(),
        (ureq::Error::Io(error), _) if error.raw_os_error().is_some() => {
            format!("cannot be reached: {error}")
        }
        _ => "cannot be reached, or gave a broken reply; try it with curl".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_never_answers_is_given_up_on() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = SecretUrl::parse(&format!("http://{}/", silent.local_addr().unwrap())).unwrap();
        let fault = url
            .get(&Access::default(), Duration::from_millis(50), 9)
            .unwrap_err();
        assert_eq!(fault, "did not answer in time");
    }
}
