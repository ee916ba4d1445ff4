//! A request that is yet to be signed, and the making of one signature for it.

use http::{HeaderMap, Method};
use jiff::Timestamp;

use super::definition::Envelope;
use super::envelope::http_signature;
use super::{
    Algorithm, Claims, Expected, Key, Material, Message, PrivateKey, Request, Scheme, Variant,
};

/// A request that is yet to be signed.
pub struct Draft<'a> {
    pub method: &'a Method,
    /// The public URL. Signing may add to its query.
    pub url: &'a mut String,
    pub headers: &'a mut HeaderMap,
    pub body: &'a [u8],
    pub endpoint_id: Option<&'a str>,
    pub expected: &'a Expected,
    /// The other half of the public key that is to sign.
    pub private_key: Option<&'a PrivateKey>,
    pub id: &'a str,
    pub time: Timestamp,
}

/// A key to sign with, and the id that receivers know it by.
pub type SigningKey<'a> = (&'a str, &'a Material);

impl Draft<'_> {
    pub fn request(&self) -> Request<'_> {
        let Self {
            method,
            body,
            endpoint_id,
            expected,
            ..
        } = *self;
        Request {
            method,
            url: self.url,
            headers: self.headers,
            body,
            endpoint_id,
            expected,
        }
    }
}

impl Scheme {
    /// The index of the variant that this key signs in.
    pub fn variant_for(&self, material: &Material, expected: &Expected) -> usize {
        let fits = |it: &Variant| Key::new(it.algorithm, material).is_some();
        let is_allowed = |it: &Variant| {
            self.envelope != Some(Envelope::Rfc9421)
                || http_signature::allows(expected, it.algorithm)
        };
        let best = self
            .variants
            .iter()
            .position(|it| fits(it) && is_allowed(it));
        best.or_else(|| self.variants.iter().position(fits))
            .unwrap_or(0)
    }
}

impl Variant {
    /// Encoded, after its key's name if the scheme has that, and without its prefix.
    pub(super) fn signature(
        &self,
        request: Request,
        claims: &Claims,
        (name, material): SigningKey,
        private_key: Option<&PrivateKey>,
    ) -> Result<Vec<u8>, &'static str> {
        let message = (self.template.message(request, claims, 0))
            .ok_or("the request is not in the form that this scheme signs")?;
        let signature = self
            .encoding
            .encode(&self.sign(&message, material, private_key)?);
        Ok(match &self.after {
            Some(after) => [name.as_bytes(), after.as_bytes(), &signature].concat(),
            None => signature,
        })
    }

    /// The same with its prefix.
    pub(super) fn entry(
        &self,
        request: Request,
        claims: &Claims,
        key: SigningKey,
        private_key: Option<&PrivateKey>,
    ) -> Result<Vec<u8>, &'static str> {
        Ok([
            self.prefixes[0].as_bytes(),
            &self.signature(request, claims, key, private_key)?,
        ]
        .concat())
    }

    pub(super) fn sign(
        &self,
        message: &Message,
        material: &Material,
        private_key: Option<&PrivateKey>,
    ) -> Result<Vec<u8>, &'static str> {
        match private_key {
            _ if self.algorithm == Algorithm::Token => Ok(material.bytes.to_vec()),
            Some(key) => key
                .sign(self.algorithm, message)
                .ok_or("the private key cannot make this sender's kind of signature"),
            None => Key::new(self.algorithm, material)
                .and_then(|key| key.sign(message))
                .ok_or(
                    "hookvet holds only the public key, so only the sender can sign; use its test \
                 button, or list a key of your own and give `hookvet send` its --private-key",
                ),
        }
    }
}
