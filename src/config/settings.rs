//! The config with its defaults filled in and its rules checked. No file but the config is read
//! here.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::builder::Builder;
use super::include::Texts;
use super::limits::Limits;
use super::listen::Listen;
use super::listener_tls::PublicTls;
use super::raw::{LogFormat, LogLevel, RawAdmin, RawConfig, RawLimits, RawReplay};
use super::replay::ReplaySettings;
use super::route::RouteSettings;
use super::routing::RouteTable;
use super::store::HoldSettings;
use super::tls::TlsFiles;
use crate::input::tenant;
use crate::input::{
    Count, Name, Network, Place, Problems, Scalar, Span, Window, salvage_document, suggestion, text,
};
use crate::scheme::Catalog;
use crate::secret::audit::Trails;
use crate::secret::{Home, Secret, Supply};

pub const DEFAULT_METRICS_LISTEN: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9464);

/// The whole config, checked and with its defaults filled in.
pub struct Settings {
    pub listen: SocketAddr,
    pub health_path: Option<String>,
    pub metrics_listen: SocketAddr,
    pub trusted_proxies: Vec<Network>,
    pub threads: Option<usize>,
    pub admin: Option<AdminSettings>,
    pub proxy_protocol: bool,
    pub tls: Option<PublicTls>,
    pub limits: Limits,
    pub replay: ReplaySettings,
    pub hold: Option<HoldSettings>,
    /// See [`Supply::overlaps`].
    pub overlaps: Vec<Home>,
    /// `None` lets it fit the traffic.
    pub quiet_period: Option<Span>,
    pub max_age: Option<Span>,
    pub log_format: LogFormat,
    pub log_level: LogLevel,
    pub access_log: bool,
    pub shutdown_delay: Duration,
    pub shutdown_timeout: Duration,
    pub routes: Vec<Arc<RouteSettings>>,
    /// With those that could not be read.
    pub routes_named: usize,
    pub table: RouteTable,
    pub schemes: Catalog,
}

/// Flags that win over the config file.
#[derive(Clone, Copy, Default)]
pub struct Overrides {
    pub listen: Option<SocketAddr>,
    pub metrics_listen: Option<SocketAddr>,
    pub log_format: Option<LogFormat>,
    pub access_log: Option<bool>,
    pub shutdown_delay: Option<Span>,
}

/// The `[admin]` section.
pub struct AdminSettings {
    pub listen: SocketAddr,
    pub token: Supply,
    pub allow_reveal: bool,
    pub actions_per_hour: usize,
    pub tls: Option<TlsFiles>,
}

impl Settings {
    /// Settings from as much of `texts` as makes sense, and what is wrong with the rest.
    pub fn read(
        origin: &Place,
        texts: &Texts,
        folder: &Path,
        overrides: Overrides,
    ) -> (Self, Problems) {
        let mut problems = Problems::default();
        let (mut raw, mut is_garbled) =
            salvage_document::<RawConfig>(origin, &texts.main, &mut problems);
        is_garbled |= texts.add_included_to(&mut raw, &mut problems);
        let custom = raw
            .schemes
            .get()
            .map_or(Vec::new(), |named| named.0.clone());
        let mut builder = Builder {
            folder,
            overlaps: raw.overlaps(folder),
            has_store_key: raw.has_store_key(),
            schemes: Catalog::new(custom.clone()),
            problems: Problems::default(),
        };
        for (name, definition) in &custom {
            builder.problems.extend(
                builder
                    .schemes
                    .get(name, &definition.place)
                    .err()
                    .unwrap_or_default(),
            );
        }
        let settings = builder.settings(&raw, origin, overrides);
        // After a syntax error, keys only seem to be missing.
        if !is_garbled {
            problems.extend(builder.problems);
        }
        (settings, problems)
    }

    /// By a route's name, or by `ROUTE/TENANT` whether or not there is such a tenant.
    pub fn route(&self, name: &str) -> Result<Arc<RouteSettings>, String> {
        let (name, tenant) = tenant::split(name);
        let route = self.declared(name).ok_or_else(|| {
            let remedy = suggestion(name, self.routes.iter().map(|route| route.name.as_str()));
            format!("there is no route `{}`; {remedy}", text::shown(name))
        })?;
        match tenant {
            None => Ok(route.clone()),
            Some(tenant) if route.has_tenants() => route
                .of_tenant(tenant)
                .map(Arc::new)
                .ok_or(tenant::RULE.into()),
            Some(_) => Err(format!(
                "`{name}` has no tenants; give it {{tenant}} in its path and its secrets, or \
                 name none"
            )),
        }
    }

    /// The route of this name, or the one that has such tenants.
    pub fn declared(&self, name: &str) -> Option<&Arc<RouteSettings>> {
        let (name, tenant) = tenant::split(name);
        self.routes
            .iter()
            .find(|route| route.name == name && (tenant.is_none() || route.has_tenants()))
    }

