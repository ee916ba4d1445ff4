//! Who is really calling, and under which name.

use std::net::{IpAddr, SocketAddr};

use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::input::Network;
use crate::net::Peer;
use crate::verify::Via;

pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// `None` when the request names several hosts, or one that is no host.
pub fn of(head: &mut Parts, peer: &Peer, trusted_proxies: &[Network]) -> Option<Via> {
    // HTTP/2 and absolute URLs carry the host here, and it overrules the header.
    if let Some(authority) = head.uri.authority() {
        head.headers.insert(HOST, authority.as_str().parse().ok()?);
    }
    let mut hosts = head.headers.get_all(HOST).iter();
    let host = hosts
        .next()
        .cloned()
        .unwrap_or(HeaderValue::from_static(""));
    if hosts.next().is_some() || !is_host(&host) {
        return None;
    }
    let trusted = !peer.is_unnamed && Network::any_holds(trusted_proxies, peer.address);
    let mut via = Via {
        client: peer.address,
        trusted,
        forwarded_for: peer.address_header.clone(),
        secure: peer.secure,
        host,
    };
    if trusted {
        believe(&mut via, &head.headers, trusted_proxies);
    }
    Some(via)
}

/// Anything else could move part of a signed URL's path into its host.
fn is_host(host: &HeaderValue) -> bool {
    host.as_bytes()
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(byte))
}

fn believe(via: &mut Via, headers: &HeaderMap, trusted_proxies: &[Network]) {
    let items = |name| {
        let lines = headers
            .get_all(name)
            .iter()
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
        lines
            .map(<[u8]>::trim_ascii)
            .filter(|item| !item.is_empty())
    };
    // From the right: each trusted proxy vouches for the hop before it. The rest is the client's
    // own word.
    for hop in items(FORWARDED_FOR).rev() {
        let hop = String::from_utf8_lossy(hop);
        let address = hop
            .parse::<IpAddr>()
            .or_else(|_| hop.parse::<SocketAddr>().map(|it| it.ip()));
        // An unreadable hop is nobody, not the proxy that reported it.
        via.client = address.map_or(std::net::Ipv6Addr::UNSPECIFIED.into(), |address| {
            address.to_canonical()
        });
        if via.client.is_unspecified() || !Network::any_holds(trusted_proxies, via.client) {
            break;
        }
    }
    let mut chain: Vec<u8> = items(FORWARDED_FOR)
        .flat_map(|hop| [hop, b", "].concat())
        .collect();
    chain.extend(via.forwarded_for.as_bytes());
    via.forwarded_for = HeaderValue::from_bytes(&chain).unwrap_or(via.forwarded_for.clone());
    if let Some(proto) = items(FORWARDED_PROTO).next() {
        via.secure = proto.eq_ignore_ascii_case(b"https");
    }
    if let Some(host) = items(FORWARDED_HOST)
        .next()
        .and_then(|host| HeaderValue::from_bytes(host).ok())
        .filter(is_host)
    {
        via.host = host;
    }
}
