//! What the sender gets. This is the one place that gives a situation its status and its label.

use http::header::{ALLOW, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, Method, StatusCode};

use super::attempt::NotSent;
use super::forward::Forwarded;
use super::headers::{OUTCOME, SECRET_ID};
use crate::config::RouteSettings;
use crate::net::{BodyFault, Fault, NoRoom, Reply, plain, try_again};
use crate::store::StoreError;
use crate::store::journal::Outcome;
use crate::store::ledger::Unreachable;
use crate::telemetry::{Occurrence, Trouble};

/// Every way in which a request can end.
pub enum Answer {
    FromApp(Reply),
    Rejected(StatusCode),
    Unavailable(Shortage),
    Duplicate,
    AppUnreachable,
    AppTooSlow,
    Held(StatusCode),
    Observed,
    /// To a readiness probe.
    Health(StatusCode),
    NoRoute,
    Ambiguous,
    WrongMethod(Vec<Method>),
    AddressNotAllowed,
    /// With why, if a sender may have meant it.
    BadHandshake(Option<&'static str>),
    TooSlow,
    TooLarge,
    BrokenBody,
    Handshake(Reply),
}

/// What is lacking when a sender is told to try again.
pub enum Shortage {
    NoSecret,
    /// These four with why.
    Keys(String),
    Confirming(String),
    Offer(String),
    Resigning(String),
    Memory,
    MaxConcurrent,
    /// Another attempt at its event is with the app.
    InFlight,
    Route,
    ReplayStore(String),
    HoldStore(StoreError),
}

impl From<Forwarded> for Answer {
    fn from(forwarded: Forwarded) -> Self {
        match forwarded {
            Forwarded::Answered(reply) => Self::FromApp(reply),
            Forwarded::Failed(Fault::TimedOut) => Self::AppTooSlow,
            Forwarded::Failed(Fault::NeverSent(_) | Fault::MaybeSent(_)) => Self::AppUnreachable,
            Forwarded::AtMaxConcurrent => Self::Unavailable(Shortage::MaxConcurrent),
            Forwarded::NotBuilt(cause) => Self::Unavailable(Shortage::Resigning(cause)),
        }
    }
}

impl Answer {
    pub fn of_not_sent(why: NotSent, route: &RouteSettings) -> Self {
        match why {
            NotSent::Duplicate => Self::Duplicate,
            NotSent::Reused => Self::Rejected(route.reject_status),
            NotSent::Busy => Self::Unavailable(Shortage::InFlight),
            NotSent::LedgerUnreachable(Unreachable::Redis(cause)) => {
                Self::Unavailable(Shortage::ReplayStore(cause))
            }
            NotSent::LedgerUnreachable(Unreachable::Store(error)) => {
                Self::Unavailable(Shortage::HoldStore(error))
            }
        }
    }
}

impl From<BodyFault> for Answer {
    fn from(fault: BodyFault) -> Self {
        match fault {
            BodyFault::TooLarge => Self::TooLarge,
            BodyFault::TooSlow => Self::TooSlow,
            BodyFault::Broken => Self::BrokenBody,
            BodyFault::NoRoom => NoRoom.into(),
        }
    }
}

impl From<NoRoom> for Answer {
    fn from(NoRoom: NoRoom) -> Self {
        Self::Unavailable(Shortage::Memory)
    }
}

impl Answer {
    pub fn outcome(&self) -> Outcome {
        match self {
            Self::FromApp(_) => Outcome::Forwarded,
            Self::Rejected(_) => Outcome::Rejected,
            Self::Unavailable(_) => Outcome::Unavailable,
            Self::Duplicate => Outcome::Duplicate,
            Self::AppUnreachable | Self::AppTooSlow => Outcome::UpstreamError,
            Self::Held(_) => Outcome::Held,
            Self::NoRoute | Self::Ambiguous | Self::WrongMethod(_) | Self::AddressNotAllowed => {
                Outcome::Refused
            }
            Self::TooSlow | Self::TooLarge | Self::BrokenBody | Self::BadHandshake(_) => {
                Outcome::Refused
            }
            Self::Handshake(_) | Self::Health(_) => Outcome::Handshake,
            Self::Observed => Outcome::Observed,
        }
    }

    /// Why, for exactly those whose outcome is `refused` or `unavailable`.
    pub fn refusal(&self) -> Option<Trouble> {
        Some(match self {
            Self::NoRoute => Trouble::UnknownPath,
            Self::Ambiguous => Trouble::AmbiguousPath,
            Self::WrongMethod(_) => Trouble::WrongMethod,
            Self::AddressNotAllowed => Trouble::AddressNotAllowed,
            Self::BadHandshake(_) => Trouble::BadHandshake,
            Self::TooSlow => Trouble::BodyTooSlow,
            Self::TooLarge => Trouble::BodyTooLarge,
            Self::BrokenBody => Trouble::BrokenBody,
            Self::Unavailable(shortage) => match shortage {
                Shortage::NoSecret => Trouble::NoSecret,
                Shortage::Keys(_) => Trouble::KeysUnavailable,
                Shortage::Confirming(_) | Shortage::Offer(_) => Trouble::ConfirmationFailed,
                Shortage::Resigning(_) => Trouble::ResignFailed,
                Shortage::Memory => Trouble::MaxBuffered,
                Shortage::MaxConcurrent => Trouble::MaxConcurrent,
                Shortage::InFlight => Trouble::InFlight,
                Shortage::Route => Trouble::RouteRemoved,
                Shortage::ReplayStore(_) => Trouble::ReplayStore,
                Shortage::HoldStore(StoreError::OverQuota) => Trouble::HoldQuota,
                Shortage::HoldStore(_) => Trouble::HoldStore,
            },
            Self::FromApp(_)
            | Self::Rejected(_)
            | Self::Duplicate
            | Self::AppUnreachable
            | Self::AppTooSlow
            | Self::Held(_)
            | Self::Observed
            | Self::Health(_)
            | Self::Handshake(_) => return None,
        })
    }

