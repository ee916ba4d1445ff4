//! A scheme as verification uses it, and what can be asked of one.

use std::sync::OnceLock;

use http::{HeaderName, Method};

use super::chain::CertificateRule;
use super::check::Check;
use super::definition::{Envelope, ExpectField};
use super::encoding::Encoding;
use super::field::RequestField;
use super::habits::Habits;
use super::handshake::Handshakes;
use super::key_url::Publication;
use super::template::Template;
use super::{Algorithm, Checked, DistinctPart, Key, KeyFormat, Material, TimeFormat};
use crate::input::{Size, Span, Window};

/// A compiled definition.
pub struct Scheme {
    pub name: String,
    pub title: String,
    /// The first is the one that hookvet signs with.
    pub variants: Vec<Variant>,
    pub envelope: Option<Envelope>,
    pub(super) carrier: Carrier,
    pub(super) binding: Binding,
    pub checks: Vec<Check>,
    /// The values that a route gives, by name.
    pub expects: Vec<(String, ExpectField)>,
    /// The sender signs for all its customers with the same keys.
    pub has_shared_key: bool,
    pub publication: Publication,
    pub certificate: CertificateRule,
    pub(super) marked_by: Option<HeaderName>,
    /// How far a token's own times may be overstepped.
    pub leeway: Span,
    /// Made when re-signing, and never checked.
    pub(super) siblings: Vec<Variant>,
    pub(super) other_signatures: Vec<HeaderName>,
    /// Whether receivers accept a signature for each of several secrets.
    pub takes_several: bool,
    pub(super) timestamp: Option<(Location, TimeFormat)>,
    pub(super) id: Option<Location>,
    pub(super) kid: Option<Location>,
    pub(super) extra: Option<Location>,
    /// The JSON list of which every item must pass.
    pub(super) each: Option<String>,
    /// The form field that holds the JSON.
    pub(super) json_in: Option<String>,
    /// Every field of the query or body that verification reads.
    pub(super) fields: Vec<RequestField>,
    /// Each signature is made for one request, whose body it does not cover.
    pub is_one_time: bool,
    /// Each delivery asks, and the answer has to be gathered from all over the scheme.
    pub(super) reads_url: OnceLock<bool>,
    pub distinct_by: Vec<DistinctPart>,
    /// Two events can be equal in every part.
    pub has_equal_events: bool,
    pub key: KeyFormat,
    /// Every header that verification reads.
    pub headers: Vec<HeaderName>,
    pub tolerance: Window,
    pub methods: Vec<Method>,
    pub max_body: Option<Size>,
    pub signed_before_gzip: bool,
    pub handshakes: Handshakes,
    pub habits: Habits,
    pub note: Option<String>,
    pub checked: Option<Checked>,
    /// Differs between two schemes that could judge a request differently.
    pub identity: [u8; 32],
}

/// One kind of signature that a scheme accepts.
#[derive(Debug)]
pub struct Variant {
    pub algorithm: Algorithm,
    pub template: Template,
    pub headers: Vec<HeaderName>,
    /// Where it may be instead.
    pub(super) fields: Vec<RequestField>,
    pub(super) numbered: bool,
    /// What stands between a key's name and the signature.
    pub(super) after: Option<String>,
    pub(super) prefixes: Vec<String>,
    pub(super) encoding: Encoding,
    pub(super) separator: String,
}

/// Where in a request a value is.
#[derive(Debug)]
pub(super) enum Location {
    Header {
        names: Vec<HeaderName>,
        prefix: String,
    },
    /// The first entry of one of these headers.
    First(Vec<HeaderName>),
    /// In a body that is signed whole.
    Json(Vec<String>),
    /// Whichever of them the request has.
    Fields(Vec<RequestField>),
    /// With dots between levels.
    Claim(String),
}

/// Where in a request an envelope is.
#[derive(Debug, PartialEq)]
pub(super) enum Carrier {
    Header,
    Body,
    Json(String),
}

/// What ties a signature to the body.
#[derive(Debug)]
pub(super) enum Binding {
    /// The signed bytes cover it, or its digest, or for SNS its fields.
    Signed,
    /// A claim has its SHA-256.
    Claim {
        name: String,
        encoding: Encoding,
        is_absent_if_empty: bool,
    },
    /// The token is the event.
    Payload,
    /// A token that says nothing of the body.
    Unbound,
    /// The signed bytes cover some of its fields, or none.
    Partial,
}

impl Scheme {
    pub fn primary(&self) -> &Variant {
        &self.variants[0]
    }

    /// Each material under each variant that can use it, with that variant's index.
    pub fn keys(&self, materials: &[Material]) -> Vec<(usize, Key)> {
        let under_each = |material| {
            let variants = self.variants.iter().enumerate();
            variants.filter_map(move |(index, variant)| {
                Some((index, Key::new(variant.algorithm, material)?))
            })
        };
        materials.iter().flat_map(under_each).collect()
    }

    /// A shared token proves who is calling and says nothing of the body.
    pub fn is_token(&self) -> bool {
        self.primary().algorithm == Algorithm::Token
    }

    /// Whether a token that says nothing of the body vouches for it. One may come with many requests.
    pub fn is_unbound(&self) -> bool {
        matches!(self.binding, Binding::Unbound)
    }

    /// Whether every byte of the body is covered.
    pub fn signs_body(&self) -> bool {
        self.carrier == Carrier::Header && !self.leaves_body_open()
    }

    /// Whether someone who has seen a delivery can change its body, or a part of that.
    pub fn leaves_body_open(&self) -> bool {
        self.is_unbound() || self.is_partial() || self.is_token()
    }

    /// Whether one signature fits several bodies.
    pub fn is_partial(&self) -> bool {
        matches!(self.binding, Binding::Partial)
    }

