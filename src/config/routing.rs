//! Which route a request belongs to, in time that does not grow with the number of routes.

use std::borrow::Cow;
use std::fmt;

use foldhash::HashMap;
use percent_encoding::percent_decode_str;

use crate::input::Scalar;
use crate::input::tenant::PLACEHOLDER;

/// Stands for a tenant in the index. No path can have it.
const ANY_TENANT: &str = "\0";

/// The path, or the tree of paths, that a route takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutePath {
    /// Without `/*`, so empty for the route that takes everything.
    base: String,
    takes_below: bool,
    /// Whether `{tenant}` in it stands for any one segment, and not for itself.
    has_tenants: bool,
}

impl Scalar for RoutePath {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (base, takes_below) = text
            .strip_suffix("/*")
            .map_or((text, false), |base| (base, true));
        let plain = |byte: u8| byte.is_ascii_graphic() && !b"?#*\"<>`".contains(&byte);
        if !text.starts_with('/') || !base.bytes().all(plain) {
            Err(r#"not a path; write it like "/webhooks/billing", or "/webhooks/*" for all below, with no query"#
                .into())
        } else if is_ambiguous(text) {
            Err(
                "requests with `..`, `//`, `\\` or an escaped slash are refused; choose a plain \
                 path"
                    .into(),
            )
        } else {
            Ok(Self {
                base: base.to_owned(),
                takes_below,
                has_tenants: false,
            })
        }
    }
}

impl RoutePath {
    /// A path that this route takes.
    pub fn example(&self) -> &str {
        if self.base.is_empty() {
            "/"
        } else {
            &self.base
        }
    }

    pub fn takes_below(&self) -> bool {
        self.takes_below
    }

    /// `None` unless it has `{tenant}` once, as a whole segment.
    pub fn with_tenants(&self) -> Option<Self> {
        let is_whole = self.base.split('/').any(|segment| segment == PLACEHOLDER);
        (is_whole && self.base.matches(PLACEHOLDER).count() == 1).then(|| Self {
            has_tenants: true,
            ..self.clone()
        })
    }

    pub fn has_tenants(&self) -> bool {
        self.has_tenants
    }

    pub fn of_tenant(&self, tenant: &str) -> Self {
        Self {
            base: self.base.replace(PLACEHOLDER, tenant),
            takes_below: self.takes_below,
            has_tenants: false,
        }
    }

    /// What `path`, which this route took, has in the place of `{tenant}`. It need not be a name.
    pub fn tenant_in<'a>(&self, path: &'a str) -> Option<&'a str> {
        path.split('/').nth(self.tenant_segment()?)
    }

    fn tenant_segment(&self) -> Option<usize> {
        let mut segments = self.has_tenants.then(|| self.base.split('/'))?;
        segments.position(|segment| segment == PLACEHOLDER)
    }

    /// Without `/*`.
    pub fn base(&self) -> &str {
        &self.base
    }

    /// `path`, which this route took, with the route's part replaced.
    pub fn rebase<'a>(&self, path: &'a str, onto: Option<&'a str>) -> Cow<'a, str> {
        match (
            onto,
            path.strip_prefix(&self.base)
                .filter(|_| path != self.example()),
        ) {
            (None, _) => path.into(),
            (Some(onto), None) => onto.into(),
            (Some(onto), Some(below)) => format!("{}{below}", onto.trim_end_matches('/')).into(),
        }
    }
}

impl fmt::Display for RoutePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}{}",
            self.base,
            if self.takes_below { "/*" } else { "" }
        )
    }
}

/// A host in lower case, with no port or final dot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostName(pub String);

impl Scalar for HostName {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        match text.parse::<http::uri::Authority>() {
            Ok(authority) if authority.host() == text && !text.contains('*') => {
                Ok(Self(host_key(text)))
            }
            _ => Err(
                r#"not a host name; write it like "hooks.example.com", with no port or wildcard"#
                    .into(),
            ),
        }
    }
}

fn host_key(host: &str) -> String {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(host, |(name, _)| name);
    name.trim_end_matches('.').to_ascii_lowercase()
}

/// Why a request belongs to no route.
#[derive(Debug, PartialEq)]
pub enum NoRoute {
    Unknown,
    /// The app could take the path for one that another route guards.
    Ambiguous,
}

/// Finds a route's index by host and path.
#[derive(Default)]
pub struct RouteTable {
    by_host: HashMap<String, Paths>,
    any_host: Paths,
}

/// The routes of one host.
#[derive(Default)]
struct Paths {
    literal: Index,
    /// The same routes as the most forgiving app would see them.
    loose: Index,
}

/// Routes by path, under one way of spelling paths.
#[derive(Default)]
struct Index {
    exact: HashMap<String, usize>,
    below: HashMap<String, usize>,
    longest: usize,
    /// Each segment, by its number, in which some route has its tenants.
    tenant_segments: Vec<usize>,
}

