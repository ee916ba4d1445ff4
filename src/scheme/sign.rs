//! Signs a request as the sender would.

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::check::{Spot, Variable};
use super::compiled::Location;
use super::draft::SigningKey;
use super::{Claims, Draft, Expected, Scheme, Stamp, TimeFormat, Variant, json, key_url, oddities};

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
        if (self.is_token() || self.envelope.is_some()) && keys.len() > 1 {
            return Err("a request carries one token; choose one secret");
        }
        for name in variant.template.headers() {
            let checked = self
                .checks
                .iter()
                .filter(|it| matches!(&it.places[0], Spot::Header(own) if own == name));
            let wanted = checked
                .flat_map(|it| &it.any_of)
                .flat_map(|it| it.values(draft.request()))
                .find_map(|it| it.parse().ok());
            draft
                .headers
                .entry(name)
                .or_insert(wanted.unwrap_or(HeaderValue::from_static("hookvet-test")));
        }
        let claims = self.prepare(draft);
        let mut entries = self.time_entries(&claims, 0);
        entries.extend(
            self.id
                .as_ref()
                .and_then(|id| id.entry(0, draft.id.as_bytes())),
        );
        if let Some(envelope) = self.envelope {
            variant.write(&entries, draft.headers)?;
            return self.seal(envelope, draft, claims, *first, None);
        }
        for (index, (kid, material)) in keys.iter().enumerate() {
            let (signature, kid) = (
                variant.signature(draft, &claims, material)?,
                material.kid().unwrap_or(kid),
            );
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
            entries.push((
                variant.header(index),
                [variant.prefixes[0].as_bytes(), &signature].concat(),
            ));
        }
        variant.write(&entries, draft.headers).map(|()| None)
    }

    /// Completes the URL where it has to cover the body, and returns what the request will claim.
    pub(super) fn prepare(&self, draft: &mut Draft) -> Claims {
        if self.primary().template.is_twilio()
            && !draft.body.is_empty()
            && !oddities::is_form(draft.request())
            && oddities::twilio_body_hash(draft.url).is_none()
        {
            let joiner = if draft.url.contains('?') { '&' } else { '?' };
            *draft.url += &format!(
                "{joiner}bodySHA256={}",
                hex::encode(Sha256::digest(draft.body))
            );
        }
        Claims {
            timestamp: self
                .time_format()
                .map(|format| Stamp::at(draft.time, format)),
            id: Some(draft.id.into()),
            ..Claims::default()
        }
    }

    /// The timestamp, under the scheme's first, second, … name for its header.
    pub(super) fn time_entries(&self, claims: &Claims, name: usize) -> Vec<Entry> {
        let both = self.timestamp.iter().zip(&claims.timestamp);
        both.filter_map(|((location, _), stamp)| location.entry(name, &stamp.text))
            .collect()
    }

    /// Twilio's receivers expect a form.
    pub fn sample_form(&self, id: &str) -> Option<String> {
        (self.primary().template.is_twilio()).then(|| format!("type=hookvet.test&test_id={id}"))
    }

    /// A body for a test delivery, with all that this scheme looks for in one.
    pub fn sample_body(&self, id: &str, time: Timestamp, expected: &Expected) -> Vec<u8> {
        // Without an id of its own, a second test would be taken for a repeat of the first.
        let mut body = json!({ "type": "hookvet.test", "test_id": id });
        if let Some(Location::Json(path)) = &self.id {
            json::set(&mut body, &path.join("."), id.into());
        }
        if let Some((Location::Json(path), format)) = &self.timestamp {
            json::set(
                &mut body,
                &path.join("."),
                Stamp::at(time, *format).as_json(),
            );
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
            let line: Vec<_> = own.map(|(_, entry)| entry.as_slice()).collect();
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
            Self::Json(_) | Self::Claim(_) => None,
        }
    }
}

impl Stamp {
    /// A number, if it is written as one.
    pub(super) fn as_json(&self) -> Value {
        let text = String::from_utf8_lossy(&self.text);
        text.parse::<i64>()
            .map_or_else(|_| text.as_ref().into(), Value::from)
    }

    pub(super) fn at(time: Timestamp, format: TimeFormat) -> Self {
        let text = match format {
            TimeFormat::Seconds => time.as_second().to_string(),
            TimeFormat::Milliseconds => time.as_millisecond().to_string(),
            TimeFormat::Rfc3339 => time.to_string(),
        };
        Self {
            text: text.into_bytes(),
            millis: time.as_millisecond(),
        }
    }
}
