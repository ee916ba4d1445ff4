//! The open connections of one listener: how many there may be, and which must go.
//! One sweep enforces every deadline between requests, whatever the protocol.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A real client has said all that it has to by then, so an older connection may make room.
const FAIR_CHANCE: Duration = Duration::from_millis(500);
/// How long a connection beyond the limit has to hear its 503.
const OVERFLOW_TIMEOUT: Duration = Duration::from_secs(2);
/// How long an idle connection has to take its leave.
const GOODBYE: Duration = Duration::from_secs(1);

/// The open connections of one listener.
#[derive(Default)]
pub struct Connections {
    /// Only the accepting and the sweep take this lock. A connection has its own.
    register: Mutex<Register>,
    open: AtomicUsize,
    /// Those of them that are beyond the limit.
    overflowing: AtomicUsize,
}

/// What [`Connections`] keeps under its lock.
#[derive(Default)]
struct Register {
    /// Oldest first. One that has closed stays for a moment.
    listed: Vec<Arc<Mutex<Activity>>>,
    is_closing: bool,
}

/// How long a connection may have no request under way.
#[derive(Clone, Copy)]
pub struct Patience {
    pub for_strangers: Duration,
    /// For one that has had a request protected, or comes from a trusted proxy.
    pub for_the_known: Duration,
}

/// What one connection is doing.
struct Activity {
    /// When it last had nothing under way.
    since: Instant,
    requests: usize,
    /// Requests that must be seen through. Their connection is never evicted.
    protected: usize,
    is_overflow: bool,
    is_known: bool,
    has_closed: bool,
    close: Option<Close>,
    waker: Option<Waker>,
}

/// How a connection is to close, mildest first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Close {
    /// Once what is under way has finished.
    Gracefully,
    /// Its time is up. Only a protocol that has a way to say so may take a moment more.
    Idle,
    Now,
}

/// A connection that has been let in.
pub(super) struct Admitted {
    pub registration: Registration,
    pub evicted_another: bool,
}

/// A connection's entry among the open ones, until it is dropped.
pub(super) struct Registration {
    connections: Arc<Connections>,
    activity: Arc<Mutex<Activity>>,
    /// It is beyond the limit, and only there to be told so.
    pub is_overflow: bool,
}

/// While this lives, the connection does not count as idle.
pub struct Busy<'a> {
    activity: &'a Mutex<Activity>,
    is_protection: bool,
}

impl Connections {
    /// `None` when there is no room even for a 503.
    pub(super) fn admit(self: &Arc<Self>, limit: usize) -> Option<Admitted> {
        let now = Instant::now();
        let mut register = self.register.lock();
        let (open, overflowing) = (self.count(), self.overflowing.load(Relaxed));
        register.forget_closed_beyond(open);
        let is_full = open.saturating_sub(overflowing) >= limit;
        let evicted_another = is_full && register.evict_one(now);
        let is_overflow = is_full && !evicted_another;
        if is_overflow && overflowing >= (limit / 4).clamp(8, 256) {
            return None;
        }
        let activity = Arc::new(Mutex::new(Activity {
            since: now,
            requests: 0,
            protected: 0,
            is_overflow,
            is_known: false,
            has_closed: false,
            close: register.is_closing.then_some(Close::Gracefully),
            waker: None,
        }));
        register.listed.push(activity.clone());
        self.open.fetch_add(1, Relaxed);
        if is_overflow {
            self.overflowing.fetch_add(1, Relaxed);
        }
        let registration = Registration {
            connections: self.clone(),
            activity,
            is_overflow,
        };
        Some(Admitted {
            registration,
            evicted_another,
        })
    }

    pub(super) fn evict_one(&self) -> bool {
        self.register.lock().evict_one(Instant::now())
    }

