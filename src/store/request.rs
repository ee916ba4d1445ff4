//! A delivery's request, as it is written to the store and read back.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::Database;
use super::cipher::{Cipher, PLAIN, Sealed};
use super::error::{Result, StoreError};
use super::sql::{Row, Value, params, values};
use crate::verify::{Delivery, Via};

/// What a request is encrypted as.
const PURPOSE: &str = "request";
const REPLACE: &str = "ON CONFLICT (id) DO UPDATE SET (method, target, peer_trusted, \
                       forwarded_for, secure, host, headers, body, key_id) = (excluded.method, \
                       excluded.target, excluded.peer_trusted, excluded.forwarded_for, \
                       excluded.secure, excluded.host, excluded.headers, excluded.body, \
                       excluded.key_id)";
/// Up to this size a body may be part of its connection's buffer, and so is copied.
const SHARED_WITH_CONNECTION: usize = 64 << 10;

/// A request on its way into the store.
pub struct StoredRequest {
    /// The [`Fields`] but for the body, each after its length.
    head: Vec<u8>,
    body: Bytes,
    pub bytes: usize,
}

/// A stored request's parts.
struct Fields<'a> {
    method: &'a [u8],
    target: &'a [u8],
    peer: &'a [u8],
    trusted: bool,
    secure: bool,
    forwarded_for: &'a [u8],
    host: &'a [u8],
    /// One "name:value\n" for each.
    headers: &'a [u8],
    body: &'a [u8],
}

impl StoredRequest {
    /// It shares no buffer with the connection that it came on, and so may wait for a while.
    pub fn new(delivery: &Delivery) -> Self {
        let mut request = Self::sharing(delivery);
        if !request.is_large() {
            request.body = Bytes::copy_from_slice(&request.body);
        }
        request
    }

    /// For a request that is packed before its connection is read again.
    pub fn sharing(delivery: &Delivery) -> Self {
        let Delivery {
            method,
            target,
            headers,
            body,
            via,
            ..
        } = delivery;
        let bytes = Self::size(delivery);
        let mut head = Vec::with_capacity(bytes - body.len() + 96);
        put(&mut head, method.as_str().as_bytes());
        put(&mut head, target.as_str().as_bytes());
        put(&mut head, via.client.to_string().as_bytes());
        put(&mut head, &[via.trusted.into(), via.secure.into()]);
        put(&mut head, via.forwarded_for.as_bytes());
        put(&mut head, via.host.as_bytes());
        for (name, value) in headers {
            for part in [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"] {
                head.extend_from_slice(part);
            }
        }
        Self {
            head,
            body: body.clone(),
            bytes,
        }
    }

    /// Whether its body has a buffer of its own.
    pub(super) fn is_large(&self) -> bool {
        self.body.len() > SHARED_WITH_CONNECTION
    }

    /// What counts against a quota: everything of a size that the sender chooses.
    pub fn size(delivery: &Delivery) -> usize {
        let Delivery {
            target,
            headers,
            body,
            via,
            ..
        } = delivery;
        let lines: usize = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + ":\n".len())
            .sum();
        target.as_str().len() + via.forwarded_for.len() + via.host.len() + lines + body.len()
    }

    /// Adds it to a parcel.
    pub(super) fn pack(&self, parcel: &mut Vec<u8>) {
        put(parcel, &self.head);
        put(parcel, &self.body);
    }

    /// Its row in `requests`.
    fn row(&self, id: i64, cipher: &Cipher) -> Result<[Value<'_>; 10]> {
        if cipher.encrypting_id() != PLAIN {
            let mut packed = Vec::new();
            self.pack(&mut packed);
            return Ok(sealed_row(id, cipher.seal(PURPOSE, &packed)?));
        }
        let it = Fields::of(&self.head, &self.body).ok_or(StoreError::Damaged)?;
        let [method, target] =
            [it.method, it.target].map(|text| Value::Text(String::from_utf8_lossy(text)));
        Ok(values![
            id,
            method,
            target,
            it.trusted,
            it.forwarded_for,
            it.secure,
            it.host,
            it.headers,
            it.body,
            PLAIN
        ])
    }
}

fn sealed_row(id: i64, sealed: Sealed) -> [Value<'static>; 10] {
    let none: &[u8] = &[];
    values![
        id,
        "",
        "",
        false,
        none,
        false,
        none,
        none,
        sealed.bytes.into_owned(),
        sealed.key_id
    ]
}

/// Takes one request off the front of a parcel, without reading it.
pub(super) fn take_packed<'a>(
    parcel: &mut &'a [u8],
) -> Option<impl FnOnce() -> Option<Delivery> + use<'a>> {
    let (head, body) = (take(parcel)?, take(parcel)?);
    Some(move || Fields::of(head, body)?.delivery())
}

/// Appends a field after its length.
pub(super) fn put(to: &mut Vec<u8>, field: &[u8]) {
    to.extend_from_slice(&(field.len() as u32).to_le_bytes());
    to.extend_from_slice(field);
}

