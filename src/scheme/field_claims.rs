//! Reads what a request claims in its query or body: signatures, tokens and signed fields.

use std::borrow::Cow;

use super::compiled::Location;
use super::field::RequestField;
use super::fields::Fields;
use super::request::Item;
use super::{Claims, Fault, Request, Scheme, Signature, Stamp};

/// Each costs a comparison with every other, and with every secret.
const MAX_SIGNATURES: usize = 256;

impl Scheme {
    /// Completes what the headers alone have said.
    pub(super) fn read_fields(&self, request: Request, claims: &mut Claims) -> Result<(), Fault> {
        let whole = self.fields_of(request)?;
        for name in self.signed_form_fields() {
            // Rails and others merge the two, and prefer the query's.
            if RequestField::Query(name.into()).in_head(request)?.is_some() {
                return Err(Fault::Query(format!(
                    "has `{name}`, which is signed only in the body"
                )));
            }
        }
        let batch = self
            .each
            .as_ref()
            .map(|path| whole.each(path))
            .transpose()?;
        let items = batch.as_deref().unwrap_or(std::slice::from_ref(&whole));
        for (index, item) in items.iter().enumerate() {
            let mut found = self.signatures_in(item, index)?;
            if found.is_empty() && (self.is_batched() || claims.signatures.is_empty()) {
                return Err(self.lack_of_signature());
            } else if found.len() > 1 && self.is_batched() {
                return Err(Fault::Body("has an item with several signatures"));
            }
            // Items with one token between them need it checked once.
            found.retain(|new| {
                !(self.is_token() && claims.signatures.iter().any(|it| it.bytes == new.bytes))
            });
            claims.signatures.extend(found);
            if claims.signatures.len() > MAX_SIGNATURES {
                return Err(Fault::Body("has more than 256 signatures"));
            }
            claims.items.push(self.signed_fields(item)?);
        }
        if let Some((Location::Fields(places), format)) = &self.timestamp {
            let stamp = first_of(places, &items[0])?.and_then(|text| Stamp::read(&text, *format));
            claims.timestamp = Some(stamp.ok_or(Fault::Body("has no timestamp that can be read"))?);
        }
        if let Some(Location::Fields(places)) = &self.id {
            claims.id = first_of(places, &items[0])?
                .filter(|id| id.len() <= 1024)
                .map(Cow::into_owned);
        }
        Ok(())
    }

    /// Not those of a one-time signature, which say nothing that an app would act on.
    pub(super) fn signed_form_fields(&self) -> impl Iterator<Item = &str> {
        let signed = self.variants.iter().flat_map(|it| it.template.fields());
        let in_form = signed.filter(|it| !self.is_one_time && matches!(it, RequestField::Form(_)));
        in_form.map(RequestField::name)
    }

    pub(super) fn fields_of<'a>(&self, request: Request<'a>) -> Result<Fields<'a>, Fault> {
        match self.passes_over_body() {
            0 => Ok(Fields::of_head(request)),
            _ => Fields::of(request, self.json_in.as_deref()),
        }
    }

    pub(super) fn signed_fields(&self, item: &Fields) -> Result<Item, Fault> {
        let mut values = Item::new();
        for field in self.variants.iter().flat_map(|it| it.template.fields()) {
            if values.iter().all(|(known, _)| known != field) {
                values.extend(
                    item.get(field)?
                        .map(|value| (field.clone(), value.into_owned())),
                );
            }
        }
        Ok(values)
    }

    fn signatures_in(&self, fields: &Fields, item: usize) -> Result<Vec<Signature>, Fault> {
        let mut found = Vec::new();
        for (index, variant) in self.variants.iter().enumerate() {
            let mut take = |text: &[u8]| {
                variant.read(text, |bytes| {
                    let is_wanted = found.len() <= MAX_SIGNATURES;
                    found.extend(is_wanted.then(|| Signature {
                        item,
                        ..Signature::new(index, bytes, None)
                    }));
                });
            };
            for field in &variant.fields {
                let Some(text) = fields.get(field)? else {
                    continue;
                };
                take(&text);
                // Whoever pastes a token into a URL seldom escapes its `+`.
                if !field.is_in_body() && text.contains(&b' ') {
                    take(
                        &text
                            .iter()
                            .map(|&byte| if byte == b' ' { b'+' } else { byte })
                            .collect::<Vec<_>>(),
                    );
                }
            }
        }
        Ok(found)
    }

    fn lack_of_signature(&self) -> Fault {
        match self.query_credentials().next() {
            Some(name) => Fault::Query(format!("has no `{name}` that can be read")),
            None if self.is_batched() => Fault::Body("has an item with no signature or token"),
            None => Fault::Body("has no signature or token in the field that should hold it"),
        }
    }
}

fn first_of<'a>(
    places: &[RequestField],
    fields: &'a Fields,
) -> Result<Option<Cow<'a, [u8]>>, Fault> {
    places
        .iter()
        .find_map(|place| fields.get(place).transpose())
        .transpose()
}
