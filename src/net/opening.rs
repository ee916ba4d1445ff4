//! A connection's first bytes: a PROXY header, and which protocol follows.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

const PROXY_V1: &[u8] = b"PROXY ";
const PROXY_V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const HTTP2: &[u8] = b"PRI * HTTP/2.0";
/// The most that one read takes, and that a PROXY header or a refused head may have.
const CHUNK: usize = 8 << 10;

/// What a client says in place of a PROXY header when it speaks for itself.
pub const PROXY_FOR_NOBODY: &[u8] = b"PROXY UNKNOWN\r\n";

/// A socket that gives what has been read ahead first.
pub(super) struct Accepted {
    socket: TcpStream,
    ahead: Vec<u8>,
    /// How much of that has been passed on.
    taken: usize,
    has_ended: bool,
}

/// How a connection begins.
pub(super) enum Opening {
    Fine {
        /// The client that a PROXY header names.
        source: Option<IpAddr>,
        is_http2: bool,
    },
    Refused(ProxyFault),
}

/// A balancer and this listener disagree on the PROXY protocol.
#[derive(Clone, Copy)]
pub(super) enum ProxyFault {
    Unasked,
    Missing,
    Malformed,
}

impl Accepted {
    pub fn new(socket: TcpStream) -> Self {
        Self {
            socket,
            ahead: Vec::new(),
            taken: 0,
            has_ended: false,
        }
    }

    /// `None` if the peer goes away first. A header that is expected is required: were it not, a
    /// balancer that sends none would let its clients write their own.
    pub async fn opening(&mut self, expects_proxy_header: bool) -> Option<Opening> {
        let has_header = self.starts_with(PROXY_V1).await? || self.starts_with(PROXY_V2).await?;
        let header = if has_header {
            Box::pin(self.take_proxy_header()).await?
        } else {
            Err(ProxyFault::Missing)
        };
        let source = match header {
            _ if has_header && !expects_proxy_header => Err(ProxyFault::Unasked),
            _ if !expects_proxy_header => Ok(None),
            header => header,
        };
        Some(match source {
            Ok(source) => Opening::Fine {
                source,
                is_http2: self.starts_with(HTTP2).await?,
            },
            Err(fault) => Opening::Refused(fault),
        })
    }

    /// For a connection that has ended, or run out of time, before its opening was known.
    pub fn is_inside_proxy_header(&self) -> bool {
        self.taken == 0
            && [PROXY_V1, PROXY_V2]
                .iter()
                .any(|it| self.ahead.starts_with(it))
    }

    /// Reads on to the end of an HTTP/1.1 head, as far as there is one.
    pub async fn read_head(&mut self) {
        while memchr::memmem::find(self.unread(), b"\r\n\r\n").is_none()
            && self.unread().len() < CHUNK
            && self.read_ahead().await.is_some()
        {}
    }

    pub fn unread(&self) -> &[u8] {
        &self.ahead[self.taken..]
    }

    async fn starts_with(&mut self, start: &[u8]) -> Option<bool> {
        while self.unread().len() < start.len() && start.starts_with(self.unread()) {
            self.read_ahead().await?;
        }
        Some(self.unread().starts_with(start))
    }

    async fn take_proxy_header(&mut self) -> Option<Result<Option<IpAddr>, ProxyFault>> {
        loop {
            match parse_proxy_header(self.unread()) {
                Ok((_, length)) if length > CHUNK => return Some(Err(ProxyFault::Malformed)),
                Ok((source, length)) => {
                    self.taken += length;
                    return Some(Ok(source));
                }
                Err(proxy_header::Error::BufferTooShort) if self.unread().len() < CHUNK => {
                    self.read_ahead().await?;
                }
                Err(_only_says_invalid) => return Some(Err(ProxyFault::Malformed)),
            }
        }
    }

    /// No buffer is taken while the peer is silent, as a balancer's spare connection is.
    async fn read_ahead(&mut self) -> Option<()> {
        poll_fn(|cx| {
            let mut room = [MaybeUninit::uninit(); CHUNK];
            let mut buffer = ReadBuf::uninit(&mut room);
            let read = ready!(Pin::new(&mut self.socket).poll_read(cx, &mut buffer));
            self.ahead.extend_from_slice(buffer.filled());
            Poll::Ready((read.is_ok() && !buffer.filled().is_empty()).then_some(()))
        })
        .await
    }
}

/// The client's address if it names one, and the header's length.
pub fn parse_proxy_header(bytes: &[u8]) -> Result<(Option<IpAddr>, usize), proxy_header::Error> {
    let (header, length) = ProxyHeader::parse(bytes, ParseConfig::default())?;
    let source = header.proxied_address().map(|it| it.source.ip());
    Ok((source.map(|it| it.to_canonical()), length))
}

impl ProxyFault {
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Unasked => {
                "it began with a PROXY header that was not asked for; if it is your balancer's, \
                 set `proxy_protocol = true` and list the balancer in `trusted_proxies`"
            }
            Self::Missing => {
                "it came from a trusted proxy without a PROXY header; turn the PROXY protocol on \
                 there, or remove `proxy_protocol`"
            }
            Self::Malformed => {
                "its PROXY header is malformed, cut short or longer than 8 KiB; check the balancer, and \
                 `proxy_protocol`"
            }
        }
    }
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        if self.unread().is_empty() {
            ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
            self.has_ended = room > 0 && buffer.remaining() == room;
        } else {
            let count = room.min(self.unread().len());
            buffer.put_slice(&self.unread()[..count]);
            self.taken += count;
            if self.unread().is_empty() {
                (self.ahead, self.taken) = (Vec::new(), 0);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    /// Once the peer has ended its half, the close that follows says all that this would.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if self.has_ended {
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
