//! Where the app is: `upstream` and `upstream_host`.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use http::{HeaderValue, Uri};

use super::urls::{Endpoint, WebUrl};
use crate::input::Scalar;
use crate::input::tenant::PLACEHOLDER;

/// The app.
#[derive(Clone)]
pub struct Upstream {
    /// At least one.
    pub instances: Arc<[Instance]>,
    /// Replaces the route's path.
    pub path: Option<String>,
}

/// One address of the app.
pub struct Instance {
    pub endpoint: Endpoint,
    /// Replaces the sender's `Host`.
    pub host: Option<HeaderValue>,
}

impl Upstream {
    /// A socket's path is taken from `folder`.
    pub(super) fn new(
        urls: &[UpstreamUrl],
        host: Option<&UpstreamHost>,
        folder: &Path,
    ) -> Result<Self, &'static str> {
        let first = urls
            .first()
            .ok_or("there is no app to forward to; list at least one URL")?;
        if urls.iter().any(|url| url.path != first.path) {
            return Err("these are instances of one app; give them all the same path, or none");
        }
        let mut instances = Vec::<Instance>::new();
        for url in urls {
            let endpoint = match &url.endpoint {
                Endpoint::Unix(socket) => Endpoint::Unix(folder.join(socket)),
                tcp => tcp.clone(),
            };
            if instances.iter().any(|it| it.endpoint == endpoint) {
                return Err("an instance is listed twice; list each once");
            }
            let host = host.and_then(|host| host.header(&endpoint));
            instances.push(Instance { endpoint, host });
        }
        Ok(Self {
            instances: instances.into(),
            path: first.path.clone(),
        })
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.instances.iter().map(|instance| &instance.endpoint)
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each = self.endpoints().map(|it| shown(it, self.path.as_deref()));
        f.write_str(&each.collect::<Vec<_>>().join(", "))
    }
}

fn shown(endpoint: &Endpoint, path: Option<&str>) -> String {
    match (endpoint, path) {
        (Endpoint::Unix(_), Some(path)) => format!("{endpoint}:{path}"),
        _ => format!("{endpoint}{}", path.unwrap_or_default()),
    }
}

/// Undoes the split of a flag's value at a comma that is part of a path.
pub(super) fn rejoined(pieces: &[String]) -> Vec<String> {
    let mut urls = Vec::<String>::new();
    for piece in pieces {
        let begins_one = piece.contains("://") || piece.starts_with("unix:");
        let has_path = |url: &&mut String| {
            UpstreamUrl::parse(url).is_ok_and(|it| it.path.is_some() || url.starts_with("unix:"))
        };
        match urls.last_mut().filter(|_| !begins_one).filter(has_path) {
            Some(url) => *url = format!("{url},{piece}"),
            None => urls.push(piece.clone()),
        }
    }
    urls
}

/// One entry of `upstream`.
#[derive(Clone, Debug)]
pub struct UpstreamUrl {
    pub endpoint: Endpoint,
    /// Replaces the route's path.
    pub path: Option<String>,
}

impl Scalar for UpstreamUrl {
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
#[derive(Clone, Debug)]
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
    fn header(&self, upstream: &Endpoint) -> Option<HeaderValue> {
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
            let url = UpstreamUrl::parse(text).unwrap();
            assert_eq!(shown(&url.endpoint, url.path.as_deref()), read);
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
            assert!(UpstreamUrl::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_comma_in_a_path_does_not_begin_another_instance() {
        let of = |flag: &str| rejoined(&flag.split(',').map(String::from).collect::<Vec<_>>());
        assert_eq!(
            of("http://a/x,y,http://b/x,y"),
            ["http://a/x,y", "http://b/x,y"]
        );
        assert_eq!(of("http://a,b:3000"), ["http://a", "b:3000"]);
    }
}
