//! Test deliveries, for `hookvet send` and the dashboard.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use http_body_util::Full;
use jiff::Timestamp;
use serde::Serialize;

use super::headers::{OUTCOME, SECRET_ID};
use super::{Proxy, request};
use crate::config::RouteSettings;
use crate::input::text::printable;
use crate::net::Peer;
use crate::scheme::{Draft, KeyKind, Material, PrivateKey, random_bytes};
use crate::secret::{Secret, SecretSet};
use crate::verify::{TEST_PROOF, Via, test_proof};

/// A test delivery that is yet to be signed.
pub struct Probe<'a> {
    pub route: &'a RouteSettings,
    /// Default: the route's own path.
    pub target: Option<PathAndQuery>,
    /// One signature each.
    pub secrets: Vec<&'a Secret>,
    /// The other half of the first secret, if that is a public key.
    pub private_key: Option<&'a PrivateKey>,
    /// Default: a small JSON event.
    pub body: Option<Bytes>,
    /// Extra headers, and replacements for ours.
    pub headers: HeaderMap,
    /// The `Host` for a route that takes any.
    pub authority: String,
    pub secure: bool,
}

/// What came of a test delivery.
#[derive(Serialize)]
pub struct Probed {
    pub status: u16,
    /// These two are known only if it verified.
    pub secret: Option<String>,
    pub outcome: Option<String>,
    /// The start of the reply, safe to print.
    pub reply: String,
    pub delivered: bool,
    pub summary: String,
}

/// The secrets with these ids, or the current one.
pub fn choose<'a>(secrets: &'a SecretSet, ids: &[String]) -> Result<Vec<&'a Secret>, String> {
    if secrets.subscription.is_some() {
        return Err(
            "this route has only the sender's published keys, so only the sender can sign; use \
             its test button"
                .into(),
        );
    } else if ids.is_empty() {
        let current = secrets
            .current(Timestamp::now())
            .ok_or("the route has no usable secret to sign with; add one")?;
        return Ok(vec![current]);
    }
    ids.iter()
        .map(|id| {
            secrets
                .by_id(id)
                .ok_or_else(|| secrets.unknown(id).to_string())
        })
        .collect()
}

/// The secret that has this private key's public half, or else the root for its certificates.
pub fn listing<'a>(secrets: &'a SecretSet, key: &PrivateKey) -> Result<&'a Secret, &'static str> {
    let is_its_root =
        |it: &Material| it.kind == KeyKind::Root && key.chain.last() == Some(&it.bytes);
    let lists = |secret: &&Secret| {
        secret
            .materials
            .iter()
            .any(|it| *it == key.public || is_its_root(it))
    };
    secrets.iter().find(lists).ok_or(
        "the route does not have this key's public half; put that, from `openssl pkey -pubout`, \
         among the secrets of a route for tests",
    )
}

