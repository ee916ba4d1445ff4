//! Finds what in a stored body would let its reader pass for the sender.

use std::borrow::Cow;

use super::definition::Envelope;
use super::{Scheme, json};

/// The texts to hide, even in a body that is malformed. Without its scheme, it may be any sender's.
pub fn credentials_in<'a>(body: &'a [u8], scheme: Option<&Scheme>) -> Vec<Cow<'a, str>> {
    let mut found = Vec::new();
    if scheme.is_none_or(|it| it.is_unbound() && it.has_signature_in_body()) {
        found.extend(tokens_in(body).map(Cow::from));
    }
    if scheme.is_none_or(|it| it.envelope == Some(Envelope::Sns)) {
        found.extend(
            json::texts_at(body, "Token")
                .into_iter()
                .flatten()
                .flatten(),
        );
    }
    found.retain(|it| !it.is_empty());
    found
}

/// Each word that begins as a JWT does.
fn tokens_in(body: &[u8]) -> impl Iterator<Item = &str> {
    let words = body.split(|byte| !(byte.is_ascii_alphanumeric() || b"-_.".contains(byte)));
    let tokens =
        words.filter(|word| word.starts_with(b"ey") && word.len() > 32 && word.contains(&b'.'));
    tokens.filter_map(|word| std::str::from_utf8(word).ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheme::Catalog;

    #[test]
    fn a_token_is_found_in_a_body_that_cannot_be_read_and_without_its_route() {
        let token = format!("eyJ{0}.eyJ{0}.c2ln", "a".repeat(20));
        let body = format!(r#"{{"validationTokens":["{token}",null"#);
        let graph = Catalog::default().builtin("microsoft-graph-rich");
        for scheme in [graph.as_deref(), None] {
            assert_eq!(credentials_in(body.as_bytes(), scheme), [token.as_str()]);
        }
    }
}
