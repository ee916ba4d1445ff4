//! `hookvet deliveries list` and `show`.

use std::time::Duration;

use super::filters::Filters;
use crate::cli::output::{self, Outcome, Stop, remark, say};
use crate::cli::source::Source;
use crate::cli::store::print_request;
use crate::config::Settings;
use crate::input::tenant;
use crate::input::text::counted;
use crate::store::journal::{Attempt, Filter, Record};
use crate::store::{Database, RequestView};

const HEADINGS: [&str; 9] = [
    "id",
    "route",
    "arrived",
    "delivery id",
    "secret",
    "outcome",
    "app",
    "attempts",
    "reason",
];
const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// Only this route's
    route: Option<String>,
    #[command(flatten)]
    filters: Filters,
    /// The most to list [default: 1000, or 10 with --follow]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
    /// Go on printing deliveries as they are recorded, oldest first; with --json, one a line
    #[arg(long, short)]
    follow: bool,
}

impl Args {
    pub fn run(
        self,
        store: Option<&Database>,
        settings: &Settings,
        source: &Source,
        json: bool,
    ) -> Outcome {
        let filter = self
            .filters
            .with_route(source.route_or_all(self.route)?, store, settings)?;
        warn_unless_kept(&filter, settings);
        if self.follow {
            let store =
                store.ok_or_else(|| Stop::no("there is no store yet; start hookvet first"))?;
            return follow(store, filter, self.limit.unwrap_or(10) as usize, json);
        }
        let limit = self.limit.unwrap_or(1000) as usize;
        let found = store.map_or(Ok(Vec::new()), |store| store.search(&filter, None, limit))?;
        if found.len() == limit && self.limit.is_none() {
            remark!("Only the newest {limit} are listed; raise --limit for more.");
        }
        if json {
            return output::json(&found);
        } else if found.is_empty() {
            say!("No delivery matches.");
        } else {
            output::table("", HEADINGS, found.into_iter().map(cells));
        }
        Ok(())
    }
}

pub(super) fn warn_unless_kept(filter: &Filter, settings: &Settings) {
    let mut routes = settings.routes.iter().filter(|route| {
        filter
            .route
            .as_ref()
            .is_none_or(|name| tenant::is_within(name, &route.name))
    });
    if let Some(first) = routes.clone().next()
        && routes.all(|route| route.keep.is_none())
    {
        remark!(
            "The journal is off, so only held deliveries are found; {}.",
            first.spelling().set("keep", "7d")
        );
    }
}

/// Ends when its reader does.
fn follow(store: &Database, mut filter: Filter, limit: usize, json: bool) -> Outcome {
    let print = |record: Record| {
        if json {
            say!("{}", serde_json::json!(record));
        } else {
            say!("{}", cells(record).join("  "));
        }
    };
    let mut seen = store.newest_id()?;
    filter.through = Some(seen);
    store
        .search(&filter, None, limit)?
        .into_iter()
        .rev()
        .for_each(print);
    while output::was_written(true).is_ok() {
        std::thread::sleep(POLL);
        let newest = store.newest_id()?;
        filter.through = Some(newest);
        store.walk(&filter, seen, |record| {
            print(record);
            Ok(())
        })?;
        seen = newest;
    }
    Ok(())
}

fn cells(record: Record) -> [String; HEADINGS.len()] {
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".into());
    [
        record.id.to_string(),
        record.route,
        format!("{:.0}", record.arrived_at),
        or_dash(record.delivery_id),
        or_dash(record.secret),
        record.outcome.to_string(),
        or_dash(record.app_status.map(|status| status.to_string())),
        record.attempts.to_string(),
        or_dash(record.reason),
    ]
}

pub fn show(store: &Database, id: i64, settings: &Settings, json: bool) -> Outcome {
    let view = store
        .delivery_view(id, settings, RequestView::new)?
        .ok_or_else(|| Database::not_kept(id))?;
    if json {
        return output::json(&view);
    }
    let Record {
        route,
        outcome,
        reason,
        arrived_at,
        delivery_id,
        secret,
        attempts,
        ..
    } = &view.record;
    say!(
        "Delivery {id} on {route}: {outcome}{}",
        reason
            .as_ref()
            .map(|it| format!(" ({it})"))
            .unwrap_or_default()
    );
    say!(
        "Arrived {arrived_at:.3} from {}; delivery id {}; secret {}; {}",
        view.peer,
        delivery_id.as_deref().unwrap_or("none"),
        secret.as_deref().unwrap_or("none"),
        counted(attempts, "attempt", "attempts")
    );
    for Attempt {
        at,
        millis,
        status,
        reply,
        is_resend,
        ..
    } in &view.history
    {
        let verb = if *is_resend { "Resent" } else { "Sent" };
        let status = status.map(|status| format!("the app answered {status}"));
        let parts = status.iter().chain([reply]).filter(|part| !part.is_empty());
        say!(
            "  {verb} {at:.3}, {millis} ms: {}",
            parts.cloned().collect::<Vec<_>>().join(": ")
        );
    }
    print_request(&view.request);
    Ok(())
}