    /// Closes those that have been silent, dripping headers or not reading for too long.
    pub(super) fn sweep(&self, patience: Patience) {
        let now = Instant::now();
        let mut register = self.register.lock();
        let is_closing = register.is_closing;
        register.listed.retain(|activity| {
            let mut activity = activity.lock();
            let deadline = activity.since
                + if is_closing {
                    // A balancer's spare connection must not hold up a stop.
                    FAIR_CHANCE
                } else if activity.is_overflow {
                    patience.for_strangers.min(OVERFLOW_TIMEOUT)
                } else if activity.is_known {
                    patience.for_the_known
                } else {
                    patience.for_strangers
                };
            if activity.requests == 0 && now >= deadline {
                activity.close(if now < deadline + GOODBYE {
                    Close::Idle
                } else {
                    Close::Now
                });
            }
            !activity.has_closed
        });
    }

    pub(super) fn finish_all(&self) {
        let mut register = self.register.lock();
        register.is_closing = true;
        for activity in &register.listed {
            activity.lock().close(Close::Gracefully);
        }
    }

    pub fn count(&self) -> usize {
        self.open.load(Acquire)
    }
}

impl Register {
    /// Keeps the list within a multiple of those that are `open`, whenever the next sweep may come.
    fn forget_closed_beyond(&mut self, open: usize) {
        if self.listed.len() > 2 * open + 8 {
            self.listed.retain(|activity| !activity.lock().has_closed);
        }
    }

    /// The oldest that can be spared, and a stranger's before any other.
    fn evict_one(&mut self, now: Instant) -> bool {
        let mut first_known = None;
        for listed in &self.listed {
            let mut activity = listed.lock();
            match (activity.can_be_spared(now), activity.is_known) {
                (true, false) => {
                    activity.close(Close::Now);
                    return true;
                }
                (true, true) => first_known = first_known.or(Some(listed)),
                (false, _) => {}
            }
        }
        first_known
            .inspect(|it| it.lock().close(Close::Now))
            .is_some()
    }
}

impl Activity {
    fn can_be_spared(&self, now: Instant) -> bool {
        let is_going = self.has_closed || self.close == Some(Close::Now);
        self.protected == 0 && !self.is_overflow && !is_going && now >= self.since + FAIR_CHANCE
    }
    fn close(&mut self, how: Close) {
        if self.close < Some(how) {
            self.close = Some(how);
            if let Some(waker) = self.waker.take() {
                waker.wake();
            }
        }
    }
}

impl Registration {
    /// Ready with a way to close other than the `known` one.
    pub fn poll_close(&self, known: Option<Close>, cx: &mut Context) -> Poll<Close> {
        let mut activity = self.activity.lock();
        // A request has been protected since the decision, and must be seen through.
        if activity.protected > 0 && activity.close.is_some() {
            activity.close = Some(Close::Gracefully);
        }
        if let Some(close) = activity.close.filter(|close| Some(*close) != known) {
            return Poll::Ready(close);
        }
        if !activity
            .waker
            .as_ref()
            .is_some_and(|waker| waker.will_wake(cx.waker()))
        {
            activity.waker = Some(cx.waker().clone());
        }
        Poll::Pending
    }

    pub fn request(&self) -> Busy<'_> {
        self.activity.lock().requests += 1;
        Busy {
            activity: &self.activity,
            is_protection: false,
        }
    }

    pub fn trust(&self) {
        self.activity.lock().is_known = true;
    }

    pub fn protect(&self) -> Busy<'_> {
        let mut activity = self.activity.lock();
        activity.protected += 1;
        activity.is_known = true;
        Busy {
            activity: &self.activity,
            is_protection: true,
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut activity = self.activity.lock();
        activity.has_closed = true;
        // It would keep the task's memory for as long as this is listed.
        activity.waker = None;
        if self.is_overflow {
            self.connections.overflowing.fetch_sub(1, Relaxed);
        }
        self.connections.open.fetch_sub(1, Release);
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        let mut activity = self.activity.lock();
        if self.is_protection {
            activity.protected -= 1;
        } else {
            activity.requests -= 1;
            activity.since = Instant::now();
        }
    }
}
