//! What `check` has to say of a route's tenants.

use std::collections::HashMap;

use jiff::Timestamp;

use super::directory::Tenants;
use crate::input::Problem;

impl Tenants {
    pub fn warnings(&self) -> Vec<Problem> {
        let (whole, now, mut all) = (&self.origin.route, Timestamp::now(), self.all());
        let (mut warnings, mut owners) = (self.problems.lock().to_vec(), HashMap::new());
        let mut texts = Vec::new();
        all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        for (name, route) in all
            .iter()
            .filter_map(|it| Some((&it.name, it.route(whole)?)))
        {
            warnings.extend(route.unreadable.iter().cloned());
            texts.extend(route.doubts(now));
            texts.extend(self.origin.settings.shadow_over(&route.settings));
            let secrets = &route.verifier.secrets;
            if secrets.current(now).is_none() && route.unreadable.is_empty() {
                texts.push(format!(
                    "the tenant `{name}` has no usable secret, so its deliveries get 503 until \
                     one is added"
                ));
            }
            for secret in secrets
                .usable(now)
                .filter(|it| !it.materials[0].kind.is_public())
            {
                let first = *owners.entry(secret.digest).or_insert(name);
                if first != name {
                    texts.push(format!(
                        "the tenants `{first}` and `{name}` have the same secret, so each can \
                         sign for the other; give each its own"
                    ));
                }
            }
        }
        if all.is_empty() {
            texts.push(
                "there is no tenant yet, so every delivery is refused; add one, or correct the \
                 paths of its secrets"
                    .into(),
            );
        }
        warnings.extend(
            texts
                .into_iter()
                .map(|text| whole.settings.place.problem(text)),
        );
        warnings
    }
}
