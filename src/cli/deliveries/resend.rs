//! `hookvet deliveries resend`, `resends` and `cancel`. The proxy does the sending.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::filters::Filters;
use super::list::warn_unless_kept;
use crate::cli::output::{self, Outcome, Stop, remark, say};
use crate::cli::replicas::Replicas;
use crate::cli::source::{Source, warn};
use crate::cli::store::finish_writing;
use crate::cli::user::user;
use crate::config::Settings;
use crate::input::tenant;
use crate::input::text::{counted, printable};
use crate::secret::audit::Actor;
use crate::store::journal::{Plan, Resend, Revocations, Selection};
use crate::store::{Database, Purpose};

const POLL: Duration = Duration::from_millis(100);
/// How often progress is printed, and how long it may stand still before the proxy is looked for.
const REPORT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// The numbers in the first column of `list`; or a route, for the filters
    #[arg(value_name = "ID|ROUTE")]
    which: Vec<String>,
    /// The route, for the filters
    #[arg(long)]
    route: Option<String>,
    #[command(flatten)]
    filters: Filters,
    /// Only the newest so many that the filters find
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
    /// Do not ask before sending a range
    #[arg(long, short)]
    yes: bool,
    /// Return as soon as the deliveries are queued
    #[arg(long)]
    no_wait: bool,
    /// Why, for the audit trail
    #[arg(long)]
    reason: Option<String>,
}

impl Args {
    pub async fn run(
        self,
        store: &Database,
        settings: &Settings,
        source: &Source,
        json: bool,
    ) -> Outcome {
        let Self {
            which,
            route,
            filters,
            limit,
            yes,
            no_wait,
            reason,
        } = self;
        let selection = select(which, route, filters, limit, store, settings, source)?;
        let plan = store.plan_resend(&selection, &revocations(&selection, store, settings)?)?;
        let is_served = |name: &str| match (settings.declared(name), tenant::split(name).1) {
            (Some(route), Some(tenant)) => route.secrets.roster().has(tenant),
            (route, _) => route.is_some_and(|it| !it.has_tenants()),
        };
        let plan = plan.of_those_served(&selection, is_served)?;
        plan.notes()
            .chain(plan.cautions(settings))
            .for_each(|note| remark!("{note}"));
        if plan.count() == 0 {
            return Err(Stop::no(
                "nothing that can be resent matches; `hookvet deliveries list` with the same \
                 filters shows what does match",
            ));
        }
        if matches!(selection, Selection::Range { .. }) {
            confirm(&plan, yes)?;
        }
        let actor = Actor {
            who: user(),
            reason,
        };
        let mut orders = Vec::new();
        for (route, ids) in &plan.by_route {
            let route = settings.route(route).map_err(Stop::Usage)?;
            settings
                .trails(&route.name)
                .record_resend(&actor, selection.describe(ids.len()))
                .map_err(|error| {
                    Stop::no(format!(
                        "nothing of `{}` was resent, since its audit trail cannot be written: \
                         {error}",
                        route.name
                    ))
                })?;
            let order = |store: &Database| {
                store.order_resend(&route, &actor.who, &selection.to_string(), ids.len())
            };
            let id = store.transaction(Purpose::Upkeep, order)?;
            for batch in ids.chunks(Database::QUEUED_AT_ONCE) {
                store.transaction(Purpose::Upkeep, |store| store.queue_resend(id, batch))?;
            }
            remark!(
                "Resend {id} is queued. Ctrl-C leaves it running, and `hookvet deliveries cancel \
                 {id}` stops it."
            );
            orders.push(id);
        }
        if !no_wait && !watch(store, &orders, source).await? {
            finish_writing(store);
            remark!("No proxy answers. It sends them when it next starts.");
        }
        let resends = read(store, &orders)?;
        if json {
            output::json(&resends)?;
        } else {
            resends.iter().for_each(|resend| say!("{}", line(resend)));
        }
        let is_well = |resend: &Resend| {
            resend.delivered + if no_wait { resend.waiting } else { 0 } == resend.total
        };
        Stop::unless(resends.iter().all(is_well))
    }
}

fn select(
    which: Vec<String>,
    route: Option<String>,
    filters: Filters,
    limit: Option<u32>,
    store: &Database,
    settings: &Settings,
    source: &Source,
) -> Outcome<Selection> {
    let (ids, names): (Vec<_>, Vec<_>) = which
        .into_iter()
        .partition(|word| word.parse::<i64>().is_ok());
    let mut routes = names.into_iter().chain(route);
    let (route, is_one_route) = (routes.next(), routes.next().is_none());
    let hint = |(Stop::No(why) | Stop::Usage(why)): Stop| {
        Stop::usage(format!(
            "{why}. For the sender's id of a delivery, use --delivery-id"
        ))
    };
    let filter = filters
        .with_route(source.route_or_all(route)?, Some(store), settings)
        .map_err(hint)?;
    let is_filtered = filter.route.is_some() || !filter.fields().is_empty() || limit.is_some();
    match (ids.is_empty(), is_filtered) {
        (false, false) => Ok(Selection::Ids(
            ids.iter().flat_map(|id| id.parse()).collect(),
        )),
        (true, true) if is_one_route => {
            warn_unless_kept(&filter, settings);
            Ok(Selection::Range {
                filter,
                limit: limit.map(|limit| limit as usize),
            })
        }
        _ => Err(Stop::usage(
            "give either ids, or one route and filters such as --since 1h",
        )),
    }
}

