//! `hookvet status`

use serde_json::json;

use super::output::{self, Outcome, Stop, relative, say};
use super::replicas::Replicas;
use super::source::Source;
use crate::input::Span;
use crate::input::text::{counted, percent};
use crate::telemetry::{
    Advice, Fleet, Listing, RECENT_MINUTES, RouteReport, Urgency, disagreements,
};
use crate::telemetry::{Inquiry, TenantPage};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    replicas: Replicas,
    /// Show only routes with this in their name, path or scheme, and tenants with it in their name
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        hide_default_value = true
    )]
    search: String,
    /// Which 50 routes or tenants to show; those that need attention come first
    #[arg(long, default_value_t = 1)]
    page: usize,
    /// Print JSON, with every route and one page of its tenants
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, source: &Source) -> Outcome {
    // With both names given, no config is needed.
    let tenant = source.route_or_all(None)?;
    let inquiry = Inquiry {
        tenant,
        search: args.search.clone(),
        page: args.page,
    };
    let fleet = match args.replicas.fleet(source, &inquiry) {
        Err(Stop::No(_is_told_below)) => None,
        fleet => fleet?,
    };
    let asked = match &fleet {
        Some(fleet) => fleet.reports(),
        None => args.replicas.reports(source, &inquiry).await?,
    };
    let reports: Vec<_> = asked
        .iter()
        .filter_map(|(name, report)| Some((name.as_str(), report.as_ref().ok()?)))
        .collect();
    let (troubles, notes): (Vec<_>, Vec<_>) = fleet
        .iter()
        .flat_map(Fleet::advice)
        .partition(|it| it.urgency == Urgency::Attention);
    let mut troubles: Vec<_> = troubles.into_iter().map(|advice| advice.text).collect();
    if fleet.is_none() {
        troubles.extend(
            asked
                .iter()
                .filter_map(|(_, report)| report.as_ref().err().cloned()),
        );
        troubles.extend(disagreements(&reports));
    }
    if let Some(name) = inquiry.tenant.as_ref().filter(|name| {
        !reports.is_empty() && reports.iter().all(|(_, it)| it.route(name).is_none())
    }) {
        troubles.push(format!(
            "there is no tenant `{name}`; `hookvet status --search` finds one by a part of its name"
        ));
    }
    let is_fine =
        troubles.is_empty() && !reports.iter().any(|(_, report)| report.needs_attention());
    if args.json {
        let replicas: Vec<_> = asked
            .iter()
            .map(|(from, it)| json!({ "from": from, "report": it.as_ref().ok(), "error": it.as_ref().err() }))
            .collect();
        output::json(&json!({ "ok": is_fine, "problems": troubles, "replicas": replicas }))?;
        return Stop::unless(is_fine);
    }
    for (name, report) in &reports {
        say!(
            "hookvet {} at {name}, up for {}",
            report.version,
            Span::between(report.started_at, report.time)
        );
        print_advice("", &report.advice);
        let listing = Listing::of_routes(
            report.routes.iter().collect(),
            |route| route,
            &args.search,
            args.page,
        );
        listing.listed.iter().copied().for_each(print_route);
        if listing.found == 0 {
            say!("\nNo route matches.");
        } else if listing.pages > 1 {
            let troubled = report
                .routes
                .iter()
                .filter(|route| route.needs_attention())
                .count();
            say!(
                "\nPage {} of {}, of {}; {} attention. --page and --search show the others.",
                listing.page,
                listing.pages,
                counted(listing.found, "route", "routes"),
                counted(troubled, "needs", "need")
            );
        }
        say!();
    }
    print_advice("", &notes);
    troubles
        .iter()
        .for_each(|trouble| say!("attention: {trouble}"));
    say!(
        "{}",
        if is_fine {
            "Nothing needs attention."
        } else {
            "Something needs attention."
        }
    );
    Stop::unless(is_fine)
}

fn print_route(route: &RouteReport) {
    let failed: u64 = route.failures.values().sum();
    say!(
        "\n{} ({}, {}): {} verified and {failed} failed in {RECENT_MINUTES} min",
        route.name,
        route.path,
        route.scheme,
        route.verified
    );
    let rows = route.secrets.iter().map(|secret| {
        let (used, needed) = (
            relative(secret.last_matched_at, "-"),
            relative(secret.last_needed_at, "-"),
        );
        [
            secret.id.clone(),
            secret.state.to_string(),
            percent(secret.share),
            used,
            needed,
            relative(secret.expires_at, "-"),
        ]
    });
    if !route.secrets.is_empty() {
        output::table(
            "  ",
            [
                "secret",
                "state",
                "share",
                "last use",
                "last needed",
                "expires",
            ],
            rows,
        );
    }
    if failed > 0 {
        say!(
            "  failures: {}",
            route
                .failures
                .iter()
                .map(|(reason, count)| format!("{reason} {count}"))
                .collect::<Vec<_>>()
                .join(", ")
        );
    }
    let replies = route.app_replies.iter().filter(|(_, count)| **count > 0);
    let replies: Vec<_> = replies
        .map(|(class, count)| format!("{class} {count}"))
        .collect();
    if !replies.is_empty() {
        say!("  the app's answers: {}", replies.join(", "));
    }
    if let Some(held) = &route.held {
        let states = held
            .states
            .iter()
            .filter(|(_, depth)| depth.count > 0)
            .map(|(state, depth)| format!("{} {state}", depth.count));
        let events: Vec<_> = held
            .events
            .iter()
            .map(|(event, count)| format!("{count} {event}"))
            .collect();
        let now = if held.total() == 0 {
            "nothing".into()
        } else {
            states.collect::<Vec<_>>().join(", ")
        };
        say!(
            "  held: {now}{}",
            if events.is_empty() {
                String::new()
            } else {
                format!("; so far {}", events.join(", "))
            }
        );
    }
    if let Some(journal) = &route.journal {
        let since = journal
            .oldest
            .map(|oldest| format!(", the oldest from {}", relative(Some(oldest), "")));
        say!(
            "  journal: {}{}",
            counted(journal.count, "delivery", "deliveries"),
            since.unwrap_or_default()
        );
    }
    print_advice("  ", &route.advice);
    route.tenants.iter().for_each(print_tenants);
}

fn print_tenants(tenants: &TenantPage) {
    let TenantPage {
        count,
        needing_attention,
        found,
        page,
        pages,
        listed,
    } = tenants;
    say!(
        "  {}, of which {} attention",
        counted(count, "tenant", "tenants"),
        counted(needing_attention, "needs", "need")
    );
    let rows = listed.iter().map(|line| {
        let state = if line.needs_attention {
            "attention"
        } else {
            "-"
        };
        let advice = line.advice.as_ref().map_or("", |advice| &advice.text);
        [
            line.name.clone(),
            state.into(),
            line.verified.to_string(),
            line.failed.to_string(),
            line.held.to_string(),
            relative(line.last_verified_at, "-"),
            advice.into(),
        ]
    });
    if !listed.is_empty() {
        output::table(
            "  ",
            [
                "tenant",
                "needs",
                "verified",
                "failed",
                "held",
                "last verified",
                "advice",
            ],
            rows,
        );
    }
    if *pages > 1 {
        say!(
            "  Page {page} of {pages}, of {found}. --page and --search show the others, and \
             --tenant one in full."
        );
    }
}

fn print_advice(indent: &str, advice: &[Advice]) {
    for Advice { urgency, text, .. } in advice {
        let label = match urgency {
            Urgency::Attention => "attention",
            Urgency::Action => "next",
            Urgency::Info => "note",
        };
        say!("{indent}{label}: {text}");
    }
}
