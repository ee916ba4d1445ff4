//! A route's `expect`, and where it gets the sender's keys.

use std::sync::Arc;

use super::builder::Builder;
use super::raw::{KeysUrl, RawRoute};
use crate::input::Scalar;
use crate::scheme::{Expected, KeysAuth, Scheme};
use crate::secret::published::Publisher;
use crate::secret::{KeySource, SecretSpec};

impl Builder<'_> {
    /// `None` if there is nothing in it, or it is at fault.
    pub fn expected(&mut self, raw: &RawRoute, scheme: &Scheme) -> Option<Arc<Expected>> {
        let given = raw.expect.get().into_iter().flat_map(|named| &named.0);
        let given = given
            .map(|(name, values)| (name.clone(), values.0.clone()))
            .collect();
        let write = match raw.place.file {
            Some(_) => |name: &str| format!(r#"expect.{name} = "…""#),
            None => |name: &str| format!("--expect {name}=…"),
        };
        let place = raw.expect.place(&raw.place);
        let expected = scheme.expected(given, raw.keys_url.get().map(|url| url.0.as_str()), write);
        let expected = expected
            .map_err(|faults| {
                faults
                    .iter()
                    .for_each(|fault| self.problems.add(place, fault))
            })
            .ok()?;
        if let Some(Err(fault)) = expected.keys_url.as_deref().map(KeysUrl::parse) {
            self.problems.add(
                raw.scheme.place(&raw.place),
                format!("the scheme's `keys.url`: {fault}"),
            );
            return None;
        }
        (expected != *Expected::NOTHING).then(|| Arc::new(expected))
    }

    /// `None` for a route that can only have its keys pasted.
    pub fn key_source(
        &mut self,
        route: &str,
        raw: &RawRoute,
        scheme: &Arc<Scheme>,
        expected: Option<&Expected>,
    ) -> Option<Arc<KeySource>> {
        let (here, publication) = (&raw.place, &scheme.publication);
        let url = expected.and_then(|it| it.keys_url.as_deref());
        let is_pasted = !raw.secrets.items().is_empty();
        let has_default =
            publication.url.is_some() || publication.value.is_some() || raw.keys_url.given();
        if !raw.keyring.given() && !raw.secrets.given() && !has_default {
            let remedy = match &publication.find {
                Some(find) => format!("give `keys_url`, or paste the key into `secrets`: {find}"),
                None => format!(r#"add keyring = "{route}.keyring.toml" or `secrets`"#),
            };
            self.problems
                .add(here, format!("there are no secrets; {remedy}"));
        }
        let is_set = raw.keys_url.given()
            || raw.keys_ca.given()
            || raw.keys_client_id.given()
            || raw.keys_secret.given();
        if is_set && !scheme.takes_public_keys()
            || raw.keys_url.given() && scheme.certificate.is_in_token
        {
            self.problems.add(
                raw.keys_url.place(here),
                "this sender publishes no keys; remove the `keys_` settings, or correct `scheme`",
            );
            return None;
        }
        let needs_id = matches!(publication.auth, Some(KeysAuth::Json | KeysAuth::Oauth));
        if publication.auth.is_some()
            && !is_pasted
            && (!raw.keys_secret.given() || needs_id && !raw.keys_client_id.given())
        {
            let secret = if here.file.is_some() {
                "`keys_secret`"
            } else {
                "HOOKVET_KEYS_SECRET"
            };
            let id = match (needs_id, &here.file) {
                (false, _) => "",
                (true, Some(_)) => "`keys_client_id` and ",
                (true, None) => "--keys-client-id and ",
            };
            let find = publication.find.as_deref().unwrap_or("your credentials");
            self.problems.add(
                here,
                format!(
                    "`{}` gives its keys only to customers; add {id}{secret}: {find}",
                    scheme.name
                ),
            );
        }
        let secret = raw
            .keys_secret
            .get()
            .and_then(|it| SecretSpec::new(it, 0, self.folder, &mut self.problems));
        let ca = self.path(&raw.keys_ca);
        let owner = (secret.is_some() || ca.is_some()).then_some(route);
        let source = KeySource {
            publisher: url
                .filter(|_| !is_pasted)
                .map(|url| Publisher::shared(url, scheme, owner)),
            client_id: raw.keys_client_id.value.clone(),
            secret: secret.and_then(|spec| Some((spec, self.schemes.builtin("token")?))),
            ca,
            place: raw.keys_ca.place(here).clone(),
        };
        (has_default || is_set).then(|| Arc::new(source))
    }
}
