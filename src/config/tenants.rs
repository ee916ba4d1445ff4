//! A route with `{tenant}` in its path, and each tenant's share of it: a route in all but the config.

use std::sync::Arc;

use jiff::Timestamp;

use super::builder::Builder;
use super::raw::RawRoute;
use super::resign::ResignSettings;
use super::route::RouteSettings;
use super::settings::Settings;
use super::upstream::Upstream;
use crate::input::tenant::{self, PLACEHOLDER};
use crate::input::text::shown_path;
use crate::secret::{Home, Pattern};

impl RouteSettings {
    /// Such a route has no secrets of its own, and stands in for the tenants that it lacks.
    pub fn has_tenants(&self) -> bool {
        self.path.has_tenants()
    }

    pub fn is_a_tenants(&self) -> bool {
        self.tenant_header.is_some()
    }

    /// `None` unless the route has tenants and this is a name. There need not be such a tenant.
    pub fn of_tenant(&self, tenant: &str) -> Option<Self> {
        if !self.has_tenants() || !tenant::is_name(tenant) {
            return None;
        }
        let name = tenant::join(&self.name, tenant);
        Some(Self {
            shared_name: Arc::from(&*name),
            name,
            name_header: self.name_header.clone(),
            tenant_header: Some(tenant.parse().ok()?),
            place: self.place.clone(),
            path: self.path.of_tenant(tenant),
            host: self.host.clone(),
            upstream: self.upstream.as_ref().map(|upstream| Upstream {
                instances: upstream.instances.clone(),
                path: upstream
                    .path
                    .as_ref()
                    .map(|path| path.replace(PLACEHOLDER, tenant)),
            }),
            upstream_host: self.upstream_host.clone(),
            upstream_ca: self.upstream_ca.clone(),
            secrets: self.secrets.of_tenant(tenant),
            methods: self.methods.clone(),
            public_url: self.public_url.as_ref().map(|url| url.of_tenant(tenant)),
            endpoint_id: self
                .endpoint_id
                .as_ref()
                .map(|id| id.replace(PLACEHOLDER, tenant)),
            expected: self
                .expected
                .as_ref()
                .map(|it| Arc::new(it.replacing(PLACEHOLDER, tenant))),
            verify_token: self.verify_token.clone(),
            allow_from: self.allow_from.clone(),
            resign: self.resign.as_ref().map(|resign| ResignSettings {
                secrets: resign.secrets.clone(),
                url: resign.url.as_ref().map(|url| url.of_tenant(tenant)),
                ..*resign
            }),
            // Of many customers, some are always quiet.
            max_silence: None,
            ..*self
        })
    }

    /// Whether `{tenant}` stands for itself somewhere, since the route has no tenants.
    pub(super) fn has_idle_placeholder(&self) -> bool {
        let public_url = self
            .public_url
            .as_ref()
            .map(|url| url.origin() + url.path.as_deref().unwrap_or_default());
        let mut urls = public_url.into_iter().chain([self.destination()]);
        !self.has_tenants()
            && (urls.any(|url| url.contains(PLACEHOLDER))
                || !self.secrets.roster().patterns.is_empty())
    }
}

impl Settings {
    /// Why a tenant's deliveries would go to another route, if they would.
    pub fn shadow_over(&self, tenant: &RouteSettings) -> Option<String> {
        let host = tenant.host.as_ref().map_or("", |host| &host.0);
        let taker = self
            .taker_of(host, tenant.path.example())
            .filter(|taker| *taker != tenant.name)?;
        Some(format!(
            "the route `{taker}` takes {}, so `{}` gets no delivery; give one of them another \
             name or path",
            tenant.address(),
            tenant.name
        ))
    }

    /// The error says why this tenant should not be added. `force` is for a customer that comes back.
    pub fn check_newcomer(&self, tenant: &RouteSettings, force: bool) -> Result<(), String> {
        self.shadow_over(tenant).map_or(Ok(()), Err)?;
        let windows = [
            tenant.dedupe,
            tenant.hold_unverified,
            tenant.hold_undelivered,
            tenant.keep,
        ];
        let Some(memory) = windows.into_iter().flatten().max().filter(|_| !force) else {
            return Ok(());
        };
        match tenant.secrets.removed_at()?.map(|time| memory.after(time)) {
            Some(end) if Timestamp::now() < end => Err(format!(
                "`{}` was removed, and its events are remembered until {end:.0}, so another \
                 customer's could be taken for repeats of them; choose another name, or if it is \
                 the same customer, use --force",
                tenant.name
            )),
            Some(_) | None => Ok(()),
        }
    }
}

impl Builder<'_> {
    /// The route has tenants if both its path and its secrets say so.
    pub fn settle_tenancy(&mut self, raw: &RawRoute, route: &mut RouteSettings) {
        let (here, supply) = (&raw.place, &route.secrets);
        let roster = supply.roster();
        if !route.path.base().contains(PLACEHOLDER)
            || roster.patterns.is_empty() && !roster.is_in_the_store()
        {
            return;
        }
        for spec in &supply.specs {
            if spec.per_tenant().is_none() {
                let message = r#"every tenant would accept this secret; use a `dir` or `file` with {tenant} in it, such as dir = "tenants/{tenant}""#;
                self.problems.add(&spec.place, message);
            } else if spec.overlap.is_some() {
                let message = "a tenant's sources take no `overlap`; keep the old secret beside the new \
                     one in a `dir`, or use a keyring";
                self.problems.add(&spec.place, message);
            }
        }
        if matches!(&supply.keyring, Some(Home::File(path)) if Pattern::new(path, false).is_none())
        {
            let message = r#"every tenant would have this keyring; write it like "tenants/{tenant}.toml", or { store = true }"#;
            self.problems.add(raw.keyring.place(here), message);
        }
        let shared = route
            .resign
            .iter()
            .map(|it| &it.secrets)
            .chain(&route.verify_token);
        if shared
            .into_iter()
            .any(|supply| !supply.roster().patterns.is_empty())
        {
            self.problems.add(
                here,
                "`resign` and `verify_token` are the same for all tenants; take {tenant} out of \
                 their sources",
            );
        }
        let apps_files = route.resign.iter().flat_map(|it| it.secrets.paths());
        for path in apps_files.filter(|path| roster.patterns.iter().any(|it| it.takes(path))) {
            let message = format!(
                "{} would be taken for a tenant's, and the app's secret would open its path; \
                 move it out of the tenants' folder",
                shown_path(path)
            );
            self.problems.add(raw.resign.place(here), message);
        }
        match route.path.with_tenants() {
            Some(path) => route.path = path,
            None => self.problems.add(
                raw.path.place(here),
                r#"{tenant} must be one whole segment, as in "/hooks/{tenant}""#,
            ),
        }
    }
}
