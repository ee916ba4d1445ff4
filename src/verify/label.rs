//! A delivery's id for people, which is looked for in the body only when somebody needs it.

use bytes::Bytes;

use crate::input::text::printable;
use crate::scheme::{Claims, Scheme};

/// What is left of a delivery to name it by, once it has gone to the app.
pub enum Label {
    /// Safe to print.
    Known(Option<String>),
    Claimed(Claims, Bytes),
}

impl Label {
    /// Safe to print.
    pub fn delivery_id(&self, scheme: &Scheme) -> Option<String> {
        match self {
            Self::Known(id) => id.clone(),
            Self::Claimed(claims, content) => {
                scheme.delivery_id(claims, content).as_deref().map(shown_id)
            }
        }
    }
}

/// An id as the log, the store and every page have it.
pub fn shown_id(id: &[u8]) -> String {
    printable(id, 128)
}
