//! The `signed` template, and the bytes it stands for in one request.

use std::borrow::Cow;

use http::HeaderName;
use sha2::{Digest, Sha256};

use super::field::RequestField;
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
        UrlOnly = "url_only",
Path = "path",
        PathOnly = "path_only",
        EndpointId = "endpoint_id",
Extra = "extra",
Secret = "secret",
        TwilioParams = "twilio_params",
        TwilioUrl = "twilio_url",
        HubspotUrl = "hubspot_url",
        GiteaPayload = "gitea_payload",
        TruelayerPath = "truelayer_path",
        TruelayerHeaders = "truelayer_headers",
        ContentfulPath = "contentful_path",
        ContentfulHeaders = "contentful_headers",
        HygraphPayload = "hygraph_payload",
        MercadopagoParts = "mercadopago_parts",
        MercadopagoLowerParts = "mercadopago_lower_parts",
        PlivoRequest = "plivo_request",
        SinchBodyMd5 = "sinch_body_md5",
    }
}

/// One piece of a template.
#[derive(Debug, PartialEq)]
enum Part {
    Text(String),
    Header(HeaderName),
    /// Empty if the request lacks it.
    Field(RequestField),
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
                None if name.contains(':') => Part::Field(Scalar::parse(name)?),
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
        Ok(Self {
            text: text.to_owned(),
            parts,
        })
    }

    /// `None` when the request cannot be authentic under this template. `item` is an index into
    /// the claims' items.
    pub fn message<'a>(
        &'a self,
        request: Request<'a>,
        claims: &'a Claims,
        item: usize,
    ) -> Option<Message<'a>> {
        let mut pieces = Vec::with_capacity(self.parts.len());
        let mut secret_at = 0;
        for part in &self.parts {
            if matches!(part, Part::Value(Placeholder::Secret)) {
                secret_at = pieces.len();
            }
            pieces.push(match part {
                Part::Text(text) => text.as_bytes().into(),
                Part::Header(name) => request.headers.get(name)?.as_bytes().into(),
                Part::Field(field) => {
                    let found = claims.items.get(item)?.iter().find(|(own, _)| own == field);
                    found.map_or(Cow::default(), |(_, value)| value.into())
                }
                Part::Expected(name) => request.expected.first(name)?.as_bytes().into(),
                Part::Value(value) => value.render(request, claims)?,
            });
        }
        Some(Message { pieces, secret_at })
    }

    /// The message without what changes between the sender's attempts at one delivery, and
    /// without its headers.
    pub fn content<'a>(&'a self, request: Request<'a>, claims: &'a Claims) -> Option<Message<'a>> {
        use Placeholder::{ContentfulHeaders, HygraphPayload, Timestamp, TruelayerHeaders};
        let mut pieces = Vec::new();
        for part in &self.parts {
            match part {
                Part::Value(Timestamp | TruelayerHeaders | ContentfulHeaders) => {}
                Part::Value(HygraphPayload) => {
                    pieces.extend([claims.extra.as_ref()?.into(), request.body.into()])
                }
                Part::Value(value) => pieces.push(value.render(request, claims)?),
                _ => {}
            }
        }
        // Two events can have one checksum.
        pieces.extend(self.has_only_checksum().then_some(request.body.into()));
        Some(pieces.into())
    }

    pub(super) fn covers_body(&self) -> bool {
        use Placeholder::*;
        // Twilio covers a JSON body through a hash in the URL.
        self.has(&[TwilioParams]) && self.has(&[Url, TwilioUrl, HubspotUrl])
            || self.has(&[
                Body,
                BodySha256,
                BodyBase64Url,
                BodyCrc32,
                GiteaPayload,
                HygraphPayload,
                PlivoRequest,
                SinchBodyMd5,
            ])
    }

    /// The other ways in which the sender may have written the URL that it signed.
    pub fn respell(&self, url: &str) -> Vec<String> {
        use Placeholder::{HubspotUrl, PlivoRequest, TwilioUrl, Url, UrlOnly};
        if !self.has(&[Url, UrlOnly, TwilioUrl, HubspotUrl, PlivoRequest]) {
            return Vec::new();
        }
        let mut others = if self.is_twilio() {
            oddities::twilio::queries(url)
        } else {
            Vec::new()
        };
        let all = others.iter().map(String::as_str).chain([url]);
        others.extend(all.filter_map(without_lone_slash).collect::<Vec<_>>());
        others
    }

    pub(super) fn secrets(&self) -> usize {
        self.parts
            .iter()
            .filter(|it| **it == Part::Value(Placeholder::Secret))
            .count()
    }

    pub(super) fn has_extra(&self) -> bool {
        self.has(&[Placeholder::Extra, Placeholder::HygraphPayload])
    }

    pub(super) fn is_hygraph(&self) -> bool {
        self.has(&[Placeholder::HygraphPayload])
    }

    pub(super) fn is_contentful(&self) -> bool {
        self.has(&[Placeholder::ContentfulHeaders])
    }

    /// Whether its senders post forms.
    pub(super) fn signs_form(&self) -> bool {
        self.has(&[Placeholder::TwilioParams, Placeholder::PlivoRequest])
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = &RequestField> {
        self.parts.iter().filter_map(|part| {
            if let Part::Field(field) = part {
                Some(field)
            } else {
                None
            }
        })
    }

    fn has(&self, any: &[Placeholder]) -> bool {
        self.parts
            .iter()
            .any(|part| matches!(part, Part::Value(value) if any.contains(value)))
    }

    pub fn has_timestamp(&self) -> bool {
        use Placeholder::{ContentfulHeaders, HygraphPayload, Timestamp, TruelayerHeaders};
        self.has(&[
            Timestamp,
            TruelayerHeaders,
            ContentfulHeaders,
            HygraphPayload,
        ])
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
            Placeholder::UrlOnly,
            Placeholder::ContentfulPath,
            Placeholder::PlivoRequest,
            Placeholder::Path,
            Placeholder::PathOnly,
            Placeholder::TruelayerPath,
            Placeholder::TwilioUrl,
            Placeholder::HubspotUrl,
        ])
    }

    /// Whether the message is drawn from the URL, even if the URL itself is not signed.
    pub fn reads_url(&self) -> bool {
        use Placeholder::{GiteaPayload, MercadopagoLowerParts, MercadopagoParts};
        self.has_url()
            || self.has(&[GiteaPayload, MercadopagoParts, MercadopagoLowerParts])
            || self.fields().any(|it| matches!(it, RequestField::Query(_)))
    }

    pub(super) fn is_twilio(&self) -> bool {
        self.has(&[Placeholder::TwilioParams])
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

impl Placeholder {
    fn render<'a>(self, request: Request<'a>, claims: &'a Claims) -> Option<Cow<'a, [u8]>> {
        let (url, stamp) = (request.url, || {
            Some(claims.timestamp.as_ref()?.text.as_slice())
        });
        let owned = |text: String| Cow::from(text.into_bytes());
        Some(match self {
            Self::Body => request.body.into(),
            Self::BodySha256 => owned(hex::encode(Sha256::digest(request.body))),
            Self::BodyBase64Url => owned(base64url(request.body)),
            Self::BodyCrc32 => owned(checksum(request.body).to_string()),
            Self::Timestamp => stamp()?.into(),
            Self::Id => claims.id.as_deref()?.into(),
            Self::Extra => claims.extra.as_deref()?.into(),
            // The key puts it in.
            Self::Secret => Cow::default(),
            Self::Method => request.method.as_str().as_bytes().into(),
            Self::Url => url.as_bytes().into(),
            Self::UrlOnly => url.split('?').next()?.as_bytes().into(),
            Self::Path => split_origin(url)?.1.as_bytes().into(),
            Self::PathOnly => path_only(url)?.as_bytes().into(),
            Self::EndpointId => request.endpoint_id?.as_bytes().into(),
            Self::TwilioParams => oddities::twilio::params(request)?.into(),
            Self::TwilioUrl => owned(oddities::twilio::toggle_port(url)?),
            Self::HubspotUrl => oddities::hubspot_url(url).into(),
            Self::GiteaPayload => oddities::gitea_payload(request)?,
            Self::TruelayerPath => owned(oddities::toggle_slash(path_only(url)?)),
            Self::TruelayerHeaders => {
                oddities::truelayer_headers(request, &claims.seals().next()?.parameters)?.into()
            }
            Self::ContentfulPath => owned(oddities::contentful::path(split_origin(url)?.1)),
            Self::ContentfulHeaders => {
                oddities::contentful::headers(request.headers, stamp()?)?.into()
            }
            Self::HygraphPayload => {
                oddities::hygraph_payload(request.body, claims.extra.as_ref()?, stamp()?)?.into()
            }
            Self::MercadopagoParts => oddities::mercadopago_parts(request, false)?.into(),
            Self::MercadopagoLowerParts => oddities::mercadopago_parts(request, true)?.into(),
            Self::PlivoRequest => oddities::plivo_request(request)?.into(),
            Self::SinchBodyMd5 => owned(oddities::sinch_body_md5(request.body)),
        })
    }
}

/// A URL that is only a host, as it may have been registered.
fn without_lone_slash(url: &str) -> Option<String> {
    let (origin, rest) = split_origin(url)?;
    let query = rest
        .strip_prefix('/')
        .filter(|it| it.is_empty() || it.starts_with('?'))?;
    Some(format!("{origin}{query}"))
}

fn path_only(url: &str) -> Option<&str> {
    split_origin(url)?.1.split('?').next()
}

fn checksum(body: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(body);
    crc.sum()
}
