//! What to do about each cause of a failure, in words that work when they are followed.

use super::Cause;
use crate::input::Spelling;
use crate::input::tenant;
use crate::scheme::{Scheme, Unmet, Wanted, split_origin};
use crate::secret::{Origin, Secret, State};

/// Where a failure happened, as far as its remedy depends on that.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub route: &'a str,
    /// The part of a request's path that is the route's own, and that `public_url` replaces.
    pub route_path: &'a str,
    pub spelling: Spelling,
    pub scheme: &'a Scheme,
    /// Whether the route fetches its keys.
    pub fetches: bool,
}

impl Cause {
    /// One line: what was found, and what to do about it. `secret` is the one that it concerns.
    pub fn remedy(&self, site: Site, secret: Option<&Secret>) -> String {
        let Site {
            route, spelling, ..
        } = site;
        let id = secret.map_or("", |secret| &secret.id);
        match self {
            Self::Header { fault, fitting } => match fitting.as_slice() {
                [] => format!(
                    "{fault}; check the route's scheme, and that nothing in front drops or \
                     rewrites headers"
                ),
                [only] => format!(
                    "{fault}, but it has the headers of `{only}`; if that is the sender, {}",
                    spelling.set("scheme", only)
                ),
                several => format!(
                    "{fault}, but it has the headers of `{}`; if one of these is the sender, name \
                     it in {}",
                    several.join("`, `"),
                    spelling.key("scheme")
                ),
            },
            Self::Body(fault) => format!(
                "the body {fault}; check the route's scheme, and that nothing in front rewrites \
                 bodies"
            ),
            Self::Query(fault) => format!(
                "the query {fault}; check the URL that the sender was given, and that nothing in \
                 front drops queries"
            ),
            Self::Unmet(unmet) => unmet_remedy(unmet, spelling),
            Self::OtherBody => {
                "the signature is good, but was made for another body; something in front of \
                 hookvet rewrites bodies, someone reuses a captured signature, or a scheme of \
                 yours has the wrong `body.encoding`"
                    .into()
            }
            Self::Reused => "its one-time signature has come before, with another request; someone who has seen \
                 a delivery reuses it, so use TLS all the way, and keep requests out of logs".into(),
            Self::Expired(by) => format!(
                "authentic, but its signature expired {by} ago; check both clocks, and that \
                 nothing in front delays deliveries"
            ),
            Self::NotYetValid(by) => {
                format!("authentic, but its signature is valid only in {by}; check both clocks")
            }
            Self::UnknownKey(kid) if site.fetches => format!(
                "names the key `{kid}`, which the sender does not publish; if this is the real \
                 sender, it is in another environment or region, so correct {}",
                spelling.key("keys_url")
            ),
            Self::UnknownKey(kid) => format!(
                "names the key `{kid}`, which the route lacks; if this is the real sender, add \
                 its present keys, or remove the pasted ones and have them fetched"
            ),
            Self::KeyUnavailable(why) => {
                format!("its key could not be looked up, so it got 503: {why}")
            }
            Self::UntrustedKey(what) => format!(
                "its key {what}; if this is the real sender, check {}, {} and the clock",
                spelling.key("expect"),
                spelling.key("keys_ca")
            ),
            Self::NotAccepted(State::Revoked) if secret.is_some_and(Secret::is_published) => {
                format!(
                    "signed with `{id}`, which you have revoked and the sender still publishes; ask \
                 the sender to replace it"
                )
            }
            Self::NotAccepted(_) if secret.is_some_and(Secret::is_published) => format!(
                "signed with `{id}`, which the sender says has expired; someone replays an old \
                 delivery, or has that key"
            ),
            Self::Mismatch { .. }
                if let Some(name) = site.scheme.primary().template.expected().next() =>
            {
                format!(
                    "matches no key with the route's `{name}`; if this is the real sender, correct \
                 that in {}",
                    spelling.key("expect")
                )
            }
            Self::Mismatch { .. } if !site.fetches && site.scheme.publication.url.is_some() => {
                "matches none of the pasted keys; if this is the real sender, remove those, so \
                 that its own are fetched"
                    .into()
            }
            Self::Mismatch { checked_url: None } if site.fetches => {
                "matches none of the keys that the sender publishes, so it is a forgery, or \
                 something in front rewrites requests"
                    .into()
            }
            Self::NoBodyTimestamp(field) => {
                format!("the body has no readable `{field}`; check the scheme's `timestamp`")
            }
            Self::Stale { by, tolerance } => format!(
                "authentic, but {by} old with a tolerance of {tolerance}; check both clocks, or \
                 raise {} if retries keep their first timestamp",
                spelling.key("tolerance")
            ),
            Self::Future { by, tolerance } => format!(
                "authentic, but dated {by} ahead with a tolerance of {tolerance}; check both clocks"
            ),
            Self::WrongUnit(unit) => format!(
                r#"authentic, but the timestamp is in {unit}; extend the scheme with timestamp.format = "{unit}""#
            ),
            Self::NotAccepted(State::Revoked) => format!(
                "signed with `{id}`, which is revoked; give the sender a new secret, and if it \
                 has one, someone is using the leaked value"
            ),
            Self::NotAccepted(State::Pending) => {
                format!("signed with `{id}` before its `not_before`; move that time or remove it")
            }
            Self::NotAccepted(_) => {
                let undo = match secret.map(|secret| &secret.origin) {
                    Some(Origin::Keyring) => format!("run `hookvet secret restore {route} {id}`"),
                    _ => format!(
                        "give its entry a later `expires_at` or a longer `overlap`, since \
                         `hookvet secret restore {route} {id}` changes only a keyring"
                    ),
                };
                format!(
                    "signed with `{id}`, which is retired; switch the sender to the current \
                     secret, or {undo}"
                )
            }
            Self::WrongEncoding(encoding) => match secret.map(|secret| &secret.origin) {
                // No flag gives a secret its encoding.
                Some(origin) if spelling == Spelling::Flags && *origin != Origin::Keyring => {
                    format!(
                        "matches `{id}` read another way; restart with --state-dir and without \
                         {origin}, and add it with `hookvet secret add --encoding {encoding}`"
                    )
                }
                _ => format!(
                    r#"matches `{id}` read another way; set encoding = "{encoding}" on that secret"#
                ),
            },
            Self::StrayCharacters(how) => format!(
                "matches `{id}` {how}; remove the stray white space or quotes from the copy that \
                 has them"
            ),
            Self::AlteredBody(change) => format!(
                "matches once the body has {change}; something in front of hookvet rewrites \
                 bodies and must pass them untouched"
            ),
            Self::Gzipped => format!(
                "matches once the body is inflated, so it was signed before gzip; {}",
                spelling.set("signed_before_gzip", "true")
            ),
            Self::WrongUrl { seen, signed, path } => {
                let remedy = match public_url(signed, path, site.route_path) {
                    Some(url) => spelling.set("public_url", &url),
                    None => format!(
                        "something in front changes the path, so have it pass the path untouched, \
                         or give the sender a URL that ends in {path}"
                    ),
                };
                format!("the sender signed {signed} but hookvet checked {seen}; {remedy}")
            }
            Self::WrongRoute {
                route: other,
                secret,
            } => format!(
                "signed with `{secret}` of route `{other}`; correct the URL at the sender, or \
                 move the secret to this route"
            ),
            Self::Removed {
                secret,
                was_revoked: true,
                ..
            } => format!(
                "signed with `{secret}`, which was revoked and then removed; give the sender a \
                 new secret, and if it has one, someone is using the leaked value"
            ),
            Self::Removed { secret, origin, .. } => format!(
                "signed with the value that `{secret}` had before it was deleted or replaced in \
                 {origin}; switch the sender to the current secret, or add that value again \
                 beside it"
            ),
            Self::NoSecret => format!(
                "the route has no usable secret; add one at its source, or with `hookvet secret \
                 {} {route}`", site.scheme.verb_for_first_secret()
            ),
            Self::UnknownTenant(name) if tenant::is_name(name) => format!(
                "there is no tenant `{name}`; if that is a customer, add its secret at the \
                 route's sources or with `hookvet secret add {route} --tenant {name}`, or \
                 correct the URL at the sender"
            ),
            Self::UnknownTenant(name) => format!(
                "`{name}` stands in the tenant's place, but {}; correct the URL at the sender",
                tenant::RULE
            ),
            Self::Mismatch { checked_url: None } => "matches no known secret; if this is the real \
                sender, it has a secret that hookvet lacks, so add that"
                .into(),
            Self::Mismatch {
                checked_url: Some(url),
            } => format!(
                "matches no known secret for the URL {url}; if the sender was given another URL, \
                 name that in {}, and otherwise it has a secret that hookvet lacks, so add that",
                spelling.key("public_url")
            ),
        }
    }
}

