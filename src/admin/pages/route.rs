//! `/routes/NAME`: everything about one route.

use maud::{Markup, html};

use super::parts::{Tone, callouts, empty, health, prose, sentence, table, when};
use super::{Page, chart, journal, overview};
use crate::admin::address::path_of;
use crate::admin::error::Error;
use crate::admin::params::Params;
use crate::admin::view::{self, Traffic};
use crate::config::RouteSettings;
use crate::delivery::RouteState;
use crate::net::Reply;
use crate::secret::audit::Event;
use crate::store::journal::Record;
use crate::telemetry::{FailureRecord, RECENT_MINUTES};

const ROWS: usize = 10;

impl Page<'_> {
    pub async fn route(&self, route_state: &RouteState, params: &Params) -> Result<Reply, Error> {
        let survey = self.admin.survey_paged(Some(route_state), params).await?;
        let telemetry = survey.telemetry(route_state);
        let (settings, report) = (route_state.settings(), survey.report(route_state));
        // A broken store or trail must not keep anyone from revoking a secret.
        let (held, trail) = (
            self.admin.held(route_state, 0, ROWS as u32).await,
            view::audit_trail(route_state).await,
        );
        let shared = survey.advice();
        let latest = self
            .admin
            .search(Some(route_state), &Params::read(b"")?, 5)
            .await;
        let failed = |error: Error| html! { p.callout.bad { (Tone::Bad.icon()) span { (prose(&error.message)) } } };
        let content = html! {
            (chart::textures())
            div #summary data-live {
                header.title {
                    h1 { (report.name) (health(&report, &shared)) }
                    p.muted { code { (report.path) } " → " code { (settings.destination()) } " · " (settings.scheme().title) }
                }
                div.totals title={ "The last " (RECENT_MINUTES) " minutes" } { (overview::figures(&report)) }
                div.advice { (callouts(&shared)) (callouts(&report.advice)) }
            }
            @if let Some(tenants) = &report.tenants { (self.tenants(settings, tenants, params.text("search").unwrap_or_default())) }
            section.card {
                h2 { "Traffic by secret, and what the app answered" }
                div.charts #traffic data-live {
                    (chart::chart("Last hour", "1 h ago", &Traffic::last_hour(&telemetry)))
                    (chart::chart("Last day", "24 h ago", &Traffic::last_day(&telemetry)))
                }
            }
            @if report.tenants.is_none() {
                section.card {
                    h2 { "Secrets" }
                    div #secrets data-live { (self.secrets(route_state, &report, &survey.gauges.snapshot.settings)) }
                    (self.rotation_at_sender(settings.scheme()))
                    (self.new_secret(route_state))
                }
            }
            section.card {
                h2 { "Latest deliveries" }
                div #deliveries data-live { (latest.map_or_else(failed, |latest| deliveries(settings, &latest))) }
            }
            section.card { h2 { "Recent failures" } div #failures data-live { (failures(&report.recent_failures)) } }
            section.card { h2 { "Held deliveries" } div #held data-live { (held.map_or_else(failed, |held| self.held_list(&report, &held))) } }
            @if report.tenants.is_none() {
                section.card { h2 { "Audit trail" } div #audit data-live { (trail.map_or_else(failed, |trail| audit(&report.name, &trail))) } }
            }
            @if settings.is_a_tenants() && settings.secrets.keyring.is_some() {
                p.more { a.button.danger href={ (path_of(&report.name)) "/remove" } { "Remove this tenant…" } }
            }
        };
        Ok(self.render(&[&report.name], content))
    }
}

fn deliveries(route: &RouteSettings, latest: &[Record]) -> Markup {
    if route.keep.is_none() && latest.is_empty() {
        return empty(
            "The journal is off",
            "With `keep`, any delivery can be found by its id and sent again.",
        );
    }
    html! {
        @if latest.is_empty() { (empty("No deliveries yet", "Each appears here with what the app \
            answered.")) }
        @else { (journal::records(latest)) }
        p.more { a.button href={ (path_of(&route.name)) "/deliveries" } data-key="journal" { "Search and resend" } }
    }
}

fn failures(records: &[FailureRecord]) -> Markup {
    if records.is_empty() {
        return empty(
            "No failures",
            "A request that does not verify appears here with its cause and the remedy.",
        );
    }
    // The latest of each kind is always shown, however much junk has come since.
    let is_shown = |(index, record): &(usize, &FailureRecord)| {
        *index < ROWS
            || records[..*index]
                .iter()
                .all(|newer| newer.reason != record.reason)
    };
    let rows = records.iter().enumerate().filter(is_shown).map(|(index, record)| {
        let is_new = records[..index].iter().all(|newer| newer.remedy != record.remedy) || index >= ROWS;
        vec![
            when(Some(record.time), ""),
            html! { code.reason { (record.reason) } @if is_new { p.remedy { (prose(&sentence(&record.remedy))) } } },
            html! { @if record.secrets_tried.is_empty() { span.muted { "–" } } @else { (record.secrets_tried.join(", ")) } },
            html! { @if let Some(id) = &record.delivery_id { code.outside { (id) } } p.muted { @if let Some(tenant) = &record.tenant { "for " (tenant) " " } "from " (record.peer) } },
        ]
    });
    table(
        &["When", "Cause and remedy", "Secrets tried", "Delivery"],
        rows,
    )
}

fn audit(route: &str, events: &[Event]) -> Markup {
    if events.is_empty() {
        return empty(
            "No changes yet",
            "Changes to this route's keyring and resends, from here or by command, are recorded \
             here.",
        );
    }
    let rows = events.iter().take(ROWS).map(|event| {
        vec![
            when(Some(event.time), ""),
            html! { b { (event.action) } " " code { (event.secret) } @if let Some(detail) = &event.detail { p.remedy { (prose(detail)) } } },
            html! { (event.who) },
            html! { @if let Some(reason) = &event.reason { (reason) } @else { span.muted { "–" } } },
        ]
    });
    html! {
        (table(&["When", "Change", "Who", "Reason"], rows))
        @if events.len() > ROWS { p.more { "The rest: " code { "hookvet secret log " (route) } } }
    }
}
