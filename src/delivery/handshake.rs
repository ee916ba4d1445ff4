//! Answers the registration requests that an app behind hookvet could not.

use http::Method;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use jiff::Timestamp;

use super::answer::Answer;
use crate::config::Route;
use crate::scheme::{Handshake, handshake};

use crate::verify::{Delivery, Verified};

/// These are not signed, and none is forwarded.
pub fn before_verifying(route: &Route, request: &Delivery) -> Result<(), Answer> {
    match (route.verifier.scheme.handshake, &request.method) {
        (Some(Handshake::Meta), &Method::GET) => answer_meta(route, request),
        (Some(Handshake::Ebay), &Method::GET) => answer_ebay(route, request),
        (Some(Handshake::Graph), &Method::POST) => answer_graph(request),
        (Some(Handshake::Head), &Method::HEAD) => Err(as_text(String::new())),
        _ => Ok(()),
    }
}

pub fn as_text(body: String) -> Answer {
    Answer::Handshake {
        content_type: "text/plain; charset=utf-8",
        body,
    }
}

/// A request with a body may be an event, which must not get a 2xx here.
fn answer_graph(request: &Delivery) -> Result<(), Answer> {
    let headers = &request.headers;
    let is_bodiless = headers.get(CONTENT_LENGTH).is_none_or(|it| it == "0")
        && !headers.contains_key(TRANSFER_ENCODING);
    let token = request.target.query().and_then(handshake::graph_token);
    token
        .filter(|_| is_bodiless)
        .map_or(Ok(()), |token| Err(as_text(token)))
}

fn answer_ebay(route: &Route, request: &Delivery) -> Result<(), Answer> {
    let token = route.verify_tokens.current(Timestamp::now());
    let body = handshake::ebay_answer(&request.url, token.map_or("", |it| it.text.expose()))
        .ok_or(Answer::BadHandshake(None))?;
    token.ok_or(Answer::BadHandshake(Some("the route has no token")))?;
    Err(Answer::Handshake {
        content_type: "application/json",
        body,
    })
}

/// It shows the verify token.
fn answer_meta(route: &Route, request: &Delivery) -> Result<(), Answer> {
    let query = request.target.query().unwrap_or_default();
    let asked = handshake::meta_challenge(query).ok_or(Answer::BadHandshake(None))?;
    let token = route
        .verify_tokens
        .by_token(asked.verify_token.as_bytes(), Timestamp::now());
    token.ok_or(Answer::BadHandshake(Some("its token is not the route's")))?;
    Err(as_text(asked.challenge))
}

/// Zoom's is answered with the secret that it was signed with.
pub fn after_verifying(route: &Route, verified: &Verified) -> Result<(), Answer> {
    let body = &verified.delivery().body;
    if route.verifier.scheme.handshake != Some(Handshake::Zoom)
        || !handshake::is_zoom_challenge(body)
    {
        return Ok(());
    }
    let answer = verified
        .secret()
        .keys
        .first()
        .and_then(|(_, key)| handshake::zoom_answer(body, key));
    Err(answer.map_or(
        Answer::BadHandshake(Some("its challenge cannot be read")),
        |body| Answer::Handshake {
            content_type: "application/json",
            body,
        },
    ))
}
