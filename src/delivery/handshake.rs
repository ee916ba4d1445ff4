//! Answers the registration requests and probes that an app behind hookvet could not. None is
//! forwarded, and none can be an event.

use std::sync::LazyLock;

use http::header::HeaderValue;
use http::{Method, StatusCode};
use jiff::Timestamp;

use super::answer::{Answer, Shortage};
use super::offers::keep_offer;
use super::{Proxy, RouteState};
use crate::config::Route;
use crate::net::{plain, with_body};
use crate::scheme::handshake::{
    self, Asked, CHALLENGE, CHALLENGE_RESPONSE, HandshakeName, Handshakes,
};
use crate::scheme::{Material, Request, random_bytes};
use crate::secret::Secret;
use crate::verify::{Delivery, Verified};

/// Whether the request has to be read whole before it can be refused. `size` is its body's, if known.
pub fn may_be_one(route: &Route, request: &Delivery, size: Option<u64>) -> bool {
    let handshakes = &route.verifier.scheme.handshakes;
    let is_ebays = || handshakes.has(HandshakeName::Ebay) && request.method == Method::GET;
    !handshakes.is_empty()
        && size.is_none_or(|size| size <= Handshakes::MAX_BODY as u64)
        && (handshakes.may_be(view(route, request))
            || handshakes.takes_token_by(&request.method)
            || is_ebays())
}

/// The one that the whole request is, of those that are data.
pub fn asked<'a>(route: &'a Route, request: &Delivery) -> Option<Asked<'a>> {
    let scheme = &route.verifier.scheme;
    let asked = scheme
        .handshakes
        .find(view(route, request), is_signed(route, request));
    asked.filter(|it| !(it.rule.is_a_bare_probe() && could_be_an_event(route, request)))
}

/// A sender that shows a token may say all that it has to in a GET's query, and a 200 would lose that.
fn could_be_an_event(route: &Route, request: &Delivery) -> bool {
    let scheme = &route.verifier.scheme;
    let parameters = request.target.query().map_or(0, |it| it.split('&').count());
    scheme.is_token()
        && !scheme.methods.contains(&request.method)
        && (route.settings.methods.contains(&request.method) || parameters > 1)
}

/// `Ok` if it is to be verified first, or is none.
pub async fn before_verifying(
    proxy: &Proxy,
    state: &RouteState,
    request: &Delivery,
) -> Result<(), Answer> {
    let (route, handshakes) = (state.loaded(), &state.settings().scheme().handshakes);
    if let Some(asked) = asked(route, request) {
        if asked.rule.is_verified {
            return Ok(());
        }
        check_token(route, &asked)?;
        if asked.rule.offers_secret {
            keep_offer(proxy, state, &asked.challenge, request.via.client).await?;
        }
        let signer = asked
            .needs_key()
            .then(|| signer(route, request))
            .transpose()?;
        return Err(answer(
            route,
            &asked,
            signer.as_ref().map(|(kid, key)| (*kid, key)),
        ));
    }
    let is_delivery = route.settings.methods.contains(&request.method);
    if handshakes.has(HandshakeName::Ebay) && request.method == Method::GET {
        Err(answer_ebay(route, request))
    } else if handshakes.takes_token_by(&request.method) && !is_delivery {
        Err(Answer::BadHandshake(None))
    } else if let Some(challenge) = request.headers.get(CHALLENGE)
        && handshakes.has(HandshakeName::Standard)
        && !is_signed(route, request)
    {
        Err(answer_standard(route, request, challenge)?)
    } else {
        Ok(())
    }
}

/// It is answered with the secret that it was signed with.
pub fn after_verifying(route: &Route, asked: &Asked, verified: &Verified) -> Answer {
    let Secret { kid, materials, .. } = verified.secret();
    check_token(route, asked)
        .err()
        .unwrap_or_else(|| answer(route, asked, Some((kid, &materials[0]))))
}

