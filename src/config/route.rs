//! One route's settings.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderValue, Method, StatusCode};

use super::builder::Builder;
use super::limits::Limits;
use super::raw::{Mode, RawConfig, RawKeyring, RawRoute};
use super::resign::ResignSettings;
use super::routing::{HostName, RoutePath};
use super::upstream::{Upstream, UpstreamHost};
use super::urls::WebUrl;
use crate::input::{Field, Network, Place, Span, Spelling, Window};
use crate::scheme::{Expected, Scheme};
use crate::secret::{SecretSet, SecretSpec, Supply};
use crate::verify::{Site, Verifier, Via};

/// One `[routes.NAME]` section, with its defaults filled in, or one tenant's share of it.
#[derive(Clone)]
pub struct RouteSettings {
    /// A tenant's is `ROUTE/TENANT`.
    pub name: String,
    /// Of the route alone.
    pub name_header: HeaderValue,
    pub tenant_header: Option<HeaderValue>,
    /// For the journal, which needs it with every delivery.
    pub shared_name: Arc<str>,
    pub place: Place,
    pub path: RoutePath,
    pub host: Option<HostName>,
    /// `None` on a route that only observes.
    pub upstream: Option<Upstream>,
    pub upstream_host: Option<UpstreamHost>,
    pub upstream_ca: Option<PathBuf>,
    pub upstream_timeout: Duration,
    /// With the route's scheme.
    pub secrets: Supply,
    pub tolerance: Option<Span>,
    pub reject_status: StatusCode,
    pub methods: Vec<Method>,
    pub max_body: usize,
    pub public_url: Option<WebUrl>,
    pub endpoint_id: Option<String>,
    pub expected: Option<Arc<Expected>>,
    pub has_keys_url: bool,
    pub signed_before_gzip: bool,
    pub verify_token: Option<Supply>,
    pub allow_from: Option<Vec<Network>>,
    pub max_concurrent: Option<usize>,
    pub replay_guard: bool,
    pub dedupe: Option<Span>,
    pub resign: Option<ResignSettings>,
    pub hold_unverified: Option<Span>,
    pub hold_undelivered: Option<Span>,
    /// Only with `hold_undelivered`.
    pub answer_within: Option<Span>,
    pub held_status: StatusCode,
    pub keep: Option<Span>,
    pub max_silence: Option<Span>,
}

impl RouteSettings {
    pub fn scheme(&self) -> &Scheme {
        &self.secrets.scheme
    }

    /// Host, if any, and path.
    pub fn address(&self) -> String {
        format!(
            "{}{}",
            self.host.as_ref().map_or("", |host| &host.0),
            self.path
        )
    }

    pub fn spelling(&self) -> Spelling {
        if self.place.file.is_some() {
            Spelling::Config
        } else {
            Spelling::Flags
        }
    }

    pub fn expected(&self) -> &Expected {
        self.expected.as_deref().unwrap_or(Expected::NOTHING)
    }

    /// `secrets` are the route's present ones.
    pub fn site(&self, secrets: &SecretSet) -> Site<'_> {
        Site {
            scheme: self.scheme(),
            fetches: secrets.subscription.is_some(),
            route: &self.name,
            route_path: self.path.base(),
            spelling: self.spelling(),
        }
    }

    pub fn only_observes(&self) -> bool {
        self.upstream.is_none()
    }

    /// For people.
    pub fn destination(&self) -> String {
        (self.upstream.as_ref()).map_or("nowhere (observing)".into(), Upstream::to_string)
    }

    pub fn holds(&self) -> bool {
        self.hold_unverified.is_some() || self.hold_undelivered.is_some()
    }

    /// How long a verified delivery in the store is retried, even if holding has been turned off
    /// since.
    pub fn retry_window(&self) -> Span {
        self.hold_undelivered
            .or(self.hold_unverified)
            .unwrap_or(Span::seconds(24 * 3600))
    }

    pub fn verifier(&self, secrets: SecretSet) -> Verifier {
        Verifier {
            tolerance: self.tolerance,
            endpoint_id: self.endpoint_id.clone(),
            expected: self.expected.clone(),
            inflate_limit: self.signed_before_gzip.then_some(self.max_body),
            ..Verifier::new(self.secrets.scheme.clone(), secrets)
        }
    }

    /// The URL that the sender called, or nothing if the scheme has no use for it.
    pub fn signed_url(&self, via: &Via, target: &PathAndQuery) -> String {
        if !self.scheme().reads_url() {
            return String::new();
        }
        let public = self.public_url.as_ref();
        let path = self
            .path
            .rebase(target.path(), public.and_then(|url| url.path.as_deref()));
        let query = target
            .query()
            .map(|query| format!("?{query}"))
            .unwrap_or_default();
        format!(
            "{}{path}{query}",
            public.map_or_else(|| via.origin(), WebUrl::origin)
        )
    }
}

