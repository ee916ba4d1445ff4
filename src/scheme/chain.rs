//! Whether a sender's certificate comes from an authority that is trusted, and is the sender's.

use std::sync::LazyLock;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, ExtendedKeyUsageValidator, KeyPurposeIdIter};
use x509_cert::Certificate;
use x509_cert::der::Decode;

static SYSTEMS: LazyLock<Authorities> =
    LazyLock::new(|| Authorities::of(rustls_native_certs::load_native_certs().certs));

/// What a scheme demands of the sender's certificate.
#[derive(Debug, Default)]
pub struct CertificateRule {
    /// Each token brings the chain in `x5c`, and the route's secrets are the roots.
    pub is_in_token: bool,
    /// It must be for one of these, if there are any.
    pub names: Vec<String>,
    pub leaf_extension: Option<String>,
    pub intermediate_extension: Option<String>,
}

/// Those that may vouch for a certificate.
pub struct Authorities {
    pub certificates: Vec<CertificateDer<'static>>,
    anchors: Vec<TrustAnchor<'static>>,
}

/// A signing certificate is not made for TLS, so what it says of its use does not count.
struct AnyUse;

impl ExtendedKeyUsageValidator for AnyUse {
    fn validate(&self, _: KeyPurposeIdIter<'_, '_>) -> Result<(), Error> {
        Ok(())
    }
}

impl Authorities {
    pub fn of_the_system() -> &'static Self {
        &SYSTEMS
    }

    pub fn read(pem: &str) -> Result<Self, &'static str> {
        let certificates =
            CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
        let read = certificates
            .ok()
            .map(Self::of)
            .filter(|it| !it.anchors.is_empty());
        read.ok_or("has no certificate in PEM; give it the authority's")
    }

    pub(super) fn of(certificates: Vec<CertificateDer<'static>>) -> Self {
        let anchor = |der| Some(webpki::anchor_from_trusted_cert(der).ok()?.to_owned());
        Self {
            anchors: certificates.iter().filter_map(anchor).collect(),
            certificates,
        }
    }
}

impl CertificateRule {
    /// `chain` has the leaf first, and `at` is in milliseconds. The error says what the leaf is or lacks.
    pub fn check(
        &self,
        chain: &[Vec<u8>],
        authorities: &Authorities,
        at: i64,
    ) -> Result<(), &'static str> {
        let chain: Vec<_> = chain
            .iter()
            .map(|der| CertificateDer::from(der.as_slice()))
            .collect();
        let (leaf, intermediates) = match &chain[..] {
            // The third is the sender's own copy of the root, which proves nothing.
            [leaf, intermediate, _] if self.is_in_token => {
                (leaf, std::slice::from_ref(intermediate))
            }
            [leaf, rest @ ..] if !self.is_in_token => (leaf, rest),
            _ => return Err("does not come in a chain of three"),
        };
        let end = EndEntityCert::try_from(leaf).or(Err("cannot be read"))?;
        let time = UnixTime::since_unix_epoch(Duration::from_millis(at.max(0).unsigned_abs()));
        let path = end.verify_for_usage(
            webpki::ALL_VERIFICATION_ALGS,
            &authorities.anchors,
            intermediates,
            time,
            AnyUse,
            None,
            None,
        );
        let path = path.map_err(|error| match error {
            Error::CertExpired { .. } => "has expired, or its issuer's has",
            Error::CertNotValidYet { .. } => "is not valid yet",
            _ => "was not issued by an authority that is trusted here",
        })?;
        let issuer = path.intermediate_certificates().next().map(|it| it.der());
        let is_for = |name: &String| {
            ServerName::try_from(name.as_str())
                .is_ok_and(|name| end.verify_is_valid_for_subject_name(&name).is_ok())
        };
        if !self.names.is_empty() && !self.names.iter().any(is_for) {
            Err("is for another name")
        } else if !has_extension(Some(leaf), &self.leaf_extension)
            || !has_extension(issuer.as_ref(), &self.intermediate_extension)
        {
            Err("was issued for another purpose")
        } else {
            Ok(())
        }
    }
}

fn has_extension(der: Option<&CertificateDer>, oid: &Option<String>) -> bool {
    let Some(oid) = oid else { return true };
    let certificate = der.and_then(|der| Certificate::from_der(der).ok());
    let extensions = certificate.and_then(|it| it.tbs_certificate.extensions);
    extensions.is_some_and(|all| all.iter().any(|it| it.extn_id.to_string() == *oid))
}
