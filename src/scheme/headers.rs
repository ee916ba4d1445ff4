//! Reads what a request claims of itself: its signatures, timestamp, id and key ids.

use http::{HeaderMap, HeaderName};

use super::compiled::{Carrier, Location};
use super::definition::Envelope;
use super::envelope::http_signature;
use super::{Algorithm, Claims, HeaderFault, Scheme, Signature, Stamp, TimeFormat, Variant, json};

/// Each costs a pass over the body for every key. Svix, which sends the most, sends eleven.
const MAX_PUBLIC_KEY_SIGNATURES: usize = 16;
const MAX_VALUE: usize = 1024;
const NOTHING_READABLE: &str = "holds nothing in the form that this scheme expects";

impl Scheme {
    /// A signature in an envelope is only looked for here, and is read by [`Self::open`].
    pub fn claims(&self, headers: &HeaderMap) -> Result<Claims, HeaderFault> {
        let mut claims = Claims {
            signatures: match self.envelope {
                Some(envelope) => self.look_for(envelope, headers).map(|()| Vec::new())?,
                None => self.signatures(headers)?,
            },
            ..Claims::default()
        };
        if let Some((location, format)) = &self.timestamp
            && let Some((name, text)) = location.required_in(headers)?
        {
            let unreadable = || HeaderFault::Malformed(name.clone(), format.complaint());
            claims.timestamp = Some(Stamp::read(text, *format).ok_or_else(unreadable)?);
        }
        if let Some(location) = &self.extra {
            claims.extra = location
                .required_in(headers)?
                .map(|(_, text)| text.to_vec());
        }
        if let Some(Location::Header { names, prefix }) = &self.id {
            claims.id = only_value(headers, names, prefix)?.map(<[u8]>::to_vec);
            if claims.id.is_none() && self.primary().template.has_id() {
                return Err(absent(headers, names));
            }
        }
        if let Some(Location::Header { names, prefix }) = &self.kid {
            claims.kids = values(headers, names, prefix).map(<[u8]>::to_vec).collect();
        }
        for name in self.primary().template.headers().map(std::slice::from_ref) {
            only_value(headers, name, "")?.ok_or_else(|| absent(headers, name))?;
        }
        Ok(claims)
    }

    /// Something in front may have split `v1,SIGNATURE` as if it were a list. The app could not read
    /// that either.
    pub fn rejoin(&self, headers: &mut HeaderMap) {
        let (variant, prefix) = (self.primary(), &self.primary().prefixes[0]);
        for name in variant.headers.iter().filter(|_| prefix.ends_with(',')) {
            let is_whole = |line: &http::HeaderValue| {
                strip_prefix(line.as_bytes(), prefix).is_some_and(|rest| !rest.starts_with(b" "))
            };
            if headers.get(name).is_none_or(is_whole) {
                continue;
            }
            let lines = headers
                .get_all(name)
                .iter()
                .map(|it| String::from_utf8_lossy(it.as_bytes()));
            let split = lines.collect::<Vec<_>>().join(", ");
            let prefixes = self
                .variants
                .iter()
                .flat_map(|it| &it.prefixes)
                .filter(|it| it.ends_with(','));
            let joined = prefixes.fold(split.clone(), |line, it| {
                line.replace(&format!("{it} "), it)
            });
            if let Some(line) = joined.parse().ok().filter(|_| joined != split) {
                headers.insert(name, line);
            }
        }
    }

    fn look_for(&self, envelope: Envelope, headers: &HeaderMap) -> Result<(), HeaderFault> {
        if envelope == Envelope::Rfc9421 {
            let needed = [self.primary().header(0), http_signature::INPUT];
            return needed
                .into_iter()
                .find(|name| !headers.contains_key(name))
                .map_or(Ok(()), |name| Err(HeaderFault::Missing(name)));
        } else if self.carrier != Carrier::Header {
            return Ok(());
        }
        let (name, token) = self.token_in(headers)?;
        let dots = if envelope == Envelope::Base64Json {
            0
        } else {
            2
        };
        if token.matches('.').count() != dots {
            return Err(HeaderFault::Malformed(name.clone(), NOTHING_READABLE));
        }
        Ok(())
    }

