//! One handshake as data: which requests are it, and what they are answered.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, Method};
use serde_json::{Map, Value};

use super::definition::{HandshakeField, Shape};
use crate::input::{Field, Named, Scalar};
use crate::scheme::encoding::Encoding;
use crate::scheme::field::RequestField;
use crate::scheme::fields::Fields;
use crate::scheme::{Expected, Key, Message, Request};

const MAX_CHALLENGE: usize = 1024;

/// A compiled handshake.
pub struct Rule {
    pub methods: Vec<Method>,
    conditions: Vec<(RequestField, String)>,
    challenge: Option<RequestField>,
    body: Body,
    pub(super) token: Option<RequestField>,
    pub is_verified: bool,
    pub(super) mac: Option<(Encoding, Shape)>,
    pub offers_secret: bool,
    text: String,
    members: Vec<(String, String)>,
    headers: Vec<(HeaderName, String)>,
}

/// What a handshake's request may carry. Anything more may be an event, which must not get its 2xx.
enum Body {
    Empty,
    Only(Vec<String>),
    Any,
}

/// A request that is a handshake.
pub struct Asked<'a> {
    pub rule: &'a Rule,
    pub challenge: String,
    /// What it shows for the route's `verify_token`, if the rule wants that.
    pub token: Option<Vec<u8>>,
}

/// What a handshake is answered with.
#[derive(Default)]
pub struct Reply {
    pub headers: HeaderMap,
    pub body: String,
    pub is_json: bool,
}

impl Rule {
    pub(super) fn new(field: &HandshakeField) -> Result<Self, String> {
        let pairs =
            |named: &Field<Named<String>>| named.get().map_or(Vec::new(), |it| it.0.clone());
        let rule = Self {
            methods: field.method.items().to_vec(),
            conditions: with_parsed_names(pairs(&field.when))?,
            challenge: field.challenge.value.clone(),
            body: match field.fields.get() {
                Some(names) => Body::Only(names.0.clone()),
                None if field.any_body.or(false) => Body::Any,
                None => Body::Empty,
            },
            token: field.token.value.clone(),
            is_verified: field.verified.or(false),
            mac: field.mac.value.zip(field.shape.value),
            offers_secret: field.offers_secret.or(false),
            text: field.reply.or(String::new()),
            members: pairs(&field.reply_json),
            headers: with_parsed_names(pairs(&field.reply_headers))?,
        };
        rule.fault(field)
            .map_or(Ok(rule), |fault| Err(fault.into()))
    }

    fn fault(&self, field: &HandshakeField) -> Option<&'static str> {
        let is_known = |name: &str| match name {
            "challenge" => self.challenge.is_some(),
            "mac" | "kid" => self.mac.is_some(),
            _ => name.starts_with("expect:"),
        };
        let faults = [
            (
                self.methods.is_empty(),
                "say how the request comes; add method = \"GET\"",
            ),
            (
                field.mac.given()
                    && (self.mac.is_none() || field.mac.value == Some(Encoding::Text)),
                "the answer could be used as a signature; add the `shape` that a challenge must \
                 have, and write `mac` as hex or base64",
            ),
            (
                (self.mac.is_some() || self.offers_secret) && self.challenge.is_none(),
                "`mac` and `offers_secret` need a value; add `challenge`",
            ),
            (
                matches!(self.body, Body::Any) && self.marks().next().is_none(),
                "an event could be taken for this, and lost; add `when` or `challenge`",
            ),
            (
                matches!(self.body, Body::Empty) && self.marks().any(RequestField::is_in_body),
                "this has no body to hold that field; add `fields` or `any_body`",
            ),
            (
                field.reply.given() && field.reply_json.given(),
                "a reply is text or JSON; remove one of the two",
            ),
            (
                !self.placeholders().all(is_known),
                "a reply can have {challenge} with `challenge`, {mac} and {kid} with `mac`, and \
                 {expect:NAME}; remove any other",
            ),
        ];
        faults
            .into_iter()
            .find_map(|(applies, fault)| applies.then_some(fault))
    }

    /// Where its request has a secret.
    pub(in crate::scheme) fn offered_in(&self) -> Option<&RequestField> {
        self.challenge.as_ref().filter(|_| self.offers_secret)
    }

    /// Whether it is known by nothing but its method and what it lacks.
    pub fn is_a_bare_probe(&self) -> bool {
        self.marks().next().is_none()
    }

    /// The fields that tell it from a delivery.
    fn marks(&self) -> impl Iterator<Item = &RequestField> {
        self.conditions
            .iter()
            .map(|(field, _)| field)
            .chain(&self.challenge)
    }

    pub(super) fn placeholders(&self) -> impl Iterator<Item = &str> {
        let members = self.members.iter().map(|(_, text)| text);
        let texts = members
            .chain(self.headers.iter().map(|(_, text)| text))
            .chain([&self.text]);
        texts
            .flat_map(|text| text.split('{').skip(1))
            .map(|rest| rest.split('}').next().unwrap_or(rest))
    }

    /// Whether the request may be this, as far as its head says.
    pub(super) fn may_be(&self, request: Request) -> bool {
        let may_hold = |field: &RequestField| {
            field.is_in_body() || matches!(field.in_head(request), Ok(Some(_)))
        };
        self.methods.contains(request.method) && self.marks().all(may_hold)
    }

    /// `is_signed` says that it has a signature in a header.
    pub(super) fn read(&self, request: Request, is_signed: bool) -> Option<Asked<'_>> {
        let fields = Some(request)
            .filter(|it| self.may_be(*it))
            .and_then(|it| Fields::of(it, None).ok())?;
        let get = |field| fields.get(field).ok().flatten();
        let is_no_event = match &self.body {
            Body::Empty => request.body.is_empty(),
            Body::Only(names) => fields.has_only(names),
            Body::Any => {
                !is_signed || request.body.is_empty() || self.marks().any(RequestField::is_in_body)
            }
        };
        let is_marked = self.marks().next().is_some() || !is_signed;
        let holds = |(field, wanted): &'_ (RequestField, String)| {
            fields
                .get(field)
                .is_ok_and(|it| it.as_deref() == Some(wanted.as_bytes()))
        };
        (is_no_event && is_marked && self.conditions.iter().all(holds)).then_some(())?;
        let challenge = match &self.challenge {
            Some(field) => get(field)
                .filter(|it| it.len() <= MAX_CHALLENGE)?
                .into_owned(),
            None => Vec::new(),
        };
        let token = match &self.token {
            Some(field) => Some(get(field)?.into_owned()),
            None => None,
        };
        Some(Asked {
            rule: self,
            challenge: String::from_utf8(challenge).ok()?,
            token,
        })
    }
}

