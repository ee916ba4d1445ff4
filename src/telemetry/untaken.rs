//! The deliveries that the app has turned down and has not had since. Mending the app does not
//! bring those back, so the operator is reminded of them.

use std::collections::BTreeSet;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Advice, ReplyClass, Urgency};
use crate::config::RouteSettings;
use crate::input::Span;
use crate::input::text::counted;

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

    pub(super) fn advice(&self, route: &RouteSettings, now: Timestamp) -> Option<Advice> {
        let all = self.0.lock();
        let lately: Vec<_> = all
            .iter()
            .filter(|it| now < MEMORY.after(it.arrived_at))
            .collect();
        let first = lately.iter().map(|it| it.arrived_at.as_second()).min()?;
        let since = Timestamp::from_second(first).ok()?;
        let fact = format!(
            "the app did not take {}{} from {since} on, and has not had {} since",
            if all.len() == MAX_LISTED {
                "at least "
            } else {
                ""
            },
            counted(lately.len(), "delivery", "deliveries"),
            if lately.len() == 1 { "it" } else { "them" },
        );
        if route.keep.is_none() {
            return Some(Urgency::Info.say(format!(
                "{fact}: see that the sender retries; with {}, hookvet could resend",
                route.spelling().key("keep")
            )));
        }
        let classes: BTreeSet<_> = lately.iter().map(|it| it.class).collect();
        let commands = classes.into_iter().map(|class| {
            let filter = match class {
                ReplyClass::NoAnswer => "--outcome upstream_error".into(),
                class => format!("--status {class}"),
            };
            format!(
                "`hookvet deliveries resend --route {} --since {since} {filter}`",
                route.name
            )
        });
        let commands = commands.collect::<Vec<_>>().join(" and ");
        Some(Urgency::Action.say(format!("{fact}: unless the sender retries, run {commands}")))
    }
}
