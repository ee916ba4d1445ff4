//! Signs a verified delivery with the app's own secret, as of now.

use http::header::HOST;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::headers::with_dashes;
use super::via::{FORWARDED_HOST, FORWARDED_PROTO};
use crate::config::{ResignSettings, Route, RouteSettings, WebUrl};
use crate::scheme::{Draft, Expected, with_parameter};
use crate::verify::{Delivery, Mark};

const WEBHOOK_ID: HeaderName = HeaderName::from_static("webhook-id");

/// `delivery` is as the app will get it in all else.
pub fn resign(
    route: &Route,
    delivery: &mut Delivery,
    senders_target: &PathAndQuery,
    event: Option<Mark>,
) -> Result<(), String> {
    let (Some(resign), Some(secrets)) = (&route.settings.resign, &route.resign) else {
        return Ok(());
    };
    let (settings, scheme, time) = (&route.settings, &resign.secrets.scheme, Timestamp::now());
    let keys: Vec<_> = secrets
        .usable(time)
        .map(|secret| (secret.kid.as_str(), &secret.materials[0]))
        .collect();
    if keys.is_empty() {
        return Err("`resign` has no usable secret".into());
    }

    let (id, body) = if resign.follows_sender {
        let own = scheme.header_id(&delivery.headers).unwrap_or_default();
        (
            String::from_utf8_lossy(own).into_owned(),
            route.verifier.content(delivery),
        )
    } else {
        (
            id_for_app(settings, &delivery.headers, event)?,
            delivery.body.clone(),
        )
    };
    let sent = take_signatures(settings, resign, &mut delivery.headers);
    for name in settings
        .scheme()
        .query_credentials()
        .filter(|_| !resign.keeps_senders_signatures)
    {
        delivery.target = parsed(with_parameter(delivery.target.as_str(), name, None))?;
    }
    let mut url = url_at_app(settings, resign, delivery, senders_target);
    // An app that rebuilds the URL from these must arrive at the one that is signed.
    if let Some(named) = named_url(settings, resign).filter(|_| scheme.signs_url()) {
        let proto = HeaderValue::from_static(if named.secure { "https" } else { "http" });
        let host = named
            .authority
            .parse()
            .map_err(|error| format!("the URL's host cannot be sent: {error}"))?;
        delivery.headers.insert(FORWARDED_PROTO, proto);
        delivery.headers.insert(FORWARDED_HOST, host);
    }
    let unsigned_url = url.clone();
    let mut draft = Draft {
        method: &delivery.method,
        url: &mut url,
        headers: &mut delivery.headers,
        body: &body,
        endpoint_id: settings.endpoint_id.as_deref(),
        expected: if resign.follows_sender {
            settings.expected()
        } else {
            Expected::NOTHING
        },
        private_key: None,
        id: &id,
        time,
    };
    (scheme.resign(&mut draft, &keys, resign.follows_sender.then_some(&sent)))
        .map_err(|fault| format!("`resign` failed: {fault}"))?;
    if let Some((_, query)) = url.split_once('?').filter(|_| url != unsigned_url) {
        delivery.target = parsed(format!("{}?{query}", delivery.target.path()))?;
    }
    Ok(())
}

fn parsed(target: String) -> Result<PathAndQuery, String> {
    target
        .parse()
        .map_err(|error| format!("`resign` cannot change the query: {error}"))
}

/// The same for each of the sender's attempts at an event.
fn id_for_app(
    settings: &RouteSettings,
    headers: &HeaderMap,
    event: Option<Mark>,
) -> Result<String, &'static str> {
    let senders = settings.scheme();
    let own = headers
        .get(WEBHOOK_ID)
        .filter(|_| senders.signs_id() && senders.reads(&WEBHOOK_ID));
    if let Some(id) = own.and_then(|id| id.to_str().ok()) {
        return Ok(id.to_owned());
    }
    let event = event.ok_or("the store has lost the delivery's identity")?;
    // With the route in it, two senders' ids cannot collide in the app.
    let digest = Sha256::new_with_prefix(event)
        .chain_update(&settings.name)
        .finalize();
    Ok(format!("msg_{}", hex::encode(&digest[..16])))
}

/// Removes and returns every header in which the app might find a signature other than ours.
fn take_signatures(
    settings: &RouteSettings,
    resign: &ResignSettings,
    headers: &mut HeaderMap,
) -> HeaderMap {
    if resign.keeps_senders_signatures {
        return HeaderMap::new();
    }
    let (senders, apps) = (settings.scheme(), &resign.secrets.scheme);
    let is_signature =
        |name: &HeaderName| senders.may_hold_signature(name) || apps.may_hold_signature(name);
    let is_respelt = |name: &HeaderName| {
        with_dashes(name).is_some_and(|dashed| {
            !apps.reads(name) && (is_signature(&dashed) || apps.reads(&dashed))
        })
    };
    let doomed: Vec<_> = headers
        .keys()
        .filter(|name| is_signature(name) || is_respelt(name))
        .cloned()
        .collect();
    let take = |name: HeaderName| headers.remove(&name).map(|line| (name, line));
    doomed.into_iter().filter_map(take).collect()
}

fn named_url<'a>(settings: &'a RouteSettings, resign: &'a ResignSettings) -> Option<&'a WebUrl> {
    resign.url.as_ref().or(settings.public_url.as_ref())
}

/// The public URL, but for the parts that hookvet has changed: an app rebuilds those from what it
/// gets.
fn url_at_app(
    settings: &RouteSettings,
    resign: &ResignSettings,
    delivery: &Delivery,
    senders_target: &PathAndQuery,
) -> String {
    if !resign.secrets.scheme.reads_url() {
        return String::new();
    }
    let named = named_url(settings, resign);
    let origin = match (named, delivery.headers.get(HOST)) {
        (Some(url), _) => url.origin(),
        (None, Some(host)) if settings.upstream_host.is_some() => {
            format!(
                "{}://{}",
                delivery.via.proto(),
                String::from_utf8_lossy(host.as_bytes())
            )
        }
        (None, _) => delivery.via.origin(),
    };
    let is_rewritten = senders_target.path() != delivery.target.path();
    let path = match named.and_then(|url| url.path.as_deref()) {
        Some(onto) if resign.url.is_some() || !is_rewritten => {
            settings.path.rebase(senders_target.path(), Some(onto))
        }
        _ => delivery.target.path().into(),
    };
    match delivery.target.query() {
        Some(query) => format!("{origin}{path}?{query}"),
        None => format!("{origin}{path}"),
    }
}
