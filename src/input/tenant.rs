//! A tenant's name, and the name `ROUTE/TENANT` that it goes by in the store, logs and advice.

use std::borrow::Cow;

use serde::Serializer;

pub const PLACEHOLDER: &str = "{tenant}";
pub const RULE: &str =
    "a tenant's name is 1 to 64 letters, digits, `-` or `_`, and starts with a letter or digit";

/// A name is safe in a path, a URL and a header, and has nothing that an app would decode or cut off.
pub fn is_name(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    text.len() <= 64
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.bytes().all(is_plain)
}

/// Equal for two names that an app could take for one: it may ignore case, or read a number.
pub fn fold(name: &str) -> Cow<'_, str> {
    if name.bytes().all(|byte| byte.is_ascii_digit()) {
        name.trim_start_matches('0').into()
    } else if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    }
}

/// Why `name` cannot be added beside `other`, which folds alike.
pub fn clash(name: &str, other: &str) -> String {
    if name == other {
        format!("there is a tenant `{name}` already; rotate its secret, or choose another name")
    } else {
        format!(
            "there is a tenant `{other}`, which the app could take for `{name}`; use that \
             spelling, or another name"
        )
    }
}

pub fn join(route: &str, tenant: &str) -> String {
    [route, "/", tenant].concat()
}

/// The route, and the tenant if there is one.
pub fn split(name: &str) -> (&str, Option<&str>) {
    name.split_once('/')
        .map_or((name, None), |(route, tenant)| (route, Some(tenant)))
}

/// Whether it is `whole`, or one of its tenants.
pub fn is_within(name: &str, whole: &str) -> bool {
    name == whole || split(name).0 == whole
}

/// As the fields `route` and, if there is one, `tenant`.
pub fn serialize_apart<S: Serializer>(name: &str, to: S) -> Result<S::Ok, S::Error> {
    let (route, tenant) = split(name);
    to.collect_map(
        [("route", route)]
            .into_iter()
            .chain(tenant.map(|it| ("tenant", it))),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_nothing_that_a_path_or_an_app_gives_a_meaning() {
        for name in ["acme", "acct_1Nv0FG", "7", "a-b", &"x".repeat(64)] {
            assert!(is_name(name), "{name}");
        }
        for name in [
            "",
            "..",
            "a.json",
            "a/b",
            "a\\b",
            "%61",
            "a;b",
            "a b",
            "-a",
            "é",
            &"x".repeat(65),
        ] {
            assert!(!is_name(name), "{name}");
        }
    }

    #[test]
    fn case_and_leading_zeros_do_not_tell_tenants_apart() {
        assert_eq!([fold("Acme"), fold("007")], [fold("acme"), fold("7")]);
        assert_ne!(fold("0a"), fold("a"));
    }
}
