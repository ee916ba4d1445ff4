//! Logs what has changed among the secrets, whether by a reload or by the clock.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::config::Snapshot;
use crate::secret::State;
use crate::secret::{SecretSet, Supply};

/// The secrets as they were at one moment, by owner and id.
#[derive(Default)]
pub struct Inventory(BTreeMap<(String, String), Line>);

/// One secret in an inventory.
struct Line {
    state: State,
    digest: [u8; 32],
    expires_at: Option<Timestamp>,
}

impl Inventory {
    pub fn take(snapshot: &Snapshot, now: Timestamp) -> Self {
        let of_routes = snapshot.routes.iter().flat_map(|route| route.lists());
        let admin = snapshot
            .settings
            .admin
            .as_ref()
            .map(|admin| (&admin.token, &snapshot.admin_tokens));
        Self::of(of_routes.chain(admin), now)
    }

    pub fn of<'a>(
        lists: impl IntoIterator<Item = (&'a Supply, &'a SecretSet)>,
        now: Timestamp,
    ) -> Self {
        let lines = lists.into_iter().flat_map(|(supply, secrets)| {
            secrets.states(now).map(|(secret, state)| {
                let line = Line {
                    state,
                    digest: secret.digest,
                    expires_at: secret.life.expires_at,
                };
                ((supply.owner.clone(), secret.id.clone()), line)
            })
        });
        Self(lines.collect())
    }

    pub fn log_changes_since(&self, before: &Self) {
        for (key @ (route, secret), line) in &self.0 {
            let event = match before.0.get(key) {
                None => "added",
                Some(old) if old.digest != line.digest => "replaced",
                Some(old) if old.state != line.state => "state_changed",
                Some(old) if old.expires_at != line.expires_at => "expiry_changed",
                Some(_) => continue,
            };
            let expires_at = line.expires_at.map(|time| time.to_string());
            tracing::info!(
                route,
                secret,
                event,
                state = line.state.name(),
                expires_at,
                "secret changed"
            );
        }
        for (route, secret) in before.0.keys().filter(|key| !self.0.contains_key(key)) {
            tracing::info!(route, secret, event = "removed", "secret changed");
        }
    }
}