impl Builder<'_> {
    pub fn route(
        &mut self,
        name: &str,
        raw: &RawRoute,
        config: &RawConfig,
        limits: Limits,
    ) -> Option<RouteSettings> {
        let here = &raw.place;
        let path = raw.path.required(
            here,
            &format!(r#"path = "/webhooks/{name}""#),
            &mut self.problems,
        );
        // What forwards or holds may stay in the config, so that going live is one line.
        let forwards = raw.mode.or(Mode::Forward) == Mode::Forward;
        let example = r#"upstream = "http://127.0.0.1:3000""#;
        let upstream = forwards.then(|| raw.upstream.required(here, example, &mut self.problems));
        let specs = SecretSpec::list(raw.secrets.items(), self.folder, &mut self.problems);
        let upstream_timeout = self.duration(&raw.upstream_timeout, Duration::from_secs(30));
        let own_max_body = self.max_body(&raw.max_body, limits.max_buffered);
        let verify_token = (raw.verify_token.get())
            .and_then(|tokens| self.tokens(format!("{name} (verify token)"), &tokens.0, |_| None));
        let scheme = self
            .schemes
            .get(&raw.scheme.or("standard".into()), raw.scheme.place(here));
        let scheme = scheme
            .map_err(|problems| self.problems.extend(problems))
            .ok()?;
        self.check(raw, config, &scheme);
        let expected = self.expected(raw, &scheme);
        let keys = self.key_source(name, raw, &scheme, expected.as_deref());
        let resign = (raw.resign.get()).and_then(|resign| self.resign(name, resign, &scheme));

        let upstream = match upstream {
            Some(urls) => {
                let upstream = Upstream::new(&urls?.0, raw.upstream_host.get(), self.folder);
                Some(self.problems.note(raw.upstream.place(here), upstream)?)
            }
            None => None,
        };
        let window = |field: &Field<Window>| field.or(Window(None)).0.filter(|_| forwards);
        let mut settings = RouteSettings {
            name: name.to_owned(),
            tenant_header: None,
            name_header: name.parse().ok()?,
            shared_name: name.into(),
            place: here.clone(),
            path: path?.clone(),
            host: raw.host.value.clone(),
            upstream_host: raw.upstream_host.value.clone(),
            upstream,
            upstream_ca: self.path(&raw.upstream_ca),
            upstream_timeout,
            tolerance: raw
                .tolerance
                .or(scheme.tolerance_with(expected.as_deref()))
                .0,
            expected,
            has_keys_url: raw.keys_url.given(),
            reject_status: raw
                .reject_status
                .get()
                .map_or(scheme.habits.reject_status, |status| status.0),
            methods: raw
                .methods
                .get()
                .map_or_else(|| scheme.methods.clone(), |methods| methods.0.clone()),
            max_body: own_max_body.unwrap_or(
                scheme
                    .max_body
                    .map_or(limits.max_body, |it| it.0.min(limits.max_body)),
            ),
            public_url: raw.public_url.value.clone(),
            endpoint_id: raw.endpoint_id.value.clone(),
            signed_before_gzip: raw.signed_before_gzip.or(scheme.signed_before_gzip),
            verify_token,
            allow_from: raw.allow_from.get().map(|networks| networks.0.clone()),
            max_concurrent: raw.max_concurrent.get().map(|count| count.0),
            replay_guard: raw
                .replay_guard
                .or(scheme.signs_timestamp() || scheme.is_one_time),
            dedupe: window(&raw.dedupe),
            resign,
            hold_unverified: window(&raw.hold_unverified),
            hold_undelivered: window(&raw.hold_undelivered),
            answer_within: raw
                .answer_within
                .or(Window(scheme.habits.answer_within()))
                .0
                .filter(|_| window(&raw.hold_undelivered).is_some()),
            held_status: raw
                .held_status
                .get()
                .map_or(scheme.habits.held_status, |it| it.0),
            keep: raw.keep.or(Window(None)).0,
            max_silence: raw.max_silence.or(Window(None)).0,
            secrets: Supply {
                owner: name.to_owned(),
                scheme,
                keyring: self.keyring(&raw.keyring, name),
                specs,
                overlaps: self.overlaps.clone(),
                rule: |_| None,
                keys,
            },
        };
        self.settle_tenancy(raw, &mut settings);
        Some(settings)
    }

    /// Refuses settings that would have no effect, since their author believes that they do.
    fn check(&mut self, raw: &RawRoute, config: &RawConfig, scheme: &Scheme) {
        let here = &raw.place;
        let is_on = |field: &Field<Window>| field.get().is_some_and(|window| window.0.is_some());
        let mut refuse = |broken: bool, place: &Place, message: &str| {
            if broken {
                self.problems.add(place, message);
            }
        };
        let untimed = !scheme.signs_timestamp();
        refuse(
            untimed && is_on(&raw.tolerance),
            raw.tolerance.place(here),
            "this scheme signs no timestamp, so a tolerance would protect nothing; remove it",
        );
        refuse(
            untimed && !scheme.is_one_time && raw.replay_guard.or(false),
            raw.replay_guard.place(here),
            r#"this scheme signs no timestamp, so a replay cannot be told from a repeat; use dedupe = "24h""#,
        );
        refuse(
            raw.verify_token.given() && !scheme.handshakes.takes_token(),
            raw.verify_token.place(here),
            "this scheme has no handshake with a token, as Meta's has; remove it, or correct \
             `scheme`",
        );
        refuse(
            is_on(&raw.answer_within) && !is_on(&raw.hold_undelivered),
            raw.answer_within.place(here),
            "the sender can be answered early only if the delivery is held; add `hold_undelivered`",
        );
        refuse(
            raw.upstream_ca.given()
                && raw
                    .upstream
                    .get()
                    .is_some_and(|urls| urls.0.iter().all(|it| !it.endpoint.is_secure())),
            raw.upstream_ca.place(here),
            "the upstream does not use TLS; make it https://, or remove this",
        );
        refuse(
            raw.methods.get().is_some_and(|list| list.0.is_empty()),
            raw.methods.place(here),
            "no method would be accepted; list at least one",
        );
        refuse(
            raw.allow_from.get().is_some_and(|list| list.0.is_empty()),
            raw.allow_from.place(here),
            "nobody would be allowed; list an address, or remove this to allow all",
        );
        for hold in [&raw.hold_unverified, &raw.hold_undelivered, &raw.keep] {
            refuse(
                is_on(hold) && !config.has_store(),
                hold.place(here),
                r#"there is no store to hold deliveries in; add [hold] or [store] with path = "state/hookvet.db", or for a sidecar --state-dir"#,
            );
        }
        let shares_keyring = raw
            .resign
            .get()
            .and_then(|it| it.keyring.get())
            .is_some_and(|own| *own != RawKeyring::Store && Some(own) == raw.keyring.get());
        refuse(
            shares_keyring,
            raw.resign.place(here),
            "with the sender's secrets, the app could not tell hookvet from the sender; give \
             `resign` a keyring of its own",
        );
    }
}
