//! Packs the requests of deliveries that end together. One sender's are much alike, so they take a
//! fraction of the room and of the writing that each would alone.

use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;

use super::{Attempt, Entry, Fate};
use crate::config::Quota;
use crate::input::Span;
use crate::store::request::{put, take, take_packed};
use crate::verify::Delivery;

/// What a parcel is encrypted as.
pub(super) const PURPOSE: &str = "parcel";
/// Reading one request means unpacking its whole parcel.
const MAX_BYTES: usize = 256 << 10;
/// A parcel leaves the journal whole, so it is at most this small a part of a quota.
const PARTS_OF_QUOTA: usize = 32;
/// In deliveries.
const BUSY: usize = 16;
/// The most that LZ4 can shrink anything by.
const MAX_RATIO: usize = 256;

/// Deliveries of one route and one quota, which get consecutive ids.
pub(super) struct Parcel {
    pub route: Arc<str>,
    pub is_verified: bool,
    pub keep: Span,
    pub rows: Vec<Row>,
    /// One after another, which spares each row an allocation that another thread would free.
    pub delivery_ids: String,
    /// Each fate, with how many rows in turn have it.
    pub fates: Vec<(Fate, usize)>,
    pub bytes: usize,
    pub requests: Vec<u8>,
}

/// What the table of deliveries gets of one of them, beside its fate.
pub(super) struct Row {
    pub arrived_at: Timestamp,
    /// Where it is among the parcel's.
    delivery_id: Option<Range<usize>>,
    pub bytes: usize,
}

/// A parcel whose requests have yet to be compressed.
pub(super) struct Draft(Parcel);

impl Parcel {
    pub fn delivery_id(&self, row: &Row) -> Option<&str> {
        self.delivery_ids.get(row.delivery_id.clone()?)
    }
}

impl Draft {
    pub fn new(entry: Entry) -> Self {
        let parcel = Parcel {
            route: entry.route.clone(),
            is_verified: entry.fate.is_verified(),
            keep: entry.keep,
            rows: Vec::new(),
            delivery_ids: String::new(),
            fates: Vec::new(),
            bytes: 0,
            requests: Vec::new(),
        };
        let mut draft = Self(parcel);
        draft.add(entry);
        draft
    }

    pub fn has_room_for(&self, entry: &Entry, quota: Quota) -> bool {
        self.0.rows.len() < quota.count / PARTS_OF_QUOTA
            && self.0.bytes + entry.request.bytes <= MAX_BYTES.min(quota.bytes / PARTS_OF_QUOTA)
    }

    pub fn add(&mut self, entry: Entry) {
        let Entry {
            arrived_at,
            delivery_id,
            fate,
            request,
            attempts,
            ..
        } = entry;
        let Self(parcel) = self;
        let plain = &mut parcel.requests;
        // One that has come this far is likely to fill up, and is spared being moved as it grows.
        if parcel.rows.len() == BUSY {
            plain.reserve(MAX_BYTES);
        }
        request.pack(plain);
        plain.push(attempts.len() as u8);
        attempts.iter().for_each(|attempt| attempt.pack(plain));
        let delivery_id = delivery_id.map(|id| {
            parcel.delivery_ids += &id;
            parcel.delivery_ids.len() - id.len()..parcel.delivery_ids.len()
        });
        parcel.bytes += request.bytes;
        parcel.rows.push(Row {
            arrived_at,
            delivery_id,
            bytes: request.bytes,
        });
        match parcel.fates.last_mut() {
            Some((last, count)) if *last == fate => *count += 1,
            _ => parcel.fates.push((fate, 1)),
        }
    }

    pub fn finish(self) -> Parcel {
        let mut requests = lz4_flex::compress_prepend_size(&self.0.requests);
        // A resend is not verified again, so damage must not go unnoticed.
        requests.extend(checksum(&requests));
        Parcel { requests, ..self.0 }
    }
}

/// The request at this place in a parcel, with its attempts. `None` if the parcel is damaged.
pub(super) fn unpack(requests: &[u8], place: i64) -> Option<(Delivery, Vec<Attempt>)> {
    let (packed, _) = requests
        .split_last_chunk()
        .filter(|(packed, sum)| checksum(packed) == **sum)?;
    let (size, packed) = lz4_flex::block::uncompressed_size(packed).ok()?;
    let plain = lz4_flex::decompress(packed, size.min(packed.len() * MAX_RATIO)).ok()?;
    let mut rest = &plain[..];
    let mut each = std::iter::from_fn(|| {
        let request = take_packed(&mut rest)?;
        let attempts = (0..*rest.split_off_first()?).map(|_| Attempt::unpack(&mut rest));
        Some((request, attempts.collect::<Option<Vec<_>>>()?))
    });
    let (request, attempts) = each.nth(place.try_into().ok()?)?;
    Some((request()?, attempts))
}

/// CRC-32.
pub(super) fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}

impl Attempt {
    pub(super) fn pack(&self, to: &mut Vec<u8>) {
        to.extend(self.at.as_millisecond().to_le_bytes());
        to.extend(self.millis.to_le_bytes());
        to.extend(self.status.unwrap_or(0).to_le_bytes());
        to.push(self.is_resend.into());
        put(to, self.reason.as_deref().unwrap_or_default().as_bytes());
        put(to, self.reply.as_bytes());
    }

    pub(super) fn unpack(from: &mut &[u8]) -> Option<Self> {
        let text = |from: &mut &[u8]| String::from_utf8(take(from)?.to_vec()).ok();
        Some(Self {
            at: Timestamp::from_millisecond(i64::from_le_bytes(fixed(from)?)).ok()?,
            millis: u32::from_le_bytes(fixed(from)?),
            status: Some(u16::from_le_bytes(fixed(from)?)).filter(|status| *status != 0),
            is_resend: fixed(from)? != [0],
            reason: Some(text(from)?).filter(|reason| !reason.is_empty()),
            reply: text(from)?,
        })
    }
}

fn fixed<const N: usize>(from: &mut &[u8]) -> Option<[u8; N]> {
    from.split_off(..N)?.try_into().ok()
}
