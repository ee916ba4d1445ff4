//! The demo's cast: the real proxy, a small app and a sender, all on loopback.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::app::App;
use crate::secret::{Rotation, SecretText};

use jiff::Timestamp;
use tempfile::TempDir;

use crate::admin::Listeners;
use crate::cli::output::{Outcome, Stop};
use crate::config::{Endpoint, Input, Loader, Overrides};
use crate::delivery::Server;
use crate::delivery::probe::Probe;
use crate::input::{Name, Span};
use crate::net::{Client, Listener};
use crate::scheme::random_bytes;
use crate::secret::audit::Actor;
use crate::secret::{Change, Incoming, NewSecret, Origin, Secret, SecretSpec};
use crate::telemetry::RouteTelemetry;

pub const BILLING: &str = "billing";
pub const SHOP: &str = "shop";
pub const INVOICES: &str = "invoices";

const CONFIG: &str = r#"
admin = { listen = "ADMIN", token = { file = "admin.token" }, allow_reveal = true }
store = { path = "held.db" }
rotation = { quiet_period = "2s" }

[routes.billing]
path = "/webhooks/billing"
scheme = "standard"
upstream = "http://APP"
keyring = "billing.keyring.toml"
keep = "1h"

[routes.invoices]
path = "/webhooks/invoices"
scheme = "storno"
upstream = "http://APP"
keyring = "invoices.keyring.toml"
keep = "1h"
hold_unverified = "24h"
hold_undelivered = "72h"

[routes.shop]
path = "/webhooks/shop"
scheme = "stripe"
upstream = "http://APP"
keyring = "shop.keyring.toml"
keep = "1h"
resign = { scheme = "same", secrets = { id = "app", file = "app.secret" } }
"#;

/// Where the demo listens, on loopback.
#[derive(clap::Args)]
pub struct Ports {
    /// Where senders connect [default: any free port]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
    /// Where /metrics is served [default: any free port]
    #[arg(
        long,
        value_name = "PORT",
        default_value_t = 0,
        hide_default_value = true
    )]
    metrics_port: u16,
    /// Where the dashboard is served [default: any free port]
    #[arg(
        long,
        value_name = "PORT",
        default_value_t = 0,
        hide_default_value = true
    )]
    admin_port: u16,
}

/// The demo's proxy, app and files.
pub struct Stage {
    pub server: Server,
    pub admin: Listener,
    pub monitor: Listener,
    pub token: String,
    app: Arc<App>,
    app_listener: Listener,
    folder: TempDir,
}

impl Stage {
    pub async fn set(ports: &Ports) -> Outcome<Self> {
        let on = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let (app, token) = (Arc::new(App::new()), hex::encode(random_bytes::<16>()));
        let app_listener = Listener::start("the demo", on(0), app.clone()).map_err(Stop::No)?;
        let no_room = |error| {
            Stop::no(format!(
                "the demo's files cannot be written: {error}; set TMPDIR to a writable folder"
            ))
        };
        let folder = tempfile::Builder::new()
            .prefix("hookvet-demo-")
            .tempdir()
            .map_err(no_room)?;
        let (path, config) = (
            folder.path().join("hookvet.toml"),
            CONFIG
                .replace("APP", &app_listener.address.to_string())
                .replace("ADMIN", &on(ports.admin_port).to_string()),
        );
        std::fs::write(folder.path().join("admin.token"), &token)
            .and_then(|()| std::fs::write(folder.path().join("app.secret"), &app.secret))
            .and_then(|()| std::fs::write(&path, &config))
            .map_err(no_room)?;

        let overrides = Overrides {
            listen: Some(on(ports.port)),
            metrics_listen: Some(on(ports.metrics_port)),
            ..Overrides::default()
        };
        let (loader, snapshot) = Loader::start(Input::File(path.clone(), overrides))?;
        let server = Server::start(loader, snapshot, || ()).map_err(Stop::No)?;
        let Listeners {
            metrics: monitor,
            admin,
        } = crate::admin::start(&server).map_err(Stop::No)?;
        let admin = admin.ok_or_else(|| Stop::no("the dashboard is off"))?;
        // The commands that the reader is invited to try find the proxy by these.
        let (listen, metrics) = (server.public.address, monitor.address);
        std::fs::write(
            &path,
            format!("listen = \"{listen}\"\nmetrics = {{ listen = \"{metrics}\" }}{config}"),
        )
        .map_err(no_room)?;

        let stage = Self {
            server,
            admin,
            monitor,
            token,
            app,
            app_listener,
            folder,
        };
        for route in [BILLING, INVOICES] {
            stage
                .rotate(route, "old", stage.unknown_secret(route)?.0, None)
                .await?;
        }
        let shared = SecretText::trimmed(&stage.app.secret);
        stage.rotate(SHOP, "old", shared.into(), None).await?;
        Ok(stage)
    }

    pub fn config(&self) -> PathBuf {
        self.folder.path().join("hookvet.toml")
    }

    pub fn telemetry(&self, route: &str) -> Arc<RouteTelemetry> {
        let routes = self.server.proxy.routes.load();
        routes
            .declared(route)
            .unwrap_or(&routes.all[0])
            .telemetry
            .clone()
    }

    pub fn secret(&self, route: &str, id: &str) -> Outcome<Secret> {
        let secrets = self.telemetry(route).route.verifier.secrets.clone();
        Ok(secrets
            .by_id(id)
            .ok_or_else(|| secrets.unknown(id))?
            .clone())
    }

