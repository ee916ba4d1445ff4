//! The one list of what can keep a delivery from being taken by the app, and when each has passed.

use crate::config::{Route, RouteSettings, Settings};
use crate::input::choice;
use crate::scheme::handshake::HandshakeName;

choice! {
    /// Its name is the `reason` in the metrics, the log and the journal. docs/health.md has each.
    Trouble {
        UnknownPath = "unknown_path",
        AmbiguousPath = "ambiguous_path",
        UnreadableRequest = "unreadable_request",
        WrongMethod = "wrong_method",
        AddressNotAllowed = "address_not_allowed",
        BadHandshake = "bad_handshake",
        BodyTooLarge = "body_too_large",
        BodyTooSlow = "body_too_slow",
        BrokenBody = "broken_body",

        NoSecret = "no_secret",
        KeysUnavailable = "keys_unavailable",
ConfirmationFailed = "confirmation_failed",
ResignFailed = "resign_failed",
        MaxConnections = "max_connections",
        MaxBuffered = "max_buffered",
        MaxConcurrent = "max_concurrent",
        InFlight = "in_flight",
        RouteRemoved = "route_removed",
        ReplayStore = "replay_store",
        HoldStore = "hold_store",
        HoldQuota = "hold_quota",

        App3xx = "app_3xx",
        App4xx = "app_4xx",
        App5xx = "app_5xx",
        AppHasOldSecret = "app_has_old_secret",
        AppUnreachable = "app_unreachable",
        AppTimeout = "app_timeout",
        AppBrokenReply = "app_broken_reply",

        Rejected = "rejected",
        Dead = "dead",
        DuplicateSurge = "duplicate_surge",
        Silence = "silence",
        JournalBehind = "journal_behind",
    }
}

/// What shows that a trouble has passed, beside a change to the settings that it depends on.
#[derive(Clone, Copy, PartialEq)]
pub enum Mending {
    /// Deliveries verify again.
    Verified,
    /// The app takes deliveries again. Until it does, the trouble stands however old it is.
    Taken,
    /// The app takes a delivery that other keys have signed. That it takes the old ones says
    /// nothing.
    NewKeysTaken,
    /// Only time: that other deliveries get through says nothing of one like this.
    Time,
    /// It is a state, and is looked at when a report is made.
    State,
}

impl Trouble {
    /// Those that a request with no route can be refused for.
    pub const OF_NO_ROUTE: &[Self] = &[
        Self::UnknownPath,
        Self::AmbiguousPath,
        Self::UnreadableRequest,
        Self::WrongMethod,
        Self::MaxConnections,
        Self::RouteRemoved,
    ];

    /// Those that a request can be refused for once it has a route.
    pub const OF_A_ROUTE: &[Self] = &[
        Self::WrongMethod,
        Self::AddressNotAllowed,
        Self::BadHandshake,
        Self::BodyTooLarge,
        Self::BodyTooSlow,
        Self::BrokenBody,
        Self::NoSecret,
        Self::KeysUnavailable,
        Self::ConfirmationFailed,
        Self::ResignFailed,
        Self::MaxBuffered,
        Self::MaxConcurrent,
        Self::InFlight,
        Self::ReplayStore,
        Self::HoldStore,
        Self::HoldQuota,
    ];

    /// The ways in which the app does not take a delivery.
    pub const OF_THE_APP: &[Self] = &[
        Self::App3xx,
        Self::App4xx,
        Self::App5xx,
        Self::AppHasOldSecret,
        Self::AppUnreachable,
        Self::AppTimeout,
        Self::AppBrokenReply,
    ];

    /// Those of the proxy as a whole.
    pub const OF_THE_PROXY: &[Self] = &[
        Self::MaxConnections,
        Self::RouteRemoved,
        Self::ReplayStore,
        Self::HoldStore,
    ];

    pub fn is_a_refusal(self) -> bool {
        Self::OF_A_ROUTE.contains(&self) || Self::OF_NO_ROUTE.contains(&self)
    }

