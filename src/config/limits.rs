//! The `[limits]` section.

use std::time::Duration;

use super::builder::Builder;
use super::raw::RawLimits;
use crate::input::{Count, Size};

/// Bounds on what strangers can use up.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_body: usize,
    pub max_buffered: usize,
    pub max_connections: usize,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    pub body_timeout: Duration,
}

impl Builder<'_> {
    pub fn limits(&mut self, raw: &RawLimits) -> Limits {
        let max_buffered = raw.max_buffered.or(Size(256 << 20)).0;
        let header_timeout = self.duration(&raw.header_timeout, Duration::from_secs(10));
        // Above the 60 s of common balancers, which must be the first to close.
        let idle_timeout = header_timeout.max(Duration::from_secs(75));
        Limits {
            max_body: self
                .max_body(&raw.max_body, max_buffered)
                .unwrap_or(max_buffered.min(25 << 20)),
            max_buffered,
            max_connections: raw.max_connections.or(Count(10_000)).0,
            header_timeout,
            idle_timeout: self.duration(&raw.idle_timeout, idle_timeout),
            body_timeout: self.duration(&raw.body_timeout, Duration::from_secs(30)),
        }
    }
}
