//! How a signature's bytes are written as text.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;

use super::material::{base64, base64url, decode_base64};
use crate::input::choice;

choice! {
    /// How a signature is written.
    Encoding {
        Hex = "hex",
        HexUpper = "hex-upper",
        Base64 = "base64",
        Base64Url = "base64url",
        Base64UrlPadded = "base64url-padded",
        Base64OfHex = "base64-of-hex",
        Text = "text",
    }
}

impl Encoding {
    /// Hex is read in either case, and base64 in either alphabet, padded or not.
    pub fn decode(self, text: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Hex | Self::HexUpper => hex::decode(text).ok(),
            Self::Base64 | Self::Base64Url | Self::Base64UrlPadded => decode_base64(text),
            Self::Base64OfHex => hex::decode(decode_base64(text)?).ok(),
            Self::Text => Some(text.to_vec()),
        }
    }

    pub fn encode(self, bytes: &[u8]) -> Vec<u8> {
        match self {
            Self::Hex => hex::encode(bytes).into(),
            Self::HexUpper => hex::encode_upper(bytes).into(),
            Self::Base64 => base64(bytes).into(),
            Self::Base64Url => base64url(bytes).into(),
            Self::Base64UrlPadded => URL_SAFE.encode(bytes).into(),
            Self::Base64OfHex => base64(hex::encode(bytes)).into(),
            Self::Text => bytes.into(),
        }
    }
}
