//! The `signed` template, and the bytes it stands for in one request.

use http::HeaderName;
use sha2::{Digest, Sha256};

use super::material::base64url;
use super::{Claims, Message, Request, oddities, split_origin};
use crate::input::{Scalar, choice, nearest, text};

choice! {
    /// What a template can name in braces.
    Placeholder {
        Body = "body",
        BodySha256 = "body_sha256",
        BodyBase64Url = "body_base64url",
        BodyCrc32 = "body_crc32",
        Timestamp = "timestamp",
        Id = "id",
        Method = "method",
        Url = "url",
        Path = "path",
        PathOnly = "path_only",
        EndpointId = "endpoint_id",
        TwilioParams = "twilio_params",
        TwilioUrl = "twilio_url",
        HubspotUrl = "hubspot_url",
        GiteaPayload = "gitea_payload",
        TruelayerPath = "truelayer_path",
        TruelayerHeaders = "truelayer_headers",
    }
}

/// One piece of a template.
#[derive(Debug, PartialEq)]
enum Part {
    Text(String),
    Header(HeaderName),
    /// One of the route's values.
    Expected(String),
    Value(Placeholder),
}

/// The bytes that a sender signs, with placeholders.
#[derive(Debug, Default)]
pub struct Template {
    pub text: String,
    parts: Vec<Part>,
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('{') {
            let (name, after) = after
                .split_once('}')
                .ok_or("a `{` is never closed; add the `}`")?;
            parts.extend((!before.is_empty()).then(|| Part::Text(before.to_owned())));
            parts.push(match name.strip_prefix("header:") {
                Some(header) => Part::Header(Scalar::parse(header)?),
                None if let Some(name) = name.strip_prefix("expect:") => {
                    Part::Expected(name.into())
                }
                None => Part::Value(Placeholder::parse(name).map_err(|_less_helpful| {
                    let remedy = match nearest(name, Placeholder::ALL.iter().map(|it| it.name())) {
                        Some(near) => format!("the nearest is {{{near}}}"),
                        None => "the manual's page on schemes lists them".into(),
                    };
                    format!("unknown placeholder {{{}}}; {remedy}", text::shown(name))
                })?),
            });
            rest = after;
        }
        parts.extend((!rest.is_empty()).then(|| Part::Text(rest.to_owned())));
        let template = Self {
            text: text.to_owned(),
            parts,
        };
        use Placeholder::{
            Body, BodyBase64Url, BodyCrc32, BodySha256, GiteaPayload, HubspotUrl, TwilioParams,
            TwilioUrl, Url,
        };
        // Twilio covers a JSON body through a hash in the URL.
        let twilio = template.has(&[TwilioParams]) && template.has(&[Url, TwilioUrl, HubspotUrl]);
        if !twilio && !template.has(&[Body, BodySha256, BodyBase64Url, BodyCrc32, GiteaPayload]) {
            return Err(
                "this does not cover the body, so anyone could change it; add {body}".into(),
            );
        }
        Ok(template)
    }

    /// `None` when the request cannot be authentic under this template.
    pub fn message<'a>(&'a self, request: Request<'a>, claims: &'a Claims) -> Option<Message<'a>> {
        self.render(request, claims, |_| true)
    }

    /// The message without what changes between the sender's attempts at one delivery, and
    /// without its headers.
    pub fn content<'a>(&'a self, request: Request<'a>, claims: &'a Claims) -> Option<Message<'a>> {
        let varies = [Placeholder::Timestamp, Placeholder::TruelayerHeaders];
        let mut content = self.render(
            request,
            claims,
            |part| matches!(part, Part::Value(value) if !varies.contains(value)),
        )?;
        // Two events can have one checksum.
        content
            .0
            .extend(self.has_only_checksum().then_some(request.body.into()));
        Some(content)
    }

    fn render<'a>(
        &'a self,
        request: Request<'a>,
        claims: &'a Claims,
        keep: impl Fn(&Part) -> bool,
    ) -> Option<Message<'a>> {
        let mut pieces = Vec::with_capacity(self.parts.len());
        for part in self.parts.iter().filter(|part| keep(part)) {
            pieces.push(match part {
                Part::Text(text) => text.as_bytes().into(),
                Part::Header(name) => request.headers.get(name)?.as_bytes().into(),
                Part::Expected(name) => request.expected.first(name)?.as_bytes().into(),
                Part::Value(Placeholder::BodyBase64Url) => {
                    base64url(request.body).into_bytes().into()
                }
                Part::Value(Placeholder::BodyCrc32) => {
                    checksum(request.body).to_string().into_bytes().into()
                }
                Part::Value(Placeholder::PathOnly) => path_only(request.url)?.as_bytes().into(),
                Part::Value(Placeholder::TruelayerPath) => {
                    oddities::toggle_slash(path_only(request.url)?)
                        .into_bytes()
                        .into()
                }
                Part::Value(Placeholder::TruelayerHeaders) => {
                    oddities::truelayer_headers(request, &claims.seals().next()?.parameters)?.into()
                }
                Part::Value(Placeholder::Body) => request.body.into(),
                Part::Value(Placeholder::BodySha256) => hex::encode(Sha256::digest(request.body))
                    .into_bytes()
                    .into(),
                Part::Value(Placeholder::Timestamp) => {
                    claims.timestamp.as_ref()?.text.as_slice().into()
                }
                Part::Value(Placeholder::Id) => claims.id.as_deref()?.into(),
                Part::Value(Placeholder::Method) => request.method.as_str().as_bytes().into(),
                Part::Value(Placeholder::Url) => request.url.as_bytes().into(),
                Part::Value(Placeholder::Path) => split_origin(request.url)?.1.as_bytes().into(),
                Part::Value(Placeholder::EndpointId) => request.endpoint_id?.as_bytes().into(),
                Part::Value(Placeholder::TwilioParams) => oddities::twilio_params(request)?.into(),
                Part::Value(Placeholder::TwilioUrl) => {
                    oddities::toggle_port(request.url)?.into_bytes().into()
                }
                Part::Value(Placeholder::HubspotUrl) => oddities::hubspot_url(request.url).into(),
                Part::Value(Placeholder::GiteaPayload) => oddities::gitea_payload(request)?,
            });
        }
        Some(Message(pieces))
    }

    fn has(&self, any: &[Placeholder]) -> bool {
        self.parts
            .iter()
            .any(|part| matches!(part, Part::Value(value) if any.contains(value)))
    }

    pub fn has_timestamp(&self) -> bool {
        self.has(&[Placeholder::Timestamp, Placeholder::TruelayerHeaders])
    }

    /// Whether a CRC is all that covers the body.
    pub fn has_only_checksum(&self) -> bool {
        use Placeholder::{Body, BodyBase64Url, BodyCrc32, BodySha256};
        self.has(&[BodyCrc32]) && !self.has(&[Body, BodySha256, BodyBase64Url])
    }

    pub(super) fn is_truelayer(&self) -> bool {
        self.has(&[Placeholder::TruelayerHeaders])
    }

    /// The names of the route's values that are signed.
    pub fn expected(&self) -> impl Iterator<Item = &String> {
        self.parts.iter().filter_map(|part| {
            if let Part::Expected(name) = part {
                Some(name)
            } else {
                None
            }
        })
    }

    pub fn has_id(&self) -> bool {
        self.has(&[Placeholder::Id])
    }

    pub fn has_url(&self) -> bool {
        self.has(&[
            Placeholder::Url,
            Placeholder::Path,
            Placeholder::PathOnly,
            Placeholder::TruelayerPath,
            Placeholder::TwilioUrl,
            Placeholder::HubspotUrl,
        ])
    }

    /// Whether the message is drawn from the URL, even if the URL itself is not signed.
    pub fn reads_url(&self) -> bool {
        self.has_url() || self.has(&[Placeholder::GiteaPayload])
    }

    pub(super) fn is_twilio(&self) -> bool {
        self.has(&[Placeholder::TwilioParams])
    }

    pub(super) fn has_text_with(&self, character: char) -> bool {
        self.parts
            .iter()
            .any(|part| matches!(part, Part::Text(text) if text.contains(character)))
    }

    pub fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        self.parts.iter().filter_map(|part| {
            if let Part::Header(name) = part {
                Some(name)
            } else {
                None
            }
        })
    }
}

fn path_only(url: &str) -> Option<&str> {
    split_origin(url)?.1.split('?').next()
}

fn checksum(body: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(body);
    crc.sum()
}
