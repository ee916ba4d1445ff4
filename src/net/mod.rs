//! Listeners, connections, TLS and the HTTP client. Nothing here knows of webhooks.

pub mod acme;
mod buffers;
mod client;
mod connections;
mod dial;
mod instances;
mod listener;
mod opening;
mod peer;
mod pool;
mod protocol;
mod reply;
mod request_body;
mod service;
mod stream;
mod transport;
mod unreadable;

pub use buffers::{Buffers, NoRoom, Reservation};
pub use client::{Client, Trust};
pub use connections::{Connections, Patience};
pub use instances::Instances;
pub use listener::Listener;
#[cfg(feature = "unstable-internals")]
pub use opening::parse_proxy_header;
pub use peer::Peer;
pub use pool::{Fault, Pool, Sending};
pub use reply::{Reply, plain, try_again, with_body};
pub use request_body::{BodyFault, RequestBody, read_body};
pub use service::{Incident, Service};
pub use stream::Destination;
pub use transport::{Answered, LostBody};
pub use unreadable::Unreadable;
