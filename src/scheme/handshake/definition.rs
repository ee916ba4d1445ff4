//! How a definition writes a handshake.

use http::Method;
use serde_json::{Value, json};

use crate::input::{Named, Node, OneOrMany, Reader, Setting, choice, section};
use crate::scheme::encoding::Encoding;
use crate::scheme::field::RequestField;

/// One entry of a scheme's `handshake`.
#[derive(Clone)]
pub enum HandshakeEntry {
    Named(HandshakeName),
    Written(Box<HandshakeField>),
}

section! {
    HandshakeField {
        /// How the request comes.
        method: OneOrMany<Method>,
        /// Fields that must have these values, such as { "query:hub.mode" = "subscribe" }.
        when: Named<String>,
        /// The field that {challenge} stands for. The request must have it.
        challenge: RequestField,
        /// The names that its JSON or form may have. Default: it has no body.
        fields: OneOrMany<String>,
        /// It may have any small body.
        any_body: bool,
        /// A field that must be the route's verify_token.
        token: RequestField,
        /// It is answered only once it has verified as a delivery would.
        verified: bool,
        /// How {mac}, the challenge's HMAC under the route's secret, is written.
        mac: Encoding,
        /// What a challenge must look like to get a {mac}. No delivery like that verifies.
        shape: Shape,
        /// The challenge is a new secret. It is kept for `hookvet secret accept`.
        offers_secret: bool,
        /// The reply's text.
        reply: String,
        /// In place of that, the members of a JSON object.
        reply_json: Named<String>,
        /// The reply's headers.
        reply_headers: Named<String>,
    }
}

choice! {
    /// A sender's handshake.
    HandshakeName {
        Meta = "meta",
        Zoom = "zoom",
        /// These three are code.
        Ebay = "ebay",
        Sns = "sns",
        Standard = "standard",
    }
}

choice! {
    /// What a challenge must look like.
    Shape {
        /// Up to 256 characters of base64, in either alphabet.
        Token = "token",
        Uuid = "uuid",
        /// 20 to 32 digits in lower case.
        Hex = "hex",
    }
}

impl Shape {
    pub const LONGEST: usize = 256;

    pub fn fits(self, text: &[u8]) -> bool {
        let all = |is_allowed: fn(&u8) -> bool| text.iter().all(is_allowed);
        match self {
            Self::Token => {
                (1..=Self::LONGEST).contains(&text.len())
                    && all(|it| it.is_ascii_alphanumeric() || b"-_+/=".contains(it))
            }
            Self::Uuid => text.len() == 36 && all(|it| it.is_ascii_hexdigit() || *it == b'-'),
            Self::Hex => {
                (20..=32).contains(&text.len()) && all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
            }
        }
    }
}

impl Setting for HandshakeEntry {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        match node.get_ref().as_table() {
            Some(_) => HandshakeField::read(node, reader).map(|it| Self::Written(it.into())),
            None => HandshakeName::read(node, reader).map(Self::Named),
        }
    }

    fn schema() -> Value {
        json!({ "anyOf": [HandshakeName::schema(), HandshakeField::schema()] })
    }
}
