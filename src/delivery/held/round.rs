//! Paces one route's held and resent deliveries: released ones in order, and never more than the
//! app can bear.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::task::JoinSet;

use super::dispatcher::{Dispatcher, TICK};
use super::lease::{RENEWAL, RouteLease};
use super::redeliver::AppHealth;
use crate::config::RouteSettings;
use crate::delivery::retry::{MAX_PAUSE, backoff};

/// Deliveries with the app at once.
const MAX_WINDOW: usize = 8;
const MAX_WINDOW_BYTES: i64 = 8 << 20;
/// The longest that one `Retry-After` holds up the route's other deliveries.
const MAX_ASKED_PAUSE: Duration = Duration::from_secs(60);

/// How hard one route's app may be pressed.
pub struct Pace {
    /// Starts at one, and grows by one with each success.
    window: usize,
    setbacks: u32,
    paused_until: Instant,
    /// The part of the pause that the app has asked for.
    asked_until: Instant,
    with_app: HashMap<i64, UnderWay>,
}

/// A delivery whose turn has come.
struct Due {
    id: i64,
    bytes: i64,
    is_resend: bool,
}

/// An attempt that has not ended.
struct UnderWay {
    bytes: i64,
    /// From then on it is one that was given more time, and the others no longer wait for it.
    overdue_at: Instant,
}

impl Dispatcher {
    /// Delivers what is due on one route until nothing is. With `until`, it also ends then, and
    /// waits out no pause.
    pub(super) async fn send_what_is_due(
        self,
        name: String,
        mut pace: Pace,
        until: Option<Instant>,
    ) -> Pace {
        let (mut attempts, mut lease) = (
            JoinSet::new(),
            RouteLease::new(self.store.clone(), name.clone()),
        );
        loop {
            // What was held before a route began to observe waits until it forwards again.
            let route = self
                .route(&name)
                .filter(|_| until.is_none_or(|until| Instant::now() < until))
                .filter(|route| !self.is_stopping() && !route.settings().only_observes());
            let (has_lease, is_paused) = (lease.is_held().await, pace.is_paused());
            if let Some(route) = route.as_ref().filter(|_| !is_paused && pace.has_room(0)) {
                let limit = pace.window + pace.with_app.len();
                // What was due before the lease was taken may have been sent by another.
                let may_send =
                    has_lease || !self.due(&name, limit).await.is_empty() && lease.take().await;
                for due in if may_send {
                    self.due(&name, limit).await
                } else {
                    Vec::new()
                } {
                    if pace.admit(&due, route.settings()) {
                        let (dispatcher, name, Due { id, is_resend, .. }) =
                            (self.clone(), name.clone(), due);
                        attempts.spawn(async move {
                            let health = if is_resend {
                                dispatcher.resend(name, id).await
                            } else {
                                dispatcher.redeliver(id).await
                            };
                            (id, health)
                        });
                    }
                }
            }
            if attempts.is_empty() {
                // Another replica may reach the app where this one cannot, unless the app has asked
                // for time.
                let is_over = route.is_none() || !is_paused || until.is_some();
                if is_over || pace.asked_until <= Instant::now() {
                    lease.give_up().await;
                }
                if is_over {
                    return pace;
                }
                self.pause(
                    pace.paused_until
                        .saturating_duration_since(Instant::now())
                        .min(RENEWAL),
                )
                .await;
            } else if let Ok(Some(ended)) = tokio::time::timeout(TICK, attempts.join_next()).await {
                // A panic ends the round, which is logged and begun again.
                let (id, health) = ended
                    .unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error.to_string())));
                pace.ended(id, health);
            }
        }
    }

    /// What is held goes first, since the app has never had it.
    async fn due(&self, route: &str, limit: usize) -> Vec<Due> {
        let (route, now) = (route.to_owned(), Timestamp::now());
        let due = self.store.read(move |database| {
            let held = database.due(&route, now, limit as u32)?.into_iter();
            let resends = database.due_resends(&route, now, limit as u32)?.into_iter();
            let held = held.map(|held| Due {
                id: held.id,
                bytes: held.bytes,
                is_resend: false,
            });
            Ok(held
                .chain(resends.map(|(id, bytes)| Due {
                    id,
                    bytes,
                    is_resend: true,
                }))
                .collect::<Vec<_>>())
        });
        due.await.into_iter().flatten().collect()
    }
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            window: 1,
            setbacks: 0,
            paused_until: Instant::now(),
            asked_until: Instant::now(),
            with_app: HashMap::new(),
        }
    }
}

impl Pace {
    pub fn is_paused(&self) -> bool {
        Instant::now() < self.paused_until
    }

    fn has_room(&self, bytes: i64) -> bool {
        let now = Instant::now();
        let prompt: Vec<_> = self
            .with_app
            .values()
            .filter(|it| now < it.overdue_at)
            .map(|it| it.bytes)
            .collect();
        let fits = prompt.is_empty() || prompt.iter().sum::<i64>() + bytes <= MAX_WINDOW_BYTES;
        fits && prompt.len() < self.window && self.with_app.len() < MAX_WINDOW
    }

    fn admit(&mut self, due: &Due, route: &RouteSettings) -> bool {
        // A resend leaves half of the places to the deliveries whose senders are waiting.
        let places = route.max_concurrent.map(|most| {
            if due.is_resend || route.is_a_tenants() {
                most.div_ceil(2)
            } else {
                most
            }
        });
        let is_admitted = !self.with_app.contains_key(&due.id)
            && self.has_room(due.bytes)
            && places.is_none_or(|places| self.with_app.len() < places);
        if is_admitted {
            let overdue_at = Instant::now() + route.upstream_timeout;
            self.with_app.insert(
                due.id,
                UnderWay {
                    bytes: due.bytes,
                    overdue_at,
                },
            );
        }
        is_admitted
    }

    fn ended(&mut self, id: i64, health: AppHealth) {
        self.with_app.remove(&id);
        self.window = if health == AppHealth::Well {
            MAX_WINDOW.min(self.window + 1)
        } else {
            1
        };
        match health {
            AppHealth::Well | AppHealth::FailedOne => self.setbacks = 0,
            AppHealth::Crowded => self.paused_until = self.paused_until.max(Instant::now() + TICK),
            AppHealth::Struggling(asked) => {
                self.asked_until = Instant::now() + asked.min(MAX_ASKED_PAUSE);
                let pause = backoff(self.setbacks, MAX_PAUSE).max(asked.min(MAX_ASKED_PAUSE));
                // Those that were under way together are one setback.
                self.setbacks += u32::from(!self.is_paused());
                self.paused_until = self.paused_until.max(Instant::now() + pause);
            }
        }
    }
}