impl Probe<'_> {
    /// Signed as the sender would, and marked as a test.
    pub fn request(self) -> Result<Request<Bytes>, String> {
        let id = format!("test_{}", hex::encode(random_bytes::<8>()));
        let (route, first, private_key) = (self.route, self.secrets[0], self.private_key);
        let (mut request, url) = self.unmarked(&id, Timestamp::now())?;
        let endpoint_id = route.endpoint_id.as_deref();
        let signed = crate::scheme::Request {
            method: request.method(),
            url: &url,
            headers: request.headers(),
            body: request.body(),
            endpoint_id,
            expected: route.expected(),
        };
        let proof = test_proof(route.scheme(), signed, first, private_key)
            .ok_or("the test mark cannot be made; check the extra headers")?;
        request.headers_mut().insert(TEST_PROOF, proof);
        Ok(request)
    }

    /// Just as the sender would send it. Also returns the URL that was signed.
    pub fn unmarked(self, id: &str, time: Timestamp) -> Result<(Request<Bytes>, String), String> {
        let Self {
            route,
            target,
            secrets,
            private_key,
            body,
            mut headers,
            authority,
            secure,
        } = self;
        let scheme = route.scheme();
        let method = route
            .methods
            .first()
            .filter(|_| !route.methods.contains(&Method::POST))
            .unwrap_or(&Method::POST);
        let form = scheme
            .sample_form(id)
            .filter(|_| body.is_none() && !headers.contains_key(CONTENT_TYPE));
        let content_type = if form.is_some() {
            "application/x-www-form-urlencoded"
        } else {
            "application/json"
        };
        let body = body
            .or(form.map(Bytes::from))
            .unwrap_or_else(|| scheme.sample_body(id, time, route.expected()).into());
        let host = route
            .host
            .as_ref()
            .map_or(authority, |host| host.0.clone())
            .parse()
            .map_err(|error| format!("the host cannot be sent: {error}"))?;
        let via = Via {
            host: headers.entry(HOST).or_insert(host).clone(),
            secure,
            ..Via::local()
        };
        headers
            .entry(CONTENT_TYPE)
            .or_insert(HeaderValue::from_static(content_type));
        let target = target.map_or_else(|| route.path.example().parse(), Ok);
        let target = target.map_err(|error| format!("the route's path cannot be sent: {error}"))?;
        let mut url = route.signed_url(&via, &target);

        let endpoint_id = route.endpoint_id.as_deref();
        let keys: Vec<_> = secrets
            .iter()
            .map(|secret| {
                let own = secret
                    .materials
                    .iter()
                    .find(|it| private_key.is_some_and(|key| key.public == **it));
                (secret.kid.as_str(), own.unwrap_or(&secret.materials[0]))
            })
            .collect();
        let sealed = scheme.sign(
            &mut Draft {
                method,
                url: &mut url,
                headers: &mut headers,
                body: &body,
                endpoint_id,
                expected: route.expected(),
                private_key,
                id,
                time,
            },
            &keys,
        )?;

        // Signing may have added to the query.
        let target = url
            .split_once('?')
            .map_or(target.to_string(), |(_, query)| {
                format!("{}?{query}", target.path())
            });
        let mut request = Request::builder()
            .method(method)
            .uri(target)
            .body(sealed.map_or(body, Bytes::from))
            .map_err(|error| error.to_string())?;
        *request.headers_mut() = headers;
        Ok((request, url))
    }
}

impl Probed {
    pub fn read(reply: &Response<Bytes>, route: &RouteSettings) -> Self {
        let header = |name| {
            reply
                .headers()
                .get(name)
                .map(|value: &HeaderValue| printable(value.as_bytes(), 64))
        };
        let (status, secret, outcome) = (reply.status(), header(SECRET_ID), header(OUTCOME));
        let summary = match (&secret, outcome.as_deref(), status.as_u16()) {
            (Some(secret), Some("forwarded"), _) => {
                format!("Verified with `{secret}`. The app answered {status}.")
            }
            (Some(secret), Some("observed"), _) => {
                format!("Verified with `{secret}`. The route only observes, so no app got it.")
            }
            (Some(secret), Some("upstream_error"), _) => {
                format!(
                    "Verified with `{secret}`, but the app is unreachable or too slow ({status})."
                )
            }
            (Some(secret), ..) => {
                format!(
                    "Verified with `{secret}`, but not forwarded ({status}); `hookvet status` may \
                     say why."
                )
            }
            (None, _, 403) => {
                format!(
                    "Refused ({status}): `allow_from` must include the address that the test \
                     comes from."
                )
            }
            (None, _, 400 | 404 | 405 | 413) if status != route.reject_status => {
                format!("Refused ({status}): check that the proxy runs with this config.")
            }
            (None, ..) => format!("Not verified ({status}); `hookvet status` gives the reason."),
        };
        let delivered = outcome.as_deref() == Some("forwarded") && status.is_success();
        Self {
            status: status.as_u16(),
            secret,
            outcome,
            reply: printable(reply.body().trim_ascii(), 300),
            delivered,
            summary,
        }
    }
}

impl Proxy {
    /// Takes a test delivery through the request function without a socket, which TLS with client
    /// certificates or `allow_from` could close to us.
    pub async fn probe(&self, request: Request<Bytes>, route: &RouteSettings) -> Probed {
        let reply = request::handle(self, request.map(Full::new), &Peer::internal()).await;
        Probed::read(&reply, route)
    }
}
