//! What the app gets: the delivery as it came, less what is only for one hop, plus what we vouch
//! for.

use std::fmt;
use std::time::{Duration, Instant};

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use http_body_util::Full;
use jiff::Timestamp;

use super::headers::{HELD_AT, RESENT, ROUTE, SECRET_ID, TENANT, TEST, is_forged, remove_where};
use super::places::{Permit, Places};
use super::resign::resign;
use super::via::{FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO};
use super::{RouteState, instances};
use crate::config::{Instance, Route, Upstream};
use crate::net::{Answered, Fault, Reply, Reservation, Sending};
use crate::verify::{Delivery, Mark, Receipt};

/// What came of sending a delivery to the app.
pub enum Forwarded {
    Answered(Reply),
    Failed(Fault),
    /// The request for the app could not be made, with the reason.
    NotBuilt(String),
    /// `max_concurrent` deliveries are with the app.
    AtMaxConcurrent,
}

/// A verified delivery, and the terms on which it goes to the app.
pub struct Outbound<'a> {
    pub receipt: Receipt,
    pub timeout: Duration,
    pub timing: Timing,
    /// Room for a large reply, if a sender is waiting for it.
    pub buffers: Option<&'a Reservation>,
}

/// Whether a delivery goes to the app as it arrives. If not, with when it did.
#[derive(Clone, Copy)]
pub enum Timing {
    Live,
    Held(Timestamp),
    Resent(Timestamp),
}

/// The one way to the app. `event` is needed only where re-signing derives an id.
pub async fn forward(route: &RouteState, outbound: Outbound<'_>, event: Option<Mark>) -> Forwarded {
    let most = route.settings().max_concurrent;
    // One tenant leaves half of the places to the others.
    let own = match route.awake.as_ref().zip(most) {
        Some((awake, most)) => Some(
            take_place(
                awake.tenant.places(),
                Some(most.div_ceil(2)),
                outbound.timing,
            )
            .await,
        ),
        None => None,
    };
    if matches!(own, Some(None)) {
        return Forwarded::AtMaxConcurrent;
    }
    let Some(_permit) = take_place(&route.places, most, outbound.timing).await else {
        return Forwarded::AtMaxConcurrent;
    };
    let Outbound {
        mut receipt,
        timeout,
        timing,
        buffers,
    } = outbound;
    let settings = route.settings();
    let Some(upstream) = &settings.upstream else {
        return Forwarded::NotBuilt("the route only observes".into());
    };
    let stats = &route.telemetry.stats;
    let (started, is_alone) = (Instant::now(), upstream.instances.len() == 1);
    let order = if is_alone {
        Vec::new()
    } else {
        route.instances.order()
    };
    let mut order = order.into_iter();

    let sent = loop {
        let index = order.next().unwrap_or(0);
        let (instance, pool) = (&upstream.instances[index], &route.instances.pools[index]);
        let for_the_next = (order.len() > 0).then(|| receipt.clone());
        let request =
            match request_for_app(route.loaded(), upstream, instance, receipt, event, timing) {
                Ok(request) => request,
                Err(cause) => return Forwarded::NotBuilt(cause),
            };
        let was_unreachable = pool.is_unreachable();
        let terms = Sending {
            to: instances::destination(route.loaded(), instance),
            deadline: started + timeout,
            has_alternative: for_the_next.is_some(),
            buffers,
        };
        match (pool.send(request, terms).await, for_the_next) {
            // Only this is sure not to have acted.
            (Err(Fault::NeverSent(cause)), Some(same)) => {
                if !was_unreachable {
                    instances::passed_over(route, instance, &cause);
                }
                receipt = same;
            }
            (sent, _) => break sent,
        }
    };
    match sent {
        Ok(Answered {
            mut reply,
            lost_body,
        }) => {
            if let Some(lost) = lost_body.filter(|_| buffers.is_some())
                && let Some(suppressed) = stats.log.admit()
            {
                tracing::warn!(route = settings.name, %upstream, suppressed, "the sender gets \
                    only the app's status: {lost}");
            }
            stats.upstream_time.observe(started.elapsed());
            stats.replies[usize::from(reply.status().as_u16() / 100).clamp(2, 5) - 2].add();
            *reply.version_mut() = http::Version::HTTP_11;
            remove_where(reply.headers_mut(), |_| false, |_| false);
            Forwarded::Answered(reply)
        }
        Err(fault) => Forwarded::Failed(fault),
    }
}

