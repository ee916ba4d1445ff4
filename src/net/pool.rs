//! Sends requests to one server over kept connections, and never sends one twice.

use std::fmt;
use std::future::poll_fn;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, Instant};

use http::Response;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{timeout, timeout_at};

use super::stream::Destination;
use super::transport::{Connection, Outgoing};
use super::{Answered, LostBody, Reservation};
use crate::shards::Shards;

/// Below any common server's own limit: a close that races with our write leaves it unknown
/// whether the server has acted.
const MAX_IDLE: Duration = Duration::from_millis(750);
/// How long no connection is reused after the server closed one sooner than that.
const WARINESS: Duration = Duration::from_secs(10);
/// Under steady load, a connection would otherwise keep to a name's old address for ever.
const MAX_RESOLVED_AGE: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT_WITH_ALTERNATIVE: Duration = Duration::from_secs(2);

/// The terms of one exchange.
#[derive(Clone, Copy)]
pub struct Sending<'a> {
    pub to: Destination<'a>,
    pub deadline: Instant,
    /// Whether the request can go elsewhere if this server takes no connection.
    pub has_alternative: bool,
    /// A large reply's body is kept only within this.
    pub buffers: Option<&'a Reservation>,
}

/// Why an exchange brought no answer.
pub enum Fault {
    NeverSent(String),
    /// The server may have acted.
    MaybeSent(String),
    /// Likewise, and it may still be at work.
    TimedOut,
}

/// The idle connections to one server, and whether it takes new ones.
pub struct Pool {
    idle: Shards<Idle>,
    /// Whether the last connection could not be opened. `cause` then says why.
    is_unreachable: AtomicBool,
    cause: Mutex<String>,
}

/// The connections that one thread has put back.
#[derive(Default)]
struct Idle {
    /// A stack: the most recently used is the least likely to have been closed.
    connections: Vec<(Box<Connection>, Instant)>,
    wary_until: Option<Instant>,
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            idle: Shards::for_each_core(),
            is_unreachable: AtomicBool::new(false),
            cause: Mutex::default(),
        }
    }
}

impl Pool {
    /// Runs one exchange to its end.
    pub async fn send(&self, mut request: Outgoing, terms: Sending<'_>) -> Result<Answered, Fault> {
        let Sending {
            deadline, buffers, ..
        } = terms;
        go_to_the_back().await;
        loop {
            let kept = self.take();
            let is_reused = kept.is_some();
            let mut connection = match kept {
                Some(connection) => connection,
                None => Box::pin(self.connect(terms)).await?,
            };
            let sent = timeout_at(deadline.into(), connection.send(request)).await;
            let mut error = match sent.or(Err(Fault::TimedOut))? {
                Ok(response) => {
                    let answered = finish(&mut connection, response, deadline, buffers).await?;
                    self.put(connection);
                    return Ok(answered);
                }
                Err(error) => error,
            };
            if is_reused {
                self.grow_wary();
            }
            // hyper reads before it writes, so a close that came while idle is seen in time.
            request = match error.take_message() {
                Some(unsent) if is_reused => unsent,
                Some(_) => return Err(Fault::NeverSent(connection.describe(&error.into_error()))),
                None => return Err(Fault::MaybeSent(connection.describe(&error.into_error()))),
            };
        }
    }

    pub fn is_unreachable(&self) -> bool {
        self.is_unreachable.load(Relaxed)
    }

    /// Why the last connection could not be opened, if it could not.
    pub fn obstacle(&self) -> Option<String> {
        self.is_unreachable().then(|| self.cause.lock().clone())
    }

    /// Opens a connection and closes it again, and says whether that could be done.
    pub async fn try_to_reach(&self, to: Destination<'_>) -> bool {
        let deadline = Instant::now() + CONNECT_TIMEOUT_WITH_ALTERNATIVE;
        let terms = Sending {
            to,
            deadline,
            has_alternative: false,
            buffers: None,
        };
        self.connect(terms).await.is_ok()
    }

    pub fn close_idle(&self) {
        for idle in self.idle.all() {
            idle.lock()
                .connections
                .retain(|(_, since)| since.elapsed() < MAX_IDLE);
        }
    }

    async fn connect(&self, terms: Sending<'_>) -> Result<Box<Connection>, Fault> {
        let left = terms.deadline.saturating_duration_since(Instant::now());
        let patience = if terms.has_alternative {
            CONNECT_TIMEOUT_WITH_ALTERNATIVE.min(left / 2)
        } else {
            CONNECT_TIMEOUT.min(left)
        };
        let opened = timeout(patience, Connection::open(terms.to)).await;
        let opened = opened.unwrap_or_else(|elapsed| Err(elapsed.into()));
        if let Err(error) = &opened {
            *self.cause.lock() = error.to_string();
        }
        self.is_unreachable.store(opened.is_err(), Relaxed);
        opened.map_err(|error| Fault::NeverSent(error.to_string()))
    }

    /// Another thread's is better than a new one, but is not worth waiting for.
    fn take(&self) -> Option<Box<Connection>> {
        let own = self.idle.own().lock().take();
        own.or_else(|| self.idle.all().find_map(|idle| idle.try_lock()?.take()))
    }

    fn put(&self, mut connection: Box<Connection>) {
        let now = Instant::now();
        let is_current = connection
            .resolved_at
            .is_none_or(|at| now < at + MAX_RESOLVED_AGE);
        if is_current && connection.is_reusable() {
            let mut idle = self.idle.own().lock();
            if idle.wary_until.is_none_or(|until| until < now) {
                idle.connections.push((connection, now));
            }
        }
    }

    fn grow_wary(&self) {
        let wary_until = Some(Instant::now() + WARINESS);
        for idle in self.idle.all() {
            *idle.lock() = Idle {
                connections: Vec::new(),
                wary_until,
            };
        }
    }
}

impl Idle {
    fn take(&mut self) -> Option<Box<Connection>> {
        let (connection, since) = self.connections.pop()?;
        (since.elapsed() < MAX_IDLE).then_some(connection)
    }
}

/// A refusal stands however the exchange ends. A success needs all of the reply, and all of the
/// request that the server cares to read.
async fn finish(
    connection: &mut Connection,
    response: Response<Incoming>,
    deadline: Instant,
    buffers: Option<&Reservation>,
) -> Result<Answered, Fault> {
    let status = response.status();
    if status.is_informational() {
        return Err(Fault::MaybeSent("it switched protocols".into()));
    }
    let answered = connection.receive(response, deadline, buffers).await;
    if status.is_success() {
        match &answered.lost_body {
            None | Some(LostBody::NoRoom) => {}
            Some(LostBody::TooSlow) => return Err(Fault::TimedOut),
            Some(broken @ LostBody::Broken(_)) => return Err(Fault::MaybeSent(broken.to_string())),
        }
        timeout_at(deadline.into(), connection.finish_writing())
            .await
            .or(Err(Fault::TimedOut))?;
    }
    Ok(answered)
}

/// Lets the other requests that are ready be checked first. Their writes then follow one another,
/// so the server is woken once for all of them. Tokio's own yield would also poll for I/O.
async fn go_to_the_back() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NeverSent(cause) => write!(f, "is unreachable: {cause}"),
            Self::MaybeSent(cause) => {
                write!(f, "gave no proper answer and may have acted: {cause}")
            }
            Self::TimedOut => {
                f.write_str("did not answer within upstream_timeout and may have acted")
            }
        }
    }
}
