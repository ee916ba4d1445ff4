//! Which records a delivery looks for and leaves, by its route's settings.

use std::time::Duration;

use jiff::Timestamp;

use super::Marks;
use super::backend::{Record, Records, Role};
use crate::config::RouteSettings;
use crate::input::Span;
use crate::verify::Mark;

/// What a claim outlasts its attempt by, which includes the time to hold the delivery.
const LEASE_MARGIN: Duration = Duration::from_secs(5);

/// One attempt at a delivery, as the ledger sees it.
pub struct Entry<'a> {
    pub(super) route: &'a str,
    pub(super) marks: &'a Marks,
    pub(super) held_id: Option<i64>,
    /// For the replay store: the replay guard's and `dedupe`'s.
    pub(super) shared: Vec<Record>,
    /// For the hold store, which they must last as long as: those of `hold_unverified`.
    pub(super) lasting: Vec<Record>,
    lease: Duration,
}

/// Where a delivery comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Live,
    /// From `hookvet send`. With a real delivery's body, it must not stand in for that.
    Test,
    /// An operator has asked for it, so nothing that has been taken stops it.
    Resent,
    Held {
        id: i64,
        was_unverified: bool,
        /// Records that it left do not name it, so finding one would prove nothing.
        is_inherited: bool,
    },
}

impl<'a> Entry<'a> {
    /// `timeout` is how long the app may take.
    pub fn new(
        settings: &'a RouteSettings,
        marks: &'a Marks,
        source: Source,
        timeout: Duration,
        now: Timestamp,
    ) -> Self {
        let mut entry = Self::empty(&settings.name, marks, source, timeout + LEASE_MARGIN);
        if now < marks.replayable_until {
            entry
                .shared
                .extend(marks.signatures.iter().map(|signature| Record {
                    mark: signature.mark,
                    role: if signature.has_matched {
                        Role::Exclusive
                    } else {
                        Role::Recorded
                    },
                    until: marks.replayable_until,
                }));
        }
        if let Some(event) = marks.event.filter(|_| source != Source::Test) {
            let dedupe = |window: Span| Record {
                mark: event,
                role: Role::Exclusive,
                until: window.after(now),
            };
            entry.shared.extend(settings.dedupe.map(dedupe));
            entry.add_holding(event, settings, source, now);
        }
        if matches!(
            source,
            Source::Held {
                is_inherited: true,
                ..
            } | Source::Resent
        ) {
            for records in [&mut entry.shared, &mut entry.lasting] {
                records.retain(|record| record.role != Role::Checked);
                records
                    .iter_mut()
                    .for_each(|record| record.role = Role::Recorded);
            }
        }
        entry
    }

    /// Looks for the signatures that matched, and neither claims nor leaves anything.
    pub(super) fn looking_for(route: &'a str, marks: &'a Marks, now: Timestamp) -> Self {
        let mut entry = Self::empty(route, marks, Source::Live, LEASE_MARGIN);
        let matched = marks.signatures.iter().filter(|it| it.has_matched);
        entry.shared.extend(matched.map(|it| Record {
            mark: it.mark,
            role: Role::Checked,
            until: now,
        }));
        entry
    }

    /// Every record that a held delivery may have left, whatever its route's settings were.
    pub(super) fn all_of(route: &'a str, marks: &'a Marks, held_id: i64, now: Timestamp) -> Self {
        let source = Source::Held {
            id: held_id,
            was_unverified: false,
            is_inherited: false,
        };
        let mut entry = Self::empty(route, marks, source, LEASE_MARGIN);
        let record = |mark| Record {
            mark,
            role: Role::Recorded,
            until: Span(LEASE_MARGIN).after(now),
        };
        entry.shared.extend(
            marks
                .signatures
                .iter()
                .map(|it| it.mark)
                .chain(marks.event)
                .map(record),
        );
        entry.lasting.extend(
            marks
                .event
                .into_iter()
                .flat_map(|event| [event, released(event)])
                .map(record),
        );
        entry
    }

    fn empty(route: &'a str, marks: &'a Marks, source: Source, lease: Duration) -> Self {
        let held_id = if let Source::Held { id, .. } = source {
            Some(id)
        } else {
            None
        };
        Self {
            route,
            marks,
            held_id,
            shared: Vec::new(),
            lasting: Vec::new(),
            lease,
        }
    }

    /// A delivery that verified late and any other attempt at its event exclude each other. Two
    /// that verified on arrival do not: that is `dedupe`, which has to be asked for.
    fn add_holding(
        &mut self,
        event: Mark,
        settings: &RouteSettings,
        source: Source,
        now: Timestamp,
    ) {
        let (window, taken_role, released_role) = match (source, settings.hold_unverified) {
            (
                Source::Held {
                    was_unverified: true,
                    ..
                },
                window,
            ) => (
                window.unwrap_or(settings.retry_window()),
                Role::Exclusive,
                Role::Exclusive,
            ),
            (_, Some(window)) => (window, Role::Recorded, Role::Checked),
            (_, None) => return,
        };
        // Another attempt may arrive a whole window later, and then be held for a second one.
        let until = window.after(window.after(now));
        self.lasting.push(Record {
            mark: event,
            role: taken_role,
            until,
        });
        self.lasting.push(Record {
            mark: released(event),
            role: released_role,
            until,
        });
    }

    pub(super) fn records<'b>(&'b self, list: &'b [Record]) -> Records<'b> {
        Records {
            route: self.route,
            list,
            lease: self.lease,
        }
    }
}

/// The mark that says that an attempt at this event verified late. `schema-2.sql` derives it too.
fn released(mut event: Mark) -> Mark {
    event.rotate_left(1);
    event
}
