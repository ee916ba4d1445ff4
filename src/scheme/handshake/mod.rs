//! Registration requests and probes that hookvet answers, since they are unsigned or need a secret.

mod definition;
mod oddities;
mod rule;
mod set;

pub use definition::{HandshakeEntry, HandshakeName};
pub use oddities::{CHALLENGE, CHALLENGE_RESPONSE, ebay_answer, standard_answer};
pub use rule::{Asked, Reply, Rule};
pub use set::Handshakes;
