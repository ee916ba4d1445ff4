//! One delivery in full, as text that is safe to show.

use std::net::IpAddr;

use serde::Serialize;

use super::{Attempt, Record};
use crate::config::Settings;
use crate::scheme::Scheme;
use crate::store::deliveries::HeldState;
use crate::store::error::Result;
use crate::store::request_view::without_credentials;
use crate::store::{Database, RequestView, StoreError};
use crate::verify::Delivery;

/// What `deliveries show`, the dashboard and the API show.
#[derive(Serialize)]
pub struct DeliveryView {
    #[serde(flatten)]
    pub record: Record,
    pub held: Option<HeldState>,
    pub peer: IpAddr,
    #[serde(flatten)]
    pub request: RequestView,
    /// Oldest first. Of very many, only the first and the latest.
    pub history: Vec<Attempt>,
}

impl Database {
    /// `show` is one of [`RequestView`]'s ways to be made.
    pub fn delivery_view(
        &self,
        id: i64,
        settings: &Settings,
        show: fn(&Delivery, Option<&Scheme>) -> RequestView,
    ) -> Result<Option<DeliveryView>> {
        let Some(record) = self.record(id)? else {
            return Ok(None);
        };
        let unreadable = || {
            StoreError::Refused(format!(
                "the request of delivery {id} is damaged; have the sender resend it"
            ))
        };
        let (request, mut history) = self.contents(id)?.ok_or_else(unreadable)?;
        let scheme = settings.declared(&record.route).map(|route| route.scheme());
        for attempt in &mut history {
            attempt.reply = without_credentials(&attempt.reply, &request, scheme);
        }
        Ok(Some(DeliveryView {
            held: record.held,
            record,
            peer: request.via.client,
            request: show(&request, scheme),
            history,
        }))
    }
}
