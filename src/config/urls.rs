//! The URLs in a config: where the app is, and where the sender thinks it is.

use std::fmt;
use std::path::PathBuf;

use http::{HeaderValue, Uri};

use crate::input::Scalar;
use crate::input::tenant::PLACEHOLDER;

/// An `http` or `https` URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WebUrl {
    pub secure: bool,
    /// Host and port as written.
    pub authority: String,
    /// Without the brackets of an IPv6 address.
    pub host: String,
    pub port: u16,
    pub path: Option<String>,
    pub query: Option<String>,
}

impl WebUrl {
    pub fn origin(&self) -> String {
        format!(
            "{}://{}",
            if self.secure { "https" } else { "http" },
            self.authority
        )
    }

    pub(super) fn of_tenant(&self, tenant: &str) -> Self {
        let own = |part: &String| part.replace(PLACEHOLDER, tenant);
        Self {
            authority: own(&self.authority),
            host: own(&self.host),
            path: self.path.as_ref().map(own),
            query: self.query.clone(),
            ..*self
        }
    }

    pub fn endpoint(&self) -> Endpoint {
        Endpoint::Tcp {
            host: self.host.clone(),
            port: self.port,
            secure: self.secure,
        }
    }
}

impl Scalar for WebUrl {
    fn parse(text: &str) -> Result<Self, String> {
        const FORM: &str =
            r#"not a URL; write it like "http://127.0.0.1:3000" or "https://example.com/hooks""#;
        // A host cannot have braces.
        const STAND_IN: &str = "any--tenant";
        let text = &text.trim().replace(PLACEHOLDER, STAND_IN);
        let restored = |part: &str| part.replace(STAND_IN, PLACEHOLDER);
        let uri: Uri = text.parse().or(Err(FORM))?;
        let (secure, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority))
                if !authority.host().is_empty() =>
            {
                (scheme == "https", authority)
            }
            _ => return Err(FORM.into()),
        };
        if authority.as_str().contains('@') {
            return Err("a user name or password in the URL would not be sent; remove it".into());
        }
        let port = match authority.port_u16() {
            None if authority.as_str() == authority.host() => {
                if secure {
                    443
                } else {
                    80
                }
            }
            Some(port @ 1..) => port,
            _ => return Err("the port is not a number from 1 to 65535".into()),
        };
        // `Uri` reports "/" for a URL with no path at all.
        let has_path =
            crate::scheme::split_origin(text).is_some_and(|(_, rest)| rest.starts_with('/'));
        Ok(Self {
            secure,
            authority: restored(authority.as_str()),
            host: restored(authority.host().trim_matches(['[', ']'])),
            port,
            path: has_path.then(|| restored(uri.path())),
            query: uri.query().map(str::to_owned),
        })
    }
}

/// Where to connect to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Tcp {
        host: String,
        port: u16,
        secure: bool,
    },
    Unix(PathBuf),
}

/// The app's address.
#[derive(Clone, Debug)]
pub struct Upstream {
    pub endpoint: Endpoint,
    /// Replaces the route's path.
    pub path: Option<String>,
}

impl Scalar for Upstream {
    fn parse(text: &str) -> Result<Self, String> {
        if let Some(rest) = text.trim().strip_prefix("unix:") {
            let rest = rest.strip_prefix("//").unwrap_or(rest);
            let (socket, path) = rest
                .split_once(":/")
                .map_or((rest, None), |(socket, path)| {
                    (socket, Some(format!("/{path}")))
                });
            if socket.is_empty()
                || path
                    .as_ref()
                    .is_some_and(|path| path.contains('?') || path.parse::<Uri>().is_err())
            {
                return Err(r#"not a socket; write it like "unix:/run/app.sock" or "unix:/run/app.sock:/hooks""#.into());
            }
            return Ok(Self {
                endpoint: Endpoint::Unix(socket.into()),
                path,
            });
        }
        let url = WebUrl::parse(text)?;
        if url.host.contains(PLACEHOLDER) {
            return Err(
                "`{tenant}` can stand only in the upstream's path; the app also finds it in \
                 Hookvet-Tenant"
                    .into(),
            );
        } else if url.query.is_some() {
            return Err("the app gets the sender's query; remove the one in this URL".into());
        }
        Ok(Self {
            endpoint: url.endpoint(),
            path: url.path,
        })
    }
}

/// The `Host` that the app gets in place of the sender's.
#[derive(Clone)]
pub enum UpstreamHost {
    OfItsUrl,
    Named(HeaderValue),
}

impl Scalar for UpstreamHost {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("upstream") {
            return Ok(Self::OfItsUrl);
        }
        let is_host = text.parse::<http::uri::Authority>().is_ok() && !text.contains('@');
        let name = text.parse().ok().filter(|_| is_host);
        name.map(Self::Named).ok_or_else(|| {
            r#"not a host; write "upstream", or a name such as "app.internal""#.into()
        })
    }
}