    /// Whether a request has several items, each of which needs a secret to vouch for it.
    pub fn is_batched(&self) -> bool {
        self.each.is_some()
    }

    pub fn has_signature_in_body(&self) -> bool {
        self.carrier != Carrier::Header || self.signature_fields().any(RequestField::is_in_body)
    }

    pub fn signature_fields(&self) -> impl Iterator<Item = &RequestField> {
        self.variants.iter().flat_map(|it| &it.fields)
    }

    /// The parameters of the query that would let a reader pass for the sender.
    pub fn query_credentials(&self) -> impl Iterator<Item = &str> {
        self.signature_fields()
            .filter(|it| !it.is_in_body())
            .map(RequestField::name)
    }

    /// How many times the body is gone through for its fields.
    pub fn passes_over_body(&self) -> usize {
        self.fields.iter().filter(|it| it.is_in_body()).count()
    }

    /// Whether the sender may wait to be asked for its password.
    pub fn takes_basic_auth(&self) -> bool {
        let is_basic = |it: &Variant| {
            it.carried_by(&http::header::AUTHORIZATION) && it.prefixes[0] == "Basic "
        };
        self.variants.iter().any(is_basic)
    }

    /// For people: where the signature or token is.
    pub fn describe_places(&self) -> Vec<String> {
        let headers = self
            .variants
            .iter()
            .flat_map(|it| &it.headers)
            .map(ToString::to_string);
        let mut places: Vec<_> = headers
            .chain(self.signature_fields().map(ToString::to_string))
            .collect();
        match &self.carrier {
            Carrier::Header => {}
            Carrier::Body => places.push("the body".into()),
            Carrier::Json(path) => places.push(format!("json:{path}")),
        }
        places.dedup();
        places
    }

    pub fn takes_public_keys(&self) -> bool {
        self.variants
            .iter()
            .any(|it| it.algorithm.key_kind().is_public())
    }

    /// For people: what a signature covers, in the form of a template where there is one.
    pub fn describe_signed(&self) -> String {
        match (self.envelope, &self.binding) {
            (Some(Envelope::Rfc9421), _) => "RFC 9421's signature base".into(),
            (Some(Envelope::Sns), _) => "the message's fields".into(),
            (_, Binding::Claim { name, .. }) => format!("a JWT with the body's hash in {name}"),
            (_, Binding::Payload) => "a JWT that is the event".into(),
            (_, Binding::Unbound) => "a JWT, and not the body".into(),
            (_, Binding::Signed | Binding::Partial) => self.primary().template.text.clone(),
        }
    }

    pub fn signs_timestamp(&self) -> bool {
        self.timestamp.is_some()
    }

    /// Whether the timestamp is in the body, where re-signing cannot renew it.
    pub fn has_time_in_body(&self) -> bool {
        matches!(
            self.timestamp,
            Some((Location::Json(_) | Location::Fields(_), _))
        )
    }

    pub fn signs_id(&self) -> bool {
        match self.id {
            // It could come with another event's body.
            _ if self.is_partial() => false,
            Some(Location::Json(_)) => self.signs_body(),
            // Such a token comes with many events.
            Some(Location::Claim(_)) => !self.is_unbound(),
            Some(Location::Header { .. }) => self
                .variants
                .iter()
                .all(|variant| variant.template.has_id()),
            Some(Location::First(_) | Location::Fields(_)) | None => false,
        }
    }

    /// Be that only in a claim.
    pub fn signs_url(&self) -> bool {
        self.signature_covers_url() || self.checks.iter().any(Check::reads_url)
    }

    /// Whether a signature matches only with the right URL.
    pub fn signature_covers_url(&self) -> bool {
        self.variants
            .iter()
            .any(|variant| variant.template.has_url())
            || self.envelope == Some(Envelope::Rfc9421)
    }

    /// The subcommand of `hookvet secret` that gives a route its first one.
    pub fn verb_for_first_secret(&self) -> &'static str {
        if self.handshakes.offers_secret() {
            "accept"
        } else {
            "add"
        }
    }

    /// Whether verification needs the URL, signed or not.
    pub fn reads_url(&self) -> bool {
        *self.reads_url.get_or_init(|| {
            self.signs_url()
                || self.handshakes.signs_url()
                || self.signed_form_fields().next().is_some()
                || self.query_credentials().next().is_some()
                || self
                    .variants
                    .iter()
                    .any(|variant| variant.template.reads_url())
        })
    }

    pub fn has_kid(&self) -> bool {
        self.kid.is_some() || self.envelope.is_some()
    }

    /// Whether a header's value would let a reader pass for the sender.
    pub fn is_credential(&self, name: &HeaderName) -> bool {
        self.variants.iter().any(|variant| variant.carried_by(name))
    }

    /// Whether an app might read a signature or token in this header.
    pub fn may_hold_signature(&self, name: &HeaderName) -> bool {
        self.is_credential(name)
            || self.siblings.iter().any(|sibling| sibling.carried_by(name))
            || self.other_signatures.contains(name) && !self.headers.contains(name)
    }

    pub fn is_id_or_time(&self, name: &HeaderName) -> bool {
        let mut locations = self
            .id
            .iter()
            .chain(self.timestamp.iter().map(|(location, _)| location));
        locations.any(
            |location| matches!(location, Location::Header { names, .. } if names.contains(name)),
        )
    }

    /// Whether this header tells one event from another.
    pub fn is_distinct_by(&self, name: &HeaderName) -> bool {
        self.distinct_by
            .iter()
            .any(|part| matches!(part, DistinctPart::Header(own) if own == name))
    }

    /// Whether verification depends on this header.
    pub fn reads(&self, name: &HeaderName) -> bool {
        self.headers.contains(name) || self.is_credential(name)
    }
}