    /// The one token in the signature's header.
    pub(super) fn token_in<'a>(
        &'a self,
        headers: &'a HeaderMap,
    ) -> Result<(&'a HeaderName, &'a str), HeaderFault> {
        let variant = self.primary();
        let mut lines = variant
            .headers
            .iter()
            .flat_map(|name| headers.get_all(name).iter().map(move |line| (name, line)));
        let (name, line) = lines
            .next()
            .ok_or_else(|| HeaderFault::Missing(variant.header(0)))?;
        if lines.any(|(_, other)| other != line) {
            return Err(HeaderFault::Malformed(
                name.clone(),
                "is repeated with different values",
            ));
        }
        let token = variant
            .prefixes
            .iter()
            .find_map(|prefix| strip_prefix(line.as_bytes(), prefix));
        let token = token.and_then(|it| std::str::from_utf8(it.trim_ascii()).ok());
        Ok((
            name,
            token.ok_or_else(|| HeaderFault::Malformed(name.clone(), NOTHING_READABLE))?,
        ))
    }

    pub(super) fn signatures(&self, headers: &HeaderMap) -> Result<Vec<Signature>, HeaderFault> {
        let (mut found, mut seen) = (Vec::new(), None);
        for (index, variant) in self.variants.iter().enumerate() {
            let mut read = |name, line: &http::HeaderValue| {
                seen = Some(name);
                variant.read(line.as_bytes(), |bytes| {
                    found.push(Signature::new(index, bytes, None))
                });
            };
            if variant.numbered {
                headers
                    .iter()
                    .filter(|(name, _)| variant.carried_by(name))
                    .for_each(|(name, line)| read(name, line));
            } else {
                variant.headers.iter().for_each(|name| {
                    headers
                        .get_all(name)
                        .iter()
                        .for_each(|line| read(name, line))
                });
            }
        }
        let Some(name) = seen else {
            if self.signature_fields().next().is_some() {
                return Ok(found);
            }
            return Err(HeaderFault::Missing(self.primary().header(0)));
        };
        let costly = found
            .iter()
            .filter(|it| self.variants[it.variant].algorithm.key_kind().is_public());
        let fault = if found.is_empty() && self.signature_fields().next().is_none() {
            NOTHING_READABLE
        } else if costly.count() > MAX_PUBLIC_KEY_SIGNATURES {
            "holds more than 16 public-key signatures"
        } else if self.is_token()
            && found
                .windows(2)
                .any(|it| it[0].variant == it[1].variant && it[0].bytes != it[1].bytes)
        {
            // Otherwise one request could try hundreds of guesses.
            "is repeated with different values"
        } else {
            return Ok(found);
        };
        Err(HeaderFault::Malformed(name.clone(), fault))
    }

    /// The timestamp, wherever it is. `Err` names the JSON field that should have held it.
    pub fn stamp(&self, claims: &Claims, body: &[u8]) -> Result<Option<i64>, String> {
        let Some((Location::Json(path), format)) = &self.timestamp else {
            return Ok(claims.timestamp.as_ref().map(|stamp| stamp.millis));
        };
        let stamp = json::field(body, path).and_then(|text| Stamp::read(text.as_bytes(), *format));
        stamp
            .map(|stamp| Some(stamp.millis))
            .ok_or_else(|| path.join("."))
    }

    /// The name of the claim that has the timestamp, if it is in one.
    pub fn time_claim(&self) -> Option<&str> {
        match &self.timestamp {
            Some((Location::Claim(name), _)) => Some(name),
            _ => None,
        }
    }

    pub fn time_format(&self) -> Option<TimeFormat> {
        self.timestamp.as_ref().map(|(_, format)| *format)
    }

    /// The delivery's id, wherever it is.
    pub fn delivery_id(&self, claims: &Claims, body: &[u8]) -> Option<Vec<u8>> {
        match &self.id {
            Some(Location::Json(path)) => json::field(body, path).map(String::into_bytes),
            _ => claims.id.clone(),
        }
    }

    /// The id as far as it can be read from headers that are otherwise at fault.
    pub fn header_id<'a>(&'a self, headers: &'a HeaderMap) -> Option<&'a [u8]> {
        match &self.id {
            Some(Location::Header { names, prefix }) => values(headers, names, prefix).next(),
            _ => None,
        }
    }
}

impl Variant {
    pub(super) fn carried_by(&self, name: &HeaderName) -> bool {
        if !self.numbered {
            return self.headers.contains(name);
        }
        let Some((base, number)) = name.as_str().rsplit_once('-') else {
            return false;
        };
        number.parse::<u8>().is_ok() && self.headers.iter().any(|header| header == base)
    }

    /// The header for the sender's first, second, … key.
    pub(super) fn header(&self, index: usize) -> HeaderName {
        let numbered = self
            .numbered
            .then(|| format!("{}-{}", self.headers[0], index + 1));
        numbered
            .and_then(|name| name.parse().ok())
            .unwrap_or_else(|| self.headers[0].clone())
    }

    /// Entries that are unreadable are passed over: a sender may add a kind that we do not know.
    pub(super) fn read(&self, line: &[u8], mut found: impl FnMut(Vec<u8>)) {
        let mut take = |text: &[u8]| {
            let bytes = self
                .split_name(text)
                .and_then(|(_, text)| self.encoding.decode(text));
            if let Some(bytes) = bytes.filter(|bytes| self.algorithm.fits(bytes)) {
                found(bytes);
            }
        };
        // The usual ones end an entry anyway.
        let own_separator = match self.separator.as_bytes() {
            [only @ (b'.' | b'&' | b'|')] => Some(only),
            _ => None,
        };
        for prefix in &self.prefixes {
            if self.algorithm == Algorithm::Token {
                strip_prefix(line, prefix)
                    .map(<[u8]>::trim_ascii)
                    .into_iter()
                    .for_each(&mut take);
            } else if own_separator.is_some() {
                let pieces = line.split(|byte| Some(byte) == own_separator);
                pieces
                    .flat_map(|piece| entries(piece, prefix))
                    .for_each(&mut take);
            } else {
                entries(line, prefix).for_each(&mut take);
            }
        }
    }

