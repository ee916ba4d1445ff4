//! Tells the operator of a request that was turned away unverified, if a sender may have sent it.

use http::header::CONTENT_LENGTH;
use jiff::Timestamp;

use super::exchange::Exchange;
use crate::delivery::answer::{Answer, Shortage};
use crate::input::Size;
use crate::input::text::{before_query, printable, shown_url};
use crate::store::journal::{Entry, Fate};
use crate::telemetry::{Occurrence, Trouble};
use crate::verify::{Delivery, shown_id};

impl Exchange<'_> {
    /// Passes the answer on.
    pub(super) fn turn_away(&self, answer: Answer, request: &Delivery) -> Answer {
        let scheme = self.route.settings().scheme();
        let looks_real = scheme.is_borne_by(&request.headers)
            || matches!(
                answer,
                Answer::BadHandshake(Some(_))
                    | Answer::Unavailable(Shortage::Confirming(_) | Shortage::Offer(_))
            );
        // For lack of a secret it has been logged as rejected.
        let occurrence = answer
            .occurrence()
            .filter(|it| looks_real && it.trouble != Trouble::NoSecret);
        let Some(mut occurrence) = occurrence else {
            return answer;
        };
        occurrence.delivery_id = scheme.header_id(&request.headers).map(shown_id);
        occurrence.peer = Some(request.via.client);
        match &answer {
            Answer::NoRoute | Answer::Ambiguous => occurrence.detail = self.address(request),
            Answer::WrongMethod(_) => {
                occurrence.detail = printable(request.method.as_str().as_bytes(), 16)
            }
            Answer::AddressNotAllowed => occurrence.detail = request.via.client.to_string(),
            Answer::TooLarge => occurrence.detail = declared_size(request).unwrap_or_default(),
            _ => {}
        }
        self.report(&occurrence);
        // A handshake is no delivery, and its query has the token.
        if !matches!(
            occurrence.trouble,
            Trouble::BadHandshake | Trouble::ConfirmationFailed
        ) {
            let fate = || Fate::unverified(answer.outcome(), occurrence.trouble.name());
            if let Some(entry) = self.route.entry(request, Timestamp::now(), fate) {
                self.route.record(
                    self.proxy.recorder.as_deref(),
                    Entry {
                        delivery_id: occurrence.delivery_id,
                        ..entry
                    },
                );
            }
        }
        answer
    }

    fn report(&self, occurrence: &Occurrence) {
        match occurrence.trouble {
            Trouble::RouteRemoved => {
                let present = &self.proxy.routes.load().snapshot.settings;
                self.proxy
                    .process
                    .met(occurrence, &self.route.telemetry, present);
            }
            _ => self.route.telemetry.met(occurrence),
        }
    }

    /// With the host, where the route goes by that too.
    fn address(&self, request: &Delivery) -> String {
        let host = self
            .route
            .settings()
            .host
            .as_ref()
            .and(request.headers.get(http::header::HOST));
        let host = host.map(|host| printable(host.as_bytes(), 100));
        let path = request.target.path();
        let rest = if before_query(path) == path {
            ""
        } else {
            " (and a query that does not begin with a plain `?`)"
        };
        host.unwrap_or_default() + &shown_url(path) + rest
    }
}

fn declared_size(request: &Delivery) -> Option<String> {
    let size = request
        .headers
        .get(CONTENT_LENGTH)?
        .to_str()
        .ok()?
        .parse()
        .ok()?;
    // One that was read is too large only once it is inflated.
    request
        .body
        .is_empty()
        .then(|| format!(", at {}", Size(size)))
}
