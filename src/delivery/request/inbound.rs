//! The phases that decide whether a request is an authentic delivery.

use bytes::Bytes;

use http::request::Parts;
use http::uri::PathAndQuery;
use jiff::Timestamp;

use super::exchange::{Exchange, Step};
use crate::delivery::answer::{Answer, Shortage};
use crate::delivery::rejection::Rejection;
use crate::delivery::{RouteState, handshake};
use crate::input::Network;
use crate::net::Reservation;
use crate::scheme::AMBIGUOUS_FORM;
use crate::scheme::Claims;
use crate::store::deliveries::ToHold;
use crate::telemetry::FailedRequest;
use crate::verify::{Cause, Delivery, Rejected, TEST_PROOF, Verified, Via, shown_id};

/// Above this, checking a body would hold up the other requests on its thread.
const HEAVY: usize = 256 << 10;

/// The request as far as its head goes. Boxed, or each phase's future would carry and copy its own.
pub(super) fn begin(route: &RouteState, mut head: Parts, via: Via) -> Box<Delivery> {
    route.settings().scheme().rejoin(&mut head.headers);
    let target = head
        .uri
        .into_parts()
        .path_and_query
        .unwrap_or(PathAndQuery::from_static("/"));
    Box::new(Delivery {
        method: head.method,
        url: route.settings().signed_url(&via, &target),
        target,
        headers: head.headers,
        body: Bytes::new(),
        via,
    })
}

