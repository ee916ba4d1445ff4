//! Gives a route's tenants turns at the app, so that neither their number nor one tenant's backlog
//! swamps it or holds up the others.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::task::{Id, JoinSet};

use super::dispatcher::{Dispatcher, TICK};
use super::round::Pace;
use crate::duty::Duty;
use crate::input::tenant;

/// Of one route.
const AT_ONCE: usize = 8;
/// A turn that waits for the app for longer than this leaves its place to another.
const OVERDUE: Duration = Duration::from_secs(2);
/// With those.
const MOST_AT_ONCE: usize = 128;
/// After this, a tenant begins no further attempt until its next turn.
const TURN: Duration = Duration::from_secs(1);

/// Whose turn it is, and who is next.
#[derive(Default)]
struct Turns {
    /// By route.
    queues: HashMap<String, VecDeque<String>>,
    /// Each tenant that has something due, or is pausing.
    standings: HashMap<String, Standing>,
    /// Each with when its turn began.
    running: HashMap<Id, (String, Instant)>,
}

/// Where one tenant is.
enum Standing {
    Queued(Pace),
    Running,
    Resting(Pace),
}

impl Dispatcher {
    /// Until the stop, and then until the deliveries under way are settled.
    pub(super) async fn give_tenants_turns(self) {
        let (mut turns, mut tasks, mut duty) =
            (Turns::default(), JoinSet::new(), Duty::at_most_every(TICK));
        while !self.is_stopping() || !tasks.is_empty() {
            if duty.begin().is_some() {
                let (due, took) = self.tenants_due().await;
                turns.queue(due);
                duty.rest_after(took);
            }
            while !self.is_stopping()
                && let Some((name, pace)) = turns.next()
            {
                turns.running.insert(
                    tasks.spawn(self.clone().take_turn(name.clone(), pace)).id(),
                    (name, Instant::now()),
                );
            }
            if tasks.is_empty() {
                self.pause(duty.left()).await;
            } else if let Ok(Some(ended)) =
                tokio::time::timeout(TICK, tasks.join_next_with_id()).await
            {
                turns.end(ended.unwrap_or_else(|error| {
                    tracing::error!("sending a tenant's held deliveries failed: {error}");
                    (error.id(), Pace::default())
                }));
            }
        }
    }

    /// With how long the store took to find them.
    async fn tenants_due(&self) -> (Vec<String>, Duration) {
        let routes = self.proxy.routes.load_full();
        if routes.with_tenants().next().is_none() {
            return Default::default();
        }
        let found = self.store.read(move |database| {
            let began = Instant::now();
            let mut due = database.tenants_due(Timestamp::now())?;
            due.retain(|name| routes.can_forward_for(name));
            Ok((due, began.elapsed()))
        });
        // The store reports its failures, and the next look tries again.
        found.await.unwrap_or((Vec::new(), Duration::ZERO))
    }

    async fn take_turn(self, name: String, pace: Pace) -> Pace {
        if let Some(route) = self.route(&name) {
            self.adopt_inherited(&route).await;
            self.apply_revocations(&route).await;
        }
        let pace = self
            .clone()
            .send_what_is_due(name, pace, Some(Instant::now() + TURN))
            .await;
        // The app may be down for all, so the next tenant does not follow at once.
        if pace.is_paused() {
            self.pause(TICK).await;
        }
        pace
    }
}

impl Turns {
    fn queue(&mut self, due: Vec<String>) {
        for name in due {
            let standing = match self.standings.remove(&name) {
                Some(Standing::Resting(pace)) if !pace.is_paused() => self.join(&name, pace),
                None => self.join(&name, Pace::default()),
                Some(other) => other,
            };
            self.standings.insert(name, standing);
        }
        self.standings.retain(
            |_, standing| !matches!(standing, Standing::Resting(pace) if !pace.is_paused()),
        );
    }

    fn join(&mut self, name: &str, pace: Pace) -> Standing {
        self.queues
            .entry(tenant::split(name).0.into())
            .or_default()
            .push_back(name.into());
        Standing::Queued(pace)
    }

    fn next(&mut self) -> Option<(String, Pace)> {
        let has_room = |route: &str| {
            let own = self
                .running
                .values()
                .filter(|(name, _)| tenant::is_within(name, route));
            let timely = own.clone().filter(|(_, began)| began.elapsed() < OVERDUE);
            timely.count() < AT_ONCE && own.count() < MOST_AT_ONCE
        };
        let name = self
            .queues
            .iter_mut()
            .filter(|(route, _)| has_room(route))
            .find_map(|(_, queue)| queue.pop_front())?;
        match self.standings.insert(name.clone(), Standing::Running)? {
            Standing::Queued(pace) | Standing::Resting(pace) => Some((name, pace)),
            Standing::Running => None,
        }
    }

    fn end(&mut self, (task, pace): (Id, Pace)) {
        self.standings.extend(
            self.running
                .remove(&task)
                .map(|(name, _)| (name, Standing::Resting(pace))),
        );
    }
}
