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

/// One route's, oldest first.
#[derive(Default, Serialize, Deserialize)]
pub struct Untaken(Mutex<Vec<TurnedDown>>);

/// One event.
#[derive(Serialize, Deserialize)]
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

impl Untaken {
    pub fn add(&self, arrived_at: Timestamp, delivery_id: Option<String>, class: ReplyClass) {
        let mut all = self.0.lock();
        all.retain(|it| arrived_at < MEMORY.after(it.arrived_at));
        let is_retry = delivery_id.is_some() && all.iter().any(|it| it.delivery_id == delivery_id);
        if !is_retry && all.len() < MAX_LISTED {
            all.push(TurnedDown {
                arrived_at,
                delivery_id,
                class,
            });
        }
    }

    /// The app has taken a sender's retry, known by its id, or a resend of what arrived then.
    pub fn strike(&self, delivery_id: impl FnOnce() -> Option<String>, resent: Option<Timestamp>) {
        if self.0.lock().is_empty() {
            return;
        }
        let (delivery_id, resent) = (delivery_id(), resent.map(Timestamp::as_millisecond));
        self.0.lock().retain(|it| match &it.delivery_id {
            Some(_) => it.delivery_id != delivery_id,
            None => Some(it.arrived_at.as_millisecond()) != resent,
        });
    }

    /// `None` if there are none.
    pub(super) fn summary(&self, now: Timestamp) -> Option<Summary> {
        let all = self.0.lock();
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
