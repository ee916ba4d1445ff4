//! A route's `resign` table.

use std::sync::Arc;

use super::builder::Builder;
use super::raw::RawResign;
use super::urls::WebUrl;
use crate::scheme::Scheme;
use crate::secret::{Secret, SecretSpec, Supply};

/// How what is forwarded is signed for the app.
#[derive(Clone)]
pub struct ResignSettings {
    /// With the scheme that the app checks.
    pub secrets: Supply,
    pub url: Option<WebUrl>,
    /// A config that names no scheme may have an app that checks the sender's signature as well.
    pub keeps_senders_signatures: bool,
    /// The app gets the sender's own scheme and delivery id, so no id is derived from the event.
    pub follows_sender: bool,
}

impl Builder<'_> {
    pub fn resign(
        &mut self,
        route: &str,
        raw: &RawResign,
        senders: &Arc<Scheme>,
    ) -> Option<ResignSettings> {
        if !raw.keyring.given() && !raw.secrets.given() {
            self.problems.add(
                &raw.place,
                "there is nothing to sign with; add `keyring` or `secrets`",
            );
        }
        let specs = SecretSpec::list(raw.secrets.items(), self.folder, &mut self.problems);
        let place = raw.scheme.place(&raw.place);
        let scheme = match raw.scheme.get() {
            None => self.schemes.builtin("standard")?,
            Some(name) if name.trim().eq_ignore_ascii_case("same") => senders.clone(),
            Some(name) => (self.schemes.get(name, place))
                .map_err(|problems| self.problems.extend(problems))
                .ok()?,
        };
        let is_same = scheme.identity == senders.identity;
        if !scheme.key.is_shared() {
            let name = &scheme.name;
            self.problems.add(
                place,
                format!(
                    "`{name}` has only a public key, so nobody but the sender can sign in it, and \
                     an app that checks it needs each new key itself; do without an app secret, \
                     or in a config file give `resign` a shared-secret scheme, such as `standard`"
                ),
            );
            return None;
        } else if scheme.has_signature_in_body() {
            let name = &scheme.name;
            self.problems.add(place, format!("`{name}` has its signature in the body, which hookvet never changes, so an app \
                 that checks it needs each new secret itself; do without an app secret, or in a \
                 config file give `resign` another scheme, such as `standard`, and have the app \
                 check that"));
        } else if scheme.needs_values() && !is_same {
            let name = &scheme.name;
            self.problems.add(
                place,
                format!(
                    "`{name}` signs values that this route has not; name another scheme, such as \
                 `standard`"
                ),
            );
        } else if scheme.has_time_in_body() && !is_same {
            let name = &scheme.name;
            self.problems.add(
                place,
                format!(
                    "`{name}` has its time in the body, which hookvet never changes, so the app \
                     would find none; name another scheme"
                ),
            );
        }
        if raw.url.given() && !scheme.signs_url() {
            self.problems
                .add(raw.url.place(place), "this scheme signs no URL; remove it");
        }
        let owner = format!("{route} (resign)");
        Some(ResignSettings {
            secrets: Supply {
                keyring: self.keyring(&raw.keyring, &owner),
                owner,
                scheme,
                specs,
                overlaps: self.overlaps.clone(),
                rule: can_sign,
                keys: None,
            },
            url: raw.url.value.clone(),
            keeps_senders_signatures: !raw.scheme.given(),
            follows_sender: is_same && raw.scheme.given(),
        })
    }
}

fn can_sign(secret: &Secret) -> Option<&'static str> {
    (secret.materials[0].kind.is_public())
        .then_some("is a public key and cannot sign; give `resign` a shared secret")
}
