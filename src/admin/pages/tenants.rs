//! A route's tenants, and adding and removing one.

use maud::{Markup, html};

use super::Page;
use super::parts::{Tone, empty, number, pager, prose, sentence, table, when};
use crate::admin::address::path_of;
use crate::config::RouteSettings;
use crate::delivery::RouteState;
use crate::input::tenant;
use crate::input::text::counted;
use crate::net::Reply;
use crate::telemetry::{TenantLine, TenantPage};

impl Page<'_> {
    pub(super) fn tenants(
        &self,
        route: &RouteSettings,
        tenants: &TenantPage,
        search: &str,
    ) -> Markup {
        let here = path_of(&route.name);
        let rows = tenants.listed.iter().map(|line| row(&route.name, line));
        html! {
            section.card {
                h2 { "Tenants" }
                form #find method="get" action=(here) role="search" {
                    input name="search" value=(search) placeholder="A part of a tenant's name" aria-label="Search the tenants" autocomplete="off";
                    button { "Search" }
                }
                div #tenants data-live {
                    p.muted { (number(tenants.count)) " in all, of which " (counted(tenants.needing_attention, "needs", "need")) " attention." }
                    @if tenants.count == 0 { (empty("No tenant yet", "A tenant exists once it has a secret.")) }
                    @else if tenants.listed.is_empty() { (empty("No tenant matches", "Search for a part of its name.")) }
                    @else { (table(&["Tenant", "State", "Verified", "Failed", "Held", "Last verified"], rows)) }
                    @if tenants.pages > 1 { (pager(&here, search, tenants.page, tenants.pages, &counted(tenants.found, "tenant", "tenants"))) }
                }
                @if route.secrets.keyring.is_some() { (self.new_tenant(route)) }
            }
        }
    }

    fn new_tenant(&self, route: &RouteSettings) -> Markup {
        html! {
            form #new-tenant.new method="post" action={ (path_of(&route.name)) "/tenants" } {
                h3 { "Add a tenant" }
                (self.csrf())
                div.fields {
                    label { "Name" input name="tenant" required autocomplete="off" pattern="[A-Za-z0-9][A-Za-z0-9_\\-]{0,63}" title=(sentence(tenant::RULE)); }
                    label.wide { "Its secret" input type="password" name="value" autocomplete="off" placeholder="Paste the secret, or the sender's JSON reply"; }
                }
                div.actions {
                    button.primary { "Add" }
                    @if route.scheme().key.is_shared() { label.check { input type="checkbox" name="generate" value="true"; "Generate one, and show it once" } }
                }
            }
        }
    }

    pub fn confirm_removal(&self, tenant: &RouteState) -> Reply {
        let name = &tenant.settings().name;
        let content = html! {
            form.card.narrow method="post" action={ (path_of(name)) "/remove" } {
                h1 { "Remove " code { (name) } "?" }
                (self.csrf())
                p.callout.bad { (Tone::Bad.icon()) span { "Its secrets are deleted for good, and its deliveries are refused." } }
                label { "Reason" input name="reason" autocomplete="off" placeholder="Optional, for the audit trail"; }
                div.actions { button #confirm .danger.solid { "Remove" } a.button href=(path_of(name)) { "Cancel" } }
            }
        };
        self.render(&[name, "Remove"], content)
    }
}

fn row(route: &str, line: &TenantLine) -> Vec<Markup> {
    let link = path_of(&tenant::join(route, &line.name));
    let badge = match line {
        TenantLine {
            needs_attention: true,
            ..
        } => Tone::Bad.badge("Needs attention"),
        TenantLine { verified: 0, .. } => Tone::Off.badge("Quiet"),
        TenantLine { .. } => Tone::Good.badge("Healthy"),
    };
    vec![
        html! { a.link href=(link) data-key=(link) { (line.name) } },
        html! { (badge) @if let Some(advice) = &line.advice { p.remedy { (prose(&sentence(&advice.text))) } } },
        html! { (number(line.verified)) },
        html! { (number(line.failed)) },
        html! { (number(line.held)) },
        when(line.last_verified_at, "not seen"),
    ]
}
