//! `hookvet held`. It opens the store itself, so the proxy need not be running.

use std::path::PathBuf;

use clap::Subcommand;

use super::arguments::scalar;
use super::output::{self, Outcome, Stop, relative, remark, say};
use super::source::{Source, warn};
use super::store::{finish_writing, open, print_request};
use crate::config::Settings;
use crate::input::Size;
use crate::input::text::counted;
use crate::store::deliveries::{Filter, Held, HeldState, HeldView};
use crate::store::{Database, Purpose, RequestView, StoreError};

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
    /// List held deliveries, oldest first
    List {
        /// Only this route's
        route: Option<String>,
        /// unverified, released, undelivered or dead
        #[arg(long, value_parser = scalar::<HeldState>)]
        state: Option<HeldState>,
        /// The most to list
        #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
        limit: u32,
    },
    /// Show one, with its bytes escaped and its credentials hidden
    Show {
        /// The number in the first column of `list`
        id: i64,
    },
    /// Have the proxy try verified deliveries again now
    #[command(after_help = "Example: hookvet held release --route billing --state dead")]
    Release(Selection),
    /// Delete deliveries for good
    Drop(Selection),
    /// Copy what can still be read in a damaged store into the present one
    Salvage {
        /// The damaged store, with its -wal file beside it if it has one
        file: PathBuf,
    },
}

#[derive(clap::Args)]
struct Selection {
    /// The numbers in the first column of `list`
    #[arg(required_unless_present = "state", conflicts_with_all = ["route", "state"])]
    ids: Vec<i64>,
    /// The route for --state; needed where there are several
    #[arg(long, requires = "state")]
    route: Option<String>,
    /// All that are unverified, released, undelivered or dead, instead
    #[arg(long, value_parser = scalar::<HeldState>)]
    state: Option<HeldState>,
}

pub fn run(args: &Args, source: &Source) -> Outcome {
    let (settings, problems) = source.settings()?;
    warn(&problems);
    let no_store = r#"nothing is held without a store; add [hold] or [store] with path = "state/hookvet.db", or for a sidecar --state-dir"#;
    let store = open(
        settings
            .hold
            .as_ref()
            .ok_or_else(|| Stop::usage(no_store))?,
    )?;
    let store = || {
        store
            .as_ref()
            .ok_or_else(|| Stop::no("nothing has been held yet"))
    };
    match &args.command {
        Command::List {
            route,
            state,
            limit,
        } => {
            let route = source.route_or_all(route.clone())?;
            let filter = Filter::new(route.clone(), *state, &settings);
            let found = store().map_or(Ok(Vec::new()), |store| store.list(&filter, *limit))?;
            if let Some(route) = route.as_ref().filter(|_| found.is_empty()) {
                settings.route(route).map_err(Stop::Usage)?;
            }
            list(&found, *limit, args.json)
        }
        Command::Show { id } => show(store()?, *id, &settings, args.json),
        Command::Release(selection) => {
            let changed = selection.change(store()?, source, &settings, |store, id| {
                store.release(id, &settings)
            })?;
            changed
                .refusals
                .iter()
                .for_each(|refusal| remark!("{refusal}"));
            let rest = if changed.count > 0 {
                " The proxy sends them now, or when it next starts."
            } else {
                ""
            };
            report("Released", changed.count, rest, args.json)?;
            Stop::unless(changed.refusals.is_empty() || selection.ids.is_empty())
        }
        Command::Drop(selection) => {
            let changed = selection.change(store()?, source, &settings, |store, id| {
                store.discard(id).map(|()| None)
            })?;
            report("Dropped", changed.count, "", args.json)
        }
        Command::Salvage { file } => {
            let no_target =
                "there is no store to salvage into; start hookvet, which makes a new one";
            super::salvage::run(
                file,
                store().or(Err(Stop::usage(no_target)))?,
                source,
                args.json,
            )
        }
    }
}

fn report(verb: &str, count: usize, rest: &str, json: bool) -> Outcome {
    if json {
        return output::json(&serde_json::json!({ "count": count }));
    }
    say!("{verb} {}.{rest}", counted(count, "delivery", "deliveries"));
    Ok(())
}