/// Only the routes concerned have their secrets read, which may run commands. The proxy looks again
/// before it sends each delivery.
fn revocations(
    selection: &Selection,
    store: &Database,
    settings: &Settings,
) -> Outcome<Revocations> {
    let mut concerned = BTreeSet::new();
    match selection {
        Selection::Ids(ids) => {
            for &id in ids {
                concerned.extend(store.record(id)?.map(|record| record.route));
            }
        }
        Selection::Range { filter, .. } => concerned.extend(filter.route.clone()),
    }
    if concerned.is_empty() {
        concerned.extend(settings.routes.iter().map(|route| route.name.clone()));
    }
    let routes = concerned
        .iter()
        .filter_map(|name| settings.route(name).ok())
        .filter(|route| !route.only_observes());
    let revoked = routes.map(|route| {
        let (secrets, problems) = if route.has_tenants() {
            Default::default()
        } else {
            route.secrets.read()
        };
        warn(&problems);
        (
            route.name.clone(),
            secrets.revoked_keys(Timestamp::now()).collect(),
        )
    });
    Ok(revoked.collect())
}

fn confirm(plan: &Plan, is_confirmed: bool) -> Outcome {
    for (route, ids) in &plan.by_route {
        remark!(
            "{} of `{route}` will go to the app again.",
            counted(ids.len(), "delivery", "deliveries")
        );
    }
    if is_confirmed {
        return Ok(());
    }
    remark!("Go on? [y/N]");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).map_err(Stop::no)?;
    if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        Ok(())
    } else {
        Err(Stop::no("nothing was resent; answer y, or give --yes"))
    }
}

/// Prints progress until the orders have ended. Says false if there is no proxy to work them off.
async fn watch(store: &Database, orders: &[i64], source: &Source) -> Outcome<bool> {
    let (mut reported, mut reported_at) = (read(store, orders)?, Instant::now());
    loop {
        let present = read(store, orders)?;
        if present.iter().all(|resend| resend.waiting == 0) {
            return Ok(true);
        } else if reported_at.elapsed() >= REPORT {
            if present == reported && !is_running(store, source).await? {
                return Ok(false);
            }
            let changed = present.iter().filter(|resend| !reported.contains(resend));
            changed.for_each(|resend| remark!("{}", line(resend)));
            (reported, reported_at) = (present, Instant::now());
        }
        tokio::time::sleep(POLL).await;
    }
}

async fn is_running(store: &Database, source: &Source) -> Outcome<bool> {
    Ok(match source.shared_store()? {
        Some(_) => store.has_live_replica()?,
        None => Replicas::default().check_ready(source).await.is_ok(),
    })
}

fn read(store: &Database, orders: &[i64]) -> Outcome<Vec<Resend>> {
    Ok(orders
        .iter()
        .filter_map(|&id| store.resend(id).transpose())
        .collect::<Result<_, _>>()?)
}

fn line(resend: &Resend) -> String {
    format!("Resend {} on {}: {resend}.", resend.id, resend.route)
}

pub fn list(store: Option<&Database>, json: bool) -> Outcome {
    let resends = store.map_or(Ok(Vec::new()), |store| store.resends(None, 100))?;
    if json {
        return output::json(&resends);
    } else if resends.is_empty() {
        say!("Nothing has been resent.");
        return Ok(());
    }
    let rows = resends.iter().map(|it| {
        let who = printable(it.who.as_bytes(), 100);
        [
            it.id.to_string(),
            it.route.clone(),
            format!("{:.0}", it.ordered_at),
            who,
            it.selection.clone(),
            it.to_string(),
        ]
    });
    output::table(
        "",
        ["resend", "route", "ordered", "who", "of", "progress"],
        rows,
    );
    Ok(())
}

pub fn cancel(store: &Database, id: i64, settings: &Settings, json: bool) -> Outcome {
    let mut cancelled = 0;
    while let count @ 1.. = store.transaction(Purpose::Upkeep, |store| store.cancel_resend(id))? {
        cancelled += count;
    }
    let unknown = || {
        Stop::no(format!(
            "there is no resend {id}; `hookvet deliveries resends` lists them"
        ))
    };
    let resend = store.resend(id)?.ok_or_else(unknown)?;
    if cancelled == 0 {
        remark!("It had ended, so nothing was cancelled.");
    } else {
        let actor = Actor {
            who: user(),
            reason: None,
        };
        let recorded = settings
            .trails(&resend.route)
            .record_resend(&actor, resend.cancellation());
        recorded.map_err(|error| {
            Stop::no(format!(
                "it is cancelled, but the audit trail cannot be written: {error}"
            ))
        })?;
    }
    if json {
        return output::json(&resend);
    }
    say!("{}", line(&resend));
    Ok(())
}
