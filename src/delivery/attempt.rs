//! The path that every delivery takes from the ledger on, whether it is live, released or retried.

use jiff::Timestamp;

use super::RouteState;
use super::forward::{Forwarded, Outbound, forward};
use super::reaction::Sent;
use crate::config::OnError;
use crate::store::ledger::{Claim, Entry, Lease, Ledger, Marks, Source, Unreachable};
use crate::verify::Label;

/// One try at bringing a verified delivery to the app.
pub struct Attempt<'a> {
    pub route: &'a RouteState,
    pub outbound: Outbound<'a>,
    pub marks: &'a Marks,
    pub label: &'a Label,
    pub source: Source,
    /// What to do if the replay store does not answer.
    pub on_error: OnError,
}

/// Why the ledger kept a delivery from the app.
pub enum NotSent {
    Duplicate,
    /// Another attempt at its event is with the app.
    Busy,
    LedgerUnreachable(Unreachable),
}

impl<'a> Attempt<'a> {
    /// Claims and forwards. The lease is to be settled once it is known who has the event.
    pub async fn run(
        self,
        ledger: &'a Ledger,
        now: Timestamp,
    ) -> Result<(Forwarded, Lease<'a>), NotSent> {
        let Self {
            route,
            outbound,
            marks,
            label,
            source,
            on_error,
        } = self;
        let entry = Entry::new(route.settings(), marks, source, outbound.timeout, now);
        let lease = match ledger
            .claim(entry, on_error, now)
            .await
            .map_err(NotSent::LedgerUnreachable)?
        {
            Claim::Granted(lease) => lease,
            Claim::Duplicate => return Err(NotSent::Duplicate),
            Claim::Busy => return Err(NotSent::Busy),
        };
        let sent = Sent {
            signers: &marks.signers,
            label,
            target: outbound.receipt.delivery().target.clone(),
            timing: outbound.timing,
            is_test: outbound.receipt.is_test(),
        };
        let forwarded = forward(route, outbound, marks.event).await;
        forwarded.report(route, &sent, now);
        Ok((forwarded, lease))
    }
}