impl Exchange<'_> {
    pub(super) fn admit_address(&self, delivery: &Delivery) -> Step<()> {
        let is_barred = |allowed: &Vec<_>| !Network::any_holds(allowed, delivery.via.client);
        if self
            .route
            .settings()
            .allow_from
            .as_ref()
            .is_some_and(is_barred)
            && !self.peer.is_internal()
        {
            return Err(Answer::AddressNotAllowed);
        }
        Ok(())
    }

    pub(super) fn admit(&self, delivery: &Delivery) -> Step<Claims> {
        let methods = &self.route.settings().methods;
        if !methods.contains(&delivery.method) {
            return Err(Answer::WrongMethod(methods.clone()));
        }
        self.screen(delivery)
    }

    /// For a whole request that may be a handshake, and so has not been screened.
    pub(super) async fn admit_or_answer(&self, request: &Delivery) -> Step<Claims> {
        handshake::before_verifying(self.proxy, self.route, request).await?;
        match handshake::asked(self.route.loaded(), request) {
            Some(_once_it_has_verified) => self.screen(request),
            None => self.admit(request),
        }
    }

    /// Rejects what the headers alone give away, before any of the body is read.
    pub(super) fn screen(&self, delivery: &Delivery) -> Step<Claims> {
        let verifier = self.route.verifier();
        let claims = verifier
            .screen(&delivery.headers, Timestamp::now)
            .map_err(|failure| {
                let now = Timestamp::now();
                let mut rejection = self.rejection(delivery, now);
                rejection.request.looks_real |=
                    matches!(&failure.cause, Cause::Header { fitting, .. } if !fitting.is_empty());
                rejection.conclude(delivery, &failure);
                self.refusal(now)
            })?;
        // An unknown tenant goes as far as a bad signature would.
        let needs_no_body = verifier.scheme.is_token() && verifier.scheme.passes_over_body() == 0
            || verifier.secrets.is_empty()
                && verifier.secrets.subscription.is_none()
                && !self.route.settings().has_tenants();
        if needs_no_body && self.route.settings().hold_unverified.is_none() {
            let now = Timestamp::now();
            verifier
                .verify(delivery.clone().into(), claims.clone(), now)
                .map_err(|rejected| self.reject(rejected, now))?;
        }
        Ok(claims)
    }

    /// Sets memory aside for a body that has to be inflated to be checked.
    pub(super) fn make_room(&self, delivery: &Delivery, reservation: &mut Reservation) -> Step<()> {
        match self.route.verifier().inflated_size(delivery) {
            Some(size) if size > self.route.settings().max_body => Err(Answer::TooLarge),
            Some(size @ 1..) => Ok(reservation.grow_to(delivery.body.len() + size)?),
            _ => Ok(()),
        }
    }

    /// With the time as of which it was judged.
    pub(super) async fn verify(
        &self,
        delivery: Box<Delivery>,
        claims: Claims,
    ) -> (Result<Verified, Box<Rejected>>, Timestamp) {
        let route = self.route.loaded();
        let inflated = route.verifier.inflated_size(&delivery).unwrap_or(0);
        if route.verifier.work(&delivery, &claims) + inflated <= HEAVY {
            let now = Timestamp::now();
            (route.verifier.verify(delivery, claims, now), now)
        } else {
            let (route, turn) = (
                route.clone(),
                self.proxy.heavy.clone().acquire_owned().await,
            );
            let checked = tokio::task::spawn_blocking(move || {
                let (_turn, now) = (turn, Timestamp::now());
                (route.verifier.verify(delivery, claims, now), now)
            });
            // A panic there ends the request as it would have here.
            checked
                .await
                .unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error.to_string())))
        }
    }

    pub(super) fn reject(&self, rejected: Box<Rejected>, now: Timestamp) -> Answer {
        let Rejected {
            delivery,
            failure,
            claims,
        } = &*rejected;
        let settings = self.route.settings();
        let mut rejection = self.rejection(delivery, now);
        rejection.request.looks_real |=
            !claims.signatures.is_empty() || matches!(failure.cause, Cause::Body(AMBIGUOUS_FORM));
        let answer = match &failure.cause {
            Cause::KeyUnavailable(why) => Answer::Unavailable(Shortage::Keys(why.clone())),
            _ => self.refusal(now),
        };
        // A stranger's body is looked into only while that is cheap.
        if rejection.request.delivery_id.is_none() && delivery.body.len() <= HEAVY {
            let in_body = settings.scheme().delivery_id(claims, &delivery.body);
            rejection.request.delivery_id = in_body.as_deref().map(shown_id);
        }
        if let Some(window) = settings.hold_unverified.filter(|_| !settings.has_tenants())
            && let Some((intake, limits)) = self.onward().intake()
            // Released later, a test would arrive as a real delivery.
            && !delivery.headers.contains_key(TEST_PROOF)
// Nobody would be waiting for its answer.
&& handshake::asked(self.route.loaded(), delivery).is_none()
            && self.route.verifier().could_verify_later(&rejected, now)
        {
            let delivery_id = rejection.request.delivery_id.clone();
            let new = ToHold {
                route: settings,
                delivery,
                delivery_id,
                arrived_at: now,
                window,
                limits,
            };
            let stats = self.route.telemetry.stats.clone();
            rejection.held =
                intake.keep_unverified(new, failure.cause.reason(), move || stats.not_held.add());
        }
        if matches!(failure.cause, Cause::Mismatch { .. }) {
            self.proxy
                .diagnosis
                .explain(self.routes, rejected, rejection);
        } else {
            rejection.conclude(delivery, failure);
        }
        answer
    }

    fn rejection(&self, delivery: &Delivery, time: Timestamp) -> Rejection {
        let scheme = self.route.settings().scheme();
        let request = FailedRequest {
            time,
            peer: delivery.via.client,
            delivery_id: scheme.header_id(&delivery.headers).map(shown_id),
            looks_real: scheme.is_borne_by(&delivery.headers),
        };
        Rejection {
            route: self.route.clone(),
            request,
            recorder: self.proxy.recorder.clone(),
            held: None,
        }
    }

    /// The same for every cause, so that the sender learns nothing.
    fn refusal(&self, now: Timestamp) -> Answer {
        let settings = self.route.settings();
        if settings.has_tenants() || !self.route.verifier().secrets.is_lacking(now) {
            Answer::Rejected(settings.reject_status)
        } else {
            Answer::Unavailable(Shortage::NoSecret)
        }
    }
}