impl UpstreamHost {
    pub fn header(&self, upstream: &Endpoint) -> Option<HeaderValue> {
        match self {
            Self::Named(name) => Some(name.clone()),
            Self::OfItsUrl => {
                // Platforms that route by name do not all ignore a default port.
                let default = if upstream.is_secure() { ":443" } else { ":80" };
                let authority = upstream.authority();
                authority
                    .strip_suffix(default)
                    .unwrap_or(&authority)
                    .parse()
                    .ok()
            }
        }
    }
}

impl Endpoint {
    /// For a `Host` header.
    pub fn authority(&self) -> String {
        match self {
            Self::Tcp { host, port, .. } if host.contains(':') => format!("[{host}]:{port}"),
            Self::Tcp { host, port, .. } => format!("{host}:{port}"),
            Self::Unix(_) => "localhost".into(),
        }
    }

    pub fn is_secure(&self) -> bool {
        matches!(self, Self::Tcp { secure: true, .. })
    }

    /// Whether this is plainly the listener on `address`.
    pub fn is_listener(&self, address: std::net::SocketAddr) -> bool {
        let Self::Tcp { host, port, .. } = self else {
            return false;
        };
        let ip = if host == "localhost" {
            Ok(std::net::Ipv4Addr::LOCALHOST.into())
        } else {
            host.parse::<std::net::IpAddr>()
        };
        let is_any = address.ip().is_unspecified();
        *port == address.port()
            && ip.is_ok_and(|ip| {
                ip == address.ip()
                    || is_any && ip.is_loopback() && (ip.is_ipv4() || address.is_ipv6())
            })
    }

    /// How to reach a listener of our own from the same machine.
    pub fn local(mut address: std::net::SocketAddr, secure: bool) -> Self {
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                std::net::Ipv4Addr::LOCALHOST.into()
            } else {
                std::net::Ipv6Addr::LOCALHOST.into()
            });
        }
        Self::Tcp {
            host: address.ip().to_string(),
            port: address.port(),
            secure,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { secure, .. } => write!(
                f,
                "{}://{}",
                if *secure { "https" } else { "http" },
                self.authority()
            ),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let joiner = if matches!(self.endpoint, Endpoint::Unix(_)) && self.path.is_some() {
            ":"
        } else {
            ""
        };
        write!(
            f,
            "{}{joiner}{}",
            self.endpoint,
            self.path.as_deref().unwrap_or_default()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn upstreams_are_read_or_refused() {
        for (text, read) in [
            ("HTTP://app", "http://app:80"),
            ("https://[::1]:8443/", "https://[::1]:8443/"),
            ("unix:///run/a.sock", "unix:/run/a.sock"),
            ("unix:/run/a.sock:/in", "unix:/run/a.sock:/in"),
        ] {
            assert_eq!(Upstream::parse(text).unwrap().to_string(), read);
        }
        for text in [
            "app:3000",
            "ftp://app",
            "http://u:p@app",
            "http://app:99999",
            "http://app/?a",
            "unix:",
            "http://:1",
        ] {
            assert!(Upstream::parse(text).is_err(), "{text}");
        }
    }
}
