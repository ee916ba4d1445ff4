//! `hookvet secret`

mod accept;
mod change;
mod context;
mod new;
mod show;

use clap::Subcommand;

use super::arguments::scalar;
use super::output::{self, Outcome, say};
use super::replicas::Replicas;
use super::source::Source;
use super::user::user;
use crate::input::{Place, Span};
use crate::secret::audit::Actor;
use crate::secret::{Change, Incoming, Rotation};
use context::{Context, Which};
pub use new::rescue_unread_input;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Work on the secrets that hookvet signs with for the app, not the sender's
    #[arg(long, global = true)]
    resign: bool,
    /// Why, for the audit trail
    #[arg(long, global = true, value_name = "TEXT")]
    reason: Option<String>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Show each secret's id, masked value, state, age, expiry and last use
    List {
        /// Needed where there are several
        route: Option<String>,
        #[command(flatten)]
        replicas: Replicas,
    },
    /// Add a secret from standard input or a hidden prompt
    #[command(after_help = "Example: hookvet secret add billing first < secret.txt")]
    Add(new::Args),
    /// Show the secret that came in a handshake, as Notion's does, and add it
    #[command(after_help = "Example: hookvet secret accept notion")]
    Accept(accept::Args),
    /// Add a secret, and give the one that it replaces an expiry
    #[command(
        after_help = "Example: hookvet secret rotate billing second --overlap 2h < new-secret.txt"
    )]
    Rotate {
        #[command(flatten)]
        new: new::Args,
        /// How long the previous secret stays valid [default: what the sender's reply says, or 24h]
        #[arg(long, value_name = "DURATION", value_parser = scalar::<Span>)]
        overlap: Option<Span>,
        /// The secret that gets the expiry; needed where several may be in use
        #[arg(long, value_name = "ID")]
        replaces: Option<String>,
        #[command(flatten)]
        replicas: Replicas,
    },
    /// Stop accepting a secret, once the running proxy shows that it is not needed
    #[command(after_help = "Example: hookvet secret retire billing first")]
    Retire {
        #[command(flatten)]
        which: Which,
        /// How long it stays valid, so that there is time to undo this [default: 15m]
        #[arg(long, value_name = "DURATION", value_parser = scalar::<Span>)]
        after: Option<Span>,
        /// Retire it even if it is, or may be, still needed
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        replicas: Replicas,
    },
    /// Undo a retirement or an expiry
    Restore(Which),
    /// Stop accepting a secret at once and for good
    #[command(after_help = "Example: hookvet secret revoke billing first --reason leaked")]
    Revoke(Which),
    /// Delete a secret that is no longer accepted
    Remove(Which),
    /// Show the audit trail
    Log {
        /// Needed where there are several
        route: Option<String>,
        /// Only this secret's events
        id: Option<String>,
    },
    /// Print a new random secret, and store it nowhere
    Generate {
        /// Use the format of this route's scheme
        route: Option<String>,
        /// Use this scheme's format [default: standard]
        #[arg(long, conflicts_with = "route")]
        scheme: Option<String>,
    },
}

pub async fn run(args: Args, source: &Source) -> Outcome {
    let context = Context {
        source,
        resign: args.resign,
        json: args.json,
        actor: Actor {
            who: user(),
            reason: args.reason,
        },
    };
    let simple = async |which: Which, change: fn(String) -> Change| {
        context
            .change(&source.route_name(which.route)?, &change(which.id))
            .await
    };
    match args.command {
        Command::List { route, replicas } => {
            context.list(&source.route_name(route)?, &replicas).await
        }
        Command::Accept(args) => context.accept(args).await,
        Command::Add(new) => context.add(new, None).await,
        Command::Rotate {
            new,
            overlap,
            replaces,
            replicas,
        } => {
            context
                .add(
                    new,
                    Some((
                        Rotation {
                            overlap,
                            replaces,
                            superseded: Vec::new(),
                        },
                        &replicas,
                    )),
                )
                .await
        }
        Command::Retire {
            which,
            after,
            force,
            replicas,
        } => context.retire(which, after, force, &replicas).await,
        Command::Restore(which) => simple(which, Change::Restore).await,
        Command::Revoke(which) => context.revoke(which).await,
        Command::Remove(which) => simple(which, Change::Remove).await,
        Command::Log { route, id } => {
            let (route, id) = source.route_and_id(route, id)?;
            context.log(&route, id.as_deref())
        }
        Command::Generate { route, scheme } => {
            let is_sidecars =
                scheme.is_none() && (source.state_dir.is_some() || source.tenant.is_some());
            let route = if is_sidecars {
                Some(source.route_name(route)?)
            } else {
                route
            };
            let scheme = match route {
                Some(route) if context.resign => context.supply(&route)?.scheme,
                Some(route) => source.route(&route)?.1.secrets.scheme.clone(),
                None => source
                    .catalog()?
                    .get(scheme.as_deref().unwrap_or("standard"), &Place::default())?,
            };
            say!("{}", Incoming::generate(&scheme)?.text.expose());
            output::was_written(true)
        }
    }
}
