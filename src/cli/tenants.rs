//! `hookvet tenants`. It goes by the sources of secrets, so the proxy need not be running.

use clap::Subcommand;
use jiff::Timestamp;

use super::awaiting::await_proxies;
use super::output::{self, Outcome, Stop, say};
use super::source::{Source, warn};
use super::store::{finish_writing, open};
use super::user::user;
use crate::config::RouteSettings;
use crate::secret::audit::Actor;
use crate::store::{Database, Purpose};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Print each tenant's name
    List {
        /// Needed where several have tenants
        route: Option<String>,
    },
    /// Delete a tenant's keyring, so that its deliveries are refused
    #[command(after_help = "Example: hookvet tenants remove shop --tenant acme")]
    Remove {
        /// Needed where several have tenants
        route: Option<String>,
        /// Why, for the audit trail
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
}

pub async fn run(Args { command, json }: Args, source: &Source) -> Outcome {
    match command {
        Command::List { route } => list(
            &source.only_route(route, RouteSettings::has_tenants)?,
            source,
            json,
        ),
        Command::Remove { route, reason } => {
            remove(
                &source.route_name(route)?,
                &Actor {
                    who: user(),
                    reason,
                },
                source,
                json,
            )
            .await
        }
    }
}

fn list(name: &str, source: &Source, json: bool) -> Outcome {
    let (_, route) = source.route(name)?;
    if !route.has_tenants() {
        return Err(Stop::usage(format!(
            "`{name}` has no tenants; name a route with {{tenant}} in its path and its secrets"
        )));
    }
    let roster = route.secrets.roster();
    let mut listed = roster.list();
    listed.names.retain(|name| roster.has(name));
    warn(&listed.misnamed);
    let names = listed.unreadable.or(listed.names)?;
    if json {
        return output::json(&names);
    }
    names.iter().for_each(|name| say!("{name}"));
    Ok(())
}

async fn remove(name: &str, actor: &Actor, source: &Source, json: bool) -> Outcome {
    let (settings, route) = source.route_with_secrets(name)?;
    if !route.is_a_tenants() {
        return Err(Stop::usage(format!(
            "`{name}` is a route, and goes when it leaves the config; name a tenant with --tenant"
        )));
    }
    route.secrets.check_removable()?;
    if let Some(store) = settings.hold.as_ref().map(open).transpose()?.flatten()
        && store.is_up_to_date()?
    {
        let revoked: Vec<_> = route
            .secrets
            .read()
            .0
            .revoked_keys(Timestamp::now())
            .collect();
        store.transaction(Purpose::Upkeep, |store: &Database| {
            store.see_off(name, &revoked)
        })?;
        finish_writing(&store);
    }
    route.secrets.remove_tenant(actor)?;
    let mut notes = vec![format!("Removed `{name}`.")];
    notes.extend(await_proxies(source, name, |report| report.is_none()).await);
    if json {
        return output::json(&serde_json::json!({ "notes": notes }));
    }
    say!("{}", notes.join("\n"));
    Ok(())
}
