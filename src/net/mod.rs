//! Listeners, connections, TLS and the HTTP client. Nothing here knows of webhooks.

mod buffers;
mod client;
mod connections;
mod listener;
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
pub use client::Client;
pub use connections::Connections;
pub use listener::Listener;
pub use peer::Peer;
pub use pool::{Destination, Fault, Pool};
pub use reply::{Reply, plain, try_again, with_body};
pub use request_body::{BodyFault, RequestBody, read_body};
pub use service::{Incident, Service};
pub use transport::{Answered, LostBody};
pub use unreadable::Unreadable;
