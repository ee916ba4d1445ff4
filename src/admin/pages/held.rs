//! Held deliveries: the list on a route's page, and one in full.

use maud::{Markup, html};

use super::Page;
use super::parts::tenant_of;
use super::parts::{Tone, empty, number, prose, request, table, when};
use crate::admin::address::path_of;
use crate::admin::error::Error;
use crate::delivery::RouteState;
use crate::input::Size;
use crate::net::Reply;
use crate::store::deliveries::{Held, HeldState};
use crate::telemetry::RouteReport;

impl Page<'_> {
    pub(super) fn held_list(&self, report: &RouteReport, list: &[Held]) -> Markup {
        let Some(figures) = &report.held else {
            return empty(
                "Holding is off",
                "With `hold_unverified` and `hold_undelivered`, nothing is lost when the sender \
                 cuts over at once or the app is down.",
            );
        };
        if list.is_empty() {
            return empty(
                "Nothing is held",
                "Deliveries wait here for a secret that is missing, or for an app that is down.",
            );
        }
        let rows = list.iter().map(|held| {
            let link = format!("{}/held/{}", path_of(&held.route), held.id);
            vec![
                when(Some(held.arrived_at), ""),
                html! { (badge(held.state)) p.remedy { (prose(&held.note)) } },
                html! { @if let Some(id) = &held.delivery_id { code.outside { (id) } } p.muted { (Size(held.bytes as usize)) " from " (held.peer) } (tenant_of(&held.route)) },
                html! { div.actions { (self.release_button(held)) a.button href=(link) data-key=(link) { "View or drop…" } } },
            ]
        });
        html! {
            (table(&["Arrived", "State", "Delivery", "Actions"], rows))
            @if figures.total() > list.len() as i64 { p.more { "All " (number(figures.total())) ": " code { "hookvet held list " (report.name) } } }
        }
    }

    pub async fn held(&self, route_state: &RouteState, id: &str) -> Result<Reply, Error> {
        let view = self.admin.held_view(route_state, id).await?;
        let (held, title) = (&view.held, format!("Held delivery {}", view.held.id));
        let content = html! {
            header.title { h1 { (title) (badge(held.state)) } p.muted { (prose(&held.note)) } }
            section.card {
                dl.facts {
                    dt { "Arrived" } dd { (when(Some(held.arrived_at), "")) " from " (held.peer) }
                    dt { "Kept until" } dd { (when(Some(held.expires_at).filter(|_| held.state != HeldState::Dead), "someone releases or drops it")) }
                    dt { "Secret" } dd { (held.secret_id.as_deref().unwrap_or("none yet: it is \
                        forwarded only if it verifies")) }
                    dt { "Attempts" } dd { (held.attempts) }
                }
                div.actions {
                    (self.release_button(held))
                    (self.button(&format!("{}/held/{}/drop", path_of(&held.route), held.id), "Drop for good", "danger", &[]))
                }
            }
            (request(&view.request))
        };
        Ok(self.render(&[&held.route, &title], content))
    }

    fn release_button(&self, held: &Held) -> Markup {
        html! { @if held.state != HeldState::Unverified { (self.button(&format!("{}/held/{}/release", path_of(&held.route), held.id), "Release", "", &[])) } }
    }
}

fn badge(state: HeldState) -> Markup {
    let tone = match state {
        HeldState::Unverified => Tone::Off,
        HeldState::Released => Tone::Next,
        HeldState::Undelivered => Tone::Wait,
        HeldState::Dead => Tone::Bad,
    };
    tone.badge(state.name())
}
