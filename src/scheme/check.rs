//! What must be true of a signed claim, header or field.

use std::borrow::Cow;
use std::fmt;

use http::HeaderName;
use sha2::{Digest, Sha256};

use super::definition::{CheckField, Oddity};
use super::{Facts, Request, Seal, json, oddities};
use crate::input::text::printable;

/// Something must be in one of the places, and whatever is in any of them must be as wanted.
#[derive(Debug)]
pub struct Check {
    pub places: Vec<Spot>,
    /// Empty if any value will do.
    pub any_of: Vec<Operand>,
    is_optional: bool,
}

/// Where a value is looked for. Paths have dots between levels.
#[derive(Debug)]
pub enum Spot {
    Claim(String),
    /// In a token's own header.
    Parameter(String),
    Json(String),
    Header(HeaderName),
    /// In the entry of the key that made the signature.
    Key(String),
    Oddity(Oddity),
}

/// A value to compare with: text, with one placeholder at most.
#[derive(Debug)]
pub struct Operand {
    before: String,
    pub variable: Option<Variable>,
    after: String,
}

/// What a placeholder in a check stands for.
#[derive(Debug, PartialEq)]
pub enum Variable {
    Expect(String),
    Url,
    UrlSha256,
    Json(String),
}

/// A check that a request has failed. All of it is safe to print.
#[derive(Clone, Debug, PartialEq)]
pub struct Unmet {
    /// Such as "the claim `aud`".
    pub what: String,
    pub found: Option<String>,
    pub wanted: Wanted,
}

/// Who says what it should have been.
#[derive(Clone, Debug, PartialEq)]
pub enum Wanted {
    /// The route, under this name.
    Expect(String),
    /// The URL that hookvet takes to have been called.
    Url,
    /// The profile of RFC 9421, which needs this component.
    Covered(String),
    Scheme,
}

impl Unmet {
    pub fn new(what: impl ToString, found: Option<&str>, wanted: Wanted) -> Self {
        // A URL's query may hold a token.
        let shown = |text: &str| {
            printable(text.split('?').next().unwrap_or_default().as_bytes(), 200)
                .replace('`', "%60")
        };
        Self {
            what: what.to_string(),
            found: found.map(shown),
            wanted,
        }
    }
}

impl Check {
    pub fn new(field: &CheckField) -> Result<Self, String> {
        let named = |paths: &[String], spot: fn(String) -> Spot| {
            paths.iter().cloned().map(spot).collect::<Vec<_>>()
        };
        let mut places = named(field.claim.items(), Spot::Claim);
        places.extend(named(field.parameter.items(), Spot::Parameter));
        places.extend(named(field.json.items(), Spot::Json));
        places.extend(named(field.key.items(), Spot::Key));
        places.extend(field.header.get().cloned().map(Spot::Header));
        places.extend(field.oddity.value.map(Spot::Oddity));
        if places.is_empty() {
            return Err(
                "say what is checked: give `claim`, `parameter`, `json`, `header` or `key`".into(),
            );
        }
        let any_of = field.is.items().iter().map(|text| Operand::parse(text));
        Ok(Self {
            places,
            any_of: any_of.collect::<Result<_, _>>()?,
            is_optional: field.optional.or(false),
        })
    }

    pub fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.any_of.iter().filter_map(|it| it.variable.as_ref())
    }

    pub fn is_only_of_key(&self) -> bool {
        self.places.iter().all(|it| matches!(it, Spot::Key(_)))
    }

    pub fn reads_url(&self) -> bool {
        self.variables()
            .any(|it| matches!(it, Variable::Url | Variable::UrlSha256))
    }

    /// Whether it compares with a value that the route may leave out, and has.
    pub fn is_idle(&self, request: Request) -> bool {
        let is_unset = |it: &Operand| matches!(&it.variable, Some(Variable::Expect(name)) if request.expected.get(name).is_empty());
        !self.any_of.is_empty() && self.any_of.iter().all(is_unset)
    }

    /// `facts` are those of the key that made the signature, if that is known.
    pub fn unmet(
        &self,
        request: Request,
        seal: Option<&Seal>,
        facts: Option<&Facts>,
    ) -> Option<Unmet> {
        if self.is_idle(request) {
            return None;
        }
        let mut is_present = false;
        for spot in &self.places {
            let Some(found) = spot.read(request, seal, facts).transpose() else {
                continue;
            };
            let Ok(found) = found else {
                return Some(Unmet::new(
                    spot,
                    Some("(repeated or unreadable)"),
                    Wanted::Scheme,
                ));
            };
            is_present = true;
            let is_wanted = |text: &Cow<str>| {
                self.any_of.is_empty()
                    || self
                        .any_of
                        .iter()
                        .any(|it| it.values(request).iter().any(|it| it == text))
            };
            if !found.iter().any(is_wanted) {
                return Some(Unmet::new(spot, Some(&found.join(", ")), self.wanted()));
            }
        }
        (!is_present && !self.is_optional).then(|| Unmet::new(&self.places[0], None, self.wanted()))
    }

    fn wanted(&self) -> Wanted {
        match self.variables().next() {
            Some(Variable::Expect(name)) => Wanted::Expect(name.clone()),
            Some(Variable::Url | Variable::UrlSha256) => Wanted::Url,
            Some(Variable::Json(_)) | None => Wanted::Scheme,
        }
    }
}

