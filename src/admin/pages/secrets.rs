//! A route's secrets with what can be done to each, and the form for a new one.

use jiff::Timestamp;
use maud::{Markup, html};

use super::parts::prose;
use super::parts::{empty, state_badge, table, when};
use super::{Page, chart};
use crate::admin::address::path_of;
use crate::admin::view::{self, SecretView};
use crate::config::Settings;
use crate::delivery::RouteState;
use crate::input::Span;
use crate::input::text::percent;
use crate::scheme::KeyKind;
use crate::scheme::{Habits, Scheme};
use crate::secret::{Source, State};
use crate::telemetry::RouteReport;

impl Page<'_> {
    pub(super) fn secrets(
        &self,
        route_state: &RouteState,
        report: &RouteReport,
        settings: &Settings,
    ) -> Markup {
        let (all, now) = (view::secrets(route_state, report), Timestamp::now());
        let may_reveal = settings
            .admin
            .as_ref()
            .is_some_and(|admin| admin.allow_reveal)
            && route_state.settings().secrets.keyring.is_some();
        let rows = all.iter().enumerate().map(|(index, view @ SecretView { report: secret, .. })| {
            let can_sign = route_state.verifier().secrets[index].materials[0].kind == KeyKind::Shared;
            vec![
                html! { b.id { (chart::swatch(&chart::colour(index, all.len()))) (secret.id) } p { code.muted { (view.masked) } } },
                state_badge(secret.state),
                html! { (percent(secret.share)) },
                html! { @if let Some(created) = secret.created_at { (Span::between(created, now)) } @else { span.muted { "unknown" } } },
                when(secret.expires_at, "never"),
                when(secret.last_needed_at, "not seen"),
                if route_state.verifier().secrets[index].is_published() { html! { span.muted { "–" } } }
                else { self.actions(&report.name, view, can_sign, may_reveal) },
            ]
        });
        html! {
            @let source = route_state.verifier().secrets.subscription.as_ref().map(|it| &it.publisher);
            @if let Some(source) = source {
                p.muted { "Fetched from " code { (source.origin) } @if let Some(time) = source.standing().fetched_at { ", last " (Span::relative(time, now)) } "." }
            }
            @if all.is_empty() && source.is_some() { (empty("No key yet", "A key is fetched when a delivery needs it.")) }
            @else if all.is_empty() { (empty("No secret yet", "Deliveries get 503 until there is one, \
                so the sender keeps retrying.")) }
            @else { (table(&["Secret", "State", "Traffic", "Age", "Expires", "Last needed", "Actions"], rows)) }
            @if let Some(outgoing) = &route_state.loaded().resign {
                p.more {
                    "Re-signed for the app with "
                    @for (secret, state) in outgoing.states(now) { code { (secret.id) } " (" (state) ") " }
                    @if outgoing.is_empty() { "nothing yet " }
                    @if route_state.settings().resign.as_ref().is_some_and(|it| it.secrets.keyring.is_some()) {
                        "· change these with " code { "hookvet secret rotate " (report.name) " --resign" }
                    } @else if let Some(secret) = outgoing.iter().next() { "· change it in " (secret.origin) }
                }
            }
        }
    }

    fn actions(&self, route: &str, view: &SecretView, can_sign: bool, may_reveal: bool) -> Markup {
        let (secret, state) = (&view.report, view.report.state);
        let at = |verb: &str| format!("{}/secrets/{}/{verb}", path_of(route), secret.id);
        html! {
            div.actions {
                @if can_sign && state.is_usable() { (self.button(&format!("{}/test", path_of(route)), "Send test", "", &[("secret", &secret.id)])) }
                @if may_reveal { (self.button(&at("reveal"), "Reveal", "", &[])) }
                @if view.editable {
                    @if state != State::Revoked && secret.expires_at.is_some() {
                        (self.button(&at("restore"), if state == State::Retired { "Restore" } else { "Undo expiry" }, "", &[]))
                    }
                    @if state.is_usable() { a.button href=(at("retire")) data-key=(at("retire")) { "Retire…" } }
                    @else { (self.button(&at("remove"), "Remove", "", &[])) }
                    @if state != State::Revoked { a.button.danger href=(at("revoke")) data-key=(at("revoke")) { "Revoke…" } }
                }
            }
            @if !view.editable { p.muted { "Change it in " (view.source) "." } }
        }
    }

    /// Nothing where it is not known.
    pub(super) fn rotation_at_sender(&self, scheme: &Scheme) -> Markup {
        let Habits {
            rotation,
            rotation_steps: steps,
            ..
        } = &scheme.habits;
        html! {
            @if rotation.is_some() || !steps.is_empty() {
                h3 { "Rotating at " (scheme.title) }
                @if let Some(rotation) = rotation { p.muted { (prose(rotation)) } }
                @if !steps.is_empty() { ol { @for step in steps { li { (prose(step)) } } } }
            }
        }
    }

    pub(super) fn new_secret(&self, route_state: &RouteState) -> Markup {
        let settings = route_state.settings();
        if route_state.verifier().secrets.subscription.is_some() {
            return html! { p.more { "These follow the sender by themselves. A route with a key of its own would \
            fetch none." } };
        } else if settings.secrets.keyring.is_none() {
            let folder = settings.secrets.specs.iter().find_map(|spec| {
                if let Source::Dir(folder) = &spec.source {
                    Some(folder)
                } else {
                    None
                }
            });
            return html! {
                p.more {
                    "hookvet does not write this route's secrets. To add one, "
                    @if let Some(folder) = folder { "put a file in " code { (folder.display()) } }
                    @else { "list it under " code { "secrets" } " in " code { "[routes." (settings.name) "]" } }
                    "; it is live within a second. To rotate from here, give the route a " code { "keyring" } "."
                }
            };
        }
        let accepted: Vec<_> = route_state
            .verifier()
            .secrets
            .usable(Timestamp::now())
            .collect();
        html! {
            form #new-secret.new method="post" action={ (path_of(&settings.name)) "/secrets" } {
                h3 { "Add or rotate" }

                (self.csrf())
                div.fields {
                    label.wide { "New secret" input type="password" name="value" autocomplete="off" placeholder="Paste the secret, or the sender's JSON reply"; }
                    label { "Id" input name="id" autocomplete="off" placeholder="Today's date"; }
                    label { "Overlap" input name="overlap" autocomplete="off" placeholder=(if settings.scheme().habits.signs_with_oldest { "Until you retire it" } else { "24h" }); }
                    @if accepted.len() > 1 {
                        label { "Replaces" select name="replaces" {
                            option value="" { "The one in use" }
                            @for secret in &accepted { option { (secret.id) } }
                        } }
                    }
                    label { "Reason" input name="reason" autocomplete="off" placeholder="Optional"; }
                }
                div.actions {
                    button.primary name="rotate" value="true" { "Rotate" }
                    button name="rotate" value="false" { "Add only" }
                    @if settings.scheme().key.is_shared() { label.check { input type="checkbox" name="generate" value="true"; "Generate one, and show it once" } }
                    label.check { input type="checkbox" name="force" value="true"; "Force, if it \
                        does not look like a secret" }
                }
                p.muted { "Rotating gives the secret that is replaced an expiry at the end of the \
                           overlap. Adding leaves it as it is. "
                    "To name it afterwards, give the new secret's id and no value." }
            }
        }
    }
}
