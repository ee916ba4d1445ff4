//! The phases that decide whether a request is an authentic delivery.

use bytes::Bytes;
use http::HeaderMap;
use http::request::Parts;
use http::uri::PathAndQuery;
use jiff::Timestamp;

use super::exchange::{Exchange, Step};
use crate::delivery::answer::{Answer, Shortage};
use crate::delivery::{RouteState, handshake};
use crate::input::Network;
use crate::net::{Peer, Reservation};
use crate::scheme::Claims;
use crate::store::deliveries::ToHold;
use crate::telemetry::FailedRequest;
use crate::verify::{Cause, Delivery, Failure, Rejected, TEST_PROOF, Verified, Via};

/// Above this, checking a body would hold up the other requests on its thread.
const HEAVY: usize = 256 << 10;

pub(super) fn admit(route: &RouteState, head: Parts, via: Via, peer: &Peer) -> Step<Box<Delivery>> {
    let settings = route.settings();
    if settings
        .allow_from
        .as_ref()
        .is_some_and(|allowed| !peer.is_internal() && !Network::any_holds(allowed, via.client))
    {
        return Err(Answer::Forbidden);
    }
    handshake::before_verifying(route.loaded(), &head)?;
    if !settings.methods.contains(&head.method) {
        return Err(Answer::WrongMethod(settings.methods.clone()));
    }
    let target = head
        .uri
        .into_parts()
        .path_and_query
        .unwrap_or(PathAndQuery::from_static("/"));
    let url = settings.signed_url(&via, &target);
    // Boxed, or each phase's future would carry and copy its own.
    Ok(Box::new(Delivery {
        method: head.method,
        target,
        url,
        headers: head.headers,
        body: Bytes::new(),
        via,
    }))
}

impl Exchange<'_> {
    /// Rejects what the headers alone give away, before any of the body is read.
    pub(super) fn screen(&self, delivery: &Delivery) -> Step<Claims> {
        let verifier = self.route.verifier();
        let claims = verifier
            .screen(&delivery.headers, Timestamp::now)
            .map_err(|failure| {
                self.route.telemetry.failed(
                    &failure,
                    &self.failed_request(&delivery.headers, &delivery.via, Timestamp::now()),
                );
                self.refusal(Timestamp::now())
            })?;
        let needs_no_body = verifier.scheme.is_token() || verifier.secrets.is_empty();
        if needs_no_body && self.route.settings().hold_unverified.is_none() {
            let now = Timestamp::now();
            verifier
                .verify(delivery.clone().into(), claims.clone(), now)
                .map_err(|rejected| self.reject(rejected, now))?;
        }
        Ok(claims)
    }

    pub(super) async fn verify(
        &self,
        delivery: Box<Delivery>,
        claims: Claims,
        reservation: &mut Reservation,
    ) -> Step<(Verified, Timestamp)> {
        let route = self.route.loaded();
        let inflated = route.verifier.inflated_size(&delivery).unwrap_or(0);
        if inflated > route.settings.max_body {
            return Err(Answer::TooLarge);
        } else if inflated > 0 {
            reservation.grow_to(delivery.body.len() + inflated)?;
        }
        let (verdict, now) = if route.verifier.work(&delivery, &claims) + inflated <= HEAVY {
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
            checked.await.map_err(|error| {
                tracing::error!("a large body could not be checked: {error}");
                Answer::Unavailable(Shortage::Busy)
            })?
        };
        let verified = verdict.map_err(|rejected| self.reject(rejected, now))?;
        self.route.telemetry.verified(&verified, now);
        Ok((verified, now))
    }

    fn reject(&self, rejected: Box<Rejected>, now: Timestamp) -> Answer {
        let Rejected {
            delivery, failure, ..
        } = &*rejected;
        let settings = self.route.settings();
        let failed_request = self.failed_request(&delivery.headers, &delivery.via, now);
        if let Some(window) = settings.hold_unverified
            && let Some((intake, limits)) = self.intake()
            // Released later, a test would arrive as a real delivery.
            && !delivery.headers.contains_key(TEST_PROOF)
            && self.route.verifier().could_verify_later(&rejected, now)
        {
            let delivery_id = failed_request.delivery_id.as_deref();
            let new = ToHold {
                route: &settings.name,
                delivery,
                delivery_id,
                arrived_at: now,
                window,
                limits,
            };
            let stats = self.route.telemetry.stats.clone();
            intake.keep_unverified(new, move || stats.not_held.add());
        }
        match failure {
            Failure {
                cause: Cause::Mismatch { .. },
                ..
            } => self
                .proxy
                .diagnosis
                .explain(self.routes, self.route, rejected, failed_request),
            known => self.route.telemetry.failed(known, &failed_request),
        }
        self.refusal(now)
    }

    fn failed_request(&self, headers: &HeaderMap, via: &Via, time: Timestamp) -> FailedRequest {
        let delivery_id = self
            .route
            .settings()
            .scheme()
            .header_id(headers)
            .map(<[u8]>::to_vec);
        FailedRequest {
            time,
            peer: via.client,
            delivery_id,
        }
    }

    /// The same for every cause, so that the sender learns nothing.
    fn refusal(&self, now: Timestamp) -> Answer {
        match self.route.verifier().secrets.current(now) {
            Some(_) => Answer::Rejected(self.route.settings().reject_status),
            None => Answer::Unavailable(Shortage::NoSecret),
        }
    }
}
