//! The plain values that settings are made of.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use http::{HeaderName, Method, StatusCode};
use ipnet::IpNet;
use jiff::Timestamp;
use jiff::tz::Offset;
use serde_json::{Value, json};

use super::{Scalar, text};

impl Scalar for String {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Scalar for PathBuf {
    fn parse(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            Err("the path is empty; name a file or folder".into())
        } else {
            Ok(text.into())
        }
    }
}

impl Scalar for bool {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err("use true or false".into()),
        }
    }

    fn schema() -> Value {
        json!({ "type": "boolean" })
    }
}

/// A time without a zone is UTC, and a bare date is its first second.
impl Scalar for Timestamp {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim().trim_end_matches(" UTC");
        let in_utc = || Offset::UTC.to_timestamp(text.parse().ok()?).ok();
        // Nine or ten digits: shorter could be a date such as 20270121, longer is milliseconds.
        let unix = || {
            Timestamp::from_second(text.parse().ok()?)
                .ok()
                .filter(|_| matches!(text.len(), 9 | 10))
        };
        (unix().or_else(|| text.parse().ok()).or_else(in_utc)).ok_or_else(|| {
            "not a date; write it like 2027-01-21T16:00:00Z or 2027-01-21, or as Unix seconds"
                .into()
        })
    }

    fn schema() -> Value {
        json!({ "type": ["string", "integer"] })
    }
}

impl Scalar for SocketAddr {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let on = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| Self::from((ip, port)));
        (text.parse().ok())
            .or_else(|| on(Ipv4Addr::LOCALHOST, text.strip_prefix("localhost:")?))
            .or_else(|| on(Ipv4Addr::UNSPECIFIED, text.strip_prefix(':')?))
            .ok_or_else(|| {
                r#"not an address with a port; write it like "0.0.0.0:8080" or "[::]:8080""#.into()
            })
    }
}

impl Scalar for HeaderName {
    fn parse(text: &str) -> Result<Self, String> {
        text.trim()
            .parse()
            .map_err(|_less_helpful| r#"not a header name; write it like "X-Signature""#.into())
    }
}

impl Scalar for Method {
    fn parse(text: &str) -> Result<Self, String> {
        let methods = [
            Self::POST,
            Self::GET,
            Self::PUT,
            Self::PATCH,
            Self::DELETE,
            Self::HEAD,
            Self::OPTIONS,
        ];
        (methods
            .into_iter()
            .find(|method| method.as_str().eq_ignore_ascii_case(text.trim())))
        .ok_or_else(|| "use POST, GET, PUT, PATCH, DELETE, HEAD or OPTIONS".into())
    }
}

/// A status that no sender can take for success.
#[derive(Clone, Copy)]
pub struct Refusal(pub StatusCode);

impl Scalar for Refusal {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().parse::<StatusCode>() {
            Ok(status) if status.is_client_error() || status.is_server_error() => Ok(Self(status)),
            _ => Err(
                "use a status from 400 to 599; anything else tells the sender that the app has \
                 the delivery"
                    .into(),
            ),
        }
    }

    fn schema() -> Value {
        json!({ "type": "integer", "minimum": 400, "maximum": 599 })
    }
}

/// A status that tells a sender that its delivery is safe.
#[derive(Clone, Copy)]
pub struct Success(pub StatusCode);

impl Scalar for Success {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(status @ (StatusCode::OK | StatusCode::ACCEPTED)) => Ok(Self(status)),
            _ => Err("use 200 or 202".into()),
        }
    }

    fn schema() -> Value {
        json!({ "enum": [200, 202] })
    }
}

/// A whole number above zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count(pub usize);

impl Scalar for Count {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(count @ 1..=1_000_000_000) => Ok(Self(count)),
            _ => Err("use a whole number from 1 to 1000000000".into()),
        }
    }

    fn schema() -> Value {
        json!({ "type": "integer", "minimum": 1 })
    }
}

/// An address or a range of addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(IpNet);

impl Network {
    pub fn any_holds(networks: &[Self], address: IpAddr) -> bool {
        // An IPv4 peer on a dual-stack socket arrives as ::ffff:a.b.c.d.
        networks
            .iter()
            .any(|network| network.0.contains(&address.to_canonical()))
    }
}

impl Scalar for Network {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        (text.parse().or_else(|_| {
            text.parse::<IpAddr>()
                .map(|address| address.to_canonical().into())
        }))
        .map(Self)
        .map_err(|_less_helpful| {
            r#"not an address or range; write it like "192.0.2.7" or "2001:db8::/32""#.into()
        })
    }
}

/// The name of a route or secret: safe in a label, a header, a URL and a shell.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name(pub String);

impl Scalar for Name {
    fn parse(text: &str) -> Result<Self, String> {
        let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
        if text == "none" {
            Err("`none` is what the metrics call no route or no secret; choose another name".into())
        } else if text::looks_secret(text) {
            Err(
                "this name looks like a secret, and names appear in logs and metrics; choose a \
                 plain one"
                    .into(),
            )
        } else if (1..=64).contains(&text.len())
            && text.chars().all(plain)
            && !text.starts_with(['.', '-'])
        {
            Ok(Self(text.to_owned()))
        } else {
            Err(
                "a name is 1 to 64 letters, digits, `-`, `_` or `.`, and does not start with `.` \
                 or `-`"
                    .into(),
            )
        }
    }

    fn schema() -> Value {
        json!({ "type": ["string", "integer"] })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_in_every_spelling() {
        let expected: Timestamp = "2027-01-21T00:00:00Z".parse().unwrap();
        for text in [
            "2027-01-21",
            "2027-01-21 00:00:00",
            "2027-01-21T01:00:00+01:00",
            "1800489600",
        ] {
            assert_eq!(<Timestamp as Scalar>::parse(text), Ok(expected), "{text}");
        }
        assert!(<Timestamp as Scalar>::parse("01/02/2027").is_err());
    }

    #[test]
    fn an_ipv4_peer_matches_on_a_dual_stack_socket() {
        let allowed = [Network::parse("192.0.2.0/24").unwrap()];
        assert!(Network::any_holds(
            &allowed,
            "::ffff:192.0.2.9".parse().unwrap()
        ));
        assert!(!Network::any_holds(
            &allowed,
            "::ffff:192.0.3.9".parse().unwrap()
        ));
    }
}
