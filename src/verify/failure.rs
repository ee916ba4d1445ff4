//! Why a request did not verify, and the label that each cause has in the metrics.

use crate::input::text::printable;
use crate::input::{Span, choice};
use crate::scheme::{Fault, HeaderFault, KeyEncoding, TimeFormat, Unmet};
use crate::secret::{Origin, State};

choice! {
    /// A cause as the metrics label it.
    Reason {
        MissingHeader = "missing_header",
        MalformedHeader = "malformed_header",
        StaleTimestamp = "stale_timestamp",
        FutureTimestamp = "future_timestamp",
        RetiredSecret = "retired_secret",
        RevokedSecret = "revoked_secret",
        PendingSecret = "pending_secret",
        WrongEncoding = "wrong_encoding",
        AlteredBody = "altered_body",
        WrongUrl = "wrong_url",
        WrongRoute = "wrong_route",
        RemovedSecret = "removed_secret",
        NoSecret = "no_secret",
        Mismatch = "mismatch",
        UnknownTenant = "unknown_tenant",
        MalformedBody = "malformed_body",
        UnknownKey = "unknown_key",
        UntrustedKey = "untrusted_key",
        WrongClaim = "wrong_claim",
    }
}

impl Reason {
    /// Whether only a holder of one of the route's secrets can bring this about.
    pub fn names_a_secret(self) -> bool {
        !matches!(
            self,
            Self::MissingHeader
                | Self::MalformedHeader
                | Self::WrongRoute
                | Self::RemovedSecret
                | Self::NoSecret
                | Self::Mismatch
                | Self::UnknownTenant
                | Self::MalformedBody
                | Self::UnknownKey
                | Self::UntrustedKey
                | Self::WrongClaim
        )
    }

    /// Whether only schemes with public keys, envelopes or checks have it.
    pub fn is_of_keys_or_claims(self) -> bool {
        matches!(
            self,
            Self::MalformedBody | Self::UnknownKey | Self::UntrustedKey | Self::WrongClaim
        )
    }

    /// Whether someone who has never had a secret or seen a delivery can bring this about.
    pub fn can_be_a_strangers(self) -> bool {
        matches!(
            self,
            Self::MissingHeader
                | Self::MalformedHeader
                | Self::NoSecret
                | Self::Mismatch
                | Self::UnknownTenant
                | Self::MalformedBody
                | Self::UnknownKey
                | Self::UntrustedKey
                | Self::WrongClaim
        )
    }
}

/// Why a request did not verify, with the evidence.
#[derive(Clone, Debug, PartialEq)]
pub enum Cause {
    Header {
        fault: HeaderFault,
        /// The built-in schemes whose headers the request has instead.
        fitting: Vec<String>,
    },
    /// What the body, which should have the signature, is or lacks.
    Body(&'static str),
    /// The same of the query.
    Query(String),
    /// A signed value is not as the scheme or the route wants it.
    Unmet(Unmet),
    /// The signature is good, but for another body.
    OtherBody,
    /// A signature for one request has come with another.
    Reused,
    /// By the token's own times.
    Expired(Span),
    NotYetValid(Span),
    /// With the id that the request names, safe to print.
    UnknownKey(String),
    /// With why the sender could not be asked for it.
    KeyUnavailable(String),
    /// With what the key or its certificate is.
    UntrustedKey(String),
    /// The JSON field that should hold the timestamp.
    NoBodyTimestamp(String),
    Stale {
        by: Span,
        tolerance: Span,
    },
    Future {
        by: Span,
        tolerance: Span,
    },
    /// The timestamp would pass if it were read in this unit.
    WrongUnit(TimeFormat),
    NotAccepted(State),
    WrongEncoding(KeyEncoding),
    /// How the sender's copy of the secret differs.
    StrayCharacters(&'static str),
    AlteredBody(&'static str),
    Gzipped,
    /// The URLs are without their queries. `path` is the request's own.
    WrongUrl {
        seen: String,
        signed: String,
        path: String,
    },
    WrongRoute {
        route: String,
        secret: String,
    },
    /// Signed with a secret that its source no longer has.
    Removed {
        secret: String,
        origin: Origin,
        was_revoked: bool,
    },
    NoSecret,
    /// With what the path has in a tenant's place, safe to print.
    UnknownTenant(String),
    Mismatch {
        /// Without its query, if the scheme signs it.
        checked_url: Option<String>,
    },
}

/// A cause, and the secrets that it concerns.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: Cause,
    /// The secret that made the signature or that its `kid` names, as an index into the set.
    pub secret: Option<usize>,
    /// The usable secrets that were tried in vain.
    pub tried: Vec<usize>,
}

impl From<Cause> for Failure {
    fn from(cause: Cause) -> Self {
        Self {
            cause,
            secret: None,
            tried: Vec::new(),
        }
    }
}

impl From<Fault> for Cause {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Header(fault) => Self::Header {
                fault,
                fitting: Vec::new(),
            },
            Fault::Body(fault) => Self::Body(fault),
            Fault::Query(fault) => Self::Query(fault),
            Fault::Unexpected(unmet) => Self::Unmet(unmet),
            Fault::ForeignKeyUrl(url) => Self::UntrustedKey(format!(
                "is said to be at `{url}`, which is not where this sender keeps the route's keys"
            )),
        }
    }
}

impl Cause {
    pub fn reason(&self) -> Reason {
        match self {
            Self::Header {
                fault: HeaderFault::Missing(_),
                ..
            } => Reason::MissingHeader,
            Self::Header { .. } | Self::Query(_) | Self::NoBodyTimestamp(_) => {
                Reason::MalformedHeader
            }
            Self::Stale { .. } | Self::WrongUnit(TimeFormat::Seconds) => Reason::StaleTimestamp,
            Self::Future { .. } | Self::WrongUnit(_) => Reason::FutureTimestamp,
            Self::NotAccepted(State::Revoked) => Reason::RevokedSecret,
            Self::NotAccepted(State::Pending) => Reason::PendingSecret,
            Self::NotAccepted(_) => Reason::RetiredSecret,
            Self::WrongEncoding(_) | Self::StrayCharacters(_) => Reason::WrongEncoding,
            Self::AlteredBody(_) | Self::Gzipped => Reason::AlteredBody,
            Self::WrongUrl { .. } => Reason::WrongUrl,
            Self::WrongRoute { .. } => Reason::WrongRoute,
            Self::NoSecret => Reason::NoSecret,
            Self::Body(_) => Reason::MalformedBody,
            Self::Unmet(_) => Reason::WrongClaim,
            Self::OtherBody | Self::Reused => Reason::AlteredBody,
            Self::Expired(_) => Reason::StaleTimestamp,
            Self::NotYetValid(_) => Reason::FutureTimestamp,
            Self::UnknownKey(_) | Self::KeyUnavailable(_) => Reason::UnknownKey,
            Self::UntrustedKey(_) => Reason::UntrustedKey,
            Self::UnknownTenant(_) => Reason::UnknownTenant,
            Self::Removed { .. } => Reason::RemovedSecret,
            Self::Mismatch { .. } => Reason::Mismatch,
        }
    }

    /// Whether the request is authentic, and only its timestamp is against it.
    pub fn is_only_its_age(&self) -> bool {
        matches!(
            self,
            Self::Stale { .. } | Self::Future { .. } | Self::WrongUnit(_)
        )
    }
}

/// A URL that may be shown: a query may hold a token.
pub(super) fn without_query(url: &str) -> String {
    printable(url.split('?').next().unwrap_or_default().as_bytes(), 200)
}
