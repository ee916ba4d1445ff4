//! What the ledger knows a delivery by. A held delivery keeps this with it.

use jiff::Timestamp;

use crate::config::Route;
use crate::input::Span;
use crate::secret::{KeyId, Secret};
use crate::verify::{Mark, Verified};

/// How long a delivery is remembered when its timestamp would pass for ever.
const WITHOUT_TOLERANCE: Span = Span::seconds(24 * 3600);

/// The marks of one verified delivery.
#[derive(Clone, Default)]
pub struct Marks {
    /// Shared by all attempts at its event. Worked out only on a route that has a use for it.
    pub event: Option<Mark>,
    /// Shared by its exact replays. Empty without the replay guard.
    pub signatures: Vec<SignatureMark>,
    /// Until then, a replay would pass the check of its timestamp.
    pub replayable_until: Timestamp,
    /// The keys that signed it and are not known to be revoked.
    pub signers: Vec<KeyId>,
}

/// The mark of one of a delivery's signatures.
#[derive(Clone, Copy)]
pub struct SignatureMark {
    pub mark: Mark,
    pub has_matched: bool,
}

impl Marks {
    pub fn of(route: &Route, verified: &Verified, now: Timestamp) -> Self {
        let settings = &route.settings;
        let derives_id = settings
            .resign
            .as_ref()
            .is_some_and(|it| !it.follows_sender);
        let is_needed = settings.dedupe.is_some() || derives_id || settings.holds();
        let mut marks = Self {
            event: is_needed.then(|| route.event_mark(verified)),
            signers: verified.signers().map(Secret::key_id).collect(),
            ..Self::default()
        };

        let arrival = || settings.scheme().is_one_time.then(|| now.as_millisecond());
        if let Some(stamp) = verified
            .stamp()
            .or_else(arrival)
            .filter(|_| settings.replay_guard)
        {
            marks.replayable_until = Self::replayable_until(route, stamp, now);
            let mut add =
                |mark, has_matched| marks.signatures.push(SignatureMark { mark, has_matched });
            route
                .verifier
                .replay_marks(verified, route.unsigned_id_in_replays(), &mut add);
            route.verifier.one_time_marks(verified, add);
        }
        marks
    }

    /// With only those of its signatures' marks that are wanted.
    pub fn only(&self, is_wanted: impl Fn(&Mark) -> bool) -> Self {
        Self {
            signatures: self
                .signatures
                .iter()
                .copied()
                .filter(|it| is_wanted(&it.mark))
                .collect(),
            signers: self.signers.clone(),
            ..Self::default()
        }
    }

    /// Counted from the delivery's own time, which may be ahead of ours, to the end of its second.
    pub(in crate::store) fn replayable_until(
        route: &Route,
        stamp: i64,
        now: Timestamp,
    ) -> Timestamp {
        let sent = Timestamp::from_millisecond(stamp.saturating_add(1000)).unwrap_or(now);
        route
            .settings
            .tolerance
            .map_or(WITHOUT_TOLERANCE.after(now), |tolerance| {
                tolerance.after(sent)
            })
    }

    /// Whether a waiting delivery with these marks can stand in for a `live` one. It cannot if a
    /// revocation could end it and spare the live one, which may be the real one of the two.
    pub(super) fn vouch_for(&self, live: &Self) -> bool {
        let is_shared = |own: &SignatureMark| live.signatures.iter().any(|it| it.mark == own.mark);
        let is_same_event = self.event.is_some() && self.event == live.event
            || self.signatures.iter().any(is_shared);
        is_same_event
            && (self.signers.is_empty()
                || live.signers.iter().all(|key| self.signers.contains(key)))
    }

    /// For storing: each mark, followed by a byte that says whether it matched.
    pub(in crate::store) fn pack_signatures(&self) -> Vec<u8> {
        let each = self
            .signatures
            .iter()
            .flat_map(|it| it.mark.into_iter().chain([it.has_matched.into()]));
        each.collect()
    }

    pub(in crate::store) fn unpack_signatures(packed: &[u8]) -> Vec<SignatureMark> {
        let unpack = |&[mark @ .., has_matched]: &[u8; 17]| SignatureMark {
            mark,
            has_matched: has_matched != 0,
        };
        packed.as_chunks().0.iter().map(unpack).collect()
    }
}