fn list(found: &[Held], limit: u32, json: bool) -> Outcome {
    if found.len() == limit as usize {
        remark!("Only the first {limit} are listed; raise --limit for more.");
    }
    if json {
        return output::json(&found);
    } else if found.is_empty() {
        say!("Nothing is held.");
        return Ok(());
    }
    let rows = found.iter().cloned().map(|it| {
        let (arrived, size) = (
            relative(Some(it.arrived_at), ""),
            Size(it.bytes as usize).to_string(),
        );
        [
            it.id.to_string(),
            it.route,
            it.state.to_string(),
            arrived,
            size,
            it.attempts.to_string(),
            it.delivery_id.unwrap_or("-".into()),
            it.note,
        ]
    });
    output::table(
        "",
        [
            "id",
            "route",
            "state",
            "arrived",
            "size",
            "attempts",
            "delivery id",
            "note",
        ],
        rows,
    );
    Ok(())
}

fn show(store: &Database, id: i64, settings: &Settings, json: bool) -> Outcome {
    let (held, delivery) = store
        .held(id)?
        .zip(store.delivery(id)?)
        .ok_or_else(|| Database::not_held(id))?;
    let scheme = settings.declared(&held.route).map(|route| route.scheme());
    let view = HeldView {
        held,
        request: RequestView::new(&delivery, scheme),
    };
    if json {
        return output::json(&view);
    }
    let Held {
        route,
        state,
        note,
        arrived_at,
        peer,
        attempts,
        secret_id,
        ..
    } = &view.held;
    say!("Delivery {id} on {route} is {state}: {note}");
    say!(
        "Arrived {arrived_at:.0} from {peer}; secret {}; {}",
        secret_id.as_deref().unwrap_or("none"),
        counted(attempts, "attempt", "attempts")
    );
    print_request(&view.request);
    Ok(())
}

/// What came of an order.
#[derive(Default)]
struct Changed {
    count: usize,
    refusals: Vec<String>,
}

impl Selection {
    /// Named deliveries are changed all or none.
    fn change(
        &self,
        store: &Database,
        source: &Source,
        settings: &Settings,
        change: impl Fn(&Database, i64) -> Result<Option<String>, StoreError>,
    ) -> Outcome<Changed> {
        store.bring_up_to_date()?;
        let mut changed = Changed::default();
        let mut change_all = |ids: &[i64]| {
            let apply = |store: &Database| {
                ids.iter()
                    .map(|&id| change(store, id))
                    .collect::<Result<Vec<_>, _>>()
            };
            for refusal in store.transaction(Purpose::Upkeep, apply)? {
                changed.count += usize::from(refusal.is_none());
                changed.refusals.extend(refusal);
            }
            Ok::<_, StoreError>(())
        };
        if source.tenant.is_some() && !self.ids.is_empty() {
            return Err(Stop::usage(
                "an id is enough to name a delivery; leave out --tenant",
            ));
        }
        let mut named = self.ids.clone();
        named.sort_unstable();
        named.dedup();
        change_all(&named)?;
        let route = self
            .state
            .map(|_| source.route_name(self.route.clone()))
            .transpose()?;
        let mut filter = Filter::new(route, self.state, settings);
        while filter.route.is_some() {
            let ids: Vec<_> = store
                .list(&filter, store.batch_size())?
                .iter()
                .map(|held| held.id)
                .collect();
            let Some(&last) = ids.last() else { break };
            match change_all(&ids) {
                // The proxy has delivered one of them meanwhile.
                Err(StoreError::Refused(_))
                    if store
                        .list(&filter, store.batch_size())?
                        .iter()
                        .map(|it| it.id)
                        .ne(ids) => {}
                result => filter.after = result.map(|()| last)?,
            }
        }
        if let Some(route) = self.route.as_ref().filter(|_| changed.count == 0) {
            settings.route(route).map_err(Stop::Usage)?;
        }
        finish_writing(store);
        Ok(changed)
    }
}
