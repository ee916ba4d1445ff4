//! Answers a sender that will not wait for the app: the delivery is held, and its attempt runs on.

use std::sync::{Arc, Weak};
use std::time::Instant;

use jiff::Timestamp;
use tokio::sync::oneshot;

use super::exchange::Onward;
use super::onward::Deadline;
use crate::delivery::answer::Answer;
use crate::net::Reservation;
use crate::verify::Verified;

impl Onward<'_> {
    pub(super) async fn answer_by(
        self,
        at: Instant,
        verified: Verified,
        now: Timestamp,
        buffers: Reservation,
    ) -> Answer {
        let Some(proxy) = self.proxy.shared.get().and_then(Weak::upgrade) else {
            return Box::pin(self.forward_or_hold(verified, now, &buffers, None)).await;
        };
        let (routes, route) = (Arc::clone(self.routes), Arc::clone(self.route));
        let (held, is_held) = oneshot::channel();
        let mut attempt = Box::pin(async move {
            let onward = Onward {
                proxy: &proxy,
                routes: &routes,
                route: &route,
            };
            let deadline = Deadline {
                at,
                held,
                proxy: proxy.clone(),
            };
            onward
                .forward_or_hold(verified, now, &buffers, Some(deadline))
                .await
        });
        tokio::select! {
            biased;
            answer = &mut attempt => answer,
            Ok(()) = is_held => {
                tokio::spawn(attempt);
                Answer::Held(self.route.settings().held_status)
            }
        }
    }
}
