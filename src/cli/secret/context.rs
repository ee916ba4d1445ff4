//! What the `hookvet secret` commands share.

use crate::cli::output::{Outcome, Stop};
use crate::cli::source::Source;
use crate::input::tenant;
use crate::secret::Supply;
use crate::secret::audit::Actor;

/// What all of the subcommands share.
pub struct Context<'a> {
    pub source: &'a Source,
    pub resign: bool,
    pub json: bool,
    pub actor: Actor,
}

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub struct Which {
    /// Needed where there are several
    pub route: Option<String>,
    /// The secret's id, as `secret list` shows it
    pub id: String,
}

impl Context<'_> {
    /// Also of a tenant that is yet to be added, and then with the path that it will have.
    pub fn supply_to_add_to(&self, route: &str, force: bool) -> Outcome<(Supply, Option<String>)> {
        let (settings, _) = self.source.settings()?;
        let roster = settings.declared(route).map(|it| it.secrets.roster());
        match roster.zip(tenant::split(route).1) {
            Some((roster, name)) if !self.resign && !roster.has(name) => {
                let (_, own) = self.source.route(route)?;
                roster
                    .admits(name)
                    .and_then(|()| settings.check_newcomer(&own, force))
                    .map_err(Stop::Usage)?;
                Ok((own.secrets.clone(), Some(own.address())))
            }
            _ => Ok((self.supply(route)?, None)),
        }
    }

    pub fn supply(&self, route: &str) -> Outcome<Supply> {
        if let (whole, Some(_)) = tenant::split(route)
            && self.resign
        {
            return Err(Stop::usage(format!(
                "the secrets of `resign` are the same for all tenants of `{whole}`; name no tenant"
            )));
        }
        let (_, settings) = if self.resign {
            self.source.route(route)?
        } else {
            self.source.route_with_secrets(route)?
        };
        let supply = if self.resign {
            settings.resign.as_ref().map(|it| it.secrets.clone())
        } else {
            Some(settings.secrets.clone())
        };
        supply.ok_or_else(|| {
            Stop::usage(format!(
                r#"`{route}` does not re-sign; add resign = {{ keyring = "FILE.toml" }} to it"#
            ))
        })
    }
}
