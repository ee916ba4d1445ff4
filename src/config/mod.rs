//! From TOML to validated settings, from settings to the snapshot that is swapped whole, and
//! the watching that keeps it current.

pub mod acme;
mod builder;
mod include;
mod keys;
mod limits;
mod listen;
mod listener_tls;
mod loader;
mod postgres;
mod raw;
mod replay;
mod resign;
mod route;
mod routing;
mod settings;
mod sidecar;
mod snapshot;
mod store;
mod tenants;
pub mod tls;
mod upstream;
mod urls;
mod warnings;
mod watch;

pub use include::Texts;
pub use listen::Listen;
pub use loader::{Input, Loader};
pub use postgres::PostgresUrl;
pub use raw::KeysUrl;
pub use raw::{LogFormat, LogLevel, OnError, json_schema};
pub use replay::{RedisAccess, RedisSettings, Topology};
pub use resign::ResignSettings;
pub use route::RouteSettings;
pub use routing::NoRoute;
pub use settings::{DEFAULT_METRICS_LISTEN, Overrides, Settings};
pub use sidecar::by_name;
pub use sidecar::{PlainKey, SECRET_VARIABLES, Sidecar};
pub use snapshot::{Route, Snapshot};
pub use store::{HoldSettings, Quota, StoreAccess};
pub use upstream::{Instance, Upstream};
pub use urls::{Endpoint, WebUrl};
pub use watch::{Reloader, Watcher};
