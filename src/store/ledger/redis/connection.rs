//! Reaches Redis, alone, behind Sentinels or as a Cluster, and says safely why it could not.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, RedisError, RedisResult, TlsCertificates, TlsMode,
};

use crate::config::{RedisAccess, RedisSettings, Topology};
use crate::store::ledger::backend::{Figures, Outage, Unreachable};

/// Connecting goes on in the background for this long, however short the deadline of a request.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// The way to Redis, which connects again by itself.
pub(super) struct Link {
    pub settings: RedisSettings,
    access: Mutex<Option<RedisAccess>>,
    connection: Mutex<Option<Arc<Connection>>>,
    connecting: Arc<tokio::sync::Mutex<()>>,
    errors: AtomicU64,
    outage: Mutex<Option<Outage>>,
}

/// A connection that all requests share.
#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Link {
    pub fn new(settings: RedisSettings) -> Self {
        // The redis crate asks for the process's default provider.
        #[expect(
            clippy::let_underscore_must_use,
            reason = "it fails only if one is installed"
        )]
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        Self {
            settings,
            access: Mutex::default(),
            connection: Mutex::default(),
            connecting: Arc::default(),
            errors: AtomicU64::new(0),
            outage: Mutex::default(),
        }
    }

    /// A new URL or password takes effect with the next command.
    pub fn set_access(&self, access: Option<RedisAccess>) {
        let mut known = self.access.lock();
        if access.is_some() && *known != access {
            *known = access;
            *self.connection.lock() = None;
        }
    }

    pub fn figures(&self) -> Figures {
        Figures {
            errors: self.errors.load(Relaxed),
            failure: self.outage.lock().clone(),
            ..Figures::default()
        }
    }

    /// A route that has left the config can fail no more.
    pub fn keep_only(&self, is_known: impl Fn(&str) -> bool) {
        self.recovered(|outage| outage.routes.retain(|route| is_known(route)));
    }

    /// For commands that may run twice. `route` is the one whose keys it has, if any.
    pub async fn run<T: FromRedisValue>(
        self: &Arc<Self>,
        route: Option<&str>,
        command: &Cmd,
    ) -> Result<T, Unreachable> {
        let mut used = None;
        let attempts = async {
            match self.attempt(command, &mut used).await {
                // A connection that was closed while idle says nothing of the server.
                Err(error) if used.is_some() && error.is_connection_dropped() => {
                    self.discard(used.take());
                    self.attempt(command, &mut used).await
                }
                result => result,
            }
        };
        let cause = match tokio::time::timeout(self.settings.timeout, attempts).await {
            Ok(Ok(value)) => {
                self.recovered(|outage| match route {
                    Some(route) => drop(outage.routes.remove(route)),
                    None => outage.is_total = false,
                });
                return Ok(value);
            }
            Ok(Err(error)) => {
                // Another connection would get the same answer.
                used.take_if(|_| matches!(error.code(), Some("NOPERM" | "OOM")));
                describe(&error)
            }
            Err(_elapsed) => "no answer within replay.timeout".into(),
        };
        // Connecting anew also finds a new master. A Cluster's client does that by itself, but is
        // replaced too, in case every node that it knew has moved.
        self.discard(used);
        self.failed(route, &cause);
        Err(Unreachable::Redis(cause))
    }

    /// Counts a failure, and logs the first of a series.
    fn failed(&self, route: Option<&str>, cause: &str) {
        self.errors.fetch_add(1, Relaxed);
        let mut known = self.outage.lock();
        let is_new = known.is_none();
        let outage = known.get_or_insert_default();
        outage.cause = cause.to_owned();
        outage.is_total |= route.is_none();
        outage.routes.extend(route.map(str::to_owned));
        if is_new {
            tracing::error!(reason = "replay_store", "{outage}");
        }
    }

    fn recovered(&self, change: impl FnOnce(&mut Outage)) {
        let is_over = |outage: &mut Outage| {
            change(outage);
            !outage.is_total && outage.routes.is_empty()
        };
        if self.outage.lock().take_if(is_over).is_some() {
            tracing::info!("the replay store is back");
        }
    }

    async fn attempt<T: FromRedisValue>(
        self: &Arc<Self>,
        command: &Cmd,
        used: &mut Option<Arc<Connection>>,
    ) -> RedisResult<T> {
        match Connection::clone(used.insert(self.connection().await?)) {
            Connection::Single(mut connection) => command.query_async(&mut connection).await,
            Connection::Cluster(mut connection) => command.query_async(&mut connection).await,
        }
    }

    fn discard(&self, used: Option<Arc<Connection>>) {
        self.connection
            .lock()
            .take_if(|current| used.is_some_and(|used| Arc::ptr_eq(current, &used)));
    }

    async fn connection(self: &Arc<Self>) -> RedisResult<Arc<Connection>> {
        let current = || self.connection.lock().clone();
        if let Some(connection) = current() {
            return Ok(connection);
        }
        let turn = self.connecting.clone().lock_owned().await;
        if let Some(connection) = current() {
            return Ok(connection);
        }
        let link = self.clone();
        let connecting = tokio::spawn(async move {
            let _turn = turn;
            let access = link
                .access
                .lock()
                .clone()
                .ok_or_else(|| fault("there is no URL"))?;
            let connected =
                tokio::time::timeout(CONNECT_TIMEOUT, connect(&link.settings, &access)).await;
            let connection =
                Arc::new(connected.map_err(|_elapsed| fault("connecting took too long"))??);
            Ok(link.connection.lock().insert(connection).clone())
        });
        connecting
            .await
            .map_err(|panic| std::io::Error::other(panic.to_string()))?
    }
}

