//! What is allowed but is seldom what the operator wants.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use jiff::Timestamp;

use super::routing::RoutePath;
use super::sidecar::{APP_SECRET, is_set};
use super::{Loader, Route, Snapshot};
use crate::input::{Place, Problems};

/// Each one costs an HMAC for every request that fails.
const MANY_UNACCEPTED: usize = 8;

impl Loader {
    pub fn warnings(&self, snapshot: &Snapshot) -> Problems {
        let (mut warnings, now) = (Problems::default(), Timestamp::now());
        for route in &snapshot.routes {
            for message in route_warnings(route, now)
                .map(String::from)
                .chain(
                    route
                        .settings
                        .scheme()
                        .caveats(Some(route.settings.expected())),
                )
                .chain(route.doubts(now))
            {
                warnings.add(&route.settings.place, message);
            }
        }
        let answering = snapshot
            .routes
            .iter()
            .filter(|it| it.settings.scheme().handshakes.has_mac());
        for route in answering {
            if let Some(other) = snapshot.routes.iter().find(|it| would_sign_for(route, it)) {
                let message = format!(
                    "`{}` has this route's secret under another scheme, so the answer to a \
                     challenge here could be a signature there; give each its own secret",
                    other.settings.name
                );
                warnings.add(&route.settings.place, message);
            }
        }
        if snapshot
            .settings
            .admin
            .as_ref()
            .is_some_and(|admin| admin.tls.is_none() && !admin.listen.ip().is_loopback())
        {
            let message = "the admin listener is beyond loopback without TLS, so its token and \
                           secrets cross the network in the clear; add [admin.tls]";
            warnings.add(&Place::default(), message);
        }
        if let Some((supply, _)) = snapshot
            .settings
            .replay
            .redis
            .as_ref()
            .filter(|_| !snapshot.settings.replay.has_own_prefix)
        {
            let message = "`prefix` is not set: an unrelated proxy on this Redis with a route of \
                           the same name would take this one's deliveries for its own, and not \
                           forward them; give each its own `prefix`";
            warnings.add(
                &supply
                    .specs
                    .first()
                    .map(|spec| spec.place.clone())
                    .unwrap_or_default(),
                message,
            );
        }
        for certificate in snapshot
            .certificate
            .iter()
            .chain(&snapshot.admin_certificate)
            .filter(|it| it.expires_at < now)
        {
            warnings.add(
                &Place::default(),
                format!(
                    "a TLS certificate expired at {}; renew it",
                    certificate.expires_at
                ),
            );
        }
        if let Some(acme) = snapshot
            .acme
            .as_ref()
            .filter(|it| it.settings.has_unused_cache)
        {
            let message =
                "`cache` is not used, since the certificate is kept in the store; remove it";
            warnings.add(&acme.settings.place, message);
        }
        let settings = &snapshot.settings;
        if settings.is_a_fleets() && settings.overlaps.is_empty() {
            let specs = settings.supplies().flat_map(|supply| &supply.specs);
            for spec in specs.filter(|spec| spec.overlap.is_some()) {
                warnings.add(
                    &spec.place,
                    "without `store.key`, a replica that starts during an `overlap` does not know \
                     the replaced value; add a key",
                );
            }
        }
        if is_set(APP_SECRET) && snapshot.routes.iter().all(|route| route.resign.is_none()) {
            let message = format!(
                "{APP_SECRET} does nothing beside a config file; give the route `resign` with \
                 scheme = \"same\""
            );
            warnings.add(&Place::default(), message);
        }
        // Only Linux has this.
        let mounts = std::fs::read_to_string("/proc/self/mountinfo")
            .map_or(HashSet::new(), |it| mount_points(&it));
        for file in self
            .disk()
            .files()
            .filter(|file| file.canonicalize().is_ok_and(|real| mounts.contains(&real)))
        {
            let message = "is mounted as a single file (a bind mount or subPath), which never \
                           updates when it is replaced; mount its folder instead";
            warnings.add(&Place::file(file.to_string_lossy()), message);
        }
        self.input().located(warnings)
    }
}

/// Only a route's own scheme knows which messages its challenges could have had signed.
fn would_sign_for(answering: &Route, other: &Route) -> bool {
    let (own, others) = (&answering.verifier, &other.verifier);
    own.scheme.identity != others.scheme.identity
        && own
            .secrets
            .iter()
            .any(|own| others.secrets.iter().any(|it| it.text == own.text))
}

