//! A private key, with which `hookvet send` stands in for a sender.

use aws_lc_rs::digest::{Digest, SHA256};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair, RsaEncoding, RsaKeyPair,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use sha1::{Digest as _, Sha1};
use zeroize::Zeroizing;

use super::{Algorithm, KeyKind, Material, Message};

/// It is read from PEM, in PKCS #8, PKCS #1 or SEC 1.
pub struct PrivateKey {
    der: Zeroizing<Vec<u8>>,
    pub public: Material,
    /// The certificates that were beside it, for a sender that puts them in each request.
    pub chain: Vec<Vec<u8>>,
}

impl PrivateKey {
    pub fn read(pem: &str) -> Result<Self, &'static str> {
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).or(Err(
            "has no private key in PEM, or one with a password; make one with `openssl genpkey`",
        ))?;
        let der = Zeroizing::new(key.secret_der().to_vec());
        let elliptic = |algorithm: Algorithm| {
            let pair = EcdsaKeyPair::from_private_key_der(curve(algorithm)?, &der).ok()?;
            Some(Material::bare(
                algorithm.key_kind(),
                pair.public_key().as_ref(),
            ))
        };
        let edwards = Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der).ok();
        let public = (rsa(&der)
            .map(|pair| Material::bare(KeyKind::Rsa, pair.public_key().as_ref())))
        .or_else(|| {
            [
                Algorithm::EcdsaP256,
                Algorithm::EcdsaP384,
                Algorithm::EcdsaP521,
            ]
            .into_iter()
            .find_map(elliptic)
        })
        .or(edwards.map(|pair| Material::bare(KeyKind::Ed25519, pair.public_key().as_ref())))
        .ok_or(
            "has a key that cannot sign; give RSA of 2048 bits or more, P-256, P-384, P-521 \
                 or Ed25519",
        )?;
        let chain =
            CertificateDer::pem_slice_iter(pem.as_bytes()).map(|it| it.map(|der| der.to_vec()));
        let chain = chain
            .collect::<Result<_, _>>()
            .or(Err("has a certificate that is damaged; copy it again"))?;
        Ok(Self { der, public, chain })
    }

    /// `None` if it is not a key for this algorithm.
    pub fn sign(&self, algorithm: Algorithm, message: &Message) -> Option<Vec<u8>> {
        let bytes = message.for_signing(algorithm.hashes_first());
        let signature = match (algorithm.key_kind(), curve(algorithm)) {
            (KeyKind::Rsa, _) => {
                let pair = rsa(&self.der)?;
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(
                    padding(algorithm)?,
                    &SystemRandom::new(),
                    &bytes,
                    &mut signature,
                )
                .ok()?;
                return Some(signature);
            }
            (KeyKind::Ed25519, _) => Ed25519KeyPair::from_pkcs8_maybe_unchecked(&self.der)
                .ok()?
                .sign(&bytes),
            (_, curve) => {
                let pair = EcdsaKeyPair::from_private_key_der(curve?, &self.der).ok()?;
                if algorithm == Algorithm::EcdsaP256Sha1 {
                    // The provider signs no SHA-1, but ECDSA takes any digest as a number.
                    let number = [&[0; 12], &Sha1::digest(&bytes)[..]].concat();
                    pair.sign_digest(&Digest::import_less_safe(&number, &SHA256).ok()?)
                        .ok()?
                } else {
                    pair.sign(&SystemRandom::new(), &bytes).ok()?
                }
            }
        };
        Some(signature.as_ref().to_vec())
    }
}

fn rsa(der: &[u8]) -> Option<RsaKeyPair> {
    RsaKeyPair::from_pkcs8(der)
        .ok()
        .or_else(|| RsaKeyPair::from_der(der).ok())
}

fn padding(algorithm: Algorithm) -> Option<&'static dyn RsaEncoding> {
    Some(match algorithm {
        Algorithm::RsaSha256 | Algorithm::RsaSha256Twice => &signature::RSA_PKCS1_SHA256,
        Algorithm::RsaSha384 => &signature::RSA_PKCS1_SHA384,
        Algorithm::RsaSha512 => &signature::RSA_PKCS1_SHA512,
        Algorithm::RsaPssSha256 => &signature::RSA_PSS_SHA256,
        Algorithm::RsaPssSha512 => &signature::RSA_PSS_SHA512,
        _ => return None,
    })
}

fn curve(algorithm: Algorithm) -> Option<&'static EcdsaSigningAlgorithm> {
    Some(match algorithm {
        Algorithm::EcdsaP256 | Algorithm::EcdsaP256Sha1 => {
            &signature::ECDSA_P256_SHA256_ASN1_SIGNING
        }
        Algorithm::EcdsaP384 => &signature::ECDSA_P384_SHA384_ASN1_SIGNING,
        Algorithm::EcdsaP521 => &signature::ECDSA_P521_SHA512_ASN1_SIGNING,
        Algorithm::EcdsaP256Fixed => &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
        Algorithm::EcdsaP384Fixed => &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
        Algorithm::EcdsaP521Fixed => &signature::ECDSA_P521_SHA512_FIXED_SIGNING,
        _ => return None,
    })
}