impl RouteTable {
    /// `Err` is the route that has this host and path already.
    pub fn insert(
        &mut self,
        host: Option<&HostName>,
        path: &RoutePath,
        route: usize,
    ) -> Result<(), usize> {
        let paths = host.map_or(&mut self.any_host, |host| {
            self.by_host.entry(host.0.clone()).or_default()
        });
        #[expect(
            clippy::let_underscore_must_use,
            reason = "of two that an app could confuse, the first stays"
        )]
        let _ = paths.loose.insert(&loosen(&path.base), path, route);
        paths.literal.insert(&path.base, path, route)
    }

    /// A route for the host wins over one for any host; then the exact path, then the longest.
    pub fn find<'a>(&self, host: impl FnOnce() -> &'a str, path: &str) -> Result<usize, NoRoute> {
        if !path.starts_with('/') || is_ambiguous(path) {
            return Err(NoRoute::Ambiguous);
        }
        let for_host = (!self.by_host.is_empty())
            .then(|| self.by_host.get(&host_key(host())))
            .flatten();
        let tables = || for_host.into_iter().chain([&self.any_host]);
        let (route, is_exact) = tables()
            .find_map(|paths| paths.literal.find(path))
            .ok_or(NoRoute::Unknown)?;
        if is_exact && for_host.is_none() {
            return Ok(route);
        }
        let loose = loosen(path);
        match tables().find_map(|paths| {
            paths
                .literal
                .exact
                .get(path)
                .map(|it| (*it, true))
                .or(paths.loose.find(&loose))
        }) {
            Some((other, _)) if other != route => Err(NoRoute::Ambiguous),
            _ => Ok(route),
        }
    }
}

impl Index {
    /// `base` is that of `path`, as this index spells it.
    fn insert(&mut self, base: &str, path: &RoutePath, route: usize) -> Result<(), usize> {
        let segment = path.tenant_segment();
        let base = segment
            .and_then(|it| with_any_tenant(base, it))
            .unwrap_or_else(|| base.into());
        self.tenant_segments
            .extend(segment.filter(|it| !self.tenant_segments.contains(it)));
        self.tenant_segments.sort_unstable();
        self.longest = self.longest.max(base.len());
        let routes = if path.takes_below {
            &mut self.below
        } else {
            &mut self.exact
        };
        let taken = *routes.entry(base).or_insert(route);
        if taken == route { Ok(()) } else { Err(taken) }
    }

    /// The route, and whether it is for exactly this path. Of two that fit alike, the one wins that
    /// spells out more of the path's start.
    fn find(&self, path: &str) -> Option<(usize, bool)> {
        if let Some(route) = self.exact.get(path) {
            return Some((*route, true));
        }
        let mut nearest = self.above(path);
        for general in self
            .tenant_segments
            .iter()
            .rev()
            .filter_map(|&it| with_any_tenant(path, it))
        {
            if let Some(route) = self.exact.get(&general) {
                return Some((*route, false));
            }
            let depth = |found: Option<(usize, usize)>| found.map(|(_, depth)| depth);
            nearest = self
                .above(&general)
                .filter(|it| depth(Some(*it)) > depth(nearest))
                .or(nearest);
        }
        nearest.map(|(route, _)| (route, false))
    }

    /// The nearest route that takes all below it, and how many segments it has.
    fn above(&self, path: &str) -> Option<(usize, usize)> {
        let ends = std::iter::once(path.len()).chain(path.rmatch_indices('/').map(|(at, _)| at));
        let mut bases = ends
            .filter(|end| *end <= self.longest)
            .map(|end| &path[..end]);
        bases.find_map(|base| Some((*self.below.get(base)?, base.matches('/').count())))
    }
}

/// `None` if the path has no such segment, or an empty one.
fn with_any_tenant(path: &str, segment: usize) -> Option<String> {
    let (slash, _) = path.match_indices('/').nth(segment - 1)?;
    let (before, rest) = path.split_at(slash + 1);
    let length = rest.find('/').unwrap_or(rest.len());
    (length > 0).then(|| [before, ANY_TENANT, &rest[length..]].concat())
}

/// Whether the path has only characters that no server treats specially.
fn is_plain(path: &str) -> bool {
    path.bytes()
        .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'/' | b'-' | b'_'))
}

/// Whether servers disagree on where this path leads.
fn is_ambiguous(path: &str) -> bool {
    if is_plain(path) {
        return path.as_bytes().windows(2).any(|pair| pair == b"//");
    }
    let is_dots = |segment: &[u8]| {
        let name = segment
            .split(|&byte| byte == b';')
            .next()
            .unwrap_or_default()
            .trim_ascii();
        name == b"." || name == b".." || name.is_empty() && !segment.is_empty()
    };
    let is_odd = |segment: &[u8]| {
        is_dots(segment)
            || segment
                .iter()
                .any(|&byte| matches!(byte, b'/' | b'\\' | 0..0x20))
    };
    path.contains("//")
        || path.split('/').any(|segment| {
            let once: Cow<[u8]> = percent_decode_str(segment).into();
            // Some stacks decode twice, and some read overlong UTF-8 as the dot or slash it spells.
            let twice: Cow<[u8]> = percent_encoding::percent_decode(&once).into();
            is_odd(&once) || is_odd(&twice) || twice.iter().any(|byte| matches!(byte, 0xc0 | 0xc1))
        })
}

