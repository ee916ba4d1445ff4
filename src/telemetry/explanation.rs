//! What the operator is told of each trouble: what happened, and the setting that mends it.

use super::{Occurrence, Trouble};
use crate::config::{RouteSettings, Settings};
use crate::input::{Size, Span, Spelling};
use crate::scheme::handshake::HandshakeName;

impl Occurrence {
    pub(super) fn explain(&self, route: &RouteSettings, settings: &Settings) -> String {
        let detail = &self.detail;
        let (name, spelling, limits) = (&route.name, route.spelling(), &settings.limits);
        let key = |key| spelling.key(key);
        let upstream = key("upstream");
        let read_why = match route.keep {
            Some(_) => "read why in its log or with `hookvet deliveries show`",
            None => "read why in its log",
        };
        match self.trouble {
            Trouble::UnknownPath => format!(
                "a request with this sender's headers came to {detail}, which no route has; it \
                 was probably meant for `{name}` at {}, so correct the URL at the sender, or {}",
                route.address(),
                key("path")
            ),
            Trouble::AmbiguousPath => format!(
                "a request with this sender's headers came to {detail}, whose path or host an app \
                 could read in two ways; it was probably meant for `{name}`, so give the sender \
                 exactly its {}, {}",
                key("path"),
                route.address()
            ),
            Trouble::UnreadableRequest => {
                format!("a request that may be a sender's could not be read: {detail}")
            }
            Trouble::WrongMethod => format!(
                "a delivery came as {detail}; add that to {}, or if the sender was redirected, \
                 give it the final URL",
                key("methods")
            ),
            Trouble::AddressNotAllowed => format!(
                "a delivery came from {detail}; if that is the sender, add it to {}, and if it is \
                 a proxy in front, to {}",
                key("allow_from"),
                key("trusted_proxies")
            ),
            Trouble::BadHandshake if route.scheme().handshakes.has(HandshakeName::Sns) => {
                format!(
                    "a subscription was not confirmed, since {detail}; check the topic in {}",
                    key("expect")
                )
            }
            Trouble::BadHandshake if !route.scheme().handshakes.takes_token() => format!(
                "a handshake was refused, since {detail}; if it was the sender's, correct that, or \
                 extend the scheme with another `handshake` and name it in {}",
                key("scheme")
            ),
            Trouble::BadHandshake => format!(
                "the sender's handshake was refused, since {detail}; register the URL again with \
                 the value of {}",
                if spelling == Spelling::Flags {
                    "HOOKVET_VERIFY_TOKEN"
                } else {
                    "`verify_token`"
                }
            ),
            Trouble::BodyTooLarge => format!(
                "a delivery's body was over {}{detail}; raise {}",
                Size(route.max_body),
                key("max_body")
            ),
            Trouble::BodyTooSlow => format!(
                "a delivery's body took over {} to arrive; check the network in front, or raise {}",
                Span(limits.body_timeout),
                spelling.config_key("limits.body_timeout")
            ),
            Trouble::BrokenBody => "a delivery's body was cut short or badly framed; check the \
                                    timeouts and body limits of the proxy in front"
                .into(),
            Trouble::NoSecret if !detail.is_empty() => {
                format!("no usable secret, so deliveries get 503: {detail}")
            }
            Trouble::NoSecret
                if route.secrets.keyring.is_none()
                    && let Some(path) = route.secrets.paths().next() =>
            {
                format!(
                    "no usable secret, so deliveries get 503: put one in {}",
                    path.display()
                )
            }
            Trouble::NoSecret => {
                let verb = route.scheme().verb_for_first_secret();
                format!(
                    "no usable secret, so deliveries get 503: run `hookvet secret {verb} {name}`"
                )
            }
            Trouble::KeysUnavailable => format!(
                "the sender's keys cannot be fetched, so a delivery with a key that hookvet \
                 lacks gets 503: {detail}. See that this machine can reach it, or correct {}",
                key("keys_url")
            ),
            Trouble::ConfirmationFailed if route.scheme().handshakes.offers_secret() => format!(
                "a handshake got 503, since {detail}; see that the folder of {} can be written, and \
                 have the sender send it again",
                key("keyring")
            ),
            Trouble::ConfirmationFailed => format!(
                "a subscription to the route's topic could not be confirmed, since {detail}; see \
                 that this machine can reach it, and have SNS request the confirmation again"
            ),
            Trouble::ResignFailed => {
                format!("{detail}, so deliveries get 503; check `resign` and its secrets")
            }
            Trouble::MaxConnections => format!(
                "a connection was turned away at the limit; raise the limit on open files and {}",
                spelling.config_key("limits.max_connections")
            ),
            Trouble::MaxBuffered => format!(
                "a delivery got 503, since the bodies in memory came to {}; raise {}",
                Size(limits.max_buffered),
                spelling.config_key("limits.max_buffered")
            ),
            Trouble::MaxConcurrent => format!(
                "a delivery got 503, since the app had as many as it may; raise {}, or have them \
                 wait with {}",
                key("max_concurrent"),
                key("hold_undelivered")
            ),
            Trouble::InFlight => format!(
                "a delivery got 503, since an earlier attempt at its event was still with the \
                 app; have the app answer sooner, or put {} below the sender's own timeout",
                key("upstream_timeout")
            ),
            Trouble::RouteRemoved => format!(
                "a delivery got 503, since `{name}` left the config while it arrived; bring the \
                 route back, or delete the endpoint at the sender"
            ),
            Trouble::ReplayStore => format!(
                "a delivery got 503, since the replay store failed: {detail}; check Redis and \
                 `replay.redis`, or set `replay.on_error`"
            ),
            Trouble::HoldStore if settings.is_a_fleets() => format!(
                "a delivery could not be checked for repeats or held, and got 503: {detail}"
            ),
            Trouble::HoldStore | Trouble::HoldQuota => {
                format!("a delivery could not be held, and got 503: {detail}")
            }
            Trouble::App3xx => format!(
                "{detail}, and senders do not follow redirects; {}, or exempt the path from the \
                 app's login and its redirect to https",
                if route.path.takes_below() {
                    format!(
                        "set {} to exactly the sender's path and put the final URL in {upstream}",
                        key("path")
                    )
                } else {
                    format!("put the final URL in {upstream}")
                }
            ),
            Trouble::App4xx => match self.status {
                Some(404 | 405) if route.path.takes_below() => format!(
                    "{detail}; the route passes the sender's path on, so correct the URL at the \
                     sender, or the path in {upstream}"
                ),
                Some(404 | 405) => format!("{detail}; put the app's path in {upstream}"),
                Some(400 | 401 | 403) if let Some(resign) = &route.resign => format!(
                    "{detail}; {read_why}, and check the path in {upstream} and that `resign` has \
                     the app's own secret and that the app checks `{}`, or set `resign.scheme`",
                    resign.secrets.scheme.name
                ),
                _ => format!("{detail}; {read_why}, and check the path in {upstream}"),
            },
            Trouble::App5xx => format!("{detail}; check the app at {upstream}, and {read_why}"),
            Trouble::AppHasOldSecret if route.is_a_tenants() => format!(
                "{detail}, and took deliveries until the sender changed secrets, so it has its \
                 own copy of the old one; give it this tenant's new one, or move it to one \
                 secret for all tenants and put that in `resign`"
            ),
            Trouble::AppHasOldSecret => format!(
                "{detail}, and took deliveries until the sender changed secrets, so it has its \
                 own copy of the old one; put that in a file app.secret, and {}",
                match spelling {
                    Spelling::Config =>
                        r#"set resign = { scheme = "same", secrets = { file = "app.secret" } } on the route"#,
                    Spelling::Flags => "restart with --app-secret-file app.secret",
                }
            ),
            Trouble::AppUnreachable => format!(
                "{detail}; start the app, or correct {upstream}, which is {}",
                route.destination()
            ),
            Trouble::AppTimeout => format!(
                "{detail}; have it answer before it does the work, or raise {}",
                key("upstream_timeout")
            ),
            Trouble::AppBrokenReply => format!(
                "{detail}; look for a crash in its log, and check that {upstream} has the right \
                 port, and http or https"
            ),
            Trouble::Rejected => detail.to_owned(),
            Trouble::Dead => {
                format!("{detail} dead: look with `hookvet held list {name}`, then release or drop")
            }
            Trouble::DuplicateSurge => format!(
                "{detail} verified deliveries were answered 200 as repeats and not forwarded; if \
                 they are separate events, turn {} off or extend the scheme's `distinct_by`, and \
                 otherwise find out why the sender misses its replies, or who replays them",
                key("dedupe")
            ),
            Trouble::Silence => format!(
                "nothing has verified for {detail}; check that the sender has not disabled the \
                 endpoint and can reach it, or raise {}",
                key("max_silence")
            ),
            Trouble::JournalBehind if settings.is_a_fleets() => format!(
                "a delivery went on but is not in the journal, since {detail}; if the database is \
                 well, give it more power, or turn {} off",
                key("keep")
            ),
            Trouble::JournalBehind => format!(
                "a delivery went on but is not in the journal, since {detail}; give the store a \
                 faster or larger disk, or turn {} off",
                key("keep")
            ),
        }
    }
}
