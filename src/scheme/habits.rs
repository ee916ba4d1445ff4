//! How a sender takes replies and rotates its secret, as far as that is known.

use std::time::Duration;

use http::StatusCode;

use super::Definition;
use crate::input::Span;

/// What an operator would otherwise have to look up.
#[derive(Clone)]
pub struct Habits {
    /// One that the sender retries, and that does not make it give up on the endpoint.
    pub reject_status: StatusCode,
    pub held_status: StatusCode,
    /// What it wants in the body of a 2xx.
    pub acknowledgement: Option<String>,
    pub timeout: Option<Span>,
    pub needs_reply: bool,
    pub retries: Option<String>,
    pub quiet_period: Option<Span>,
    pub rotation: Option<String>,
    pub rotation_steps: Vec<String>,
    pub signs_with_oldest: bool,
    /// The fields that have the new secret in the reply of its rotate call.
    pub rotate_reply: Vec<String>,
}

impl Habits {
    pub(super) fn of(definition: &Definition) -> Self {
        Self {
            reject_status: definition
                .reject_status
                .get()
                .map_or(StatusCode::UNAUTHORIZED, |it| it.0),
            held_status: definition
                .held_status
                .get()
                .map_or(StatusCode::ACCEPTED, |it| it.0),
            acknowledgement: definition.acknowledgement.value.clone(),
            timeout: definition.timeout.value,
            needs_reply: definition.needs_reply.or(false),
            retries: definition.retries.value.clone(),
            quiet_period: definition.quiet_period.value,
            rotation: definition.rotation.value.clone(),
            rotation_steps: definition.rotation_steps.items().to_vec(),
            signs_with_oldest: definition.signs_with_oldest.or(false),
            rotate_reply: definition.rotate_reply.items().to_vec(),
        }
    }

    /// It leaves time to store the delivery, and for the reply to travel.
    pub fn answer_within(&self) -> Option<Span> {
        let Span(timeout) = self.timeout.filter(|_| !self.needs_reply)?;
        Some(Span(timeout - (timeout / 4).min(Duration::from_secs(2))))
    }
}
