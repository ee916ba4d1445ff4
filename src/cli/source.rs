//! Where a command finds its settings: the config file, or the sidecar's flags and variables.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Parser;

use super::arguments::scalar;
use super::output::{Outcome, Stop, remark};
use super::sidecar_flags::SidecarFlags;
use super::state_dir::Started;
use crate::config::{
    HoldSettings, Input, Listen, LogFormat, Overrides, RouteSettings, Settings, Sidecar,
};

use crate::input::tenant;
use crate::input::{Problems, Span};
use crate::scheme::Catalog;
use crate::secret::{SecretSet, vault};
use crate::store::StoreVault;

const DEFAULT_CONFIG: &str = "hookvet.toml";

#[derive(Parser)]
pub struct Flags {
    /// Where senders connect: an address or a port, which may be $PORT [default: 0.0.0.0:8080]
    #[arg(long, env = "HOOKVET_LISTEN", value_name = "ADDRESS", value_parser = scalar::<Listen>)]
    listen: Option<Listen>,
    /// Where /metrics, /healthz and /readyz are served [default: 127.0.0.1:9464]
    #[arg(long, env = "HOOKVET_METRICS_LISTEN", value_name = "ADDRESS", value_parser = scalar::<SocketAddr>)]
    metrics_listen: Option<SocketAddr>,
    /// text or json [default: text]
    #[arg(long, env = "HOOKVET_LOG_FORMAT", value_name = "FORMAT", value_parser = scalar::<LogFormat>)]
    log_format: Option<LogFormat>,
    /// Log every request
    #[arg(long, env = "HOOKVET_ACCESS_LOG", value_parser = clap::builder::FalseyValueParser::new())]
    access_log: bool,
    /// How long requests are still taken after SIGTERM [default: 3s]
    #[arg(long, env = "HOOKVET_SHUTDOWN_DELAY", value_name = "DURATION", value_parser = scalar::<Span>)]
    shutdown_delay: Option<Span>,

    #[command(flatten)]
    pub sidecar: SidecarFlags,
}

/// Where the settings are, as far as the command line says.
pub struct Source {
    pub config: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    /// A tenant's name, or `ROUTE/TENANT`.
    pub tenant: Option<String>,
}

impl Source {
    /// From now on, keyrings in the store are those of the store that it names.
    pub fn input(&self, flags: &Flags) -> Outcome<Input> {
        let input = self.choose_input(flags)?;
        vault::install(|| Arc::new(StoreVault::new(input.clone())));
        Ok(input)
    }

    fn choose_input(&self, flags: &Flags) -> Outcome<Input> {
        let Flags {
            listen,
            metrics_listen,
            log_format,
            shutdown_delay,
            ..
        } = *flags;
        let overrides = Overrides {
            listen: listen.map(|it| it.0),
            metrics_listen,
            log_format,
            access_log: flags.access_log.then_some(true),
            shutdown_delay,
        };
        let sidecar = Sidecar {
            state_dir: self.state_dir.clone(),
            ..flags.sidecar.sidecar.clone()
        };
        let is_meant = flags.sidecar.is_meant || self.state_dir.is_some();
        match &self.config {
            Some(_) if is_meant => Err(Stop::usage(
                "a config file is given beside a sidecar setting such as --upstream, --scheme, \
                 HOOKVET_UPSTREAM or HOOKVET_SCHEME; use one or the other",
            )),
            None if sidecar.has_destination()
                && (is_meant || !Path::new(DEFAULT_CONFIG).exists()) =>
            {
                Ok(Input::Flags(sidecar, overrides))
            }
            None if is_meant => Err(Stop::usage(
                "the sidecar needs the app's address; add --upstream http://127.0.0.1:3000",
            )),
            config => Ok(Input::File(
                config.clone().unwrap_or(DEFAULT_CONFIG.into()),
                overrides,
            )),
        }
    }

    /// For `serve` and `check`, where a variable that does nothing must not go unnoticed.
    pub fn input_or_warn(&self, flags: &Flags) -> Outcome<Input> {
        let input = self.input(flags)?;
        for (name, _) in flags
            .sidecar
            .variables
            .iter()
            .filter(|_| matches!(input, Input::File(..)))
        {
            remark!("warning: {name} does nothing beside a config file; set its key there");
        }
        Ok(input)
    }

    /// Takes on the settings of the sidecar that last ran on the state folder.
    pub fn join_sidecar(&self) -> Outcome {
        let Some(folder) = self.state_dir.as_ref().filter(|_| self.config.is_none()) else {
            return Ok(());
        };
        Started::read(folder)?.map_or(Ok(()), |started| started.adopt())
    }

    /// For commands that run beside a sidecar and share its variables.
    pub fn implied(&self) -> Outcome<Input> {
        let flags = Self::variables()?;
        match &self.state_dir {
            Some(folder) if self.config.is_none() && !flags.sidecar.sidecar.has_destination() => {
                Err(Stop::usage(format!(
                    "no sidecar has run on {}; correct --state-dir, or start `hookvet serve` with \
                     it first",
                    folder.display()
                )))
            }
            _ => self.input(&flags),
        }
    }

    fn variables() -> Outcome<Flags> {
        let flags = super::arguments::parse::<Flags>(["hookvet".into()]);
        flags.map_err(|error| Stop::usage(error.to_string().trim_start_matches("error: ")))
    }

    /// As much of the settings as can be read, so that a broken edit never blocks a revocation.
    pub fn settings(&self) -> Outcome<(Settings, Problems)> {
        Ok(self.implied()?.settings()?)
    }

