//! Holds a route's `expect` against what its scheme needs.

use super::definition::Envelope;
use super::envelope::{http_signature, sns};
use super::{Expected, Scheme};
use crate::input::{Window, suggestion, text};

impl Scheme {
    /// Fails with all that is wrong, each with its remedy. `write` shows how to give a value.
    pub fn expected(
        &self,
        given: Vec<(String, Vec<String>)>,
        keys_url: Option<&str>,
        write: fn(&str) -> String,
    ) -> Result<Expected, Vec<String>> {
        let mut expected = Expected {
            values: given,
            ..Expected::default()
        };
        let mut faults = self.unknown_names(&expected);
        expected
            .values
            .iter_mut()
            .flat_map(|(_, values)| values)
            .for_each(|it| *it = it.trim().to_owned());
        for (name, need) in &self.expects {
            let (values, find) = (expected.get(name), need.find.or(String::new()));
            let mut conditions = need.required_with.get().into_iter().flat_map(|it| &it.0);
            let is_required = !need.optional.or(need.required_with.given())
                || conditions.any(|(other, value)| expected.get(other).contains(value));
            let allowed = need.values.items();
            if let (true, Some(default)) = (values.is_empty(), need.default.get()) {
                expected.values.retain(|(known, _)| known != name);
                expected.values.push((name.clone(), vec![default.clone()]));
            } else if values.is_empty() && is_required {
                let why = if self.has_shared_key {
                    "signs for all its customers with the same keys, so a signature alone proves \
                     nothing"
                } else {
                    "needs a value of yours"
                };
                faults.push(format!(
                    "`{}` {why}; add {}: {find}",
                    self.name,
                    write(name)
                ));
            } else if values.iter().any(String::is_empty) {
                faults.push(format!("`{name}` is empty; give {find}"));
            } else if !allowed.is_empty() && !values.iter().all(|it| allowed.contains(it)) {
                faults.push(format!("`{name}` must be one of: {}", allowed.join(", ")));
            } else if values.len() > 1 && self.takes_only_one(name) {
                faults.push(format!(
                    "`{name}` can have only one value; use a route for each"
                ));
            }
        }
        if self.envelope == Some(Envelope::Rfc9421) {
            faults.extend(http_signature::check_profile(&expected).err());
        }
        if faults.is_empty() {
            faults.extend(self.locate_keys(&mut expected, keys_url).err());
        }
        if faults.is_empty() {
            Ok(expected)
        } else {
            Err(faults)
        }
    }

    pub fn needs_values(&self) -> bool {
        self.expected(Vec::new(), None, str::to_owned).is_err()
    }

    /// The default for a route with these values.
    pub fn tolerance_with(&self, expected: Option<&Expected>) -> Window {
        let max_age = expected
            .filter(|_| self.envelope == Some(Envelope::Rfc9421))
            .and_then(http_signature::max_age);
        Window(max_age.or(self.tolerance.0))
    }

    /// What a signature in this scheme does not prove, in plain words.
    pub fn caveats(&self, expected: Option<&Expected>) -> Vec<String> {
        let mut all = Vec::new();
        if self.is_unbound() {
            all.push(
                "nothing binds the body: whoever sees a token can send any body until that \
                 expires; use TLS all the way, and keep the token out of logs"
                    .into(),
            );
        }
        if self.is_token() {
            all.push(
                "a shared token does not protect the body: whoever sees one request can send \
                 anything; use TLS, and a signing scheme if the sender has one"
                    .into(),
            );
        }
        if self.is_token() && self.query_credentials().next().is_some() {
            all.push(
                "a token in the URL ends up in access logs; keep queries out of those of the app \
                 and of whatever stands in front"
                    .into(),
            );
        }
        all.extend(self.is_partial().then(|| self.what_is_left_open()));
        if self
            .variants
            .iter()
            .any(|it| it.template.has_only_checksum())
        {
            all.push(
                "only a CRC-32 binds the body, so whoever sees one delivery can make another \
                 body that passes; keep the replay guard on, and have the app fetch what matters \
                 from the sender"
                    .into(),
            );
        }
        let names_customer = self.expects.iter().any(|(name, need)| match expected {
            _ if need.default.given() => false,
            Some(expected) => !expected.get(name).is_empty(),
            None => !need.optional.or(false),
        });
        if self.has_shared_key && !names_customer {
            let optional = self.expects.iter().find(|(_, need)| !need.default.given());
            all.push(format!(
                "nothing that is checked names you, so another of the sender's customers can \
                 pass on a genuine delivery; {}",
                optional.map_or(
                    "have the app check that each object is its own".into(),
                    |(name, _)| format!("give `{name}` in `expect`")
                )
            ));
        }
        for (name, need) in &self.expects {
            if let Some(value) = need
                .anyones
                .get()
                .filter(|it| expected.is_some_and(|own| own.get(name).contains(it)))
            {
                all.push(format!(
                    "anyone can have the sender sign for `{value}`; give your own `{name}` \
                     before going live"
                ));
            }
        }
        all
    }

    fn what_is_left_open(&self) -> String {
        let fields = self
            .primary()
            .template
            .fields()
            .filter(|it| it.is_in_body());
        let mut names: Vec<_> = fields
            .filter_map(|it| it.name().rsplit('.').next())
            .collect();
        names.sort_unstable();
        names.dedup();
        let signed = match &names[..] {
            [] => "the body is not signed".into(),
            names => format!("of the body, only `{}` is signed", names.join("`, `")),
        };
        let danger = if self.is_one_time {
            "whoever sees a delivery before the app has taken it can change the rest"
        } else {
            "whoever sees one delivery can send it again with the rest changed"
        };
        format!("{signed}: {danger}; use TLS all the way, and have the app trust no more than that")
    }

    fn unknown_names(&self, expected: &Expected) -> Vec<String> {
        let known = || self.expects.iter().map(|(name, _)| name.as_str());
        let unknown = expected
            .values
            .iter()
            .filter(|(name, _)| !known().any(|it| it == name));
        let fault = |(name, _): &(String, _)| match &self.expects[..] {
            [] => format!(
                "`{}` checks no value of yours; remove `{}`",
                self.name,
                text::shown(name)
            ),
            _ => format!(
                "`{}` checks no `{}`; {}",
                self.name,
                text::shown(name),
                suggestion(name, known())
            ),
        };
        unknown.map(fault).collect()
    }

    fn takes_only_one(&self, name: &str) -> bool {
        let placeholder = format!("{{expect:{name}}}");
        let texts = self.variants.iter().map(|it| &it.template.text);
        texts
            .chain(&self.publication.url)
            .any(|text| text.contains(&placeholder))
    }

    fn locate_keys(&self, expected: &mut Expected, given: Option<&str>) -> Result<(), String> {
        let publication = &self.publication;
        let fill = |form: &String| {
            let filled = expected
                .values
                .iter()
                .fold(form.clone(), |form, (name, values)| {
                    form.replace(
                        &format!("{{expect:{name}}}"),
                        values.first().map_or("", String::as_str),
                    )
                });
            if filled.contains(sns::HOST) {
                return Ok(filled.replace(sns::HOST, &sns::host(expected)?));
            }
            Ok::<_, &str>(filled)
        };
        let own = publication.url.as_ref().map(fill).transpose()?;
        let mut key_names = publication
            .named_as
            .iter()
            .map(fill)
            .collect::<Result<Vec<_>, _>>()?;
        let given = given.map(|url| publication.complete(url));
        key_names.extend(given.clone().filter(|_| !publication.named_as.is_empty()));
        (expected.keys_url, expected.key_names) = (given.or(own), key_names);
        Ok(())
    }
}
