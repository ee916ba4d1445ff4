//! The URLs in a config: where the sender thinks the app is, and where to connect to.

use std::fmt;
use std::path::PathBuf;

use http::Uri;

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

    /// If it is given as an address.
    pub fn ip(&self) -> Option<std::net::IpAddr> {
        let Self::Tcp { host, .. } = self else {
            return None;
        };
        host.parse().ok()
    }

    /// Whether its address comes from a resolver.
    pub fn is_named(&self) -> bool {
        matches!(self, Self::Tcp { .. }) && self.ip().is_none()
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
