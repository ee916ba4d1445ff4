//! Takes an admin request through login and CSRF checks to its page, JSON or action.

use std::sync::Arc;
use std::time::Duration;

use super::address::{Address, path_of};
use crate::input::tenant;
use crate::net::RequestBody;
use http::header::{self, LOCATION, RETRY_AFTER, SET_COOKIE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use rustls::ServerConfig;
use rustls::server::ClientHello;

use super::actions::Order;
use super::auth::Visitor;
use super::error::{Error, Kind};
use super::notice::Notice;
use super::pages::{self, Page};
use super::params::Params;
use super::{Admin, api};
use crate::delivery::Routes;
use crate::net::{Peer, Reply, Service, plain, with_body};

const MAX_BODY: usize = 64 << 10;
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src \
                      'self'; img-src 'self'; form-action 'self'; frame-ancestors 'none'; \
                      base-uri 'none'";
const ASSETS: [(&str, &str, &str); 3] = [
    (
        "/assets/app.css",
        "text/css; charset=utf-8",
        include_str!("assets/app.css"),
    ),
    (
        "/assets/app.js",
        "text/javascript; charset=utf-8",
        include_str!("assets/app.js"),
    ),
    (
        "/assets/icon.svg",
        "image/svg+xml",
        include_str!("assets/icon.svg"),
    ),
];

impl Service for Admin {
    async fn call(&self, request: Request<RequestBody<'_>>, peer: &Peer) -> Reply {
        let (head, body) = request.into_parts();
        let is_api = head.uri.path().starts_with("/api/");
        let mut reply = self.serve(&head, body, peer).await.unwrap_or_else(|error| {
            let mut reply = if is_api {
                api::error(&error)
            } else {
                pages::error(&error, &head)
            };
            match error.kind {
                Kind::Unauthorized => set(&mut reply, WWW_AUTHENTICATE, "Bearer"),
                Kind::Throttled(wait) => {
                    set(&mut reply, RETRY_AFTER, &(wait.as_secs() + 1).to_string())
                }
                _ => {}
            }
            reply
        });
        for (name, value) in [
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_FRAME_OPTIONS, "DENY"),
            (header::CACHE_CONTROL, "no-store"),
            (header::REFERRER_POLICY, "no-referrer"),
        ] {
            set(&mut reply, name, value);
        }
        reply
    }

    fn speaks_tls(&self) -> bool {
        self.proxy
            .routes
            .load()
            .snapshot
            .admin_certificate
            .is_some()
    }

    fn tls(&self, _: &ClientHello) -> Option<Arc<ServerConfig>> {
        self.proxy
            .routes
            .load()
            .snapshot
            .admin_certificate
            .as_ref()
            .map(|certificate| certificate.config.clone())
    }
}

impl Admin {
    async fn serve(
        &self,
        head: &Parts,
        body: RequestBody<'_>,
        peer: &Peer,
    ) -> Result<Reply, Error> {
        let (routes, path) = (self.proxy.routes.load_full(), head.uri.path());
        let tokens = &routes.snapshot.admin_tokens;
        if let Some((_, content_type, text)) = ASSETS.iter().find(|(known, ..)| *known == path) {
            return Ok(with_body(StatusCode::OK, content_type, *text));
        } else if path == "/login" && head.method == Method::POST {
            let params = read_params(body).await?;
            let cookie = self
                .gate
                .log_in(
                    params.text("token").unwrap_or_default(),
                    peer.address,
                    tokens,
                    peer.secure,
                )
                .await?;
            // Only to a page of ours, or a link could send a fresh login anywhere.
            let next = params.text("next").filter(|next| {
                let name = next
                    .strip_prefix("/routes/")
                    .map(|it| it.replacen("/tenants/", "/", 1));
                name.is_some_and(|name| routes.named(&name).is_some() && path_of(&name) == *next)
            });
            return Ok(redirect(next.unwrap_or("/"), Some(&cookie)));
        }

        let visitor = self.gate.admit(&head.headers, peer.address, tokens).await?;
        let (is_api, path) = path
            .strip_prefix("/api/v1")
            .map_or((false, path), |rest| (true, rest));
        let segments: Vec<_> = path
            .split('/')
            .filter(|segment| !segment.is_empty())
            .collect();
        let address = Address::read(&segments);

        if head.method == Method::POST {
            let params = read_params(body).await?;
            visitor.may_write(
                head.headers
                    .get("x-csrf-token")
                    .map(HeaderValue::as_bytes)
                    .or(params.text("csrf").map(str::as_bytes)),
            )?;
            let _protected = peer.protect();
            return match (&segments[..], address) {
                (["logout"], _) => Ok(redirect("/", Some(&self.gate.log_out(&head.headers)))),
                (_, Some(address)) => self.act(address, &params, &routes, &visitor, is_api).await,
                _ => Err(nothing()),
            };
        } else if !matches!(head.method, Method::GET | Method::HEAD) {
            return Err(Kind::WrongMethod.because("use GET or POST"));
        }

        // A page that refreshes itself must leave the notice for the page that is meant to show it.
        let session = visitor
            .session
            .as_ref()
            .filter(|_| !is_api && !head.headers.contains_key("x-refresh"));
        let page = || Page {
            admin: self,
            visitor: &visitor,
            notice: session.and_then(|it| it.notice.lock().take()),
        };
        let query = head.uri.query().unwrap_or_default();
        let fields = || Params::read(query.as_bytes());
        let Some(address) = address else {
            return match (is_api, &segments[..]) {
                (true, ["deliveries"]) => api::deliveries(self, None, query).await,
                (true, ["routes"]) => api::overview(self, &routes).await,
                (false, []) => page().overview(&routes, &fields()?).await,
                (false, ["login" | "routes"]) => Ok(redirect("/", None)),
                _ => Err(nothing()),
            };
        };
        let route = &address.find(&routes)?;
        match address.rest {
            rest if is_api => api::get(self, route, rest, query).await,
            [] => page().route(route, &fields()?).await,
            ["remove"] if route.settings().is_a_tenants() => Ok(page().confirm_removal(route)),
            ["secrets", id, "retire"] => page().confirm_retire(route, id).await,
            ["secrets", id, "revoke"] => page().confirm_revoke(route, id).await,
            ["held", id] => page().held(route, id).await,
            ["deliveries"] => page().journal(route, &fields()?).await,
            ["deliveries", "resend"] => page().confirm_resend(route, &fields()?).await,
            ["deliveries", id] => page().delivery(route, id).await,
            _ => Err(nothing()),
        }
    }