    /// A secret that the proxy does not have: as text to install, and ready to sign with.
    pub fn unknown_secret(&self, route: &str) -> Outcome<(Incoming, Secret)> {
        let scheme = self.telemetry(route).route.verifier.scheme.clone();
        let incoming = Incoming::generate(&scheme)?;
        let secret = Secret::new(
            &SecretSpec::value("unknown", incoming.text.clone()),
            incoming.text.clone(),
            Origin::Config,
            &scheme,
        );
        Ok((incoming, secret.map_err(Stop::no)?))
    }

    pub async fn rotate(
        &self,
        route: &str,
        id: &str,
        incoming: Incoming,
        overlap: Option<Span>,
    ) -> Outcome {
        let new = NewSecret {
            id: Some(Name(id.into())),
            incoming,
            encoding: None,
            kid: None,
            not_before: None,
            expires_at: None,
            force: false,
        };
        self.change(
            route,
            Change::Rotate(
                new,
                Rotation {
                    overlap,
                    ..Rotation::default()
                },
            ),
        )
        .await
    }

    /// Writes the keyring as the command does, and waits for the proxy to notice by itself.
    pub async fn change(&self, route: &str, change: Change) -> Outcome {
        let supply = self.telemetry(route).route.settings.secrets.clone();
        supply.edit(
            &change,
            &Actor {
                who: "demo".into(),
                reason: None,
            },
        )?;
        let written = supply.read().0;
        wait_for(async || {
            self.telemetry(route)
                .route
                .verifier
                .secrets
                .iter()
                .map(|it| it.life)
                .eq(written.iter().map(|it| it.life))
        })
        .await;
        Ok(())
    }

    async fn send(
        &self,
        to: SocketAddr,
        route: &str,
        secret: &Secret,
        time: Timestamp,
    ) -> Outcome<u16> {
        let (client, telemetry) = (
            Client::new(Endpoint::local(to, false)),
            self.telemetry(route),
        );
        let probe = Probe {
            private_key: None,
            route: &telemetry.route.settings,
            target: None,
            secrets: vec![secret],
            body: None,
            headers: <_>::default(),
            authority: client.endpoint.authority(),
            secure: false,
        };
        let id = format!("msg_{}", hex::encode(random_bytes::<6>()));
        let (request, _) = probe.unmarked(&id, time).map_err(Stop::No)?;
        Ok(client
            .send(request)
            .await
            .map_err(Stop::No)?
            .status()
            .as_u16())
    }

    /// Sends one delivery to the app itself, and returns its status.
    pub async fn bypass(&self, route: &str, secret: &Secret) -> Outcome<u16> {
        self.send(self.app_listener.address, route, secret, Timestamp::now())
            .await
    }

    /// Sends one delivery through the proxy, and says what became of it.
    pub async fn deliver(&self, route: &str, secret: &Secret, time: Timestamp) -> Outcome<String> {
        let (before, telemetry) = (self.received(), self.telemetry(route));
        let status = self
            .send(self.server.public.address, route, secret, time)
            .await?;
        // This waits for the diagnosis.
        self.server.proxy.gauges().await;
        let reason = telemetry
            .history
            .recent_failures
            .lock()
            .front()
            .map_or("no reason given", |failure| failure.reason.name());
        Ok(format!(
            "{status}, {}",
            self.received_since(before)
                .unwrap_or(format!("stopped: {reason}"))
        ))
    }

    pub fn received(&self) -> u64 {
        self.app.taken.lock().0
    }

    pub fn received_since(&self, before: u64) -> Option<String> {
        let (count, secret) = &*self.app.taken.lock();
        (*count > before).then(|| format!("the app got it (secret {secret})"))
    }

    pub async fn metrics(&self) -> Outcome<String> {
        let page = Client::new(Endpoint::local(self.monitor.address, false))
            .get("/metrics")
            .await
            .map_err(Stop::No)?;
        Ok(String::from_utf8_lossy(page.body()).into_owned())
    }

    /// The story's failures were staged, and would stand as warnings for a quarter of an hour.
    pub fn forget_failures(&self) {
        for route in &self.server.proxy.routes.load().all {
            route.telemetry.history.forget_failures();
        }
    }

    /// Plays a sender that takes a minute to move its traffic to a new secret.
    pub async fn trickle(&self) -> Outcome {
        loop {
            for route in [BILLING, BILLING, SHOP, BILLING, INVOICES] {
                tokio::time::sleep(Duration::from_millis(300)).await;
                let (now, secrets) = (
                    Timestamp::now(),
                    self.telemetry(route).route.verifier.secrets.clone(),
                );
                let patience = Span::seconds(20 + u64::from(random_bytes::<1>()[0] % 40));
                let has_adopted = |secret: &&Secret| {
                    secret
                        .life
                        .created_at
                        .is_none_or(|created| patience.after(created) < now)
                };
                if let Some(secret) = secrets
                    .usable(now)
                    .find(has_adopted)
                    .or(secrets.usable(now).last())
                {
                    self.deliver(route, secret, now).await?;
                }
            }
        }
    }
}

/// Gives up after ten seconds, and leaves it to the next step to fail.
pub async fn wait_for(condition: impl AsyncFn() -> bool) {
    for _ in 0..500 {
        if condition().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
