//! Replicas that share a PostgreSQL.

mod chaos;
mod connection;
mod delivery;
mod import;
mod secrets;
mod tenants;

use crate::support::*;

const HOLDING: &str = "hold_undelivered = '1h'\nhold_unverified = '1h'\nkeep = '1h'";
const STORED: &str = "keyring = { store = true }";

/// Every proxy that is started on it is a replica. Its app can go down.
fn fleet_at(url: &str, rest: &str) -> Site {
    let store = format!(
        "^store = {{ postgres.value = '{url}', key.file = 'store.key' }}\n^shutdown.delay = 0"
    );
    let site = Site::with_app(App::start_on_socket()).configured(&format!("{store}\n{rest}"));
    site.write("store.key", secret("store"));
    site
}

fn fleet(rest: &str) -> Site {
    fleet_at(&Postgres::shared().database().url(), rest)
}

/// Started at the same moment.
fn replicas<const N: usize>(site: &Site) -> [Proxy; N] {
    at_once(N, |_| site.serve()).try_into().ok().unwrap()
}

/// As `status` and the dashboard name it.
fn name(replica: &Proxy) -> String {
    format!(
        "{}:{}",
        rustix::system::uname().nodename().to_string_lossy(),
        replica.public.port()
    )
}

fn id_of(request: &Message) -> String {
    request.header("webhook-id").unwrap().to_owned()
}
