//! The request function: route, admit, read, verify, and then forward or hold.

mod early;
mod exchange;
mod inbound;
mod lookup;
mod onward;
mod refusal;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Body;

use super::answer::{Answer, Shortage};
use super::confirmation::Confirmation;
use super::{Proxy, Routes, handshake, via};
use crate::config::NoRoute;
use crate::input::text::{before_query, printable};
use crate::net::{Peer, Reply, plain, read_body};
use crate::telemetry::Trouble;

use crate::verify::{Delivery, Via};
use exchange::{Exchange, Step};

impl Exchange<'_> {
    /// `tested` is set to the secret that matched if this turns out to be a test delivery.
    async fn deliver(
        self,
        mut delivery: Box<Delivery>,
        body: impl Body<Data = Bytes> + Unpin,
        started: Instant,
        tested: &mut Option<HeaderValue>,
    ) -> Step<Answer> {
        let limits = &self.routes.snapshot.settings.limits;
        let mut reservation = self.proxy.buffers.reservation(limits.max_buffered);
        let refuse = |answer, delivery: &Delivery| self.turn_away(answer, delivery);
        let may_be_handshake =
            handshake::may_be_one(self.route.loaded(), &delivery, body.size_hint().upper());
        let screened = self.admit_address(&delivery).and_then(|()| {
            (!may_be_handshake)
                .then(|| self.admit(&delivery))
                .transpose()
        });
        let screened = screened.map_err(|answer| refuse(answer, &delivery))?;
        let max_body = self.route.settings().max_body;
        let body = read_body(body, max_body, limits.body_timeout, &mut reservation).await;
        delivery.body = body.map_err(|fault| refuse(fault.into(), &delivery))?;
        let mut claims = match screened {
            Some(claims) => claims,
            None => Box::pin(self.admit_or_answer(&delivery))
                .await
                .map_err(|answer| refuse(answer, &delivery))?,
        };

        // A secret that was revoked while the body dripped in must not let it through.
        let newer = self
            .proxy
            .newer_than(self.routes)
            .or_else(|| self.route.is_outdated().then(|| self.routes.clone()));
        let newer = newer.map(|routes| (routes.named(&self.route.settings().name), routes));
        let mut this = self;
        if let Some((route, routes)) = &newer {
            let route = route
                .as_ref()
                .ok_or_else(|| refuse(Answer::Unavailable(Shortage::Route), &delivery))?;
            this = Exchange {
                routes,
                route,
                ..self
            };
            claims = this.screen(&delivery)?;
        }

        this.make_room(&delivery, &mut reservation)
            .map_err(|answer| refuse(answer, &delivery))?;
        let (mut verdict, mut now) = this.verify(delivery, claims).await;
        let renewed = match &mut verdict {
            Err(rejected) if this.route.verifier().secrets.subscription.is_some() => {
                Box::pin(this.look_for_key(rejected, now)).await
            }
            _ => None,
        };
        if let Some((routes, route)) = &renewed
            && let Err(rejected) = verdict
        {
            this = Exchange {
                routes,
                route,
                ..self
            };
            let claims = this.screen(&rejected.delivery)?;
            (verdict, now) = Box::pin(this.verify(rejected.delivery, claims)).await;
        }
        let verified = verdict.map_err(|rejected| this.reject(rejected, now))?;
        this.route.telemetry.verified(&verified, now);
        let _protected = self.peer.protect();
        *tested = verified
            .is_test()
            .then(|| verified.secret().id_header.clone());
        if may_be_handshake
            && let Some(asked) = handshake::asked(this.route.loaded(), verified.delivery())
        {
            return Err(refuse(
                handshake::after_verifying(this.route.loaded(), &asked, &verified),
                verified.delivery(),
            ));
        }
        if this.route.settings().only_observes() {
            return Ok(this.onward().observe(verified, now));
        } else if let Some(asked) = Confirmation::asked_by(verified.delivery(), this.route.loaded())
        {
            let made = Box::pin(asked.make(this.proxy, this.route.loaded())).await;
            made.map_err(|answer| refuse(answer, verified.delivery()))?;
            return Ok(Answer::Handshake(plain(StatusCode::OK, "")));
        }
        Ok(
            match this
                .route
                .settings()
                .answer_within
                .filter(|_| !verified.is_test())
            {
                Some(time) => {
                    this.onward()
                        .answer_by(started + time.0, verified, now, reservation)
                        .await
                }
                // Boxed, so that a stranger's stalled request does not hold the room for it.
                None => {
                    let onward = this.onward();
                    Box::pin(onward.forward_or_hold(verified, now, &reservation, None)).await
                }
            },
        )
    }
}

