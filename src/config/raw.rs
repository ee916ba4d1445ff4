//! The config file as it is written. These comments become the JSON Schema's descriptions.

use std::net::SocketAddr;
use std::path::PathBuf;

use http::Method;

use super::acme::{Contact, Directory, Domain};
use super::listen::Listen;
use super::routing::{HostName, RoutePath};
use super::upstream::{UpstreamHost, UpstreamUrl};
use super::urls::WebUrl;
use crate::input::Scalar;
use crate::input::{
    Count, Named, Network, Node, OneOrMany, Reader, Refusal, Setting, Size, Span, Success, Window,
    choice, section,
};
use crate::scheme::Definition;
use crate::scheme::{key_url, split_origin};
use crate::secret::RawSecret;
use crate::secret::SecretUrl;

section! {
    RawConfig {
        /// Where senders connect: an address or a port, which may be $PORT. Default:
        /// 0.0.0.0:8080.
        listen: Listen,
        /// A path on the listener for senders that answers readiness probes. Default: none.
        health_path: RoutePath,
        /// Addresses and ranges whose X-Forwarded-* headers are believed. Default: nobody.
        trusted_proxies: OneOrMany<Network>,
        /// Connections from trusted_proxies begin with a PROXY header, of version 1 or 2. Default:
        /// false.
        proxy_protocol: bool,
        /// Worker threads. Default: the cores that the process may use.
        threads: Count,
        /// The read-only listener: /metrics, /healthz, /readyz and /status.
        metrics: RawMetrics,
        /// The dashboard and API. Off unless present.
        admin: RawAdmin,
        /// TLS toward senders. Off unless present.
        tls: RawPublicTls,
        /// Bounds on what strangers can use up.
        limits: RawLimits,
        /// Where the replay guard keeps its records.
        replay: RawReplay,
        /// Where held deliveries, the journal and evidence of use are kept. Off unless present.
        store: RawStore,
        /// How much each route may have in the store.
        hold: RawHold,
        /// What counts as a healthy rotation.
        rotation: RawRotation,
        /// What is logged, and how.
        log: RawLog,
        /// What happens on SIGTERM.
        shutdown: RawShutdown,
        /// Files with more [routes] and [schemes], such as "routes.d/*.toml".
        include: OneOrMany<PathBuf>,
        /// Your own signing schemes, by name.
        schemes: Named<Definition>,
        /// The webhook endpoints, by name.
        routes: Named<RawRoute>,
    }
}

section! {
    RawIncluded {
        /// As in the config.
        schemes: Named<Definition>,
        /// As in the config.
        routes: Named<RawRoute>,
    }
}

section! {
    RawMetrics {
        /// Default: 127.0.0.1:9464.
        listen: SocketAddr,
    }
}

section! {
    RawAdmin {
        /// Default: 127.0.0.1:9465.
        listen: SocketAddr,
        /// The token to log in with, at least 24 characters, or several while it rotates.
        token: OneOrMany<RawSecret>,
        /// Whether a stored secret may be shown. Default: false.
        allow_reveal: bool,
        /// How many rotations, and how many test deliveries, a route may have in an hour. Default:
        /// 10.
        actions_per_hour: Count,
        /// TLS for this listener.
        tls: RawTls,
    }
}

section! {
    RawTls {
        /// The certificate chain, in PEM.
        cert: PathBuf,
        /// Its private key, in PEM.
        key: PathBuf,
        /// If set, clients must show a certificate from one of these authorities.
        client_ca: PathBuf,
    }
}

section! {
    RawPublicTls {
        /// The certificate chain, in PEM.
        cert: PathBuf,
        /// Its private key, in PEM.
        key: PathBuf,
        /// In place of `cert` and `key`: a certificate that is obtained and renewed by itself.
        acme: RawAcme,
        /// If set, clients must show a certificate from one of these authorities.
        client_ca: PathBuf,
    }
}

section! {
    RawAcme {
        /// The names that senders call. Port 443 of each must lead to this listener.
        domains: OneOrMany<Domain>,
        /// E-mail addresses for the authority. Default: none.
        contact: OneOrMany<Contact>,
        /// The folder for the account and the certificate, unless there is store.postgres. Default:
        /// acme.
        cache: PathBuf,
        /// The authority's ACME directory. Default: Let's Encrypt's.
        directory: Directory,
        /// PEM authorities to trust for the directory. Default: the system's.
        directory_ca: PathBuf,
    }
}

