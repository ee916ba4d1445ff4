//! Whether a token or a digest is for this very body.

use sha2::{Digest, Sha256};

use super::http_signature;
use crate::scheme::check::{Unmet, Wanted};
use crate::scheme::compiled::Binding;
use crate::scheme::definition::Envelope;
use crate::scheme::{Request, Scheme, Seal, json};

impl Scheme {
    /// The error is for a token that says nothing of any body, and so was made for something else.
    pub fn is_for_body(&self, request: Request, seal: &Seal) -> Result<bool, Unmet> {
        if self.envelope == Some(Envelope::Rfc9421) {
            return Ok(http_signature::digest_fits(seal, request));
        }
        let Binding::Claim {
            name,
            encoding,
            is_absent_if_empty,
        } = &self.binding
        else {
            return Ok(true);
        };
        match json::texts_at(seal.claims.as_bytes(), name)
            .ok()
            .flatten()
            .as_deref()
        {
            Some([hash]) => Ok(encoding
                .decode(hash.as_bytes())
                .is_some_and(|it| *it == *Sha256::digest(request.body))),
            None if *is_absent_if_empty && request.body.is_empty() => Ok(true),
            _ => Err(Unmet::new(
                format!("the claim `{name}`"),
                None,
                Wanted::Scheme,
            )),
        }
    }
}