fn unmet_remedy(
    Unmet {
        what,
        found,
        wanted,
    }: &Unmet,
    spelling: Spelling,
) -> String {
    let fact = found
        .as_ref()
        .map_or(format!("{what} is missing"), |found| {
            format!("{what} is `{found}`")
        });
    match wanted {
        Wanted::Covered(name) if name == "content-digest" => {
            "the signature does not cover `content-digest`, so anyone could change the body; have \
             the sender cover it"
                .into()
        }
        Wanted::Covered(name) => format!(
            "the signature does not cover `{name}`; have the sender cover it, or list what must be \
             covered as `components` in {}",
            spelling.key("expect")
        ),
        Wanted::Expect(name) => format!(
            "{fact}, which is not the route's `{name}`; only if that is yours, put it in {}, \
             since another of the sender's customers can send such a request",
            spelling.key("expect")
        ),
        Wanted::Url => format!(
            "{fact}, which is not for the URL that hookvet checked; put the URL that the sender \
             was given in {}",
            spelling.key("public_url")
        ),
        Wanted::Scheme => format!(
            "{fact}, which no webhook of this sender's has; it was signed for something else, or \
             the route has the wrong {}",
            spelling.key("scheme")
        ),
    }
}

/// The `public_url` that makes a request for `path` count as one for `signed`. What lies below the
/// route's own path is added to it, and so must be left out.
fn public_url(signed: &str, path: &str, route_path: &str) -> Option<String> {
    let below = path
        .strip_prefix(route_path)
        .filter(|below| !route_path.is_empty() || *below != "/");
    let url = signed.strip_suffix(below.unwrap_or_default())?;
    let is_origin = split_origin(url)?.1.is_empty();
    // With no path at all, the route's would be kept.
    Some(if is_origin && !route_path.is_empty() {
        format!("{url}/")
    } else {
        url.to_owned()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advised_url_leaves_out_what_lies_below_the_route() {
        for (signed, path, route_path, advised) in [
            ("https://h/hook/", "/hook", "/hook", Some("https://h/hook/")),
            ("https://h/sms", "/sms", "", Some("https://h")),
            ("https://h/", "/", "", Some("https://h/")),
            ("https://h/a/b", "/a/b", "/a", Some("https://h/a")),
            ("https://h/b", "/a/b", "/a", Some("https://h/")),
            ("https://h/sms/", "/sms", "", None),
        ] {
            assert_eq!(
                public_url(signed, path, route_path).as_deref(),
                advised,
                "{signed}"
            );
        }
    }
}