/// Redis repeats the arguments of a command that it does not know, the password among them, and the
/// client passes such text on within its own errors. So a server's words are never shown: only
/// which of the known kinds they are.
fn describe(error: &RedisError) -> String {
    const KNOWN: &[(&str, &str)] = &[
        (
            "unknown command",
            "it does not know a command that hookvet needs (AUTH, HELLO or EVAL)",
        ),
        (
            "HELLO",
            "it does not speak the protocol that the URL asks for",
        ),
        ("WRONGPASS", "it refuses the user or password"),
        ("NOAUTH", "it wants a password"),
        (
            "NOPERM",
            "its user may not run scripts, or use keys with this prefix",
        ),
        (
            "NoPerm",
            "its user may not run scripts, or use keys with this prefix",
        ),
        ("OOM", "it is out of memory"),
        ("MISCONF", "it cannot save, and refuses writes"),
        ("NOREPLICAS", "it has too few replicas to accept writes"),
    ];
    let cause = std::error::Error::source(error).map(ToString::to_string);
    if let Some(cause) = cause.filter(|_| error.kind() == ErrorKind::Io) {
        return cause;
    }
    let text = error.to_string();
    let known = KNOWN
        .iter()
        .find(|(sign, _)| text.contains(sign))
        .map(|(_, meaning)| *meaning);
    known.unwrap_or(error.category()).to_owned()
}

fn fault(what: &'static str) -> RedisError {
    std::io::Error::other(what).into()
}

async fn connect(settings: &RedisSettings, access: &RedisAccess) -> RedisResult<Connection> {
    let nodes: Vec<_> = access
        .urls
        .iter()
        .map(|url| url.expose().into_connection_info())
        .collect::<Result<_, _>>()?;
    let first = nodes.first().ok_or_else(|| fault("there is no URL"))?;
    let secure = matches!(first.addr(), ConnectionAddr::TcpTls { .. });
    let trust = access
        .ca
        .clone()
        .filter(|_| secure)
        .map(|ca| TlsCertificates {
            client_tls: None,
            root_cert: Some(ca),
        });
    let client = match (&settings.topology, trust) {
        (Topology::Single, None) => Client::open(first.clone())?,
        (Topology::Single, Some(trust)) => Client::build_with_tls(first.clone(), trust)?,
        (Topology::Sentinel { master }, trust) => {
            let ask = |node| master_by_sentinel(node, master, secure, trust.clone());
            let mut found = Err(fault("no Sentinel answered"));
            // One Sentinel that hangs must leave time for the others.
            let limit = CONNECT_TIMEOUT / (nodes.len() as u32 + 1);
            for node in &nodes {
                if found.is_err() {
                    found = tokio::time::timeout(limit, ask(node))
                        .await
                        .unwrap_or(found);
                }
            }
            found?
        }
        (Topology::Cluster, trust) => {
            let builder = ClusterClient::builder(nodes)
                .connection_timeout(CONNECT_TIMEOUT / 3)
                .response_timeout(settings.timeout);
            let client = trust
                .into_iter()
                .fold(builder, |builder, trust| builder.certs(trust))
                .build()?;
            return Ok(Connection::Cluster(client.get_async_connection().await?));
        }
    };
    // The deadlines are ours.
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    Ok(Connection::Single(
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await?,
    ))
}

/// The URL's user, password and database are the master's. The Sentinel is asked with them, and
/// then without, since many Sentinels have no password.
async fn master_by_sentinel(
    node: &ConnectionInfo,
    master: &str,
    secure: bool,
    trust: Option<TlsCertificates>,
) -> RedisResult<Client> {
    let login = node.redis_settings();
    let ask = async |log_in: bool| {
        let mut builder =
            SentinelClientBuilder::new([node.addr().clone()], master, SentinelServerType::Master)?;
        builder = builder.set_client_to_redis_db(login.db());
        if let Some(name) = login.username() {
            builder = builder.set_client_to_redis_username(name);
            builder = if log_in {
                builder.set_client_to_sentinel_username(name)
            } else {
                builder
            };
        }
        if let Some(password) = login.password() {
            builder = builder.set_client_to_redis_password(password);
            builder = if log_in {
                builder.set_client_to_sentinel_password(password)
            } else {
                builder
            };
        }
        if secure {
            builder = builder
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_sentinel_tls_mode(TlsMode::Secure);
        }
        if let Some(trust) = &trust {
            builder = builder
                .set_client_to_redis_certificates(trust.clone())
                .set_client_to_sentinel_certificates(trust.clone());
        }
        builder.build()?.async_get_client().await
    };
    match ask(true).await {
        Err(error) if login.password().is_some() => ask(false).await.or(Err(error)),
        found => found,
    }
}