    /// The name of the route or tenant that takes this path.
    pub fn taker_of(&self, host: &str, path: &str) -> Option<String> {
        let route = &self.routes[self.table.find(|| host, path).ok()?];
        Some(
            route
                .path
                .tenant_in(path)
                .map_or(route.name.clone(), |it| tenant::join(&route.name, it)),
        )
    }

    pub fn trails(&self, route: &str) -> Trails {
        Trails {
            route: route.to_owned(),
            keyring: self
                .route(route)
                .ok()
                .and_then(|route| route.secrets.keyring.clone()),
            store: self.hold.as_ref().map(|hold| {
                hold.backend
                    .path()
                    .cloned()
                    .map_or_else(|| Home::Store(route.into()), Home::File)
            }),
        }
    }

    /// Whether a connection from there has to begin with a PROXY header.
    pub fn expects_proxy_header(&self, from: IpAddr) -> bool {
        self.proxy_protocol && Network::any_holds(&self.trusted_proxies, from)
    }

    /// Differs whenever it may have changed who has to send a PROXY header.
    pub fn describe_front(&self) -> String {
        format!("{} {:?}", self.proxy_protocol, self.trusted_proxies)
    }

    /// Whether replicas share the store.
    pub fn is_a_fleets(&self) -> bool {
        self.hold.as_ref().is_some_and(HoldSettings::is_shared)
    }

    /// The sender's secrets of each route that has no tenants, and the app's.
    pub fn supplies(&self) -> impl Iterator<Item = &Supply> {
        self.routes.iter().flat_map(|route| {
            (!route.has_tenants())
                .then_some(&route.secrets)
                .into_iter()
                .chain(route.resign.as_ref().map(|it| &it.secrets))
        })
    }

    /// The settings that differ in `new` and are only read at start.
    pub(super) fn need_restart(&self, new: &Self) -> Vec<&'static str> {
        let admin = |it: &Self| {
            it.admin
                .as_ref()
                .map(|admin| (admin.listen, admin.tls.is_some()))
        };
        let redis = |it: &Self| it.replay.redis.as_ref().map(|(_, redis)| redis.clone());
        let hold = |it: &Self| it.hold.as_ref().map(|hold| hold.backend.path().cloned());
        let changes = [
            ("listen", self.listen != new.listen),
            ("metrics.listen", self.metrics_listen != new.metrics_listen),
            ("threads", self.threads != new.threads),
            ("the admin listener", admin(self) != admin(new)),
            (
                "whether [tls] is on",
                self.tls.is_some() != new.tls.is_some(),
            ),
            ("the replay store", redis(self) != redis(new)),
            (
                "store.path or hold.path, or whether there is store.postgres,",
                hold(self) != hold(new),
            ),
            ("log.format", self.log_format != new.log_format),
            ("log.level", self.log_level != new.log_level),
        ];
        changes
            .into_iter()
            .filter_map(|(name, changed)| changed.then_some(name))
            .collect()
    }
}

