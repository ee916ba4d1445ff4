//! `hookvet deliveries`. It opens the store itself, so the proxy need not be running.

mod filters;
mod list;
mod resend;

use clap::Subcommand;

use super::output::{Outcome, Stop};
use super::source::{Source, warn};
use super::store::open;
use crate::config::Settings;
use crate::store::Database;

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
    /// List deliveries, newest first
    #[command(after_help = "Example: hookvet deliveries list --since 2h --status 4xx")]
    List(list::Args),
    /// Show one, with each attempt at it and its credentials hidden
    Show {
        /// The number in the first column of `list`
        id: i64,
    },
    /// Send verified deliveries to the app again, by their ids or with the filters of `list`
    #[command(
        after_help = "Example: hookvet deliveries resend --since 2027-01-21T15:00:00Z --until \
                      2027-01-21T16:00:00Z"
    )]
    Resend(resend::Args),
    /// List the latest resends, and how far each has come
    Resends,
    /// Stop a resend
    Cancel {
        /// Its number, as `resend` and `resends` give it
        resend: i64,
    },
}

pub async fn run(args: Args, source: &Source) -> Outcome {
    let (settings, problems) = source.settings()?;
    warn(&problems);
    let (store, json) = (open_journal(&settings)?, args.json);
    let existing = || {
        store
            .as_ref()
            .ok_or_else(|| Stop::no("nothing has been kept yet"))
    };
    match args.command {
        Command::List(list) => list.run(store.as_ref(), &settings, source, json),
        Command::Show { id } => list::show(existing()?, id, &settings, json),
        Command::Resend(resend) => resend.run(existing()?, &settings, source, json).await,
        Command::Resends => resend::list(store.as_ref(), json),
        Command::Cancel { resend } => resend::cancel(existing()?, resend, &settings, json),
    }
}

/// `None` if no proxy has made the store yet.
fn open_journal(settings: &Settings) -> Outcome<Option<Database>> {
    let no_store = r#"there is no journal without a store; add [store] with path = "state/hookvet.db" and keep = "7d" on the route, or for a sidecar --state-dir and --keep 7d"#;
    let store = open(
        settings
            .hold
            .as_ref()
            .ok_or_else(|| Stop::usage(no_store))?,
    )?;
    match &store {
        Some(store) if !store.is_up_to_date()? => Err(Stop::usage(
            "the store is from an earlier release, which kept no journal; restart hookvet as this \
             version first",
        )),
        _ => Ok(store),
    }
}