fn view<'a>(route: &'a Route, request: &'a Delivery) -> Request<'a> {
    Request {
        method: &request.method,
        url: request.target.as_str(),
        headers: &request.headers,
        body: &request.body,
        endpoint_id: None,
        expected: route.verifier.expected(),
    }
}

/// A token comes with all that its sender sends, and so does not mark an event.
fn is_signed(route: &Route, request: &Delivery) -> bool {
    let scheme = &route.verifier.scheme;
    !scheme.is_token()
        && request
            .headers
            .keys()
            .any(|name| scheme.is_credential(name))
}

fn check_token(route: &Route, asked: &Asked) -> Result<(), Answer> {
    match &asked.token {
        Some(token)
            if route
                .verify_tokens
                .by_token(token, Timestamp::now())
                .is_none() =>
        {
            Err(Answer::BadHandshake(Some(
                if route.verify_tokens.is_empty() {
                    "the route has no token"
                } else {
                    "its token is not the route's"
                },
            )))
        }
        _ => Ok(()),
    }
}

/// The current secret and its id. A tenant without one gets a made-up key, so that nobody learns
/// which tenants there are.
fn signer<'a>(route: &'a Route, request: &Delivery) -> Result<(&'a str, Material), Answer> {
    static DECOY: LazyLock<[u8; 32]> = LazyLock::new(random_bytes);
    match route.verifier.secrets.current(Timestamp::now()) {
        Some(secret) => Ok((&secret.kid, secret.materials[0].clone())),
        None if route.settings.has_tenants() || route.settings.is_a_tenants() => Ok((
            "",
            Material::shared([&DECOY[..], request.target.path().as_bytes()].concat()),
        )),
        None => Err(Answer::Unavailable(Shortage::NoSecret)),
    }
}

fn answer(route: &Route, asked: &Asked, signer: Option<(&str, &Material)>) -> Answer {
    let keys = signer.map(|(kid, material)| {
        (
            kid,
            route.verifier.scheme.keys(std::slice::from_ref(material)),
        )
    });
    let key = keys
        .as_ref()
        .and_then(|(kid, keys)| Some((*kid, &keys.first()?.1)));
    match asked.reply(key, route.verifier.expected()) {
        Ok(handshake::Reply {
            headers,
            body,
            is_json,
        }) => {
            let mut reply = if is_json {
                as_json(body)
            } else {
                plain(StatusCode::OK, body)
            };
            reply.headers_mut().extend(headers);
            Answer::Handshake(reply)
        }
        Err(why) => Answer::BadHandshake(Some(why)),
    }
}

fn as_json(body: String) -> crate::net::Reply {
    with_body(StatusCode::OK, "application/json", body)
}

fn answer_ebay(route: &Route, request: &Delivery) -> Answer {
    let token = route.verify_tokens.current(Timestamp::now());
    match (
        handshake::ebay_answer(&request.url, token.map_or("", |it| it.text.expose())),
        token,
    ) {
        (None, _) => Answer::BadHandshake(None),
        (Some(_), None) => Answer::BadHandshake(Some("the route has no token")),
        (Some(body), Some(_)) => Answer::Handshake(as_json(body)),
    }
}

fn answer_standard(
    route: &Route,
    request: &Delivery,
    challenge: &HeaderValue,
) -> Result<Answer, Answer> {
    let (_, key) = signer(route, request)?;
    let response = handshake::standard_answer(
        challenge.as_bytes(),
        &key,
        route.settings.endpoint_id.as_deref(),
    );
    let response = response.and_then(|it| it.parse().ok());
    let mut reply = plain(StatusCode::OK, "");
    let lack = Answer::BadHandshake(Some(
        "a public key answers it only with the route's `endpoint_id`",
    ));
    reply
        .headers_mut()
        .insert(CHALLENGE_RESPONSE, response.ok_or(lack)?);
    Ok(Answer::Handshake(reply))
}
