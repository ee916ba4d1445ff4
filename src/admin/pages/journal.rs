//! `/routes/NAME/deliveries`: searching the journal, watching it, and resending a range.

use maud::{Markup, html};

use super::Page;
use super::parts::tenant_of;
use super::parts::{Tone, empty, number, outcome_badge, prose, sentence, table, when};
use crate::admin::address::path_of;
use crate::admin::error::Error;
use crate::admin::params::Params;
use crate::delivery::RouteState;
use crate::input::text::counted;
use crate::net::Reply;
use crate::store::journal::{Outcome, Record, Resend};

const ROWS: usize = 50;
/// The fields of the search, each with its label and an example.
const FIELDS: [(&str, &str, &str); 4] = [
    (
        "delivery_id",
        "Event or delivery id",
        "As the sender has it",
    ),
    ("since", "Since", "2h, or a UTC time"),
    ("until", "Until", "Now"),
    ("status", "The app's status", "Any, or like 4xx"),
];

impl Page<'_> {
    pub async fn journal(&self, route: &RouteState, params: &Params) -> Result<Reply, Error> {
        let (settings, found) = (
            route.settings(),
            self.admin.search(Some(route), params, ROWS).await,
        );
        let (here, resends) = (
            format!("{}/deliveries", path_of(&settings.name)),
            self.admin.resends(route, 5).await?,
        );
        let asked = FIELDS.iter().map(|(name, ..)| *name).chain(["outcome"]);
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(asked.filter_map(|name| Some((name, params.text(name)?))))
            .finish();
        let content = html! {
            header.title {
                h1 { "Deliveries" }
                p.muted {
                    @if let Some(keep) = settings.keep { "Kept for " (keep) ". New ones appear as \
                        they come." }
                    @else { (prose(&format!("The journal is off, so only held deliveries are \
                        here: {}.", settings.spelling().set("keep", "7d")))) }
                }
            }
            div #resends data-live { @if !resends.is_empty() { section.card { h2 { "Resends" } (self.resends(&resends)) } } }
            section.card {
                form #search method="get" action=(here) role="search" {
                    div.fields {
                        @for (name, label, example) in FIELDS {
                            label { (label) input name=(name) value=[params.text(name)] placeholder=(example) autocomplete="off"; }
                        }
                        label { "Outcome" select name="outcome" {
                            option value="" { "Any" }
                            @for outcome in Outcome::ALL.iter().filter(|it| **it != Outcome::Handshake) {
                                option selected[params.text("outcome") == Some(outcome.name())] { (outcome) }
                            }
                        } }
                    }
                    div.actions {
                        button.primary { "Search" }
                        button formaction={ (here) "/resend" } { "Resend all that match…" }
                    }
                }
                div #deliveries data-live {
                    @match &found {
                        Err(error) => p.callout.bad role="alert" { (Tone::Bad.icon()) span { (prose(&error.message)) } },
                        Ok(found) if found.is_empty() => (empty("No delivery matches", "Those that come from now on appear here.")),
                        Ok(found) => {
                            (records(found))
                            @if let Some(last) = found.last().filter(|_| found.len() >= ROWS) {
                                p.more { a.button href={ (here) "?" (query) "&before=" (last.id) } data-key="older" { "Older" } }
                            }
                        },
                    }
                }
            }
        };
        Ok(self.render(&[&settings.name, "Deliveries"], content))
    }

    pub async fn confirm_resend(
        &self,
        route: &RouteState,
        params: &Params,
    ) -> Result<Reply, Error> {
        let (name, selection) = (&route.settings().name, params.range(route)?);
        let plan = self.admin.plan(route, &selection).await?;
        let count = format!(
            "{} {}",
            number(plan.count()),
            if plan.count() == 1 {
                "delivery"
            } else {
                "deliveries"
            }
        );
        let content = html! {
            form.card.narrow method="post" action={ (path_of(name)) "/deliveries/resend" } {
                h1 { @if plan.count() == 0 { "Nothing to resend" } @else { "Resend " (count) "?" } }
                (self.csrf())
                // Times such as "2h" are fixed as they were when this was counted.
                @for (field, value) in selection.fields() { input type="hidden" name=(field) value=(value); }
                input type="hidden" name="through" value=(plan.through);
                p.outside-text { (sentence(&selection.to_string())) }
                @for note in plan.notes().chain(plan.cautions(&route.telemetry.settings)) { p.callout.wait { (Tone::Wait.icon()) span { (prose(&note)) } } }
                @if plan.count() > 0 {
                    @if let Some((first, last)) = plan.arrivals { p { "They arrived from " (format!("{first:.0}")) " to " (format!("{last:.0}")) "." } }
                    p { "The app gets each again, oldest first, with " code { "Hookvet-Resent: \
                        true" } "." }
                    label { "Reason" input name="reason" autocomplete="off" placeholder="Optional, for the audit trail"; }
                }
                div.actions {
                    @if plan.count() > 0 { button #confirm .primary name="confirm" value="true" { "Resend" } }
                    a.button href={ (path_of(name)) "/deliveries" } { "Cancel" }
                }
            }
        };
        Ok(self.render(&[name, "Resend"], content))
    }

    fn resends(&self, resends: &[Resend]) -> Markup {
        let rows = resends.iter().map(|resend| {
            let cancel = format!("{}/resends/{}/cancel", path_of(&resend.route), resend.id);
            vec![
                when(Some(resend.ordered_at), ""),
                html! { progress max=(resend.total) value=(resend.delivered + resend.failed) {} p.remedy { (sentence(&resend.to_string())) } },
                html! { span.outside { (resend.selection) } p.muted { (resend.who) } },
                html! { @if resend.waiting > 0 { div.actions { (self.button(&cancel, "Stop", "danger", &[])) } } },
            ]
        });
        table(&["Ordered", "Progress", "Of", "Actions"], rows)
    }
}

pub fn records(records: &[Record]) -> Markup {
    let rows = records.iter().map(|record| {
        let link = format!("{}/deliveries/{}", path_of(&record.route), record.id);
        vec![
            html! { (when(Some(record.arrived_at), "")) p.muted.whole { (format!("{:.0}", record.arrived_at)) } },
            html! { a.link href=(link) data-key=(link) { code.outside { @if let Some(id) = &record.delivery_id { (id) } @else { "#" (record.id) } } } (tenant_of(&record.route)) },
            html! { (outcome_badge(record)) @if let Some(reason) = &record.reason { " " code.muted { (reason) } } },
            html! { (record.secret.as_deref().unwrap_or("–")) },
            html! {
                @if let Some(status) = record.app_status { (status) } @else { span.muted { "–" } }
                @if record.attempts > 1 { span.muted { " after " (counted(record.attempts, "attempt", "attempts")) } }
            },
        ]
    });
    table(
        &["Arrived", "Delivery", "Outcome", "Secret", "The app"],
        rows,
    )
}
