//! The byte stream under an outgoing connection: TCP, TLS or a Unix socket.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use rustls::ClientConfig;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::UnixStream;

use super::dial::dial;

use crate::config::Endpoint;

/// Up to this size, copying head and body together costs less than a vectored write.
const JOIN_UP_TO: usize = 4096;

/// Any of the three kinds of stream.
trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A stream on which the server's reply can be read however abruptly it closes.
pub(super) struct Stream {
    io: Box<dyn Io>,
    writes: Arc<Writes>,
}

/// How the writing has gone, which hyper does not tell.
#[derive(Default)]
pub(super) struct Writes {
    pub is_unflushed: AtomicBool,
    /// The server has stopped reading. What is written from then on is discarded.
    pub is_cut_off: AtomicBool,
}

/// The server to connect to.
#[derive(Clone, Copy)]
pub struct Destination<'a> {
    pub endpoint: &'a Endpoint,
    pub tls: Option<&'a Arc<ClientConfig>>,
    /// Written first on a TCP connection, before any TLS.
    pub preamble: &'a [u8],
}

impl Stream {
    pub async fn open(to: Destination<'_>, writes: Arc<Writes>) -> io::Result<Self> {
        let io: Box<dyn Io> = match to.endpoint {
            Endpoint::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Endpoint::Tcp { host, port, secure } => {
                let mut tcp = dial(host, *port).await?;
                tcp.set_nodelay(true)?;
                tokio::io::AsyncWriteExt::write_all(&mut tcp, to.preamble).await?;
                if *secure {
                    let tls = to
                        .tls
                        .ok_or_else(|| io::Error::other("no authority is trusted"))?;
                    let name = host.clone().try_into().map_err(io::Error::other)?;
                    Box::new(
                        tokio_rustls::TlsConnector::from(tls.clone())
                            .connect(name, tcp)
                            .await?,
                    )
                } else {
                    Box::new(tcp)
                }
            }
        };
        Ok(Self { io, writes })
    }

    /// A server that answers early and closes makes the write fail, and hyper would then give up
    /// without reading the answer. So the write seems to go on, and reading tells what happened.
    fn write<T>(
        &mut self,
        if_cut_off: T,
        write: impl FnOnce(Pin<&mut dyn Io>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if !self.writes.is_cut_off.load(Relaxed) {
            match ready!(write(Pin::new(&mut *self.io))) {
                Err(error) if is_hang_up(&error) => self.writes.is_cut_off.store(true, Relaxed),
                written => return Poll::Ready(written),
            }
        }
        Poll::Ready(Ok(if_cut_off))
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, NotConnected, UnexpectedEof};
    matches!(
        error.kind(),
        BrokenPipe | ConnectionReset | NotConnected | UnexpectedEof
    )
}

impl AsyncRead for Stream {
    /// Many servers end a reply with a reset, or without TLS's close_notify. Both count as the end
    /// of the stream: a reply that states its length is still found to be short.
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(match ready!(Pin::new(&mut self.io).poll_read(cx, buffer)) {
            Err(error) if is_hang_up(&error) => Ok(()),
            read => read,
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.writes.is_unflushed.store(true, Relaxed);
        let size: usize = slices.iter().map(|slice| slice.len()).sum();
        if size > JOIN_UP_TO {
            return self.write(size, |io| io.poll_write_vectored(cx, slices));
        }
        let mut joined = Vec::with_capacity(size);
        slices
            .iter()
            .for_each(|slice| joined.extend_from_slice(slice));
        self.write(size, |io| io.poll_write(cx, &joined))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let flushed = self.write((), |io| io.poll_flush(cx));
        self.writes
            .is_unflushed
            .store(flushed.is_pending(), Relaxed);
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.write((), |io| io.poll_shutdown(cx))
    }
}