fn route_warnings(route: &Route, now: Timestamp) -> impl Iterator<Item = &'static str> {
    let (settings, scheme, secrets) = (
        &route.settings,
        route.settings.scheme(),
        &route.verifier.secrets,
    );
    let keyring = settings
        .secrets
        .keyring_file()
        .and_then(|path| path.metadata().ok());
    let checks = [
        (
            scheme.handshakes.names_key() && secrets.current(now).is_some_and(|it| it.kid == it.id),
            "the answer to this sender's challenge names the key, and would give the secret's \
             id; write the sender's name for it as `kid` in the secret's entry",
        ),
        (
            settings.path.example() != "/"
                && settings
                    .upstream
                    .as_ref()
                    .is_some_and(|it| it.path.as_deref() == Some("/")),
            "the `/` at the end of `upstream` replaces the route's path, so the app is called at \
             `/`; remove it to keep the path",
        ),
        (
            has_placeholder(&settings.path),
            r#"`{…}` and `:…` in this path match only themselves; the one placeholder is {tenant}, and it needs secrets for each, such as keyring = "tenants/{tenant}.toml""#,
        ),
        (
            settings.has_idle_placeholder(),
            "{tenant} is not replaced, since the route has no tenants; put it in both `path` and \
             the secrets",
        ),
        (
            scheme.signs_timestamp() && settings.tolerance.is_none(),
            r#"the tolerance is "off", so a captured delivery stays valid for ever; set one longer than the sender's retries"#,
        ),
        (
            scheme.has_equal_events && settings.dedupe.is_some(),
            "this sender's events can be equal in every part, and of those that have no id, \
             `dedupe` forwards only the first; remove it unless that is what you want",
        ),
        (
            secrets.is_lacking(now) && !settings.has_tenants(),
            "there is no usable secret, so deliveries get 503 until one is added",
        ),
        (
            route.lacks_resign_secret(now),
            "`resign` has no usable secret, so deliveries get 503 until one is added",
        ),
        (
            settings
                .resign
                .as_ref()
                .is_some_and(|it| it.secrets.scheme.has_time_in_body()),
            "this sender's time is inside the body, which hookvet never changes: the signature is \
             renewed, but an app that checks the time refuses a delivery that was held for longer \
             than it allows",
        ),
        (
            (scheme.signs_url() || scheme.handshakes.signs_url()) && settings.public_url.is_none(),
            "this sender signs the URL; behind anything that ends TLS or rewrites paths, set \
             `public_url`",
        ),
        (
            scheme.handshakes.takes_token() && settings.verify_token.is_none(),
            "without `verify_token`, the sender cannot register this URL",
        ),
        (
            scheme.handshakes.offers_secret() && settings.secrets.keyring.is_none(),
            "this sender shows its secret only in a handshake, and without a `keyring` that is \
             not kept",
        ),
        (
            scheme.is_one_time && !settings.replay_guard,
            "without `replay_guard`, whoever sees one delivery can send any body with its \
             signature",
        ),
        (
            scheme.habits.signs_with_oldest
                && settings.secrets.specs.iter().any(|it| it.overlap.is_some()),
            "this sender signs with its oldest secret until that is revoked there; do so before an \
             `overlap` ends, or list both secrets",
        ),
        (
            settings.has_keys_url && secrets.subscription.is_none(),
            "a route with keys of its own fetches none; remove those, or `keys_url`",
        ),
        (
            scheme.publication.url.is_some()
                && !settings.has_keys_url
                && secrets.subscription.is_none()
                && !settings.has_tenants(),
            "this sender changes its keys with no notice, and a route with keys of its own \
             fetches none; remove those to have them fetched",
        ),
        (
            secrets.len() - secrets.usable(now).count() > MANY_UNACCEPTED,
            "every failed request is checked against many secrets that are no longer accepted; \
             remove the old ones",
        ),
        (
            keyring.is_some_and(|file| file.permissions().mode() & 0o004 != 0),
            "every user on this machine can read the keyring; run chmod 600 on it",
        ),
    ];
    checks
        .into_iter()
        .filter_map(|(applies, message)| applies.then_some(message))
}

fn has_placeholder(path: &RoutePath) -> bool {
    let base = if path.has_tenants() {
        path.of_tenant("any")
    } else {
        path.clone()
    };
    base.base().contains(['{', '}']) || base.base().contains("/:")
}

fn mount_points(mountinfo: &str) -> HashSet<PathBuf> {
    mountinfo
        .lines()
        .filter_map(|line| line.split(' ').nth(4))
        .map(|path| path.replace("\\040", " ").into())
        .collect()
}
