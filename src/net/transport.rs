//! One outgoing HTTP/1.1 connection, and an exchange on it from the first byte to the last.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Instant;
use std::{fmt, io};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use hyper::client::conn::{TrySendError, http1};
use hyper_util::rt::TokioIo;

use tokio::time::error::Elapsed;
use tokio::time::timeout_at;

use super::buffers::SMALL;
use super::stream::{Destination, Stream, Writes};
use super::{Reply, Reservation};

/// A request with its whole body.
pub(super) type Outgoing = Request<Full<Bytes>>;

/// Driven by the task that is using it, which saves handing each request to another task and back.
pub(super) struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    driver: Option<http1::Connection<TokioIo<Stream>, Full<Bytes>>>,
    /// Why the driver ended, if it failed.
    failure: Option<hyper::Error>,
    writes: Arc<Writes>,
    /// Set if the server's name may come to stand for another address.
    pub resolved_at: Option<Instant>,
}

/// A server's reply, read to its end.
pub struct Answered {
    pub reply: Reply,
    /// Set if the reply has been left without its body.
    pub lost_body: Option<LostBody>,
}

/// Why a reply's body is missing.
pub enum LostBody {
    /// It came whole, and memory had no room for it.
    NoRoom,
    TooSlow,
    Broken(String),
}

impl Connection {
    pub async fn open(to: Destination<'_>) -> io::Result<Box<Self>> {
        let writes = Arc::<Writes>::default();
        let stream = TokioIo::new(Stream::open(to, writes.clone()).await?);
        let handshake = http1::Builder::new()
            .writev(true)
            .max_buf_size(64 << 10)
            .handshake(stream);
        let (sender, driver) = handshake.await.map_err(io::Error::other)?;
        Ok(Box::new(Self {
            sender,
            driver: Some(driver),
            failure: None,
            writes,
            resolved_at: to.endpoint.is_named().then(Instant::now),
        }))
    }

    /// Ends with the reply's head. The error gives the request back if none of it was written.
    pub async fn send(
        &mut self,
        request: Outgoing,
    ) -> Result<Response<Incoming>, TrySendError<Outgoing>> {
        // Only our own driving completes this, so it needs no waker, and must never yield for one.
        let mut response = pin!(tokio::task::unconstrained(
            self.sender.try_send_request(request)
        ));
        poll_fn(|cx| {
            self.drive(cx);
            response
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
        })
        .await
    }

    /// Reads the reply to its end while the request is still being written. A body that is not
    /// small is kept only if `buffers` has room for it.
    pub async fn receive(
        &mut self,
        response: Response<Incoming>,
        deadline: Instant,
        buffers: Option<&Reservation>,
    ) -> Answered {
        let (mut head, mut incoming) = response.into_parts();
        let mut body = Ok(ReplyBody::default());
        while !incoming.is_end_stream() {
            let next = poll_fn(|cx| {
                self.drive(cx);
                Pin::new(&mut incoming).poll_frame(cx)
            });
            let next = timeout_at(deadline.into(), next).await;
            match next {
                Ok(None) => break,
                Ok(Some(Ok(frame))) if Instant::now() < deadline => {
                    if let Some(data) = frame.data_ref() {
                        body = body.and_then(|body| body.with(data, buffers));
                    }
                }
                Ok(Some(Err(error))) => {
                    body = Err(LostBody::Broken(self.describe(&error)));
                    break;
                }
                Ok(Some(Ok(_))) | Err(Elapsed { .. }) => {
                    body = Err(LostBody::TooSlow);
                    break;
                }
            }
        }
        let (body, lost_body) = match body {
            Ok(body) => (body.into(), None),
            Err(lost) => {
                head.headers.remove(CONTENT_LENGTH);
                (Bytes::new(), Some(lost))
            }
        };
        Answered {
            reply: Response::from_parts(head, body),
            lost_body,
        }
    }

    /// A server may answer before it has read the request. This ends when all is written, or it
    /// hangs up.
    pub async fn finish_writing(&mut self) {
        poll_fn(|cx| {
            if self.is_writing() {
                self.drive(cx);
            }
            if self.is_writing() {
                Poll::Pending
            } else {
                Poll::Ready(())
            }
        })
        .await;
    }

    /// Whether it could take another request now.
    pub fn is_reusable(&mut self) -> bool {
        if !self.sender.is_ready() {
            self.drive(&mut Context::from_waker(Waker::noop()));
        }
        let is_open = self.driver.is_some() && !self.writes.is_cut_off.load(Relaxed);
        is_open && self.sender.is_ready() && !self.is_writing()
    }

    /// hyper's own text names only the step that failed, and the cause may be the driver's.
    pub fn describe(&self, error: &hyper::Error) -> String {
        let first: &dyn std::error::Error = self.failure.as_ref().unwrap_or(error);
        let causes = std::iter::successors(Some(first), |error| error.source());
        causes
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(": ")
    }

    fn is_writing(&self) -> bool {
        self.driver.is_some() && self.writes.is_unflushed.load(Relaxed)
    }

    fn drive(&mut self, cx: &mut Context) {
        if let Some(driver) = &mut self.driver
            && let Poll::Ready(ended) = Pin::new(driver).poll(cx)
        {
            self.driver = None;
            self.failure = ended.err();
        }
    }
}

/// A reply's body. A large one keeps its part of the buffers until it has been sent on.
#[derive(Default)]
struct ReplyBody {
    bytes: Vec<u8>,
    reservation: Option<Reservation>,
}

impl ReplyBody {
    fn with(mut self, more: &[u8], buffers: Option<&Reservation>) -> Result<Self, LostBody> {
        let size = self.bytes.len() + more.len();
        if size > SMALL {
            let buffers = buffers.ok_or(LostBody::NoRoom)?;
            let reservation = self.reservation.get_or_insert_with(|| buffers.another());
            reservation.grow_to(size).or(Err(LostBody::NoRoom))?;
        }
        self.bytes.extend_from_slice(more);
        Ok(self)
    }
}

impl AsRef<[u8]> for ReplyBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<ReplyBody> for Bytes {
    fn from(body: ReplyBody) -> Self {
        if body.reservation.is_some() {
            Self::from_owner(body)
        } else {
            body.bytes.into()
        }
    }
}

impl fmt::Display for LostBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoRoom => f.write_str("its reply is too large to keep in memory"),
            Self::TooSlow => f.write_str("its reply did not end in time"),
            Self::Broken(cause) => write!(f, "its reply broke off: {cause}"),
        }
    }
}
