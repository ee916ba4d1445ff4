//! Signs a request as the sender would.

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::check::{Spot, Variable};
use super::compiled::Location;
use super::draft::SigningKey;
use super::field::RequestField;
use super::form::{self, with_parameter};
use super::oddities::{contentful, twilio};
use super::{Claims, Draft, Expected, Scheme, Stamp, TimeFormat, Variant, json, key_url};

/// One entry of a header.
pub(super) type Entry = (HeaderName, Vec<u8>);

impl Scheme {
    /// Adds one signature for each key, and whatever else the scheme reads. Returns the body to send,
    /// if the signature goes into that.
    pub fn sign(
        &self,
        draft: &mut Draft,
        keys: &[SigningKey],
    ) -> Result<Option<Vec<u8>>, &'static str> {
        let first = keys.first().ok_or("there is no key to sign with")?;
        let variant = &self.variants[self.variant_for(first.1, draft.expected)];
        if (self.is_token() || self.envelope.is_some() || variant.headers.is_empty())
            && keys.len() > 1
        {
            return Err("a request carries one token; choose one secret");
        }
        let mut claims = self.prepare(variant, draft, None);
        let mut entries = self.time_entries(&claims, 0);
        entries.extend(
            self.id
                .as_ref()
                .and_then(|id| id.entry(0, draft.id.as_bytes())),
        );
        if let Some(envelope) = self.envelope {
            variant.write(&entries, draft.headers)?;
            return self.seal(envelope, draft, claims, *first, None);
        } else if variant.fields.iter().any(RequestField::is_in_body) {
            variant.write(&entries, draft.headers)?;
            return self.sign_in_body(variant, draft, claims, *first).map(Some);
        }
        self.note_fields(draft.request(), &mut claims)?;
        for (index, &(kid, material)) in keys.iter().enumerate() {
            let entry =
                variant.entry(draft.request(), &claims, (kid, material), draft.private_key)?;
            let kid = material.kid().unwrap_or(kid);
            let name = draft
                .expected
                .key_names
                .first()
                .map_or(kid.into(), |form| form.replace(key_url::KID, kid));
            entries.extend(
                self.kid
                    .as_ref()
                    .and_then(|at| at.entry(0, name.as_bytes())),
            );
            match variant.fields.first() {
                Some(field) => *draft.url = with_parameter(draft.url, field.name(), Some(&entry)),
                None => entries.push((variant.header(index), entry)),
            }
        }
        variant.write(&entries, draft.headers).map(|()| None)
    }

    /// Adds the signed headers that the request lacks.
    fn complete_headers(&self, variant: &Variant, draft: &mut Draft) {
        for name in variant.template.headers() {
            let checked = self
                .checks
                .iter()
                .filter(|it| matches!(&it.places[0], Spot::Header(own) if own == name));
            let wanted = checked
                .flat_map(|it| &it.any_of)
                .flat_map(|it| it.values(draft.request()))
                .find_map(|it| it.parse().ok());
            // It may be a nonce.
            let made_up = || draft.id.parse().ok().filter(|_| !draft.id.is_empty());
            let value = wanted
                .or_else(made_up)
                .unwrap_or(HeaderValue::from_static("hookvet"));
            draft.headers.entry(name).or_insert(value);
        }
        if variant.template.is_contentful() {
            draft
                .headers
                .entry(contentful::LIST)
                .or_insert(HeaderValue::from_static(contentful::LEAST));
        }
    }

    /// Completes the headers, and the URL where it has to cover the body. Returns what the request
    /// will claim. `sent` has the sender's signature headers if it used this scheme too.
    pub(super) fn prepare(
        &self,
        variant: &Variant,
        draft: &mut Draft,
        sent: Option<&HeaderMap>,
    ) -> Claims {
        self.complete_headers(variant, draft);
        if variant.template.is_twilio()
            && !draft.body.is_empty()
            && !form::has_type(draft.request(), form::URL_ENCODED)
            && twilio::body_hash(draft.url).is_none()
        {
            let hash = hex::encode(Sha256::digest(draft.body));
            *draft.url = with_parameter(draft.url, "bodySHA256", Some(hash.as_bytes()));
        }
        let senders = |location: &Location| {
            let mut places = sent.into_iter().chain([&*draft.headers]);
            places.find_map(|headers| Some(location.required_in(headers).ok()??.1.to_vec()))
        };
        let stamp = |(location, format): &(Location, TimeFormat)| {
            let format = match format {
                TimeFormat::SecondsOrMilliseconds => {
                    format.as_used_in(&senders(location).unwrap_or_default())
                }
                other => *other,
            };
            Stamp::at(draft.time, format)
        };
        Claims {
            timestamp: self.timestamp.as_ref().map(stamp),
            id: Some(draft.id.into()),
            extra: self
                .extra
                .as_ref()
                .map(|it| senders(it).unwrap_or(draft.id.into())),
            ..Claims::default()
        }
    }

    /// The timestamp and the extra entry, under the first, second, … name for their headers.
    pub(super) fn time_entries(&self, claims: &Claims, name: usize) -> Vec<Entry> {
        let time = self
            .timestamp
            .iter()
            .zip(&claims.timestamp)
            .map(|((location, _), stamp)| (location, &stamp.text));
        let both = time.chain(self.extra.iter().zip(&claims.extra));
        both.filter_map(|(location, text)| location.entry(name, text))
            .collect()
    }

    /// The body of a test delivery, for a sender that posts forms.
    pub fn sample_form(&self, id: &str) -> Option<String> {
        let primary = self.primary();
        let is_form = matches!(primary.fields.first(), Some(RequestField::Form(_)));
        let name = primary
            .template
            .fields()
            .next()
            .map_or("test_id", RequestField::name);
        (is_form || primary.template.signs_form()).then(|| format!("type=hookvet.test&{name}={id}"))
    }

    /// A body for a test delivery, with all that this scheme looks for in one.
    pub fn sample_body(&self, id: &str, time: Timestamp, expected: &Expected) -> Vec<u8> {
        // Without an id of its own, a second test would be taken for a repeat of the first.
        let mut body = json!({ "type": "hookvet.test", "test_id": id });
        let time_path = self
            .timestamp
            .as_ref()
            .and_then(|(location, _)| location.json_path());
        let signed = self
            .primary()
            .template
            .fields()
            .find_map(|field| match field {
                RequestField::Json(path) if Some(path) != time_path.as_ref() => Some(path.clone()),
                _ => None,
            });
        for path in self
            .id
            .as_ref()
            .and_then(Location::json_path)
            .into_iter()
            .chain(signed)
        {
            json::set(&mut body, &path, id.into());
        }
        if let Some((path, format)) = time_path.zip(self.time_format()) {
            json::set(&mut body, &path, Stamp::at(time, format).as_json());
        }
        for check in &self.checks {
            match (&check.places[0], check.variables().next()) {
                (Spot::Json(path), Some(Variable::Expect(name))) => {
                    json::set(&mut body, path, expected.first(name).into())
                }
                (_, Some(Variable::Json(path))) => {
                    json::set(&mut body, path, "hookvet-test".into())
                }
                _ => {}
            }
        }
        if let Some(path) = &self.each {
            let item = std::mem::take(&mut body);
            json::set(&mut body, path, json!([item]));
        }
        body.to_string().into_bytes()
    }
}

