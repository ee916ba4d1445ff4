//! Answers the registration requests that need a secret.

use http::Method;

use jiff::Timestamp;

use super::answer::Answer;
use crate::config::Route;
use crate::scheme::{Handshake, handshake};
use crate::verify::{Delivery, Verified};

/// Meta's request is not signed; it shows the verify token instead.
pub fn before_verifying(route: &Route, request: &Delivery) -> Result<(), Answer> {
    if route.verifier.scheme.handshake != Some(Handshake::Meta) || request.method != Method::GET {
        return Ok(());
    }
    let query = request.target.query().unwrap_or_default();
    let asked = handshake::meta_challenge(query).ok_or(Answer::BadHandshake(None))?;
    let token = route
        .verify_tokens
        .by_token(asked.verify_token.as_bytes(), Timestamp::now());
    token.ok_or(Answer::BadHandshake(Some("its token is not the route's")))?;
    Err(Answer::Handshake {
        content_type: "text/plain; charset=utf-8",
        body: asked.challenge,
    })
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