/// Routes and admits the request, has it delivered, and counts and logs it once.
pub fn handle(
    proxy: &Proxy,
    request: Request<impl Body<Data = Bytes> + Unpin>,
    peer: &Peer,
) -> impl Future<Output = Reply> {
    let (started, routes) = (Instant::now(), proxy.routes.load_full());
    let (mut head, body) = request.into_parts();
    let via = via::of(&mut head, peer, &routes.snapshot.settings.trusted_proxies);
    let line = routes
        .snapshot
        .settings
        .access_log
        .then(|| Box::new(AccessLine::new(&head, via.as_ref(), peer)));
    let routed = answer_probe(proxy, &routes, &head)
        .and(via.as_ref().ok_or(Answer::Ambiguous))
        .and_then(|_| find_route(&routes, &head));
    let index = routed.as_ref().ok().copied();
    let via = via.unwrap_or_else(|| Via {
        client: peer.address,
        ..Via::local()
    });
    let admitted = match routed {
        Ok(index) => {
            let route = &routes.all[index];
            let tenant = route
                .settings()
                .path
                .tenant_in(head.uri.path())
                .and_then(|name| route.tenant(name));
            Ok((
                index,
                inbound::begin(tenant.as_ref().unwrap_or(route), head, via),
                tenant,
            ))
        }
        Err(answer) => Err(astray(proxy, &routes, peer, head, via, answer)),
    };
    // The head has been dealt with, so the future does not carry it.
    async move {
        let mut tested = None;
        let (Ok(answer) | Err(answer)) = match admitted {
            Ok((index, delivery, tenant)) => {
                Exchange {
                    proxy,
                    routes: &routes,
                    route: tenant.as_ref().unwrap_or(&routes.all[index]),
                    peer,
                }
                .deliver(delivery, body, started, &mut tested)
                .await
            }
            Err(answer) => Err(answer),
        };
        // A route that has gone has taken its counters along.
        let has_gone = answer.refusal() == Some(Trouble::RouteRemoved);
        let route = index.filter(|_| !has_gone).map(|index| &routes.all[index]);
        let answer = match route {
            // Probes would drown the senders in the counts and the log.
            None if matches!(answer, Answer::Health(_)) => return answer.into_reply(None, None),
            Some(route) if route.settings().only_observes() => Answer::Observed,
            _ => answer,
        };
        let (outcome, took) = (answer.outcome(), started.elapsed());
        let (outcomes, refusals) = match route.map(|route| &route.telemetry.stats) {
            Some(stats) => (&stats.requests, &stats.refusals),
            None => (&proxy.process.unrouted, &proxy.process.refusals),
        };
        outcomes[outcome as usize].add();
        answer.refusal().inspect(|&trouble| refusals[trouble].add());
        route.inspect(|route| route.telemetry.stats.request_time.observe(took));
        let reply = answer.into_reply(route.map(|it| it.settings()), tested);
        if let Some(AccessLine { method, path, peer }) = line.as_deref() {
            let status = reply.status().as_u16();
            let route = route.map_or("none", |route| &route.settings().name);
            tracing::info!(route, %method, path, status, outcome = outcome.name(), %peer, ms = took.as_millis() as u64, "request");
        }
        reply
    }
}

fn answer_probe(proxy: &Proxy, routes: &Routes, head: &Parts) -> Step<()> {
    if routes.snapshot.settings.health_path.as_deref() != Some(head.uri.path()) {
        return Ok(());
    }
    // A 2xx to a POST would tell a sender that the app has its event.
    let allowed = [Method::GET, Method::HEAD];
    Err(if !allowed.contains(&head.method) {
        Answer::WrongMethod(allowed.into())
    } else if proxy.is_stopping.load(Relaxed) {
        Answer::Health(StatusCode::SERVICE_UNAVAILABLE)
    } else {
        Answer::Health(StatusCode::OK)
    })
}

/// Has the route that was probably meant hear of a request that has reached none.
fn astray(
    proxy: &Proxy,
    routes: &Arc<Routes>,
    peer: &Peer,
    head: Parts,
    via: Via,
    answer: Answer,
) -> Answer {
    if let Some(index) = routes.senders.meant(&head.headers, head.uri.path()) {
        let route = &routes.all[index];
        // A POST to the health path has come to the wrong path, whatever it is answered.
        let told = match answer {
            Answer::Health(_) => return answer,
            Answer::Ambiguous => Answer::Ambiguous,
            _ => Answer::NoRoute,
        };
        Exchange {
            proxy,
            routes,
            route,
            peer,
        }
        .turn_away(told, &inbound::begin(route, head, via));
    }
    answer
}

fn find_route(routes: &Routes, head: &Parts) -> Step<usize> {
    // By the `Host` that the app will see, not one that a proxy reports.
    let host = || {
        head.headers
            .get(http::header::HOST)
            .and_then(|host| host.to_str().ok())
            .unwrap_or_default()
    };
    routes
        .snapshot
        .settings
        .table
        .find(host, head.uri.path())
        .map_err(|fault| match fault {
            NoRoute::Unknown => Answer::NoRoute,
            NoRoute::Ambiguous => Answer::Ambiguous,
        })
}

/// A request as the access log has it: without the query, which may hold a token.
struct AccessLine {
    method: Method,
    path: String,
    peer: std::net::IpAddr,
}

impl AccessLine {
    fn new(head: &Parts, via: Option<&Via>, peer: &Peer) -> Self {
        let (method, path) = (
            head.method.clone(),
            printable(before_query(head.uri.path()).as_bytes(), 256),
        );
        Self {
            method,
            path,
            peer: via.map_or(peer.address, |via| via.client),
        }
    }
}
