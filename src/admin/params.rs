//! The fields of an admin request's body or query.

use std::collections::HashMap;

use zeroize::Zeroizing;

use super::error::{Error, Kind};
use crate::input::Count;
use crate::input::{Scalar, suggestion, text};
use crate::telemetry::Inquiry;

/// The fields of a form or a JSON object. Empty ones count as absent.
pub struct Params(HashMap<String, Zeroizing<String>>);

impl Params {
    const KNOWN: &[&str] = &[
        "csrf",
        "token",
        "next",
        "id",
        "value",
        "generate",
        "rotate",
        "overlap",
        "replaces",
        "encoding",
        "kid",
        "not_before",
        "expires_at",
        "after",
        "force",
        "reason",
        "secret",
        "delivery_id",
        "since",
        "until",
        "outcome",
        "status",
        "limit",
        "before",
        "through",
        "confirm",
        "search",
        "page",
        "tenant",
    ];

    pub fn read(body: &[u8]) -> Result<Self, Error> {
        let fields: Vec<(String, String)> = if body.trim_ascii_start().starts_with(b"{") {
            let object: HashMap<String, serde_json::Value> =
                serde_json::from_slice(body).map_err(|_may_quote_a_secret| {
                    Kind::BadRequest.because("the body is not a JSON object")
                })?;
            let as_text = |value: serde_json::Value| {
                value
                    .as_str()
                    .map_or_else(|| value.to_string(), str::to_owned)
            };
            object
                .into_iter()
                .filter(|(_, value)| !value.is_null())
                .map(|(key, value)| (key, as_text(value)))
                .collect()
        } else {
            form_urlencoded::parse(body).into_owned().collect()
        };
        if let Some((key, _)) = fields
            .iter()
            .find(|(key, _)| !Self::KNOWN.contains(&key.as_str()))
        {
            let remedy = suggestion(key, Self::KNOWN.iter().copied());
            return Err(
                Kind::BadRequest.because(format!("unknown field `{}`; {remedy}", text::shown(key)))
            );
        }
        Ok(Self(
            fields
                .into_iter()
                .filter(|(_, value)| !value.trim().is_empty())
                .map(|(key, value)| (key, value.into()))
                .collect(),
        ))
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(|value| value.as_str())
    }

    pub fn get<T: Scalar>(&self, key: &str) -> Result<Option<T>, Error> {
        self.text(key)
            .map(|text| T::parse(text.trim()))
            .transpose()
            .map_err(|fault| Kind::BadRequest.because(format!("{key}: {fault}")))
    }

    pub fn inquiry(&self) -> Result<Inquiry, Error> {
        Ok(Inquiry {
            tenant: None,
            search: self.text("search").unwrap_or_default().trim().into(),
            page: self.get("page")?.map_or(1, |Count(page)| page),
        })
    }

    pub fn flag(&self, key: &str) -> Result<bool, Error> {
        Ok(self.get(key)?.unwrap_or(false))
    }
}