    /// Whether a route with these settings can have it. The metrics have series only for those.
    pub fn can_befall(self, route: &RouteSettings, settings: &Settings) -> bool {
        use Trouble::*;
        match self {
            AddressNotAllowed => route.allow_from.is_some(),
            BadHandshake => !route.scheme().handshakes.is_empty(),
            KeysUnavailable => route
                .secrets
                .keys
                .as_ref()
                .is_some_and(|it| it.publisher.is_some()),
            ConfirmationFailed => {
                route.scheme().handshakes.has(HandshakeName::Sns)
                    || route.scheme().handshakes.offers_secret()
            }
            ResignFailed => route.resign.is_some(),
            MaxConcurrent => route.max_concurrent.is_some(),
            ReplayStore => settings.replay.redis.is_some(),
            HoldStore | HoldQuota | Dead => settings.hold.is_some(),
            Silence => route.max_silence.is_some(),
            JournalBehind => route.keep.is_some(),
            MaxConnections | RouteRemoved => false,
            UnknownPath | AmbiguousPath | UnreadableRequest | WrongMethod | BodyTooLarge
            | BodyTooSlow | BrokenBody | NoSecret | MaxBuffered | InFlight | App3xx | App4xx
            | App5xx | AppHasOldSecret | AppUnreachable | AppTimeout | AppBrokenReply
            | Rejected | DuplicateSurge => true,
        }
    }

    pub fn mending(self) -> Mending {
        use Trouble::*;
        match self {
            UnknownPath | AmbiguousPath | WrongMethod | BadHandshake | BrokenBody => {
                Mending::Verified
            }
            UnreadableRequest | AddressNotAllowed | BodyTooLarge | BodyTooSlow | MaxConnections
            | MaxBuffered | RouteRemoved | JournalBehind => Mending::Time,
            ConfirmationFailed => Mending::Verified,
            ResignFailed | MaxConcurrent | InFlight | HoldQuota | App3xx | App4xx | App5xx
            | AppUnreachable | AppTimeout | AppBrokenReply | DuplicateSurge => Mending::Taken,
            AppHasOldSecret => Mending::NewKeysTaken,
            NoSecret | KeysUnavailable | ReplayStore | HoldStore | Rejected | Dead | Silence => {
                Mending::State
            }
        }
    }

    /// The settings that it depends on. Once these differ, what happened before says nothing.
    pub fn grounds(self, route: &Route, settings: &Settings) -> String {
        use Trouble::*;
        let (own, limits) = (&route.settings, &settings.limits);
        let digests =
            |secrets: &crate::secret::SecretSet| secrets.fingerprint(jiff::Timestamp::now());
        match self {
            UnknownPath | AmbiguousPath => format!("{} {}", own.address(), settings.routes.len()),
            WrongMethod => format!("{:?}", own.methods),
            AddressNotAllowed => format!("{:?} {:?}", own.allow_from, settings.trusted_proxies),
            BadHandshake => digests(&route.verify_tokens),
            BodyTooLarge => own.max_body.to_string(),
            BodyTooSlow => format!("{:?}", limits.body_timeout),
            MaxBuffered => limits.max_buffered.to_string(),
            MaxConcurrent => format!("{:?} {:?}", own.max_concurrent, own.hold_undelivered),
            HoldQuota => format!("{:?}", settings.hold.as_ref().map(|hold| hold.verified)),
            AppTimeout => format!("{} {:?}", own.destination(), own.upstream_timeout),
            ResignFailed | App3xx | App4xx | App5xx | AppHasOldSecret | AppUnreachable
            | AppBrokenReply => {
                let app_secrets = route.resign.as_ref().map(digests);
                format!(
                    "{} {} {:?} {app_secrets:?}",
                    own.address(),
                    own.destination(),
                    own.upstream_host
                )
            }
            JournalBehind => format!(
                "{:?} {:?}",
                own.keep,
                settings.hold.as_ref().map(|hold| hold.kept)
            ),
            DuplicateSurge => format!("{:?} {}", own.dedupe, own.replay_guard),
            ConfirmationFailed => format!("{:?}", own.expected),
            UnreadableRequest => settings.describe_front(),
            BrokenBody | NoSecret | KeysUnavailable | MaxConnections | InFlight | RouteRemoved
            | ReplayStore | HoldStore | Rejected | Dead | Silence => String::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tests of the binary walk that page, and cause each for real.
    #[test]
    fn the_manual_lists_every_trouble_in_order() {
        let rows = include_str!("../../docs/health.md")
            .lines()
            .filter(|line| line.ends_with("` |") && line.contains("| `Hookvet"));
        let listed: Vec<_> = rows.filter_map(|row| row.split('`').nth(1)).collect();
        assert_eq!(
            listed,
            Trouble::ALL.iter().map(|it| it.name()).collect::<Vec<_>>()
        );
    }
}
