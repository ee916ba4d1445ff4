//! All of one scheme's handshakes.

use super::definition::{HandshakeEntry, HandshakeName, Shape};
use super::oddities::CHALLENGE;
use super::rule::{Asked, Rule};
use crate::input::Problems;
use crate::scheme::{Message, Request};

/// Those that are data, and the names of those that are code.
#[derive(Default)]
pub struct Handshakes {
    rules: Vec<Rule>,
    named: Vec<HandshakeName>,
}

impl Handshakes {
    /// No handshake's body is larger, so no larger one is looked into before it has verified.
    pub const MAX_BODY: usize = 16 << 10;

    pub(in crate::scheme) fn new(entries: &[HandshakeEntry], problems: &mut Problems) -> Self {
        let mut all = Self::default();
        for entry in entries {
            match entry {
                HandshakeEntry::Named(name) => all.named.push(*name),
                HandshakeEntry::Written(field) => all
                    .rules
                    .extend(problems.note(&field.place, Rule::new(field))),
            }
        }
        all
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.named.is_empty()
    }

    pub fn has(&self, name: HandshakeName) -> bool {
        self.named.contains(&name)
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    /// Whether the request's head leaves it open that it is one. Its `url` may be just its target.
    pub fn may_be(&self, request: Request) -> bool {
        self.rules.iter().any(|rule| rule.may_be(request))
            || self.has(HandshakeName::Standard) && request.headers.contains_key(CHALLENGE)
    }

    /// The one that is data, and that the whole request is. `is_signed` says that it has a signature in a header.
    pub fn find(&self, request: Request, is_signed: bool) -> Option<Asked<'_>> {
        let rules = self
            .rules
            .iter()
            .filter(|_| request.body.len() <= Self::MAX_BODY);
        rules
            .into_iter()
            .find_map(|rule| rule.read(request, is_signed))
    }

    pub fn takes_token(&self) -> bool {
        self.has(HandshakeName::Ebay) || self.rules.iter().any(|rule| rule.token.is_some())
    }

    /// Whether requests with this method are for showing the `verify_token`.
    pub fn takes_token_by(&self, method: &http::Method) -> bool {
        self.rules
            .iter()
            .any(|rule| rule.token.is_some() && rule.methods.contains(method))
    }

    pub fn offers_secret(&self) -> bool {
        self.rules.iter().any(|rule| rule.offers_secret)
    }

    /// Whether an answer depends on the URL that the sender was given.
    pub fn signs_url(&self) -> bool {
        self.has(HandshakeName::Ebay)
    }

    /// Whether an answer has the `kid` of the secret that it is made with.
    pub fn names_key(&self) -> bool {
        self.rules
            .iter()
            .flat_map(Rule::placeholders)
            .any(|name| name == "kid")
    }

    pub fn has_mac(&self) -> bool {
        self.rules.iter().any(|rule| rule.mac.is_some())
    }

    /// Whether anyone could have got this message's signature as the answer to a challenge.
    pub(in crate::scheme) fn would_sign(&self, message: &Message) -> bool {
        let is_short = || message.pieces().map(<[u8]>::len).sum::<usize>() <= Shape::LONGEST;
        let mut shapes = self.rules.iter().filter_map(|rule| rule.mac);
        shapes.any(|(_, shape)| is_short() && shape.fits(&message.for_signing(false)))
    }

    /// The names of the route's values that the answers have.
    pub(in crate::scheme) fn expected(&self) -> impl Iterator<Item = String> {
        let names = self.rules.iter().flat_map(Rule::placeholders);
        names
            .filter_map(|name| name.strip_prefix("expect:"))
            .map(str::to_owned)
    }
}