async fn take_place(places: &Places, most: Option<usize>, timing: Timing) -> Option<Permit<'_>> {
    match timing {
        Timing::Live | Timing::Held(_) => places.take(most).await,
        Timing::Resent(_) => places.take_for_resend(most),
    }
}

fn request_for_app(
    route: &Route,
    upstream: &Upstream,
    instance: &Instance,
    receipt: Receipt,
    event: Option<Mark>,
    timing: Timing,
) -> Result<Request<Full<bytes::Bytes>>, String> {
    let settings = &route.settings;
    let scheme = settings.scheme();
    if settings.has_tenants() && upstream.path.is_some() {
        return Err(
            "it is from before the route had tenants, so its path at the app is not known; give \
             this name to a route without tenants"
                .into(),
        );
    }
    let secret_id = receipt.secret_id().clone();
    let is_test = receipt.is_test();
    let mut delivery = receipt.into_delivery();
    let Delivery {
        method,
        target,
        headers,
        body,
        via,
        ..
    } = &mut delivery;

    let is_needed = |name: &HeaderName| {
        scheme.reads(name)
            || scheme.is_distinct_by(name)
            || [HOST, CONTENT_TYPE, CONTENT_ENCODING].contains(name)
    };
    remove_where(
        headers,
        |name| is_forged(name, scheme, via.trusted),
        is_needed,
    );
    headers.reserve(6);
    if let Some(host) = &instance.host {
        headers.insert(HOST, host.clone());
    } else if via.host.is_empty() {
        let host = HeaderValue::try_from(instance.endpoint.authority());
        headers.insert(
            HOST,
            host.map_err(|error| format!("the upstream's host cannot be sent: {error}"))?,
        );
    }
    if !body.is_empty()
        || !matches!(*method, Method::GET | Method::HEAD)
        || headers.contains_key(CONTENT_LENGTH)
    {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }
    headers.insert(FORWARDED_PROTO, HeaderValue::from_static(via.proto()));
    headers.insert(FORWARDED_FOR, via.forwarded_for.clone());
    headers.insert(FORWARDED_HOST, via.host.clone());
    headers.insert(ROUTE, settings.name_header.clone());
    headers.extend(
        settings
            .tenant_header
            .clone()
            .map(|tenant| (TENANT, tenant)),
    );
    headers.insert(SECRET_ID, secret_id);
    headers.extend(is_test.then_some((TEST, HeaderValue::from_static("true"))));
    if let Timing::Held(arrived_at) | Timing::Resent(arrived_at) = timing {
        headers.extend(
            format!("{arrived_at:.3}")
                .parse()
                .ok()
                .map(|time: HeaderValue| (HELD_AT, time)),
        );
    }
    if let Timing::Resent(_) = timing {
        headers.insert(RESENT, HeaderValue::from_static("true"));
    }
    let senders_target = settings.resign.as_ref().map(|_| target.clone());
    if let Some(onto) = &upstream.path {
        let path = settings.path.rebase(target.path(), Some(onto));
        let joined = target
            .query()
            .map_or_else(|| path.parse(), |query| format!("{path}?{query}").parse());
        *target = joined.map_err(|error| {
            format!("the upstream's path cannot be joined to the request's: {error}")
        })?;
    }
    if let Some(senders_target) = senders_target {
        resign(route, &mut delivery, &senders_target, event)?;
    }

    let mut request = Request::new(Full::new(delivery.body));
    *request.method_mut() = delivery.method;
    *request.uri_mut() = Uri::from(delivery.target);
    *request.headers_mut() = delivery.headers;
    Ok(request)
}

impl Forwarded {
    pub fn status(&self) -> Option<u16> {
        if let Self::Answered(reply) = self {
            Some(reply.status().as_u16())
        } else {
            None
        }
    }

    /// Whether the app was called at all.
    pub fn was_tried(&self) -> bool {
        matches!(self, Self::Answered(_) | Self::Failed(_))
    }

    pub fn is_success(&self) -> bool {
        matches!(self.status(), Some(200..=299))
    }
}

impl fmt::Display for Forwarded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answered(reply) => write!(f, "the app answered {}", reply.status().as_u16()),
            Self::Failed(fault) => write!(f, "the app {fault}"),
            Self::AtMaxConcurrent => {
                f.write_str("the app has as many deliveries as max_concurrent allows")
            }
            Self::NotBuilt(cause) => f.write_str(cause),
        }
    }
}