/// Decoded, in lower case, and without `;parameters` or a final slash.
fn loosen(path: &str) -> Cow<'_, str> {
    if is_plain(path) {
        return path.trim_end_matches('/').into();
    }
    let once = percent_decode_str(path).decode_utf8_lossy();
    let decoded = percent_decode_str(&once).decode_utf8_lossy().to_lowercase();
    let segments: Vec<_> = decoded
        .split('/')
        .map(|segment| segment.split(';').next().unwrap_or_default().trim())
        .collect();
    segments.join("/").trim_end_matches('/').to_owned().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(routes: &[(Option<&str>, &str)]) -> RouteTable {
        let mut table = RouteTable::default();
        for (index, (host, path)) in routes.iter().enumerate() {
            let host = host.map(|host| HostName::parse(host).unwrap());
            table
                .insert(host.as_ref(), &RoutePath::parse(path).unwrap(), index)
                .unwrap();
        }
        table
    }

    #[test]
    fn the_most_specific_route_wins() {
        let table = table(&[
            (None, "/a/*"),
            (None, "/a/b"),
            (None, "/a/c/*"),
            (Some("H.example"), "/a/b"),
        ]);
        for (host, path, route) in [
            ("x", "/a", 0),
            ("x", "/a/b", 1),
            ("x", "/a/b/c", 0),
            ("x", "/a/c/d", 2),
            ("h.EXAMPLE.:443", "/a/b", 3),
            ("h.example", "/a/x%20y", 0),
        ] {
            assert_eq!(table.find(|| host, path), Ok(route), "{path}");
        }
        assert_eq!(table.find(|| "x", "/ab"), Err(NoRoute::Unknown));
    }

    #[test]
    fn no_spelling_reaches_another_routes_path() {
        let table = table(&[(None, "/*"), (None, "/pay"), (None, "/admin/*")]);
        for path in [
            "/x/../pay",
            "/x/%2e%2E/pay",
            "/x/..;/pay",
            "/./pay",
            "/x%2f..%2fpay",
            "/x\\pay",
            "/x%5cpay",
            "/x/%252e%252e/pay",
            "//pay",
            "/%70ay",
            "/PAY",
            "/pay/",
            "/pay;v=1",
            "/pay%00",
            "/Admin/x",
            "/;/pay",
            "/%c0%ae%c0%ae/pay",
            "*",
        ] {
            assert_eq!(table.find(|| "h", path), Err(NoRoute::Ambiguous), "{path}");
        }
    }

    #[test]
    fn an_upstream_path_replaces_the_routes_part() {
        for (route, path, onto, expected) in [
            ("/a", "/a", "/in", "/in"),
            ("/a/*", "/a", "/in/", "/in/"),
            ("/a/*", "/a/b", "/in/", "/in/b"),
            ("/*", "/", "/in", "/in"),
            ("/*", "/b", "/", "/b"),
        ] {
            assert_eq!(
                RoutePath::parse(route).unwrap().rebase(path, Some(onto)),
                expected
            );
        }
    }

    #[test]
    fn a_tenant_is_any_one_segment_and_a_path_that_is_spelt_out_wins() {
        let mut table = RouteTable::default();
        let paths = [
            "/h/{tenant}",
            "/h/own",
            "/t/{tenant}/a",
            "/t/{tenant}/*",
            "/t/own/*",
            "/t/*",
        ];
        for (index, path) in paths.into_iter().enumerate() {
            let path = RoutePath::parse(path).unwrap();
            table
                .insert(None, &path.with_tenants().unwrap_or(path), index)
                .unwrap();
        }
        for (path, route) in [
            ("/h/acme", Ok(0)),
            ("/h/%61cme", Ok(0)),
            ("/h/own", Ok(1)),
            ("/h/OWN", Err(NoRoute::Ambiguous)),
            ("/h/", Err(NoRoute::Unknown)),
            ("/h/acme/more", Err(NoRoute::Unknown)),
            ("/t/acme/a", Ok(2)),
            ("/t/acme/A", Err(NoRoute::Ambiguous)),
            ("/t/acme/b/c", Ok(3)),
            ("/t/acme", Ok(3)),
            ("/t/acme/../other", Err(NoRoute::Ambiguous)),
            ("/t/own/b", Ok(4)),
            ("/t", Ok(5)),
        ] {
            assert_eq!(table.find(|| "", path), route, "{path}");
        }
    }
}
