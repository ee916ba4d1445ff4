//! The deliveries that the app has turned down and has not had since. Mending the app does not
//! bring those back, so the operator is reminded of them.

use std::collections::BTreeSet;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::ReplyClass;

use crate::input::Span;

/// The oldest are the ones kept, since a resend begins with them.
const MAX_LISTED: usize = 200;
const MEMORY: Span = Span::seconds(24 * 3600);

/// One route's. Replicas take in each other's, since a retry or a resend may come to any of them.
#[derive(Default, Serialize, Deserialize)]
pub struct Untaken(Mutex<Lists>);

/// What [`Untaken`] keeps under its lock. Each list is oldest first.
#[derive(Default, Serialize, Deserialize)]
struct Lists {
    open: Vec<TurnedDown>,
    /// So that no other replica brings them back.
    struck: Vec<TurnedDown>,
    /// What arrived until then may have been struck and forgotten.
    forgotten_until: Timestamp,
}

/// One event.
#[derive(Clone, Serialize, Deserialize)]
struct TurnedDown {
    arrived_at: Timestamp,
    delivery_id: Option<String>,
    class: ReplyClass,
}

/// Those of the last day.
pub(super) struct Summary {
    pub count: usize,
    pub may_be_more: bool,
    pub since: Timestamp,
    pub classes: BTreeSet<ReplyClass>,
}

impl TurnedDown {
    fn is_same_event(&self, other: &Self) -> bool {
        self.delivery_id == other.delivery_id
            && (self.delivery_id.is_some() || self.arrived_at == other.arrived_at)
    }
}

impl Lists {
    fn add(&mut self, new: TurnedDown) {
        self.open
            .retain(|it| new.arrived_at < MEMORY.after(it.arrived_at));
        if !self.open.iter().any(|it| it.is_same_event(&new)) {
            let place = self
                .open
                .partition_point(|it| it.arrived_at <= new.arrived_at);
            self.open.insert(place, new);
            self.open.truncate(MAX_LISTED);
        }
    }

    fn strike(&mut self, is_taken: impl Fn(&TurnedDown) -> bool) {
        self.struck
            .extend(self.open.extract_if(.., |it| is_taken(it)));
        self.struck.sort_by_key(|it| it.arrived_at);
        let excess = self.struck.len().saturating_sub(MAX_LISTED);
        let forgotten = self.struck.drain(..excess).map(|it| it.arrived_at);
        self.forgotten_until = forgotten.fold(self.forgotten_until, Ord::max);
    }
}

impl Untaken {
    pub fn add(&self, arrived_at: Timestamp, delivery_id: Option<String>, class: ReplyClass) {
        self.0.lock().add(TurnedDown {
            arrived_at,
            delivery_id,
            class,
        });
    }

    /// The app has taken a sender's retry, known by its id, or a resend of what arrived then.
    pub fn strike(&self, delivery_id: impl FnOnce() -> Option<String>, resent: Option<Timestamp>) {
        if self.0.lock().open.is_empty() {
            return;
        }
        let (delivery_id, resent) = (delivery_id(), resent.map(Timestamp::as_millisecond));
        self.0.lock().strike(|it| match &it.delivery_id {
            Some(_) => it.delivery_id == delivery_id,
            None => Some(it.arrived_at.as_millisecond()) == resent,
        });
    }

    pub(super) fn absorb(&self, other: &Self) {
        let (mut own, theirs) = (self.0.lock(), other.0.lock());
        for entry in theirs.open.iter().chain(&theirs.struck) {
            if entry.arrived_at > own.forgotten_until
                && !own.struck.iter().any(|it| it.is_same_event(entry))
            {
                own.add(entry.clone());
            }
        }
        own.strike(|entry| theirs.struck.iter().any(|it| it.is_same_event(entry)));
    }

    /// `None` if there are none.
    pub(super) fn summary(&self, now: Timestamp) -> Option<Summary> {
        let all = &self.0.lock().open;
        let lately = all.iter().filter(|it| now < MEMORY.after(it.arrived_at));
        let first = lately.clone().map(|it| it.arrived_at.as_second()).min()?;
        Some(Summary {
            count: lately.clone().count(),
            may_be_more: all.len() == MAX_LISTED,
            since: Timestamp::from_second(first).ok()?,
            classes: lately.map(|it| it.class).collect(),
        })
    }
}