impl Spot {
    /// A list gives each of its items.
    fn read<'a>(
        &self,
        request: Request<'a>,
        seal: Option<&'a Seal>,
        facts: Option<&'a Facts>,
    ) -> Result<Option<Vec<Cow<'a, str>>>, json::Unreadable> {
        let (object, path) = match self {
            Self::Claim(path) => (seal.map(|it| it.claims.as_bytes()), path),
            Self::Parameter(path) => (seal.map(|it| it.parameters.as_bytes()), path),
            Self::Json(path) => (Some(request.body), path),
            Self::Key(path) => (facts.map(|it| it.entry.as_bytes()), path),
            Self::Header(name) => {
                let value = request
                    .headers
                    .get(name)
                    .map(|it| String::from_utf8_lossy(it.as_bytes()));
                return Ok(value.map(|it| vec![it]));
            }
            Self::Oddity(Oddity::AppleEnvironment) => {
                return Ok(seal
                    .and_then(|it| oddities::apple_environment(&it.claims))
                    .map(|it| vec![it.into()]));
            }
        };
        object.map_or(Ok(None), |object| json::texts_at(object, path))
    }
}

impl fmt::Display for Spot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Claim(path) => write!(f, "the claim `{path}`"),
            Self::Parameter(path) => write!(f, "the token's `{path}`"),
            Self::Json(path) => write!(f, "the body's `{path}`"),
            Self::Header(name) => write!(f, "the {name} header"),
            Self::Key(path) => write!(f, "the key's `{path}`"),
            Self::Oddity(Oddity::AppleEnvironment) => f.write_str("the purchase's environment"),
        }
    }
}

impl Operand {
    fn parse(text: &str) -> Result<Self, String> {
        let Some((before, rest)) = text.split_once('{') else {
            return Ok(Self {
                before: text.into(),
                variable: None,
                after: String::new(),
            });
        };
        let (name, after) = rest
            .split_once('}')
            .ok_or("a `{` is never closed; add the `}`")?;
        let variable = match name.split_once(':') {
            _ if after.contains('{') => None,
            Some(("expect", name)) => Some(Variable::Expect(name.into())),
            Some(("json", path)) => Some(Variable::Json(path.into())),
            _ if name == "url" => Some(Variable::Url),
            _ => (name == "url_sha256").then_some(Variable::UrlSha256),
        };
        let variable = variable.ok_or(
            "a value takes one placeholder: {expect:NAME}, {json:FIELD}, {url} or {url_sha256}",
        )?;
        Ok(Self {
            before: before.into(),
            variable: Some(variable),
            after: after.into(),
        })
    }

    /// Each that will do for this request.
    pub fn values<'a>(&'a self, request: Request<'a>) -> Vec<Cow<'a, str>> {
        let middles: Vec<Cow<str>> = match &self.variable {
            None => return vec![self.before.as_str().into()],
            Some(Variable::Expect(name)) => {
                request.expected.get(name).iter().map(Into::into).collect()
            }
            Some(Variable::Url) => vec![request.url.into()],
            Some(Variable::UrlSha256) => vec![hex::encode(Sha256::digest(request.url)).into()],
            // Of a list, the app could read another item than the one that matched.
            Some(Variable::Json(path)) => json::texts_at(request.body, path)
                .ok()
                .flatten()
                .filter(|it| it.len() == 1)
                .unwrap_or_default(),
        };
        if self.before.is_empty() && self.after.is_empty() {
            return middles;
        }
        middles
            .iter()
            .map(|it| format!("{}{it}{}", self.before, self.after).into())
            .collect()
    }
}
