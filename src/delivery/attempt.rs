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
    /// Its one-time signature has been taken with another request.
    Reused,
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
        if self.may_be_reuse() {
            let is_reuse = Box::pin(self.is_reuse(ledger, now)).await;
            if is_reuse.map_err(NotSent::LedgerUnreachable)? {
                return Err(NotSent::Reused);
            }
        }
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

    /// One that verified on arrival has been asked this then, and a resend is the operator's word.
    fn may_be_reuse(&self) -> bool {
        let is_new = matches!(
            self.source,
            Source::Live
                | Source::Test
                | Source::Held {
                    was_unverified: true,
                    ..
                }
        );
        is_new && self.route.settings().scheme().is_one_time
    }

    /// A one-time signature that has been taken may come again only with the very same request.
    /// This is asked before the claim, which would record the request as a duplicate's other form.
    async fn is_reuse(&self, ledger: &Ledger, now: Timestamp) -> Result<bool, Unreachable> {
        let (route, name) = (self.route, &self.route.settings().name);
        let one_time = route
            .verifier()
            .one_time_marks_of(self.outbound.receipt.delivery());
        let signature = self.marks.only(|mark| one_time.contains(mark));
        let request = self.marks.only(|mark| !one_time.contains(mark));
        Ok(ledger
            .has_taken(name, &signature, self.on_error, now)
            .await?
            && !ledger
                .has_taken(name, &request, OnError::Refuse, now)
                .await?)
    }
}
