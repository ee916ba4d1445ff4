//! One piece of advice, and how soon it should be followed.

use serde::{Deserialize, Serialize};

use crate::input::choice;

/// Of many that are in the same plight, such as the tenants of a route that has gone.
pub(super) const MAX_NAMED: usize = 10;

choice! {
    /// How soon advice should be followed.
    Urgency {
        /// Deliveries are being lost, or will be.
        Attention = "attention",
        /// There is a step to take.
        Action = "action",
        Info = "info",
    }
}

/// One thing that the operator should know or do.
#[derive(Clone, Serialize, Deserialize)]
pub struct Advice {
    pub urgency: Urgency,
    pub text: String,
    /// The name of the trouble that it is about, if any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Urgency {
    pub(super) fn say(self, text: impl Into<String>) -> Advice {
        Advice {
            urgency: self,
            text: text.into(),
            reason: None,
        }
    }
}
