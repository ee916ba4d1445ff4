//! One route for many customers.

mod holding;
mod isolation;
mod managing;
mod sources;
mod watching;

use crate::support::*;

const FOLDERS: &str = "secrets.dir = 'tenants/{tenant}'";
const KEYRINGS: &str = "keyring = 'tenants/{tenant}.toml'";
const STORE: &str = "^hold.path = 'held.db'";

/// Each has a folder with the secret of its own name.
fn in_folders(rest: &str, names: &[&str]) -> Site {
    let site = Site::with_app(App::start_on_socket())
        .configured(&format!("{FOLDERS}\n{rest}"))
        .with_tenants();
    for name in names {
        site.write(&format!("tenants/{name}/first"), secret(name));
    }
    site
}

/// Each has a keyring with the secret of its own name.
fn in_keyrings(rest: &str, names: &[&str]) -> Site {
    let site = Site::with_app(App::start_on_socket())
        .configured(&format!("{KEYRINGS}\n{rest}"))
        .with_tenants();
    names.iter().for_each(|name| _ = site.add_tenant(name));
    site
}

fn own(tenant: &str) -> Message {
    for_tenant(tenant, tenant)
}

#[track_caller]
fn settles(proxy: &Proxy, tenant: &str, key: &str, status: u16) {
    wait_until(&format!("{status} for `{key}` at `{tenant}`"), || {
        proxy.status(&for_tenant(tenant, key)) == status
    });
}

/// The tenant of each delivery that the app has had.
fn tenants_seen(app: &App) -> Vec<String> {
    app.seen()
        .iter()
        .map(|it| it.header("hookvet-tenant").unwrap().to_owned())
        .collect()
}