section! {
    RawLimits {
        /// The largest body. Default: 25MiB.
        max_body: Size,
        /// All bodies in memory together. Default: 256MiB.
        max_buffered: Size,
        /// Open connections from senders. Default: 10000.
        max_connections: Count,
        /// The time for the TLS handshake and a request's headers, and the idle limit of a
        /// stranger's connection. Default: 10s.
        header_timeout: Span,
        /// The idle limit of a connection that has had a delivery verified, or comes from a trusted
        /// proxy. Default: 75s.
        idle_timeout: Span,
        /// The time for a request's body. Default: 30s.
        body_timeout: Span,
    }
}

section! {
    RawReplay {
        /// The most records kept in memory. Default: 500000.
        max_entries: Count,
        /// A Redis or Valkey URL, or several with commas between. Default: records stay in memory.
        redis: RawSecret,
        /// The URLs are nodes of a Cluster.
        cluster: bool,
        /// The URLs are Sentinels, and this is the name of their master.
        sentinel_master: String,
        /// Authorities to trust for rediss:// URLs. Default: the system's.
        ca: PathBuf,
        /// What every key starts with. Default: hookvet.
        prefix: String,
        /// How long Redis may take to answer. Default: 500ms.
        timeout: Span,
        /// What to do with a delivery while Redis is unreachable. Default: refuse.
        on_error: OnError,
    }
}

section! {
    RawStore {
        /// The SQLite file.
        path: PathBuf,
        /// In place of `path`: the URL of a PostgreSQL database, which replicas share.
        postgres: RawSecret,
        /// Encrypts stored requests and secrets: at least 32 characters, or several while it
        /// rotates.
        key: OneOrMany<RawSecret>,
    }
}

section! {
    RawHold {
        /// Another name for store.path.
        path: PathBuf,
        /// Bytes of verified deliveries for each route. Default: 1GiB.
        max_bytes: Size,
        /// Verified deliveries for each route. Default: 1000000.
        max_count: Count,
        /// Bytes of unverified deliveries for each route. Default: 128MiB.
        max_unverified_bytes: Size,
        /// Unverified deliveries for each route. Default: 10000.
        max_unverified_count: Count,
        /// Bytes of unverified deliveries written a second, for each route. Default: 4MiB.
        unverified_rate: Size,
        /// Bytes of verified deliveries in the journal, for each route. Default: 2GiB.
        max_kept_bytes: Size,
        /// Verified deliveries in the journal, for each route. Default: 1000000.
        max_kept_count: Count,
    }
}

section! {
    RawRotation {
        /// How long a secret must go unneeded to be safe to retire. Default: it fits the traffic.
        quiet_period: Span,
        /// The age at which the current secret is due for rotation, or "off". Default: 90d.
        max_age: Window,
    }
}

section! {
    RawLog {
        /// Default: text.
        format: LogFormat,
        /// Default: info.
        level: LogLevel,
        /// Log every request. Default: false.
        access: bool,
    }
}

section! {
    RawShutdown {
        /// How long requests are still taken after readiness fails. Default: 3s.
        delay: Span,
        /// How long requests under way may then take. Default: the longest upstream_timeout and 5s.
        timeout: Span,
    }
}

