//! Speaks TLS, HTTP/1.1 and HTTP/2 on one accepted connection.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, COOKIE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::LazyConfigAcceptor;

use super::connections::{Close, Registration};
use super::opening::{Accepted, Opening, ProxyFault};
use super::{Incident, Peer, Reply, RequestBody, Service, Unreadable, plain, try_again};
use crate::config::acme;
use crate::telemetry::log::Throttle;

/// The most that a request's line and headers may take.
const MAX_HEAD: usize = 32 << 10;
const MAX_HEADERS: usize = 100;
const HEAD_LIMITS: &str =
    "a head may have 100 headers and 32 KiB, so have the sender or the proxy in front add less";
const STREAMS_PER_CONNECTION: u32 = 32;
const LINGER: Duration = Duration::from_secs(2);
const BAD_REQUEST: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// What the connections of one listener share.
pub(super) struct Shared<S> {
    pub service: Arc<S>,
    /// HTTP/2 requests under way, beyond the first of each connection.
    pub streams: Arc<Semaphore>,
    pub log: Throttle,
    /// Apart, so that no other noise can hide a balancer that loses every delivery.
    pub proxy_log: Throttle,
}

/// One accepted connection, as each of its requests needs it.
struct Session<S> {
    shared: Arc<Shared<S>>,
    peer: Peer,
}

pub(super) async fn serve<S: Service>(
    stream: TcpStream,
    address: SocketAddr,
    registration: Registration,
    shared: Arc<Shared<S>>,
) {
    let (service, address) = (&shared.service, address.ip().to_canonical());
    let mut peer = Peer::new(address, service.speaks_tls(), Some(registration));
    let expects_proxy_header = service.expects_proxy_header(address);
    // A balancer that writes PROXY headers passes strangers' connections on, and they are no better
    // known for that.
    if !expects_proxy_header && service.trusts(address) {
        peer.trust();
    }
    let mut stream = Accepted::new(stream);
    let opening = peer
        .unless_closed(stream.opening(expects_proxy_header))
        .await;
    let opening = match opening.flatten() {
        Some(opening) => opening,
        None if stream.is_inside_proxy_header() => Opening::Refused(ProxyFault::Malformed),
        None => return,
    };
    peer.is_unnamed = expects_proxy_header;
    if let Opening::Fine {
        source: Some(source),
        ..
    } = opening
    {
        peer = Peer::new(source, peer.secure, peer.registration);
        if service.trusts(source) {
            peer.trust();
        }
    }
    let session = Arc::new(Session { shared, peer });
    match opening {
        Opening::Refused(fault) => Box::pin(session.refuse(stream, fault)).await,
        _ if session.peer.secure => Box::pin(session.serve_tls(stream)).await,
        Opening::Fine { is_http2: true, .. } => Box::pin(session.serve_http2(stream)).await,
        Opening::Fine { .. } => Box::pin(session.serve_http1(stream)).await,
    }
}

impl<S: Service> Session<S> {
    async fn refuse(&self, mut stream: Accepted, fault: ProxyFault) {
        let cause = fault.explanation();
        if let Some(suppressed) = self.shared.proxy_log.admit() {
            tracing::warn!(peer = %self.peer.address, suppressed, "a connection was refused: {cause}");
        }
        if self.peer.secure {
            return self
                .shared
                .service
                .note(Incident::ProxyMismatch(cause, self.peer.address));
        }
        // Its headers tell a sender's request from a scanner's.
        self.peer
            .unless_closed(timeout(LINGER, stream.read_head()))
            .await;
        self.note(Unreadable::from_head(stream.unread(), cause.into()));
        self.close_unread(stream, BAD_REQUEST).await;
    }

    async fn serve_tls(self: &Arc<Self>, stream: Accepted) {
        // Boxed, so that the connection does not keep the room for it afterwards.
        let handshake = Box::pin(async {
            let begun = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
            let config = self.shared.service.tls(&begun.client_hello());
            let config =
                config.ok_or_else(|| io::Error::other("there is no certificate for it"))?;
            begun.into_stream(config).await
        });
        let mut stream = match self.peer.unless_closed(handshake).await {
            Some(Ok(stream)) => stream,
            Some(Err(error)) => {
                self.shared.service.note(Incident::NoTls(error.to_string()));
                return self.log("a TLS handshake failed", &error);
            }
            None => return,
        };
        match stream.get_ref().1.alpn_protocol() {
            // The authority has seen the certificate that it came for.
            Some(acme::ALPN) => {}
            Some(b"h2") => self.serve_http2(&mut stream).await,
            _ => self.serve_http1(&mut stream).await,
        }
        // Sends close_notify if that is still owed. A peer that has gone needs none.
        self.peer
            .unless_closed(timeout(LINGER, stream.shutdown()))
            .await;
    }