    /// The key's name, where the scheme has one before each signature, and the signature.
    fn split_name<'a>(&self, entry: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        let Some(after) = &self.after else {
            return Some((&[], entry));
        };
        let at = memchr::memmem::rfind(entry, after.as_bytes())?;
        Some((&entry[..at], &entry[at + after.len()..]))
    }

    /// That name, in the sender's own header.
    pub(super) fn key_name_in<'a>(&'a self, sent: &'a HeaderMap) -> Option<&'a [u8]> {
        let entry = entries(
            sent.get(self.headers.first()?)?.as_bytes(),
            &self.prefixes[0],
        )
        .next()?;
        Some(self.split_name(entry)?.0)
    }
}

impl Location {
    /// The value and its header's name. `None` if it is not kept in a header.
    pub(super) fn required_in<'a>(
        &'a self,
        headers: &'a HeaderMap,
    ) -> Result<Option<(&'a HeaderName, &'a [u8])>, HeaderFault> {
        let (names, value) = match self {
            Self::Header { names, prefix } => (names, only_value(headers, names, prefix)?),
            Self::First(names) => {
                let line = names.iter().find_map(|name| headers.get(name));
                (
                    names,
                    line.and_then(|line| entries(line.as_bytes(), "").next()),
                )
            }
            Self::Json(_) | Self::Fields(_) | Self::Claim(_) => return Ok(None),
        };
        Ok(Some((
            &names[0],
            value.ok_or_else(|| absent(headers, names))?,
        )))
    }
}

fn absent(headers: &HeaderMap, names: &[HeaderName]) -> HeaderFault {
    match names.iter().find(|name| headers.contains_key(*name)) {
        Some(name) => HeaderFault::Malformed(
            name.clone(),
            "lacks the timestamp or id that it should hold",
        ),
        None => HeaderFault::Missing(names[0].clone()),
    }
}

/// Repeats must agree, or the app could read a value other than the one that was verified.
fn only_value<'a>(
    headers: &'a HeaderMap,
    names: &'a [HeaderName],
    prefix: &'a str,
) -> Result<Option<&'a [u8]>, HeaderFault> {
    let mut all = values(headers, names, prefix);
    let Some(first) = all.next() else {
        return Ok(None);
    };
    if all.any(|other| other != first) {
        Err(HeaderFault::Malformed(
            names[0].clone(),
            "is repeated with different values",
        ))
    } else if first.len() > MAX_VALUE {
        Err(HeaderFault::Malformed(
            names[0].clone(),
            "is longer than 1024 bytes",
        ))
    } else {
        Ok(Some(first).filter(|value| !value.is_empty()))
    }
}

fn values<'a>(
    headers: &'a HeaderMap,
    names: &'a [HeaderName],
    prefix: &'a str,
) -> impl Iterator<Item = &'a [u8]> {
    names
        .iter()
        .flat_map(|name| headers.get_all(name))
        .flat_map(move |line| {
            let (whole, listed) = if prefix.is_empty() {
                (Some(line.as_bytes()), &[][..])
            } else {
                (None, line.as_bytes())
            };
            whole.into_iter().chain(entries(listed, prefix))
        })
}

/// The values that follow `prefix` in a list. One rule reads every sender's punctuation, and
/// also lines that a proxy has folded into one.
fn entries<'a>(line: &'a [u8], prefix: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let until_delimiter = |text: &[u8]| memchr::memchr3(b' ', b',', b';', text);
    let mut rest = line;
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let entry = strip_prefix(rest, prefix);
            let text = entry.unwrap_or(rest);
            let end = until_delimiter(text).unwrap_or(text.len());
            rest = text.get(end + 1..).unwrap_or_default().trim_ascii_start();
            if entry.is_some() {
                return Some(text[..end].trim_ascii_end());
            }
        }
        None
    })
}

fn strip_prefix<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_are_found_whatever_joins_them() {
        for line in [
            "v1,A v1,B",
            "v1,A, v1,B",
            "v1,A,v1,B",
            "v9,X v1,A v1a,Y xv1,Z;V1,B ",
        ] {
            assert_eq!(
                entries(line.as_bytes(), "v1,").collect::<Vec<_>>(),
                [b"A", b"B"],
                "{line}"
            );
        }
    }

    #[test]
    fn a_signature_that_was_split_at_its_comma_is_joined_again() {
        let scheme = crate::scheme::Catalog::default()
            .builtin("standard")
            .unwrap();
        let name = HeaderName::from_static("webhook-signature");
        for (lines, joined) in [
            (&["v1", "A v1a", "B"][..], &["v1,A v1a,B"][..]),
            (&["v1, A"], &["v1,A"]),
            (&["v1a,A", "v1,B"], &["v1a,A", "v1,B"]),
        ] {
            let mut headers = lines
                .iter()
                .map(|line| (name.clone(), line.parse().unwrap()))
                .collect();
            scheme.rejoin(&mut headers);
            assert_eq!(headers.get_all(&name).iter().collect::<Vec<_>>(), joined);
        }
    }
}