    async fn act(
        &self,
        mut address: Address<'_>,
        params: &Params,
        routes: &Routes,
        visitor: &Visitor,
        is_api: bool,
    ) -> Result<Reply, Error> {
        let route_state = match (address.rest, address.find(routes)) {
            // A form cannot put the name in its path.
            (["tenants"], Ok(_)) => {
                let name = params.text("tenant").unwrap_or_default().trim();
                address = Address {
                    name: tenant::join(&address.name, name),
                    rest: &["secrets"],
                };
                address.newcomer(routes, params.flag("force")?)?
            }
            (["secrets"], Err(_unknown))
                if address.name.contains('/') && !params.flag("rotate")? =>
            {
                address.newcomer(routes, params.flag("force")?)?
            }
            (_, found) => found?,
        };
        let order = Order {
            admin: self,
            routes,
            route_state: &route_state,
            params,
            who: &visitor.who,
        };
        let done = order.carry_out(address.rest).await;
        if is_api {
            return Ok(api::reply(StatusCode::OK, &done?));
        }
        let is_gone = address.rest == ["remove"] && done.is_ok()
            || self.proxy.routes.load().named(&address.name).is_none();
        let name = if is_gone {
            tenant::split(&address.name).0
        } else {
            &address.name
        };
        let below = match address.rest {
            ["deliveries" | "resends", ..] => "/deliveries",
            _ => "",
        };
        self.show_result(done.into(), name, below, visitor).await
    }

    /// A browser is sent on to the route's page or one `below` it, so that reloading the page does
    /// not repeat the action.
    async fn show_result(
        &self,
        notice: Notice,
        name: &str,
        below: &str,
        visitor: &Visitor,
    ) -> Result<Reply, Error> {
        let Some(session) = &visitor.session else {
            let (status, routes) = (notice.status, self.proxy.routes.load_full());
            let mut reply = Page {
                admin: self,
                visitor,
                notice: Some(notice),
            }
            .route(
                &*routes.named(name).ok_or_else(nothing)?,
                &Params::read(b"")?,
            )
            .await?;
            *reply.status_mut() = status;
            return Ok(reply);
        };
        *session.notice.lock() = Some(notice);
        Ok(redirect(&(path_of(name) + below), None))
    }
}

fn nothing() -> Error {
    Kind::NotFound.because("there is nothing at this path")
}

async fn read_params(body: RequestBody<'_>) -> Result<Params, Error> {
    match tokio::time::timeout(
        Duration::from_secs(10),
        Limited::new(body, MAX_BODY).collect(),
    )
    .await
    {
        Ok(Ok(body)) => Params::read(&body.to_bytes()),
        _ => Err(Kind::BadRequest.because("the body is over 64 KiB, or came too slowly")),
    }
}

fn redirect(to: &str, cookie: Option<&str>) -> Reply {
    let mut reply = plain(StatusCode::SEE_OTHER, "");
    set(&mut reply, LOCATION, to);
    cookie
        .into_iter()
        .for_each(|cookie| set(&mut reply, SET_COOKIE, cookie));
    reply
}

fn set(reply: &mut Reply, name: HeaderName, value: &str) {
    reply
        .headers_mut()
        .extend(value.parse().ok().map(|value: HeaderValue| (name, value)));
}