    /// The same, as the operator is to hear of it.
    pub fn occurrence(&self) -> Option<Occurrence> {
        let detail = match self {
            Self::Unavailable(
                Shortage::Keys(cause)
                | Shortage::Confirming(cause)
                | Shortage::Offer(cause)
                | Shortage::Resigning(cause)
                | Shortage::ReplayStore(cause),
            ) => cause.clone(),
            Self::Unavailable(Shortage::HoldStore(error)) => error.to_string(),
            Self::BadHandshake(Some(why)) => (*why).into(),
            _ => String::new(),
        };
        let status = Some(self.status().as_u16());
        Some(Occurrence {
            status,
            ..Occurrence::new(self.refusal()?, detail)
        })
    }

    fn status(&self) -> StatusCode {
        match self {
            Self::FromApp(reply) => reply.status(),
            Self::Rejected(status) | Self::Held(status) | Self::Health(status) => *status,
            Self::Unavailable(_) | Self::Observed => StatusCode::SERVICE_UNAVAILABLE,
            Self::Duplicate | Self::Handshake(_) => StatusCode::OK,
            Self::AppUnreachable => StatusCode::BAD_GATEWAY,
            Self::AppTooSlow => StatusCode::GATEWAY_TIMEOUT,

            Self::NoRoute => StatusCode::NOT_FOUND,
            Self::Ambiguous | Self::BrokenBody => StatusCode::BAD_REQUEST,
            Self::WrongMethod(_) => StatusCode::METHOD_NOT_ALLOWED,
            Self::AddressNotAllowed | Self::BadHandshake(_) => StatusCode::FORBIDDEN,
            Self::TooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        }
    }

    /// `tested` is the secret that a test delivery matched. Only its sender is told more.
    pub fn into_reply(self, route: Option<&RouteSettings>, tested: Option<HeaderValue>) -> Reply {
        let (outcome, status) = (self.outcome(), self.status());
        let mut reply = match self {
            Self::FromApp(reply) | Self::Handshake(reply) => reply,
            Self::Rejected(StatusCode::UNAUTHORIZED)
                if route.is_some_and(|it| it.scheme().takes_basic_auth()) =>
            {
                with_header(
                    plain(status, ""),
                    WWW_AUTHENTICATE,
                    r#"Basic realm="hookvet""#,
                )
            }
            // Empty: some senders test the endpoint with a bad signature and accept nothing else.
            Self::Rejected(_) => plain(status, ""),
            Self::Unavailable(shortage) => {
                let seconds = match shortage {
                    Shortage::Memory
                    | Shortage::MaxConcurrent
                    | Shortage::InFlight
                    | Shortage::Route => 1,
                    Shortage::NoSecret
                    | Shortage::Keys(_)
                    | Shortage::Confirming(_)
                    | Shortage::Offer(_)
                    | Shortage::Resigning(_)
                    | Shortage::ReplayStore(_)
                    | Shortage::HoldStore(_) => 5,
                };
                try_again(seconds)
            }
            Self::Duplicate | Self::Held(_) => {
                let wanted = route.and_then(|it| it.scheme().habits.acknowledgement.clone());
                plain(status, wanted.unwrap_or_default())
            }
            Self::Health(_) => plain(status, ""),
            Self::AppUnreachable => plain(status, "the app is unreachable\n"),
            Self::AppTooSlow => plain(status, "the app did not answer in time\n"),

            Self::Observed => with_header(plain(status, ""), RETRY_AFTER, "5"),

            Self::NoRoute => plain(status, "no route has this path\n"),
            Self::Ambiguous => plain(status, "the path or host is ambiguous\n"),
            Self::WrongMethod(allowed) => {
                let allowed = allowed
                    .iter()
                    .map(Method::as_str)
                    .collect::<Vec<_>>()
                    .join(", ");
                with_header(
                    plain(status, "this method is not allowed\n"),
                    ALLOW,
                    allowed,
                )
            }
            Self::AddressNotAllowed | Self::BadHandshake(_) => plain(status, "not allowed\n"),
            Self::TooSlow => plain(status, "the body came too slowly\n"),
            Self::TooLarge => plain(status, "the body is too large\n"),
            Self::BrokenBody => plain(status, "the body is cut short or badly framed\n"),
        };
        if let Some(secret_id) = tested {
            reply.headers_mut().extend([
                (SECRET_ID, secret_id),
                (OUTCOME, HeaderValue::from_static(outcome.name())),
            ]);
        }
        reply
    }
}

fn with_header(mut reply: Reply, name: HeaderName, value: impl TryInto<HeaderValue>) -> Reply {
    reply
        .headers_mut()
        .extend(value.try_into().ok().map(|value| (name, value)));
    reply
}
