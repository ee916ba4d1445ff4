//! Where a sender publishes its keys. Nothing from a request is ever more than an id in such a URL.

use super::definition::KeysAuth;

pub const KID: &str = "{kid}";

/// How a scheme's keys are fetched.
#[derive(Debug, Default)]
pub struct Publication {
    /// With placeholders. `None` where each customer has its own.
    pub url: Option<String>,
    /// Where a customer finds its URL, or its key.
    pub find: Option<String>,
    /// If there are any, a request names its key by a URL in one of these forms.
    pub named_as: Vec<String>,
    pub auth: Option<KeysAuth>,
    pub token_path: Option<String>,
    pub scope: Option<String>,
    /// What an error has in it when it is about the key's id.
    pub unknown: Option<String>,
    /// The key of a route that has none of its own.
    pub value: Option<String>,
}

impl Publication {
    /// Whether keys at this URL are asked for one by one.
    pub fn is_by_id(&self, url: &str) -> bool {
        url.contains(KID)
            || self.url.as_ref().is_some_and(|it| it.contains(KID))
            || self.auth == Some(KeysAuth::Json)
    }

    /// `given` is the route's `keys_url`. Where keys are asked for by id, the start of a URL is enough.
    pub(super) fn complete(&self, given: &str) -> String {
        let own = self
            .url
            .as_deref()
            .and_then(split_origin)
            .filter(|_| self.is_by_id(""));
        match (split_origin(given), own) {
            (Some((origin, "" | "/")), Some((_, path))) => format!("{origin}{path}"),
            (Some(_), Some((_, path))) if given.ends_with('/') => {
                format!("{given}{}", path.rsplit('/').next().unwrap_or_default())
            }
            _ => given.to_owned(),
        }
    }
}

/// Whether an id can stand in a URL's path, a log line and JSON as it is.
pub fn is_plain_kid(kid: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    (1..=128).contains(&kid.len()) && kid.bytes().all(is_plain) && !kid.starts_with('.')
}

/// The id in a URL of this form. A form with no place for one has a single key.
pub fn kid_in<'a>(url: &'a str, form: &str) -> Option<&'a str> {
    let Some((before, after)) = form.split_once(KID) else {
        return (url == form).then_some("key");
    };
    url.strip_prefix(before)?
        .strip_suffix(after)
        .filter(|kid| is_plain_kid(kid))
}

/// `https://host:port` and what follows it.
pub fn split_origin(url: &str) -> Option<(&str, &str)> {
    let host = url.find("://")? + 3;
    Some(
        url.split_at(
            url[host..]
                .find(['/', '?'])
                .map_or(url.len(), |at| host + at),
        ),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_but_an_id_can_vary_in_a_url() {
        let form = "https://keys.example/certs/{kid}.pem";
        assert_eq!(
            kid_in("https://keys.example/certs/a-1.pem", form),
            Some("a-1")
        );
        for kid in [
            "",
            "../a",
            "..",
            "a/b",
            "a?b",
            "a#b",
            "a%2f",
            "a@evil.example",
            "a b",
        ] {
            assert_eq!(kid_in(&form.replace(KID, kid), form), None, "{kid}");
        }
        assert_eq!(kid_in("https://keys.example.evil/certs/a.pem", form), None);
    }
}
