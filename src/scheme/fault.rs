//! Why a request's signatures cannot even be tried.

use std::fmt;

use http::HeaderName;

use super::check::Unmet;

/// What is wrong with a header that the scheme reads.
#[derive(Clone, Debug, PartialEq)]
pub enum HeaderFault {
    Missing(HeaderName),
    Malformed(HeaderName, &'static str),
}

/// What is wrong with a request as a whole.
pub enum Fault {
    Header(HeaderFault),
    /// What the body is, has or lacks.
    Body(&'static str),
    /// What the query has or lacks.
    Query(String),
    /// No signature fits the route's profile.
    Unexpected(Unmet),
    /// It names its key by this URL, which is safe to print and not the sender's.
    ForeignKeyUrl(String),
}

impl From<HeaderFault> for Fault {
    fn from(fault: HeaderFault) -> Self {
        Self::Header(fault)
    }
}

impl fmt::Display for HeaderFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing(name) => write!(f, "the request has no {name} header"),
            Self::Malformed(name, fault) => write!(f, "the {name} header {fault}"),
        }
    }
}