pub(super) fn take<'a>(from: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = from.split_first_chunk()?;
    *from = rest;
    from.split_off(..u32::from_le_bytes(*length) as usize)
}

impl Database {
    pub(super) fn insert_requests<'a>(
        &self,
        requests: impl Iterator<Item = (i64, &'a StoredRequest)>,
    ) -> Result<()> {
        let rows = requests.map(|(id, request)| request.row(id, &self.cipher));
        // A salvage by hand may have left a request whose id has been given out again.
        self.insert_all("requests", &rows.collect::<Result<Vec<_>>>()?, REPLACE)
            .map(drop)
    }

    /// A held delivery's. `None` also for a row that no request could have left.
    pub fn delivery(&self, id: i64) -> Result<Option<Delivery>> {
        let sql = "SELECT requests.*, peer FROM requests JOIN deliveries USING (id) WHERE id = ?";
        Ok(self
            .rows(sql, params![id], |row| self.read_request(row))?
            .pop()
            .flatten())
    }

    /// The same without its row, and so without its peer. The inner `None` is for a garbled one.
    pub(super) fn request_alone(&self, id: i64) -> Result<Option<Option<Delivery>>> {
        let sql = "SELECT *, '0.0.0.0' AS peer FROM requests WHERE id = ?";
        Ok(self
            .rows(sql, params![id], |row| self.read_request(row))?
            .pop())
    }

    /// Encrypts one request anew that has this key, and returns its size.
    pub(super) fn reseal_request(&self, key_id: i64) -> Result<Option<usize>> {
        let sql = "SELECT id, body FROM requests WHERE key_id = ? LIMIT 1";
        let found = self.rows(sql, params![key_id], |row| {
            Ok((row.get::<i64>(0)?, row.get::<Vec<u8>>(1)?))
        })?;
        let Some((id, body)) = found.first() else {
            return Ok(None);
        };
        match self.delivery(*id)? {
            Some(delivery) => {
                self.insert_requests([(*id, &StoredRequest::sharing(&delivery))].into_iter())?
            }
            None => drop(self.insert_all(
                "requests",
                &[sealed_row(*id, self.cipher.reseal(PURPOSE, key_id, body)?)],
                REPLACE,
            )?),
        }
        Ok(Some(body.len()))
    }

    fn read_request(&self, row: &Row) -> Result<Option<Delivery>> {
        // Formats 1 and 2 have no such column.
        let Some(key_id) = row.get("key_id").ok().filter(|id| *id != PLAIN) else {
            return Ok(Fields::in_row(row).and_then(Fields::delivery));
        };
        let packed = self.cipher.open(PURPOSE, key_id, row.bytes("body")?)?;
        Ok(packed.and_then(|packed| take_packed(&mut &*packed)?()))
    }
}

impl<'a> Fields<'a> {
    fn of(mut head: &'a [u8], body: &'a [u8]) -> Option<Self> {
        let (method, target, peer) = (take(&mut head)?, take(&mut head)?, take(&mut head)?);
        let [trusted, secure] = take(&mut head)?.first_chunk()?.map(|flag| flag != 0);
        let (forwarded_for, host) = (take(&mut head)?, take(&mut head)?);
        Some(Self {
            method,
            target,
            peer,
            trusted,
            secure,
            forwarded_for,
            host,
            headers: head,
            body,
        })
    }

    fn in_row(row: &Row<'a>) -> Option<Self> {
        let bytes = |name| row.bytes(name).ok();
        Some(Self {
            method: bytes("method")?,
            target: bytes("target")?,
            peer: bytes("peer")?,
            trusted: row.get("peer_trusted").ok()?,
            secure: row.get("secure").ok()?,
            forwarded_for: bytes("forwarded_for")?,
            host: bytes("host")?,
            headers: bytes("headers")?,
            body: bytes("body")?,
        })
    }

    /// The URL is not stored, so that a corrected `public_url` or scheme counts.
    fn delivery(self) -> Option<Delivery> {
        let mut headers = HeaderMap::new();
        for line in self
            .headers
            .split(|&byte| byte == b'\n')
            .filter(|line| !line.is_empty())
        {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            let value = HeaderValue::from_bytes(&value[1..]).ok()?;
            headers
                .try_append(HeaderName::from_bytes(name).ok()?, value)
                .ok()?;
        }
        Some(Delivery {
            method: self.method.try_into().ok()?,
            target: self.target.try_into().ok()?,
            url: String::new(),
            headers,
            body: Bytes::copy_from_slice(self.body),
            via: Via {
                client: std::str::from_utf8(self.peer).ok()?.parse().ok()?,
                trusted: self.trusted,
                forwarded_for: self.forwarded_for.try_into().ok()?,
                secure: self.secure,
                host: self.host.try_into().ok()?,
            },
        })
    }
}
