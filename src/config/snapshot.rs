//! Settings together with the secrets and certificates that they name, as of one moment.

use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use rustls::ClientConfig;
use sha2::{Digest, Sha256};

use super::acme::Standing;
use super::store::NO_KEY;
use super::tls::{Certificate, TlsMemory, TlsResolver};
use super::{Endpoint, RedisAccess, RouteSettings, Settings, StoreAccess, replay};
use crate::input::{Disk, Problems};
use crate::secret::published::Publisher;
use crate::secret::{self, History, Home, Resolver, Secret, SecretSet, State, Supply, vault};
use crate::verify::{Delivery, Examined, Mark, Signed, UnsignedId, Verifier};

/// All that a reload swaps at once.
pub struct Snapshot {
    pub settings: Arc<Settings>,
    /// In the order of the settings' routes.
    pub routes: Vec<Arc<Route>>,
    pub admin_tokens: SecretSet,
    pub certificate: Option<Certificate>,
    pub acme: Option<Standing>,
    pub admin_certificate: Option<Certificate>,
    pub redis: Option<RedisAccess>,
    pub store: StoreAccess,
    /// It has every change to the store's keyrings up to this one. `None` if it names none of them.
    pub keyring_version: Option<i64>,
    /// What is broken right now, and served as it last was.
    pub alarms: Problems,
    /// Secret files that have been deleted and are still named.
    pub departed: Problems,
}

/// A route's settings with the secrets that they name.
pub struct Route {
    pub settings: Arc<RouteSettings>,
    pub verifier: Verifier,
    /// What is wrong with the sources of the sender's secrets.
    pub unreadable: Problems,
    pub resign: Option<SecretSet>,
    pub verify_tokens: SecretSet,
    pub upstream_tls: Option<Arc<ClientConfig>>,
}

impl Route {
    /// `settings` are those of one of its tenants.
    pub fn of_tenant(
        &self,
        settings: Arc<RouteSettings>,
        secrets: SecretSet,
        unreadable: Problems,
    ) -> Self {
        Self {
            verifier: settings.verifier(secrets),
            settings,
            unreadable,
            resign: self.resign.clone(),
            verify_tokens: self.verify_tokens.clone(),
            upstream_tls: self.upstream_tls.clone(),
        }
    }

    /// What the sender's attempts at one event share. Only `dedupe` looks past the sender's own
    /// ids.
    pub fn event_mark<'a>(&self, signed: impl Into<Signed<'a>>) -> Mark {
        let unsigned_id = if self.settings.dedupe.is_some() {
            UnsignedId::Ignored
        } else {
            UnsignedId::Counts
        };
        self.verifier.event_mark(signed, unsigned_id)
    }

    /// The same, of a stored request. `None` if the route's scheme has changed since.
    pub fn event_mark_of(&self, stored: &mut Delivery) -> Option<Mark> {
        stored.url = self.settings.signed_url(&stored.via, &stored.target);
        let content = self.verifier.content(stored);
        let claims = self.verifier.claims_of(stored, &content)?;
        Some(self.event_mark(Signed {
            delivery: stored,
            content: &content,
            claims: &claims,
        }))
    }

    /// Where a replay gets through by changing another unsigned part anyway, holding goes by the id
    /// too.
    pub fn unsigned_id_in_replays(&self) -> UnsignedId {
        let settings = &self.settings;
        let counts = settings.holds()
            && settings.dedupe.is_none()
            && !settings.scheme().distinct_by.is_empty();
        if counts {
            UnsignedId::Counts
        } else {
            UnsignedId::Ignored
        }
    }

    /// Differs whenever a verdict could.
    pub fn grounds(&self, now: Timestamp) -> [u8; 32] {
        let verifier = &self.verifier;
        let mut hash = Sha256::new_with_prefix(verifier.scheme.identity);
        for (secret, state) in verifier.secrets.states(now) {
            hash.update(secret.digest);
            hash.update(format!("{} {state} {}", secret.kid, secret.materials.len()));
        }
        let settings = (
            verifier.tolerance,
            &verifier.endpoint_id,
            verifier.inflate_limit,
            &self.settings.public_url,
            &verifier.expected,
            verifier
                .secrets
                .authorities
                .as_ref()
                .map(|it| &it.certificates),
        );
        hash.chain_update(format!("{settings:?}")).finalize().into()
    }

    pub fn examine(&self, mut stored: Delivery) -> Option<Examined<'_>> {
        stored.url = self.settings.signed_url(&stored.via, &stored.target);
        self.verifier.examine(&stored)
    }

    /// The sender's secrets, and the app's if it re-signs.
    pub fn lists(&self) -> impl Iterator<Item = (&Supply, &SecretSet)> {
        let apps = self.settings.resign.as_ref().map(|it| &it.secrets);
        std::iter::once((&self.settings.secrets, &self.verifier.secrets))
            .chain(apps.zip(self.resign.as_ref()))
    }

    /// All that must not be repeated of its secrets. Basic authentication's has a password in it.
    pub fn secret_texts(&self) -> impl Iterator<Item = &str> {
        let secrets = self.lists().flat_map(|(_, secrets)| secrets.iter());
        secrets.map(|secret| secret.text.expose()).flat_map(|text| {
            [
                text,
                text.split_once(':').map_or("", |(_, password)| password),
            ]
        })
    }

    /// A warning for each secret that is, or will be, in use and is probably a mistake.
    pub fn doubts(&self, now: Timestamp) -> Vec<String> {
        let each = (self.lists())
            .flat_map(|(supply, secrets)| secrets.iter().map(move |secret| (supply, secret)));
        each.filter(|(_, secret)| {
            !matches!(secret.life.state(now), State::Retired | State::Revoked)
        })
        .filter_map(|(supply, secret @ Secret { id, origin, .. })| {
            let (owner, doubt) = (&supply.owner, secret.doubt(&supply.scheme)?);
            Some(format!(
                "secret `{id}` of `{owner}` (from {origin}) {doubt}"
            ))
        })
        .collect()
    }

    pub fn lacks_resign_secret(&self, now: Timestamp) -> bool {
        self.resign
            .as_ref()
            .is_some_and(|secrets| secrets.current(now).is_none())
    }
}

