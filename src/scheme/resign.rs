//! Signs a delivery anew, in every place and form in which its app may look for a signature.

use http::{HeaderMap, HeaderName};

use super::compiled::Location;
use super::draft::SigningKey;
use super::form::with_parameter;
use super::sign::Entry;
use super::{Claims, Draft, Scheme, Variant};

impl Scheme {
    /// `sent` has the sender's signature headers if it used this scheme too.
    /// The new signatures take their form, and the sender's id stays as it is.
    pub fn resign(
        &self,
        draft: &mut Draft,
        keys: &[SigningKey],
        sent: Option<&HeaderMap>,
    ) -> Result<(), &'static str> {
        let keys = if self.takes_several {
            keys
        } else {
            &keys[..keys.len().min(1)]
        };
        let variant = sent
            .and_then(|sent| self.shared_variant_in(sent))
            .unwrap_or(self.primary());
        let mut claims = self.prepare(variant, draft, sent);
        self.note_fields(draft.request(), &mut claims)?;
        let is_inside_signature = |id: &&Location| match id {
            Location::Header { names, .. } => self.is_credential(&names[0]),
            _elsewhere => false,
        };
        let id = self
            .id
            .as_ref()
            .filter(|id| sent.is_none() || is_inside_signature(id) && !draft.id.is_empty());

        // Which of a header's names the app reads is not known, so it gets them all.
        let mut entries = Vec::new();
        for name in 0..self.headers.len() {
            entries.extend(self.time_entries(&claims, name));
            entries.extend(id.and_then(|id| id.entry(name, draft.id.as_bytes())));
        }
        if let Some((envelope, key)) = self.envelope.zip(keys.first()) {
            variant.write(&entries, draft.headers)?;
            return self.seal(envelope, draft, claims, *key, sent).map(drop);
        }
        if let Some((field, key)) = variant.fields.first().zip(keys.first()) {
            let entry = variant.entry(draft.request(), &claims, *key, None)?;
            *draft.url = with_parameter(draft.url, field.name(), Some(&entry));
            return variant.write(&entries, draft.headers);
        }
        for (index, key) in keys.iter().enumerate() {
            let kids = (0..self.headers.len())
                .filter_map(|name| self.kid.as_ref()?.entry(name, key.0.as_bytes()));
            entries.extend(kids);
            entries.extend(variant.entries(draft, &claims, (index, key), sent)?);
        }
        if let Some(current) = keys.first() {
            for sibling in &self.siblings {
                entries.extend(sibling.entries(draft, &claims, (0, current), None)?);
            }
        }
        variant.write(&entries, draft.headers)
    }

    /// The first kind of signature in `sent` that a shared secret can make.
    fn shared_variant_in(&self, sent: &HeaderMap) -> Option<&Variant> {
        let signatures = self
            .signatures(sent)
            .unwrap_or_else(|_any_kind_will_do| Vec::new());
        let mut used = signatures.iter().map(|it| &self.variants[it.variant]);
        let in_query = || self.variants.iter().find(|it| !it.fields.is_empty());
        used.find(|variant| !variant.algorithm.key_kind().is_public())
            .or_else(in_query)
    }
}

impl Variant {
    /// The signature of the first, second, … key, under each name of its header.
    fn entries(
        &self,
        draft: &Draft,
        claims: &Claims,
        (index, (kid, material)): (usize, &SigningKey),
        sent: Option<&HeaderMap>,
    ) -> Result<Vec<Entry>, &'static str> {
        // The app knows its key by the name that the sender gives it.
        let senders = self
            .after
            .as_ref()
            .and(sent)
            .and_then(|sent| self.key_name_in(sent));
        let name = senders
            .and_then(|it| std::str::from_utf8(it).ok())
            .unwrap_or(kid);
        let signature = self.signature(draft.request(), claims, (name, material), None)?;
        let names = if self.numbered {
            vec![self.header(index)]
        } else {
            self.headers.clone()
        };
        let entry = |name| {
            let prefix = sent
                .and_then(|sent| self.prefix_in(sent, &name))
                .unwrap_or(&self.prefixes[0]);
            (name, [prefix.as_bytes(), &signature].concat())
        };
        Ok(names.into_iter().map(entry).collect())
    }

    fn prefix_in(&self, sent: &HeaderMap, name: &HeaderName) -> Option<&String> {
        let line = sent.get(name)?.as_bytes();
        let used = self
            .prefixes
            .iter()
            .filter(|prefix| line.starts_with(prefix.as_bytes()));
        used.max_by_key(|prefix| prefix.len())
    }
}