impl Variant {
    /// Replaces each header that has entries by one line of them.
    pub(super) fn write(
        &self,
        entries: &[Entry],
        headers: &mut HeaderMap,
    ) -> Result<(), &'static str> {
        for (name, _) in entries {
            let own = entries.iter().filter(|(other, _)| other == name);
            let mut line: Vec<_> = own.map(|(_, entry)| entry.as_slice()).collect();
            // Hygraph's SDK reads them by position, the signature first.
            if self.template.is_hygraph() {
                line.reverse();
            }
            let value = HeaderValue::from_bytes(&line.join(self.separator.as_bytes()))
                .map_err(|_less_helpful| "the secret or id cannot be written in a header")?;
            headers.insert(name, value);
        }
        Ok(())
    }
}

impl Location {
    /// Under the first, second, … of its header's names, if it has so many.
    pub(super) fn entry(&self, name: usize, value: &[u8]) -> Option<Entry> {
        match self {
            Self::Header { names, prefix } => Some((
                names.get(name)?.clone(),
                [prefix.as_bytes(), value].concat(),
            )),
            Self::First(names) => Some((names.get(name)?.clone(), value.to_vec())),
            Self::Json(_) | Self::Fields(_) | Self::Claim(_) => None,
        }
    }

    fn json_path(&self) -> Option<String> {
        match self {
            Self::Json(path) => Some(path.join(".")),
            Self::Fields(fields) => fields
                .iter()
                .find(|it| matches!(it, RequestField::Json(_)))
                .map(|it| it.name().into()),
            Self::Header { .. } | Self::First(_) | Self::Claim(_) => None,
        }
    }
}
