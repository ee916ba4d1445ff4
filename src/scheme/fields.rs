//! Reads a request's values where it matters that the app reads the same.

use std::borrow::Cow;

use super::field::RequestField;
use super::form::{self, Form};
use super::{Fault, HeaderFault, Request, json};

const BAD_JSON: &str = "is not JSON, or has a field that is read twice";
/// No sender's batch comes near this.
const MAX_ITEMS: usize = 10_000;

/// A request whose body has been taken apart as far as its type says.
pub struct Fields<'a> {
    request: Request<'a>,
    form: Option<Form<'a>>,
    /// Empty if there is none.
    json: Cow<'a, [u8]>,
}

impl RequestField {
    /// Its value in the request's head. `None` also if it is not kept there.
    pub fn in_head<'a>(&self, request: Request<'a>) -> Result<Option<Cow<'a, [u8]>>, Fault> {
        match self {
            Self::Header(name) => {
                let mut lines = request.headers.get_all(name).iter();
                match (lines.next(), lines.next()) {
                    (line, None) => Ok(line.map(|it| it.as_bytes().into())),
                    _ => Err(HeaderFault::Malformed(name.clone(), "is repeated").into()),
                }
            }
            Self::Query(name) => Form::url_encoded(form::query(request.url).as_bytes())
                .and_then(|query| query.get(name))
                .map_err(|fault| Fault::Query(fault.into())),
            Self::Form(_) | Self::Json(_) => Ok(None),
        }
    }
}

impl<'a> Fields<'a> {
    /// A form has no JSON, unless that is in its field `json_in`.
    pub fn of(request: Request<'a>, json_in: Option<&str>) -> Result<Self, Fault> {
        let form = Form::of(request).map_err(Fault::Body)?;
        let json = match (&form, json_in) {
            (None, _) => request.body.into(),
            (Some(form), Some(name)) => form.get(name).map_err(Fault::Body)?.unwrap_or_default(),
            (Some(_), None) => Cow::default(),
        };
        Ok(Self {
            request,
            form,
            json,
        })
    }

    /// For a scheme that reads nothing in the body.
    pub fn of_head(request: Request<'a>) -> Self {
        Self {
            request,
            form: None,
            json: Cow::default(),
        }
    }

    /// One for each item of the JSON list at `path`, and at least one.
    pub fn each(&self, path: &str) -> Result<Vec<Fields<'_>>, Fault> {
        let list = json::value_at(&self.json, path).or(Err(Fault::Body(BAD_JSON)))?;
        let items = list
            .and_then(|list| json::items(list.get(), MAX_ITEMS + 1))
            .unwrap_or_default();
        let of_item = |item: &'_ serde_json::value::RawValue| Fields {
            json: item.get().as_bytes().to_vec().into(),
            ..Fields::of_head(self.request)
        };
        match items.len() {
            0 => Err(Fault::Body("has no list of items, or an empty one")),
            1..=MAX_ITEMS => Ok(items.into_iter().map(of_item).collect()),
            _ => Err(Fault::Body("has more than 10000 items")),
        }
    }

    /// A JSON string is unescaped, and any other value is as it is written. `null` is absent.
    pub fn get(&self, field: &RequestField) -> Result<Option<Cow<'_, [u8]>>, Fault> {
        match field {
            RequestField::Header(_) | RequestField::Query(_) => field.in_head(self.request),
            RequestField::Form(name) => self
                .form
                .as_ref()
                .map_or(Ok(None), |form| form.get(name))
                .map_err(Fault::Body),
            RequestField::Json(_) if self.json.is_empty() => Ok(None),
            RequestField::Json(path) => {
                let Some(value) =
                    json::value_at(&self.json, path).or(Err(Fault::Body(BAD_JSON)))?
                else {
                    return Ok(None);
                };
                Ok(Some(match json::string(value) {
                    Some(text) => text.into_owned().into_bytes().into(),
                    None => value.get().as_bytes().into(),
                }))
            }
        }
    }

    /// Whether the body is empty, or a form or a JSON object with no other names than these.
    pub fn has_only(&self, names: &[String]) -> bool {
        let is_listed = |own: &[u8]| names.iter().any(|name| name.as_bytes() == own);
        match &self.form {
            Some(form) => form.0.iter().all(|(own, _)| is_listed(own)),
            None if self.json.is_empty() => true,
            None => serde_json::from_slice::<serde_json::Map<_, _>>(&self.json)
                .is_ok_and(|object| object.keys().all(|own| is_listed(own.as_bytes()))),
        }
    }
}
