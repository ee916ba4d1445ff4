//! Signs a test delivery whose signature or signed fields are in its query or body.

use http::HeaderValue;
use http::header::CONTENT_TYPE;
use serde_json::Value;

use super::draft::SigningKey;
use super::field::RequestField;
use super::{Claims, Draft, Request, Scheme, Variant, form, json};

pub const UNFIT: &str = "the request is not in the form that this scheme signs";
const BOUNDARY: &str = "hookvet-test-boundary";

impl Scheme {
    /// The signed fields of a request that is no batch.
    pub(super) fn note_fields(
        &self,
        request: Request,
        claims: &mut Claims,
    ) -> Result<(), &'static str> {
        if !self.fields.is_empty() {
            let fields = self
                .fields_of(request)
                .and_then(|it| self.signed_fields(&it));
            claims.items = vec![fields.or(Err(UNFIT))?];
        }
        Ok(())
    }

    /// Returns the body with its signature in it.
    pub(super) fn sign_in_body(
        &self,
        variant: &Variant,
        draft: &mut Draft,
        mut claims: Claims,
        key: SigningKey,
    ) -> Result<Vec<u8>, &'static str> {
        let is_form = form::has_type(draft.request(), form::URL_ENCODED);
        let fits = |it: &&RequestField| matches!(it, RequestField::Form(_)) == is_form;
        let place = variant.fields.iter().find(fits).ok_or(UNFIT)?.name();
        let mut entry_for = |body: &[u8]| {
            let request = Request {
                body,
                ..draft.request()
            };
            self.note_fields(request, &mut claims)?;
            variant.entry(request, &claims, key, draft.private_key)
        };
        if is_form {
            let pairs = std::str::from_utf8(draft.body).or(Err(UNFIT))?;
            return Ok(form::with_value(pairs, place, Some(&entry_for(draft.body)?)).into_bytes());
        }
        let mut document: Value = serde_json::from_slice(draft.body).or(Err(UNFIT))?;
        let items = match &self.each {
            Some(path) => json::slot(&mut document, path)
                .as_array_mut()
                .ok_or(UNFIT)?
                .as_mut_slice(),
            None => std::slice::from_mut(&mut document),
        };
        for item in items {
            let entry = entry_for(item.to_string().as_bytes())?;
            json::set(item, place, String::from_utf8_lossy(&entry).into());
        }
        let Some(name) = &self.json_in else {
            return Ok(document.to_string().into_bytes());
        };
        let kind = HeaderValue::try_from(format!("multipart/form-data; boundary={BOUNDARY}"));
        draft.headers.insert(CONTENT_TYPE, kind.or(Err(UNFIT))?);
        let head = format!("Content-Disposition: form-data; name=\"{name}\"");
        Ok(format!("--{BOUNDARY}\r\n{head}\r\n\r\n{document}\r\n--{BOUNDARY}--\r\n").into_bytes())
    }
}