section! {
    RawRoute {
        /// The exact path. Ending it in /* takes everything below it too. {tenant} stands for a
/// customer, here and in the secrets.
        path: RoutePath,
        /// Match only requests for this host. Default: any.
        host: HostName,
        /// A built-in scheme or one of [schemes]. Default: standard.
        scheme: String,
        /// "observe" verifies mirrored traffic, forwards nothing and always answers 503.
        /// Default: forward.
        mode: Mode,
        /// The app: http://, https:// or unix:. A path in it replaces the route's. Several are instances of
        /// one app.
        upstream: OneOrMany<UpstreamUrl>,
        /// The Host that the app gets: "upstream" for its URL's own, or a name. Default:
        /// the sender's.
        upstream_host: UpstreamHost,
        /// Authorities to trust for an https upstream. Default: the system's.
        upstream_ca: PathBuf,
        /// How long the app may take. Default: 30s.
        upstream_timeout: Span,
        /// The file that `hookvet secret` writes, or { store = true } for one in the store.
        keyring: RawKeyring,
        /// Secrets from other sources.
        secrets: OneOrMany<RawSecret>,
        /// How far a timestamp may be from now, or "off". Default: the scheme's.
        tolerance: Window,
        /// The status for a request that does not verify. Default: the scheme's.
        reject_status: Refusal,
        /// The methods to accept. Default: the scheme's.
        methods: OneOrMany<Method>,
        /// The largest body. Default: the lower of the scheme's and the one in [limits].
        max_body: Size,
        /// The URL that the sender was given, for schemes that sign it.
        public_url: WebUrl,
        /// The endpoint's id at the sender, for Standard Webhooks v2a.
        endpoint_id: String,
        /// The sender signs the body and then gzips it. Default: the scheme's.
        signed_before_gzip: bool,
        /// What signed claims or fields must be, such as { topic_arn = "arn:…" }.
        expect: Named<OneOrMany<String>>,
        /// Where the sender publishes its keys. Default: the scheme's.
        keys_url: KeysUrl,
        /// PEM authorities to trust at keys_url, and for the sender's certificate. Default: the system's.
        keys_ca: PathBuf,
        /// Your client's id, for a sender that gives its keys only to customers.
        keys_client_id: String,
        /// The secret or token that goes with that.
        keys_secret: RawSecret,
        /// The token that the sender was given for registering the URL, if its handshake has one.
        verify_token: OneOrMany<RawSecret>,
        /// Addresses and ranges that may deliver. Default: any.
        allow_from: OneOrMany<Network>,
        /// The most deliveries with the app at once. Default: no limit.
        max_concurrent: Count,
        /// Forward an exact delivery only once. Default: true where a timestamp is signed.
        replay_guard: bool,
        /// Forward one delivery for each event within this time.
        dedupe: Window,
        /// Sign what is forwarded with the app's own secret.
        resign: RawResign,
        /// Keep deliveries that match no secret this long, in case their secret is added.
        hold_unverified: Window,
        /// Keep retrying deliveries that the app could not take this long.
        hold_undelivered: Window,
        /// With hold_undelivered: hold a delivery that the app has not answered by then, and let it
        /// run on. Default: under the sender's timeout.
        answer_within: Window,
        /// The status for a delivery that is held: 200 or 202. Default: the scheme's.
        held_status: Success,
        /// Keep each delivery in the journal this long.
        keep: Window,
        /// Longer than this without a verified delivery needs attention.
        max_silence: Window,
    }
}

section! {
    RawResign {
        /// "same" for the route's own, or a scheme's name. Default: standard.
        scheme: String,
        /// The URL that the app checks, for schemes that sign it. Default: the one it can rebuild.
        url: WebUrl,
        /// The file that `hookvet secret --resign` writes, or { store = true }.
        keyring: RawKeyring,
        /// Secrets from other sources.
        secrets: OneOrMany<RawSecret>,
    }
}

choice! {
    /// Whether a route's deliveries go anywhere.
    Mode {
        Forward = "forward",
        Observe = "observe",
    }
}

choice! {
    /// What to do with a delivery while the replay store does not answer.
    OnError {
        Refuse = "refuse",
        Forward = "forward",
    }
}

choice! {
    /// How a log line is written.
    LogFormat {
        Text = "text",
        Json = "json",
    }
}

choice! {
    /// The least that is logged.
    LogLevel {
        Error = "error",
        Warn = "warn",
        Info = "info",
    }
}

/// An `https` URL, or an `http` one on loopback. Its path may have `{kid}`.
#[derive(Clone)]
pub struct KeysUrl(pub String);

impl Scalar for KeysUrl {
    fn parse(text: &str) -> Result<Self, String> {
        let (origin, _) = split_origin(text.trim()).unwrap_or_default();
        let sample = text.replace(key_url::KID, "kid");
        if origin.contains(['{', '}']) || sample.contains(['{', '}', '#']) {
            return Err(
                "only {kid} can stand in this, and only after the host; remove the rest".into(),
            );
        }
        let form = "not a URL that keys can be trusted from; give one like \
             \"https://keys.example.com/jwks.json\", with no user in it, or http on loopback";
        SecretUrl::parse(&sample).or(Err(form))?;
        Ok(Self(
            origin.to_ascii_lowercase() + &text.trim()[origin.len()..],
        ))
    }
}

/// Where a keyring is.
#[derive(Clone, PartialEq)]
pub enum RawKeyring {
    File(PathBuf),
    Store,
}

section! {
    RawStoredKeyring {
        /// The keyring lives in the store, encrypted with store.key.
        store: bool,
    }
}

impl Setting for RawKeyring {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        if node.get_ref().as_table().is_none() {
            return PathBuf::read(node, reader).map(Self::File);
        }
        match RawStoredKeyring::read(node, reader)?.store.get() {
            Some(true) => Some(Self::Store),
            _ => reader.fail(node, "write { store = true }, or the path of a file"),
        }
    }

    fn schema() -> serde_json::Value {
        serde_json::json!({ "anyOf": [<PathBuf as Setting>::schema(), RawStoredKeyring::schema()] })
    }
}

pub fn json_schema() -> serde_json::Value {
    let mut schema = RawConfig::schema();
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "hookvet config".into();
    schema
}