    /// The same, for a command that can do without a config unless one is named.
    fn optional_settings(&self) -> Outcome<Option<Settings>> {
        match self.settings() {
            Err(Stop::No(why) | Stop::Usage(why)) if self.config.is_none() => {
                if Path::new(DEFAULT_CONFIG).exists() {
                    remark!("warning: going on without the config: {why}");
                }
                Ok(None)
            }
            read => Ok(Some(read?.0)),
        }
    }

    /// A route may be left out where there is only one. With --tenant, this is `ROUTE/TENANT`.
    pub fn route_name(&self, given: Option<String>) -> Outcome<String> {
        let Some(named) = &self.tenant else {
            return self.only_route(given, |_| true);
        };
        let (own, name) = named
            .split_once('/')
            .map_or((None, &**named), |(route, name)| (Some(route), name));
        if !tenant::is_name(name) {
            return Err(Stop::usage(format!("--tenant: {}", tenant::RULE)));
        } else if given
            .as_deref()
            .is_some_and(|route| route.contains('/') || own.is_some_and(|own| own != route))
        {
            return Err(Stop::usage(
                "the route and --tenant both name a tenant or a route; leave out one",
            ));
        }
        let route = self.only_route(given.or(own.map(Into::into)), RouteSettings::has_tenants)?;
        Ok(tenant::join(&route, name))
    }

    /// For a command that takes all routes unless one is named.
    pub fn route_or_all(&self, given: Option<String>) -> Outcome<Option<String>> {
        (given.is_some() || self.tenant.is_some())
            .then(|| self.route_name(given))
            .transpose()
    }

    /// The one that is given, or else the only one that fits.
    pub fn only_route(
        &self,
        given: Option<String>,
        fits: fn(&RouteSettings) -> bool,
    ) -> Outcome<String> {
        if let Some(name) = given {
            return Ok(name);
        }
        let (settings, problems) = self.settings()?;
        let names: Vec<_> = settings
            .routes
            .iter()
            .filter(|route| fits(route))
            .map(|route| route.name.as_str())
            .collect();
        match names[..] {
            // A route that could not be read may be the one that is meant.
            [only] if settings.routes_named == settings.routes.len() => Ok(only.to_owned()),
            [] if problems.is_empty() => Err(Stop::usage(
                "no route has tenants; give one {tenant} in its path and its secrets",
            )),
            [] => Err(problems.into()),
            _ => Err(Stop::usage(format!(
                "there are several routes; name one, such as `{}`",
                names[0]
            ))),
        }
    }

    /// Of `[ROUTE] [ID]`. With a config file a lone word is the route, since a mistyped one must
    /// not change another route's secrets.
    pub fn route_and_id(
        &self,
        first: Option<String>,
        second: Option<String>,
    ) -> Outcome<(String, Option<String>)> {
        let names_a_tenant = first.as_ref().is_some_and(|word| word.contains('/'));
        if second.is_none() && !names_a_tenant && matches!(self.implied()?, Input::Flags(..)) {
            let route = self.route_name(None)?;
            let id = first.filter(|word| !tenant::is_within(&route, word));
            return Ok((route, id));
        }
        Ok((self.route_name(first)?, second))
    }

    pub fn route(&self, name: &str) -> Outcome<(Settings, Arc<RouteSettings>)> {
        let (settings, problems) = self.settings()?;
        match settings.route(name) {
            Ok(route) => {
                warn(&problems);
                Ok((settings, route))
            }
            Err(_may_follow_from_those) if !problems.is_empty() => Err(problems.into()),
            Err(unknown) => Err(Stop::usage(unknown)),
        }
    }

    /// For a command that needs the sender's secrets: a tenant must be named, and must exist.
    pub fn route_with_secrets(&self, name: &str) -> Outcome<(Settings, Arc<RouteSettings>)> {
        let (settings, route) = self.route(name)?;
        match (tenant::split(name), settings.declared(name)) {
            _ if route.has_tenants() => Err(Stop::usage(format!(
                "each tenant of `{name}` has its own secrets; name one with --tenant"
            ))),
            ((whole, Some(name)), Some(declared)) if !declared.secrets.roster().has(name) => {
                Err(Stop::usage(format!(
                    "`{whole}` has no tenant `{name}`; `hookvet tenants list {whole}` shows \
                     those that it has, and `hookvet secret add {whole} --tenant {name}` adds one"
                )))
            }
            _ => Ok((settings, route)),
        }
    }

    /// The built-in schemes, and the config's own if there is one.
    pub fn catalog(&self) -> Outcome<Catalog> {
        Ok(self
            .optional_settings()?
            .map(|settings| settings.schemes)
            .unwrap_or_default())
    }

    /// The store, if replicas share it.
    pub fn shared_store(&self) -> Outcome<Option<HoldSettings>> {
        let settings = self.optional_settings()?;
        Ok(settings
            .and_then(|it| it.hold)
            .filter(HoldSettings::is_shared))
    }

    pub fn metrics_address(&self) -> Outcome<SocketAddr> {
        if self.state_dir.is_some() {
            return Ok(self.settings()?.0.metrics_listen);
        }
        if let Some(settings) = self.optional_settings()? {
            return Ok(settings.metrics_listen);
        }
        Ok(Self::variables()?
            .metrics_listen
            .unwrap_or(crate::config::DEFAULT_METRICS_LISTEN))
    }
}

pub fn warn(problems: &Problems) {
    problems
        .iter()
        .for_each(|problem| remark!("warning: {problem}"));
}

/// Goes on with the secrets that could be read, unless that is none.
pub fn or_warn(secrets: SecretSet, problems: Problems) -> Outcome<SecretSet> {
    if secrets.is_empty() && !problems.is_empty() {
        return Err(problems.into());
    }
    warn(&problems);
    Ok(secrets)
}
