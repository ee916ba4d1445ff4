//! Unwraps a request's signatures once its body is there, and says which bytes each covers.

use std::borrow::Cow;

use super::{http_signature, jose, sns};
use crate::input::text::printable;
use crate::scheme::compiled::{Binding, Location};
use crate::scheme::definition::Envelope;
use crate::scheme::material::base64url;
use crate::scheme::{
    Authorities, Claims, Fault, HeaderFault, Key, Message, Request, Scheme, Seal, Signature, Stamp,
    json, key_url, public_key,
};

impl Scheme {
    /// Completes what the headers alone have said.
    pub fn open(&self, request: Request, claims: &mut Claims) -> Result<(), Fault> {
        let Some(envelope) = self.envelope else {
            if !self.fields.is_empty() {
                self.read_fields(request, claims)?;
            }
            return self.name_plain_keys(request, claims);
        };
        claims.signatures = match envelope {
            Envelope::Jwt | Envelope::Jws | Envelope::JwsUnencoded => jose::open(self, request)?,
            Envelope::Base64Json => jose::open_base64_json(self, request)?,
            Envelope::Rfc9421 => http_signature::open(self, request)?,
            Envelope::Sns => sns::open(self, request)?,
        };
        let mut kids = Vec::new();
        for seal in claims
            .signatures
            .iter_mut()
            .filter_map(|it| it.seal.as_deref_mut())
        {
            seal.kid = seal
                .kid
                .take()
                .map(|kid| self.named(kid, request))
                .transpose()?;
            kids.extend(seal.kid.clone());
            if let Some((Location::Claim(path), format)) = &self.timestamp {
                seal.stamp =
                    claim(seal, path).and_then(|text| Stamp::read(text.as_bytes(), *format));
            }
        }
        if !kids.is_empty() {
            claims.kids = kids;
        }
        let first = claims.signatures.first().and_then(|it| it.seal.as_deref());
        if let (Some(Location::Claim(path)), Some(seal)) = (&self.id, first) {
            claims.id = claim(seal, path).map(|id| id.as_bytes().to_vec());
        }
        if self.time_claim().is_some() {
            claims.timestamp = first.and_then(|seal| seal.stamp.clone());
        }
        Ok(())
    }

    fn name_plain_keys(&self, request: Request, claims: &mut Claims) -> Result<(), Fault> {
        if let Some(Location::Header { names, .. }) = &self.kid
            && !self.publication.named_as.is_empty()
        {
            let url = claims
                .kids
                .pop()
                .ok_or_else(|| HeaderFault::Missing(names[0].clone()))?;
            if !claims.kids.is_empty() {
                return Err(HeaderFault::Malformed(names[0].clone(), "is repeated").into());
            }
            claims.kids.push(self.named(url, request)?);
        }
        Ok(())
    }

    /// The id of the key that a request names, be that by a URL.
    fn named(&self, kid: Vec<u8>, request: Request) -> Result<Vec<u8>, Fault> {
        if self.publication.named_as.is_empty() {
            return Ok(kid);
        }
        let url = String::from_utf8_lossy(&kid);
        let id = request
            .expected
            .key_names
            .iter()
            .find_map(|form| key_url::kid_in(&url, form));
        id.map(Into::into)
            .ok_or_else(|| Fault::ForeignKeyUrl(printable(&kid, 200).replace('`', "%60")))
    }

    /// What one signature covers. `None` when the request cannot be authentic.
    pub fn message<'a>(
        &'a self,
        request: Request<'a>,
        claims: &'a Claims,
        signature: &'a Signature,
    ) -> Option<Message<'a>> {
        let payload = || {
            self.variants[signature.variant]
                .template
                .message(request, claims, signature.item)
        };
        let Some((envelope, seal)) = self.envelope.zip(signature.seal.as_deref()) else {
            return payload().filter(|message| !self.handshakes.would_sign(message));
        };
        let start = Cow::from(&seal.signed);
        Some(Message::from(match envelope {
            Envelope::Jwt | Envelope::Sns => vec![start],
            Envelope::Jws => vec![
                start,
                base64url(payload()?.for_signing(false)).into_bytes().into(),
            ],
            Envelope::JwsUnencoded => std::iter::once(start).chain(payload()?.pieces).collect(),
            Envelope::Base64Json => return payload(),
            Envelope::Rfc9421 => vec![
                http_signature::lines(&seal.components, request)?.into(),
                start,
            ],
        }))
    }

    /// What is the same in each of the sender's attempts at an event. `None` if that is the body.
    pub fn content<'a>(&'a self, request: Request<'a>, claims: &'a Claims) -> Option<Message<'a>> {
        if self.envelope.is_none_or(Envelope::has_template) {
            return self
                .primary()
                .template
                .content(request, claims)
                .filter(|_| !self.leaves_body_open());
        }
        let seal = claims.seals().next()?;
        let event: &[u8] = match self.binding {
            Binding::Payload => &seal.signed,
            Binding::Signed | Binding::Claim { .. } | Binding::Unbound | Binding::Partial => {
                request.body
            }
        };
        let covered = http_signature::lines(&seal.components, request)?;
        let line = format!(
            "{} {}\n",
            request.method,
            if self.signs_url() { request.url } else { "" }
        );
        Some(Message::from(vec![
            line.into_bytes().into(),
            covered.into(),
            event.into(),
        ]))
    }

    /// The key to check a signature with: `key` itself, or the one that it vouches for.
    pub fn signing_key<'a>(
        &self,
        key: &'a Key,
        signature: &Signature,
    ) -> Result<Cow<'a, Key>, &'static str> {
        let (Some(root), Some(seal)) = (key.root(), signature.seal.as_deref()) else {
            return Ok(Cow::Borrowed(key));
        };
        let signed_at = seal
            .stamp
            .as_ref()
            .ok_or("comes with no time of signing")?
            .millis;
        let authorities = Authorities::of(vec![root.to_vec().into()]);
        self.certificate
            .check(&seal.chain, &authorities, signed_at)?;
        let leaf = seal
            .chain
            .first()
            .and_then(|der| public_key::from_der(der).ok());
        let leaf = leaf.and_then(|it| Key::new(self.variants[signature.variant].algorithm, &it));
        leaf.map(Cow::Owned).ok_or("has another kind of key")
    }
}

fn claim<'a>(seal: &'a Seal, path: &str) -> Option<Cow<'a, str>> {
    json::texts_at(seal.claims.as_bytes(), path)
        .ok()??
        .pop()
        .filter(|text| (1..=1024).contains(&text.len()))
}
