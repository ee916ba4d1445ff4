//! The other end of an accepted connection.

use std::future::poll_fn;
use std::net::{IpAddr, Ipv4Addr};
use std::pin::{Pin, pin};
use std::sync::atomic::AtomicBool;
use std::task::{Poll, ready};

use http::HeaderValue;

use super::connections::{Busy, Close, Registration};

/// Who is at the other end of a connection.
pub struct Peer {
    pub address: IpAddr,
    pub address_header: HeaderValue,
    pub secure: bool,
    /// A balancer has passed it on without saying who it is, so `address` is only the balancer's.
    pub is_unnamed: bool,
    pub(super) registration: Option<Registration>,
    /// Whether it may still be sending a body that was answered unread.
    pub(super) may_be_sending: AtomicBool,
}

impl Peer {
    pub(super) fn new(address: IpAddr, secure: bool, registration: Option<Registration>) -> Self {
        let address_header = address
            .to_string()
            .parse()
            .unwrap_or(HeaderValue::from_static("unknown"));
        Self {
            address,
            address_header,
            secure,
            is_unnamed: false,
            registration,
            may_be_sending: AtomicBool::new(false),
        }
    }

    /// This process itself.
    pub fn internal() -> Self {
        Self::new(Ipv4Addr::LOCALHOST.into(), false, None)
    }

    pub fn is_internal(&self) -> bool {
        self.registration.is_none()
    }

    pub(super) fn trust(&self) {
        self.registration.iter().for_each(Registration::trust);
    }

    /// Keeps the connection from being evicted for now, and lets it idle longer from now on.
    pub fn protect(&self) -> Option<Busy<'_>> {
        self.registration.as_ref().map(Registration::protect)
    }

    /// Runs `work` to its end, unless the connection has to close first.
    pub(super) async fn unless_closed<F: Future>(&self, work: F) -> Option<F::Output> {
        self.run(work, Close::Idle, |_| {}).await
    }

    /// The same for work that can `wind_down`. It is cut off only from `cut_off` on.
    pub(super) async fn run<F: Future>(
        &self,
        work: F,
        cut_off: Close,
        mut wind_down: impl FnMut(Pin<&mut F>),
    ) -> Option<F::Output> {
        let mut work = pin!(work);
        let mut known = None;
        poll_fn(|cx| {
            loop {
                // The work goes first, so that a request that has just arrived is not dropped
                // unseen.
                if let Poll::Ready(output) = work.as_mut().poll(cx) {
                    return Poll::Ready(Some(output));
                }
                let Some(registration) = &self.registration else {
                    return Poll::Pending;
                };
                let asked = registration.poll_close(known, cx);
                if asked.is_pending() && known >= Some(cut_off) {
                    return Poll::Ready(None);
                }
                known = Some(ready!(asked));
                wind_down(work.as_mut());
            }
        })
        .await
    }
}