impl Builder<'_> {
    fn settings(&mut self, raw: &RawConfig, origin: &Place, overrides: Overrides) -> Settings {
        let limits = self.limits(&raw.limits.or(RawLimits::default()));
        let (mut routes, mut table) = (Vec::<Arc<RouteSettings>>::new(), RouteTable::default());
        let named = raw.routes.get().map_or(&[][..], |named| &named.0);
        if named.is_empty() && (raw.routes.get().is_some() || !raw.routes.given()) {
            self.problems.add(
                origin,
                "there is no route; add [routes.NAME] with `path`, `upstream` and `secrets`",
            );
        }
        for (name, route) in named {
            self.problems.note(&route.place, Name::parse(name));
            let Some(settings) = self.route(name, route, raw, limits) else {
                continue;
            };
            match table.insert(settings.host.as_ref(), &settings.path, routes.len()) {
                Ok(()) => routes.push(Arc::new(settings)),
                Err(other) => {
                    let message = format!(
                        "route `{}` has this path already; change one path, or set `host`",
                        routes[other].name
                    );
                    self.problems.add(route.path.place(origin), message);
                }
            }
        }
        let (log, rotation, shutdown) = (
            raw.log.or(<_>::default()),
            raw.rotation.or(<_>::default()),
            raw.shutdown.or(<_>::default()),
        );
        let slowest = routes
            .iter()
            .map(|route| route.upstream_timeout)
            .max()
            .unwrap_or_default();
        let metrics_listen = raw.metrics.get().and_then(|metrics| metrics.listen.value);
        let is_a_fleets = raw.store.get().is_some_and(|store| store.postgres.given());
        let settings = Settings {
            listen: overrides
                .listen
                .unwrap_or(raw.listen.or(Listen(([0, 0, 0, 0], 8080).into())).0),
            health_path: self.health_path(raw, &routes),
            metrics_listen: overrides
                .metrics_listen
                .or(metrics_listen)
                .unwrap_or(DEFAULT_METRICS_LISTEN),
            trusted_proxies: raw.trusted_proxies.items().to_vec(),
            threads: raw.threads.get().map(|threads| threads.0.min(1024)),
            admin: raw.admin.get().and_then(|admin| self.admin(admin)),
            proxy_protocol: self.proxy_protocol(raw),
            tls: raw
                .tls
                .get()
                .and_then(|tls| self.public_tls(tls, is_a_fleets)),
            limits,
            replay: self.replay(&raw.replay.or(RawReplay::default())),
            overlaps: self.overlaps.clone(),
            hold: self.store(raw),
            quiet_period: rotation
                .quiet_period
                .get()
                .map(|span| Span(self.duration(&rotation.quiet_period, span.0))),
            max_age: rotation
                .max_age
                .or(Window(Some(Span::seconds(90 * 86_400))))
                .0,
            log_format: overrides
                .log_format
                .unwrap_or(log.format.or(LogFormat::Text)),
            log_level: log.level.or(LogLevel::Info),
            access_log: overrides.access_log.unwrap_or(log.access.or(false)),
            shutdown_delay: overrides
                .shutdown_delay
                .unwrap_or(shutdown.delay.or(Span::seconds(3)))
                .0,
            shutdown_timeout: self.duration(&shutdown.timeout, slowest + Duration::from_secs(5)),
            routes,
            routes_named: named.len(),
            table,
            schemes: std::mem::take(&mut self.schemes),
        };
        self.check_listeners(&settings, origin);
        for route in settings.routes.iter().filter(|route| {
            route
                .upstream
                .as_ref()
                .is_some_and(|it| it.endpoints().any(|it| it.is_listener(settings.listen)))
        }) {
            self.problems.add(
                &route.place,
                "the upstream is hookvet's own address, so deliveries would loop; name the app's, \
                 or change `listen`",
            );
        }
        settings
    }

    fn proxy_protocol(&mut self, raw: &RawConfig) -> bool {
        let is_on = raw.proxy_protocol.or(false);
        if is_on && raw.trusted_proxies.items().is_empty() {
            let message = "a PROXY header is taken only from a trusted proxy; name your balancer's \
                 addresses in `trusted_proxies`";
            self.problems
                .add(raw.proxy_protocol.place(&raw.place), message);
        }
        is_on
    }

    fn health_path(&mut self, raw: &RawConfig, routes: &[Arc<RouteSettings>]) -> Option<String> {
        let (path, place) = (raw.health_path.get()?, raw.health_path.place(&raw.place));
        if path.to_string() != path.example() {
            self.problems
                .add(place, r#"this is one path; write it like "/healthz""#);
        } else if let Some(route) = routes.iter().find(|route| route.path == *path) {
            let name = &route.name;
            self.problems.add(
                place,
                format!("route `{name}` has this path and would get nothing; choose another"),
            );
        }
        Some(path.to_string())
    }

    fn check_listeners(&mut self, settings: &Settings, origin: &Place) {
        let admin = settings
            .admin
            .as_ref()
            .map(|admin| ("admin.listen", admin.listen));
        let all: Vec<_> = [
            ("listen", settings.listen),
            ("metrics.listen", settings.metrics_listen),
        ]
        .into_iter()
        .chain(admin)
        .collect();
        for (index, (name, a)) in all.iter().enumerate() {
            let overlaps = |b: &SocketAddr| {
                a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified()
            };
            for (other, _) in all[..index]
                .iter()
                .filter(|(_, b)| a.port() != 0 && a.port() == b.port() && overlaps(b))
            {
                self.problems.add(
                    origin,
                    format!(
                        "{other} and {name} are both on port {}; give each its own",
                        a.port()
                    ),
                );
            }
        }
    }

    fn admin(&mut self, raw: &RawAdmin) -> Option<AdminSettings> {
        raw.token.required(
            &raw.place,
            r#"token = { file = "admin.token" }"#,
            &mut self.problems,
        )?;
        Some(AdminSettings {
            listen: raw.listen.or(([127, 0, 0, 1], 9465).into()),
            token: self.tokens("[admin]".into(), raw.token.items(), is_long_enough)?,
            allow_reveal: raw.allow_reveal.or(false),
            actions_per_hour: raw.actions_per_hour.or(Count(10)).0,
            tls: raw.tls.get().and_then(|tls| self.tls_files(tls)),
        })
    }
}

fn is_long_enough(token: &Secret) -> Option<&'static str> {
    (token.text.expose().len() < 24)
        .then_some("is shorter than 24 characters; make a token with `hookvet secret generate`")
}