/// What each source last held when it was whole.
#[derive(Default)]
pub(super) struct Memory {
    pub secrets: secret::Memory,
    tls: TlsMemory,
}

impl From<History> for Memory {
    fn from(history: History) -> Self {
        Self {
            secrets: history.into(),
            ..Self::default()
        }
    }
}

/// The result of one pass over the sources.
pub(super) struct Built {
    pub snapshot: Snapshot,
    pub memory: Memory,
    /// What keeps these settings from being taken into service.
    pub errors: Problems,
    pub due: Option<Instant>,
}

impl Snapshot {
    /// Those that its routes fetch keys from. Several routes may have one.
    pub fn publishers(&self) -> impl Iterator<Item = &Arc<Publisher>> {
        let subscriptions = self
            .routes
            .iter()
            .filter_map(|it| it.verifier.secrets.subscription.as_ref());
        subscriptions.map(|it| &it.publisher)
    }

    /// For a command that runs once: a tenant's secrets are read for it.
    pub fn route(&self, name: &str) -> Option<Arc<Route>> {
        let settings = self.settings.route(name).ok()?;
        let route = self
            .routes
            .iter()
            .find(|it| it.settings.name_header == settings.name_header)?;
        if !settings.is_a_tenants() {
            return Some(route.clone());
        }
        let (secrets, unreadable) = settings.secrets.read();
        Some(Arc::new(route.of_tenant(settings, secrets, unreadable)))
    }

    pub(super) fn build(settings: &Arc<Settings>, disk: &mut Disk, before: &Memory) -> Built {
        let has_stored = settings
            .supplies()
            .any(|supply| matches!(supply.keyring, Some(Home::Store(_))));
        let keyring_version = vault::get()
            .ok()
            .filter(|_| has_stored)
            .map(|vault| vault.version());
        let mut resolver = Resolver::new(disk, &before.secrets);
        let load = |settings: &Arc<RouteSettings>| {
            let (secrets, unreadable) = if settings.has_tenants() {
                Default::default()
            } else {
                resolver.resolve_apart(&settings.secrets)
            };
            let mut resolve =
                |supply: Option<&Supply>| supply.map(|supply| resolver.resolve(supply));
            Route {
                settings: settings.clone(),
                verifier: settings.verifier(secrets),
                unreadable,
                resign: resolve(settings.resign.as_ref().map(|it| &it.secrets)),
                verify_tokens: resolve(settings.verify_token.as_ref()).unwrap_or_default(),
                upstream_tls: None,
            }
        };
        let mut routes: Vec<_> = settings.routes.iter().map(load).collect();
        let mut resolve = |supply: Option<&Supply>| supply.map(|supply| resolver.resolve(supply));
        let admin_tokens =
            resolve(settings.admin.as_ref().map(|admin| &admin.token)).unwrap_or_default();
        let redis_url = resolve(settings.replay.redis.as_ref().map(|(url, _)| url));
        let store = settings
            .hold
            .as_ref()
            .map(|hold| hold.access(|supply| resolver.resolve(supply)));
        let Resolver {
            after: secrets,
            mut errors,
            mut alarms,
            departed,
            due,
            ..
        } = resolver;

        let key = settings
            .hold
            .as_ref()
            .and_then(|hold| hold.key.as_ref()?.specs.first());
        if let Some(spec) =
            key.filter(|_| errors.is_empty() && store.as_ref().is_some_and(|it| it.keys.is_empty()))
        {
            errors.add(&spec.place, NO_KEY);
        }

        let mut tls = TlsResolver {
            disk,
            before: &before.tls,
            after: TlsMemory::default(),
            errors: &mut errors,
            alarms: &mut alarms,
        };
        for route in routes.iter_mut().filter(|route| {
            route
                .settings
                .upstream
                .as_ref()
                .is_some_and(|it| it.endpoints().any(Endpoint::is_secure))
        }) {
            route.upstream_tls = tls.client(&route.settings.upstream_ca, &route.settings.place);
        }
        let (acme, certificate) = settings
            .tls
            .as_ref()
            .map(|it| it.resolve(&mut tls))
            .unwrap_or_default();
        let admin_certificate = settings
            .admin
            .as_ref()
            .and_then(|admin| tls.server(admin.tls.as_ref()?));
        let redis =
            settings
                .replay
                .redis
                .as_ref()
                .zip(redis_url)
                .and_then(|((supply, redis), url)| {
                    let ca = redis
                        .ca
                        .as_ref()
                        .and_then(|path| tls.pem(path, &supply.specs.first()?.place));
                    Some(RedisAccess {
                        urls: replay::urls(url.first()?),
                        ca,
                    })
                });
        let memory = Memory {
            secrets,
            tls: tls.after,
        };
        let (settings, routes) = (settings.clone(), routes.into_iter().map(Arc::new).collect());
        let snapshot = Self {
            settings,
            routes,
            admin_tokens,
            certificate,
            acme,
            admin_certificate,
            redis,
            store: store.unwrap_or_default(),
            keyring_version,
            alarms,
            departed,
        };
        Built {
            snapshot,
            memory,
            errors,
            due,
        }
    }
}
