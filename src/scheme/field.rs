//! Names one value of a request.

use std::fmt;

use http::HeaderName;

use crate::input::Scalar;

/// Where one value is. It is written as `json:data.id`.
#[derive(Clone, Debug, PartialEq)]
pub enum RequestField {
    Header(HeaderName),
    Query(String),
    Form(String),
    /// With dots between levels. A level that is a number picks an item of a list.
    Json(String),
}

impl RequestField {
    pub fn is_in_body(&self) -> bool {
        matches!(self, Self::Form(_) | Self::Json(_))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Header(name) => name.as_str(),
            Self::Query(name) | Self::Form(name) | Self::Json(name) => name,
        }
    }
}

impl Scalar for RequestField {
    fn parse(text: &str) -> Result<Self, String> {
        match text.split_once(':').filter(|(_, name)| !name.is_empty()) {
            Some(("header", name)) => Scalar::parse(name).map(Self::Header),
            Some(("query", name)) => Ok(Self::Query(name.into())),
            Some(("form", name)) => Ok(Self::Form(name.into())),
            Some(("json", path)) => Ok(Self::Json(path.into())),
            _ => Err("name a field as header:NAME, query:NAME, form:NAME or json:NAME".into()),
        }
    }
}

impl fmt::Display for RequestField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self {
            Self::Header(_) => "header",
            Self::Query(_) => "query",
            Self::Form(_) => "form",
            Self::Json(_) => "json",
        };
        write!(f, "{kind}:{}", self.name())
    }
}
