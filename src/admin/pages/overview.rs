//! `/`: every route with its health, its traffic and the next thing to do.

use maud::{Markup, html};

use super::parts::{callouts, health, number, prose};
use super::{Page, chart};
use crate::admin::view::Traffic;
use crate::delivery::{RouteState, Routes};
use crate::input::Span;
use crate::input::text::counted;
use crate::net::Reply;
use crate::telemetry::{Advice, RECENT_MINUTES, RouteReport, Urgency};

impl Page<'_> {
    pub async fn overview(&self, routes: &Routes) -> Reply {
        let gauges = self.admin.proxy.gauges().await;
        let mut routes: Vec<_> = routes
            .all
            .iter()
            .map(|route_state| {
                (
                    route_state,
                    RouteReport::new(&route_state.telemetry, &gauges),
                )
            })
            .collect();
        routes.sort_by_key(|(_, report)| !report.needs_attention());
        let troubled = routes
            .iter()
            .filter(|(_, report)| report.needs_attention())
            .count();
        let shared = gauges.advice();
        let content = html! {
            (chart::textures())
            div #overview data-live {
                header.title {
                    h1 { "Routes" }
                    p.muted {
                        @if troubled > 0 { (counted(troubled, "route needs", "routes need")) " attention. " }
                        "Figures cover the last " (RECENT_MINUTES) " minutes on this proxy, which \
                            has been up for "
                        (Span::between(gauges.started_at, gauges.now)) "."
                    }
                }
                (callouts(&shared))
                @for (route_state, report) in &routes { (card(route_state, report, &shared)) }
            }
        };
        self.render(&[], content)
    }
}

fn card(route_state: &RouteState, report: &RouteReport, shared: &[Advice]) -> Markup {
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
                h2 { a href={ "/routes/" (report.name) } data-key=(report.name) { (report.name) } (health(report, shared)) }
                p.muted { code { (report.path) } " · " (route_state.settings().scheme().title) }
            }
            (figures(report))
            div.spark { (chart::bars(&Traffic::last_hour(&route_state.telemetry), 44.0)) span.muted { "last hour" } }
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
