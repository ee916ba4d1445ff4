//! `/routes/NAME/deliveries/ID`: one delivery, with each attempt at it.

use maud::html;

use super::Page;
use super::parts::{Tone, outcome_badge, prose, request, sentence, table, when};
use crate::admin::address::path_of;
use crate::admin::error::{Error, Kind};
use crate::delivery::RouteState;
use crate::net::Reply;
use crate::store::RequestView;
use crate::store::journal::Selection;

impl Page<'_> {
    pub async fn delivery(&self, route: &RouteState, id: &str) -> Result<Reply, Error> {
        let view = self
            .admin
            .delivery(route, id, RequestView::laid_out)
            .await?;
        let (record, title) = (&view.record, format!("Delivery {}", view.record.id));
        let obstacle = match self
            .admin
            .plan(route, &Selection::Ids(vec![record.id]))
            .await
        {
            Ok(_) => None,
            Err(error) if error.kind == Kind::Refused => Some(error.message),
            Err(error) => return Err(error),
        };
        let attempts = view.history.iter().map(|attempt| {
            vec![
                html! { (when(Some(attempt.at), "")) @if attempt.is_resend { p.muted { "resent" } } },
                html! { @if let Some(status) = attempt.status { b { (status) } } @else { span.muted { "none" } } },
                html! { span.whole { (attempt.millis) " ms" } },
                html! { code.outside-text { (attempt.reply) } },
            ]
        });
        let content = html! {
            header.title {
                h1 { (title) (outcome_badge(record)) }
                p.muted { a.link href={ (path_of(&record.route)) "/deliveries" } { "All deliveries" } }
            }
            section.card {
                dl.facts {
                    dt { "Arrived" } dd { (format!("{:.3}", record.arrived_at)) " from " (view.peer) }
                    dt { "Sender's id" } dd { @if let Some(id) = &record.delivery_id { code.outside-text { (id) } } @else { span.muted { "none" } } }
                    dt { "Secret" } dd { (record.secret.as_deref().unwrap_or("none")) }
                    @if let Some(reason) = &record.reason { dt { "Reason" } dd { code { (reason) } } }
                }
                @match obstacle {
                    Some(why) => p.callout.off { (Tone::Off.icon()) span { (prose(&sentence(&why))) } },
                    None => div.actions { (self.button(&format!("{}/deliveries/{}/resend", path_of(&record.route), record.id), "Resend", "primary", &[])) },
                }
            }
            @if !view.history.is_empty() {
                section.card #attempts { h2 { "Attempts" } (table(&["When", "Status", "Took", "Start of the reply"], attempts)) }
            }
            (request(&view.request))
        };
        Ok(self.render(&[&record.route, &title], content))
    }
}
