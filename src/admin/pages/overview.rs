//! `/`: every route with its health, its traffic and the next thing to do.

use maud::{Markup, html};

use super::parts::{Tone, callouts, empty, health, number, prose, table, when};
use super::parts::{encoded, pager};
use super::{Page, chart};
use crate::admin::address::path_of;
use crate::admin::error::Error;
use crate::admin::params::Params;
use crate::admin::survey::Survey;
use crate::admin::view::Traffic;
use crate::delivery::{RouteState, Routes};
use crate::input::Span;
use crate::input::text::counted;
use crate::net::Reply;
use crate::telemetry::{A_PAGE, Inquiry, Listing};
use crate::telemetry::{Advice, Fleet, RECENT_MINUTES, RouteReport, Urgency};

impl Page<'_> {
    pub async fn overview(&self, routes: &Routes, params: &Params) -> Result<Reply, Error> {
        let survey = self.admin.survey_paged(None, params).await?;
        let routes: Vec<_> = routes
            .all
            .iter()
            .map(|route| (route, survey.report(route)))
            .collect();

        let troubled = routes
            .iter()
            .filter(|(_, report)| report.needs_attention())
            .count();
        let Inquiry { search, page, .. } = &params.inquiry()?;
        let has_tenants = routes.iter().any(|(_, report)| report.tenants.is_some());
        let are_many = routes.len() > A_PAGE / 5 || has_tenants || !search.is_empty();
        let listing = Listing::of_routes(routes, |(_, report)| report, search, *page);
        let (shared, gauges) = (survey.advice(), &survey.gauges);
        let content = html! {
            (chart::textures())
            div #overview data-live {
                header.title {
                    h1 { "Routes" }
                    p.muted {
                        @if troubled > 0 { (counted(troubled, "route needs", "routes need")) " attention. " }
                        "Figures cover the last " (RECENT_MINUTES) " minutes"
                        @if let Some(Ok(_)) = &survey.fleet { " on all replicas." }
                        @else { " on this proxy, which has been up for " (Span::between(gauges.started_at, gauges.now)) "." }
                    }
                }
                (callouts(&shared))
            }
            @if are_many {
                form #find method="get" action="/" role="search" {
                    input name="search" value=(search) placeholder="A route's name, path or scheme, or a tenant" aria-label="Search the routes" autocomplete="off";
                    button { "Search" }
                }
            }
            div #routes data-live {
                @for (route_state, report) in &listing.listed { (card(route_state, report, &shared, &survey, search)) }
                @if listing.found == 0 { (empty("No route matches", "Search for a part of its \
                    name, its path or its scheme.")) }
                @if listing.pages > 1 { (pager("/", search, listing.page, listing.pages, &counted(listing.found, "route", "routes"))) }
                @if let Some(Ok(fleet)) = &survey.fleet { (replicas(fleet)) }
            }
        };
        Ok(self.render(&[], content))
    }
}

fn card(
    route_state: &RouteState,
    report: &RouteReport,
    shared: &[Advice],
    survey: &Survey,
    search: &str,
) -> Markup {
    let urgent = shared
        .iter()
        .filter(|advice| advice.reason.is_some())
        .chain(
            report
                .advice
                .iter()
                .filter(|advice| advice.urgency == Urgency::Attention),
        );
    let others = urgent.count().saturating_sub(1);
    html! { article.card.route {
            div.name {
                h2 { a href={ (path_of(&report.name)) @if report.tenants.as_ref().is_some_and(|it| it.found > 0) && !search.is_empty() { "?search=" (encoded(search)) } } data-key=(report.name) { (report.name) } (health(report, shared)) }
                p.muted { code { (report.path) } " · " (route_state.settings().scheme().title)
                    @if let Some(tenants) = &report.tenants { " · " (number(tenants.count)) @if tenants.count == 1 { " tenant" } @else { " tenants" } } }
            }
            (figures(report))
            div.spark { (chart::bars(&Traffic::last_hour(&survey.telemetry(route_state)), 44.0)) span.muted { "last hour" } }
            p.todo {
                b { "Next" }
                span {
                    @match shared.iter().find(|advice| advice.reason.is_some()).or(report.advice.first()) {
                        Some(advice) => (prose(&advice.text)),
                        None if report.verified == 0 => "Nothing has come in lately. Open the \
                            route to send a test.",
                        None => "Nothing to do.",
                    }
                    @if others > 0 { " " b { "And " (others) " more." } }
                }
            }
        }
    }
}

fn replicas(fleet: &Fleet) -> Markup {
    let rows = fleet.0.iter().map(|replica| {
        let badge = match &replica.report {
            _ if replica.is_replaced => Tone::Off.badge("Replaced"),
            Err(_why) => Tone::Bad.badge("Silent"),
            Ok(_) if replica.member.is_behind => Tone::Bad.badge("Behind"),
            Ok(_) if replica.member.is_ahead => Tone::Bad.badge("Ahead"),
            Ok(report) if report.needs_attention() => Tone::Bad.badge("Needs attention"),
            Ok(_) => Tone::Good.badge("Healthy"),
        };
        let report = replica.report.as_ref().ok();
        let verified = report.map(|it| it.routes.iter().map(|route| route.verified).sum::<u64>());
        vec![
            html! { code.outside-text { (replica.member.name) } },
            badge,
            when(report.map(|it| it.started_at), "–"),
            html! { (report.map_or("–", |it| &it.version)) },
            html! { (verified.map_or("–".into(), number)) },
        ]
    });
    html! { section.card #replicas { h2 { "Replicas" } (table(&["Replica", "State", "Started", "Version", "Verified there"], rows)) } }
}

pub fn figures(report: &RouteReport) -> Markup {
    let (taken, not_taken) = report.taken_and_not();
    html! {
        dl.figures {
            div { dt { "Verified" } dd { (number(report.verified)) } }
            div { dt { "Failed" } dd { (number(report.failures.values().sum::<u64>())) } }
            div { dt { "Turned away" } dd.alarming[report.turned_away > 0] { (number(report.turned_away)) } }
            div { dt { "App took" } dd { (number(taken)) } }
            div { dt { "App did not" } dd.alarming[not_taken > 0] { (number(not_taken)) } }
            div { dt { "Held" } dd { @if let Some(held) = &report.held { (number(held.total())) } @else { span.muted { "off" } } } }
        }
    }
}