impl Asked<'_> {
    pub fn needs_key(&self) -> bool {
        self.rule.mac.is_some()
    }

    /// `key` comes with its id. The error says what is wrong with the request.
    pub fn reply(
        &self,
        key: Option<(&str, &Key)>,
        expected: &Expected,
    ) -> Result<Reply, &'static str> {
        let (rule, challenge) = (self.rule, self.challenge.as_bytes());
        let mac = match rule.mac.zip(key) {
            Some(((_, shape), _)) if !shape.fits(challenge) => {
                return Err("its challenge is not in the form that is safe to answer");
            }
            Some(((encoding, _), (_, key))) => key
                .sign(&Message::of(challenge))
                .map(|mac| encoding.encode(&mac)),
            None => None,
        };
        let value = |name: &str| match name {
            "challenge" => Some(Cow::from(&self.challenge)),
            "mac" => mac.as_deref().map(String::from_utf8_lossy),
            "kid" => key.map(|(kid, _)| kid.into()),
            _ => expected.first(name.strip_prefix("expect:")?).map(Cow::from),
        };
        let mut headers = HeaderMap::new();
        // A header with a value that the route has not given is left out.
        for (name, text) in rule
            .headers
            .iter()
            .filter_map(|(name, text)| Some((name, fill(text, value)?)))
        {
            headers.insert(
                name,
                text.parse()
                    .or(Err("its challenge cannot be sent back in a header"))?,
            );
        }
        let filled =
            |text| fill(text, value).ok_or("the route lacks a value in `expect` for the answer");
        let members = rule
            .members
            .iter()
            .map(|(name, text)| Ok((name.clone(), filled(text)?.into())));
        let members = members.collect::<Result<Map<_, _>, &str>>()?;
        let is_json = !members.is_empty();
        let body = if is_json {
            Value::Object(members).to_string()
        } else {
            filled(&rule.text)?
        };
        Ok(Reply {
            headers,
            body,
            is_json,
        })
    }
}

/// In one pass, so that a challenge cannot bring a placeholder of its own.
fn fill<'a>(text: &str, value: impl Fn(&str) -> Option<Cow<'a, str>>) -> Option<String> {
    let mut pieces = text.split('{');
    let mut filled = pieces.next()?.to_owned();
    for piece in pieces {
        let (name, rest) = piece.split_once('}')?;
        filled.extend([&value(name)?, rest]);
    }
    Some(filled)
}

fn with_parsed_names<T: Scalar>(pairs: Vec<(String, String)>) -> Result<Vec<(T, String)>, String> {
    pairs
        .into_iter()
        .map(|(name, value)| Ok((T::parse(&name)?, value)))
        .collect()
}
