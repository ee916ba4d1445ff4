//! The pages that ask before a secret is retired or revoked, and show what is at stake.

use maud::{Markup, html};

use super::Page;
use super::parts::{Tone, state_badge, when};
use crate::admin::actions::objections;
use crate::admin::address::path_of;
use crate::admin::error::Error;
use crate::admin::survey::Survey;
use crate::delivery::RouteState;
use crate::input::text::percent;
use crate::net::Reply;
use crate::secret::DEFAULT_RETIRE_DELAY;
use crate::telemetry::RECENT_MINUTES;

impl Page<'_> {
    pub async fn confirm_retire(&self, route_state: &RouteState, id: &str) -> Result<Reply, Error> {
        let (survey, evidence) = self.evidence(route_state, id).await?;
        let objections = objections(route_state, &survey, id, DEFAULT_RETIRE_DELAY);
        let body = html! {
            div #evidence data-live {
                (evidence)
                @for objection in &objections { p.callout.bad { (Tone::Bad.icon()) span { (objection) } } }
                @if objections.is_empty() { p.callout.good { (Tone::Good.icon()) span { "Safe to retire: the sender has moved on." } } }
            }
            p { "It stays valid for another " b { (DEFAULT_RETIRE_DELAY) } ", and you can undo \
                this then or later." }
            @if survey.fleet.is_none() {
                p.muted { "This is what one proxy has seen. With replicas, " code { "hookvet secret retire --from" } " asks them all." }
            }
            @if !objections.is_empty() { label.check { input type="checkbox" name="force" value="true"; "Retire it anyway, and risk refusing real deliveries" } }
        };
        Ok(self.confirm(route_state, id, "Retire", "primary", body))
    }

    pub async fn confirm_revoke(&self, route_state: &RouteState, id: &str) -> Result<Reply, Error> {
        let (_, evidence) = self.evidence(route_state, id).await?;
        let body = html! {
            (evidence)
            p.callout.bad { (Tone::Bad.icon()) span { "This takes effect at once and cannot be \
                undone. It is for a secret that has leaked." } }
        };
        Ok(self.confirm(route_state, id, "Revoke", "danger solid", body))
    }

    async fn evidence(
        &self,
        route_state: &RouteState,
        id: &str,
    ) -> Result<(Survey, Markup), Error> {
        let survey = self.admin.survey(route_state).await;
        let report = survey.report(route_state);
        let secret = report
            .secret(id)
            .ok_or_else(|| route_state.verifier().secrets.unknown(id))?;
        let evidence = html! {
            dl.facts {
                dt { "State" } dd { (state_badge(secret.state)) }
                dt { "Last needed" } dd { (when(secret.last_needed_at, "not seen")) }
                dt { "Last matched" } dd { (when(secret.last_matched_at, "not seen")) }
                dt { "Only match for" } dd { (percent(secret.needed_share)) " of deliveries in " (RECENT_MINUTES) " min" }
            }
        };
        Ok((survey, evidence))
    }

    fn confirm(
        &self,
        route_state: &RouteState,
        id: &str,
        verb: &str,
        class: &str,
        body: Markup,
    ) -> Reply {
        let route = &route_state.settings().name;
        let content = html! {
            form.card.narrow method="post" action={ (path_of(route)) "/secrets/" (id) "/" (verb.to_lowercase()) } {
                h1 { (verb) " " (id) "?" }
                (self.csrf())
                (body)
                label { "Reason" input name="reason" autocomplete="off" placeholder="Optional, for the audit trail"; }
                div.actions { button #confirm class=(class) { (verb) } a.button href={ (path_of(route)) } { "Cancel" } }
            }
        };
        self.render(&[route, verb], content)
    }
}