    async fn serve_http1(self: &Arc<Self>, mut stream: impl AsyncRead + AsyncWrite + Unpin + Send) {
        let answer = service_fn(|request| RunToEnd::new(self.clone().respond(request)));
        let mut builder = http1::Builder::new();
        // A client may close its half and still wait for the reply.
        builder.half_close(true).header_read_timeout(None);
        builder.max_header_size(MAX_HEAD).max_buf_size(MAX_HEAD);
        // Replies are small: copying one is cheaper than a vectored write.
        builder.writev(false);
        let mut serving = builder.serve_connection(TokioIo::new(&mut stream), answer);
        let wind_down = |serving: Pin<&mut &mut http1::Connection<_, _>>| {
            Pin::new(&mut **serving.get_mut()).graceful_shutdown()
        };
        let ended = self.peer.run(&mut serving, Close::Idle, wind_down).await;
        let unread = serving.into_parts().read_buf;
        match ended {
            Some(Err(error)) if error.is_parse() => {
                self.note(Unreadable::from_head(
                    &unread,
                    format!("{error}; {HEAD_LIMITS}"),
                ));
                self.log("a request could not be read", &error);
            }
            Some(_) if self.peer.may_be_sending.load(Relaxed) => {}
            Some(_) | None => return,
        }
        // Or each refused connection would keep its read buffer while it lingers.
        drop(unread);
        self.close_unread(stream, b"").await;
    }

    /// Closing with bytes unread would reset the connection, and the peer would never see why.
    async fn close_unread(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        last_words: &[u8],
    ) {
        let discard = async {
            stream.write_all(last_words).await?;
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        self.peer.unless_closed(timeout(LINGER, discard)).await;
    }

    async fn serve_http2(self: &Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin + Send) {
        let own = Arc::new(Semaphore::new(1));
        let answer = service_fn(|mut request: Request<Incoming>| {
            let mut quotas = [&own, &self.shared.streams].into_iter();
            let permit = quotas.find_map(|quota| quota.clone().try_acquire_owned().ok());
            let session = self.clone();
            RunToEnd::new(async move {
                let Some(_permit) = permit else {
                    return session.turn_away();
                };
                // hyper counts them for HTTP/1.1 only.
                if request.headers().len() > MAX_HEADERS {
                    let (head, _) = request.into_parts();
                    session.note(Unreadable {
                        cause: format!("too many headers; {HEAD_LIMITS}"),
                        path: head.uri.path().to_owned(),
                        headers: head.headers,
                    });
                    return plain(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "");
                }
                join_cookies(request.headers_mut());
                session.respond(request).await
            })
        });
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .max_concurrent_streams(STREAMS_PER_CONNECTION)
            .max_header_list_size(MAX_HEAD as u32)
            .max_send_buf_size(16 << 10)
            .initial_stream_window_size(256 << 10)
            .initial_connection_window_size(256 << 10);
        let serving = builder.serve_connection(TokioIo::new(stream), answer);
        // An idle one gets the time to exchange GOAWAY, which tells the peer what to send again.
        self.peer
            .run(serving, Close::Now, |serving| serving.graceful_shutdown())
            .await;
    }

    async fn respond(self: Arc<Self>, request: Request<Incoming>) -> Reply {
        let is_http1 = request.version() != Version::HTTP_2;
        let mut is_read = false;
        let mut reply = match &self.peer.registration {
            Some(registration) if !registration.is_overflow => {
                let _busy = registration.request();
                let request = request.map(|body| RequestBody::new(body, &mut is_read));
                self.shared.service.call(request, &self.peer).await
            }
            _ => self.turn_away(),
        };
        // Unless it is told, a client would write its next request into a connection that is
        // closing.
        if is_http1 && !is_read {
            reply
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
            self.peer.may_be_sending.store(true, Relaxed);
        }
        reply
    }

    fn note(&self, request: Unreadable) {
        self.shared
            .service
            .note(Incident::Unreadable(Box::new(request), self.peer.address));
    }

    fn turn_away(&self) -> Reply {
        self.shared.service.note(Incident::TurnedAway);
        try_again(1)
    }

    fn log(&self, what: &str, error: &dyn std::error::Error) {
        if let Some(suppressed) = self.shared.log.admit() {
            tracing::info!(peer = %self.peer.address, suppressed, "{what}: {error}");
        }
    }
}

/// HTTP/2 may send each cookie as a field of its own, and HTTP/1.1 allows only one (RFC 9113,
/// 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers
        .get_all(COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}

/// A request's handling. hyper drops it when the peer goes away, and it then finishes in a task of
/// its own.
struct RunToEnd<F: Future<Output = Reply> + Send + 'static>(Option<Pin<Box<F>>>);

impl<F: Future<Output = Reply> + Send + 'static> RunToEnd<F> {
    fn new(handling: F) -> Self {
        Self(Some(Box::pin(handling)))
    }
}

impl<F: Future<Output = Reply> + Send + 'static> Future for RunToEnd<F> {
    type Output = Result<Response<Full<Bytes>>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Self::Output> {
        // Taken out while it runs, so that one that has panicked is not run on.
        let Some(mut handling) = self.0.take() else {
            return Poll::Pending;
        };
        let polled = handling.as_mut().poll(cx);
        self.0 = polled.is_pending().then_some(handling);
        Poll::Ready(Ok(ready!(polled).map(Full::new)))
    }
}

impl<F: Future<Output = Reply> + Send + 'static> Drop for RunToEnd<F> {
    fn drop(&mut self) {
        if let Some(handling) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(handling);
        }
    }
}
