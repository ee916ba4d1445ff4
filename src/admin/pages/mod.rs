//! The dashboard's HTML. maud escapes every value, and nothing here is marked as already escaped.

mod chart;
mod confirm;
mod delivery;
mod held;
mod journal;
mod overview;
mod parts;
mod route;
mod secrets;
mod tenants;

use http::request::Parts;
use http::{Method, StatusCode};
use maud::{DOCTYPE, Markup, html};

use super::Admin;
use super::actions::Done;
use super::auth::Visitor;
use super::error::{Error, Kind};
use super::notice::Notice;
use crate::admin::address::path_of;
use crate::input::tenant;
use crate::net::{Reply, with_body};
use parts::{Tone, prose, sentence};

/// What any page is rendered with.
pub struct Page<'a> {
    pub admin: &'a Admin,
    pub visitor: &'a Visitor,
    pub notice: Option<Notice>,
}

impl From<Result<Done, Error>> for Notice {
    fn from(result: Result<Done, Error>) -> Self {
        match result {
            Ok(Done {
                message,
                secret,
                test,
                ..
            }) => {
                let went_well = test.is_none_or(|test| test.delivered);
                Self {
                    status: StatusCode::OK,
                    went_well,
                    text: message,
                    secret: secret.map(Into::into),
                }
            }
            Err(error) => Self {
                status: error.kind.status_and_code().0,
                went_well: false,
                text: error.message,
                secret: None,
            },
        }
    }
}

impl Page<'_> {
    /// `trail` is the route, if any, and then the page below it.
    fn render(&self, trail: &[&str], content: Markup) -> Reply {
        let bar = html! {
            nav aria-label="Breadcrumb" {
                @if let [route, below @ ..] = trail {
                    a href="/" { "Routes" }
                    @let (whole, tenant) = tenant::split(route);
                    @let label = tenant.unwrap_or(whole);
                    @if tenant.is_some() { a href=(path_of(whole)) { (whole) } }
                    @if below.is_empty() { span aria-current="page" { (label) } }
                    @else { a href=(path_of(route)) { (label) } }
                }
            }
            span #pulse role="status" {}
            @if self.visitor.session.is_some() { (self.button("/logout", "Log out", "quiet", &[])) }
        };
        let content = html! {
            @if let Some(notice) = &self.notice {
                @let tone = if notice.went_well { Tone::Good } else { Tone::Bad };
                div #notice class={ "callout " (tone.class()) } role="alert" {
                    (tone.icon())
                    div {
                        p { (prose(&sentence(&notice.text))) }
                        @if let Some(secret) = &notice.secret {
                            p.shown { code #shown { (secret.as_str()) } button #copy type="button" hidden { "Copy" } }
                            p.muted { "Copy it now. It is gone when you leave this page." }
                        }
                    }
                }
            }
            (content)
        };
        document(
            StatusCode::OK,
            trail.last().unwrap_or(&"Routes"),
            bar,
            content,
        )
    }

    fn csrf(&self) -> Markup {
        html! { input type="hidden" name="csrf" value=(self.visitor.csrf()); }
    }

    /// A form that is one button.
    fn button(&self, action: &str, label: &str, class: &str, fields: &[(&str, &str)]) -> Markup {
        let key = fields.iter().fold(action.to_owned(), |key, (_, value)| {
            format!("{key}/{value}")
        });
        html! {
            form method="post" action=(action) {
                (self.csrf())
                @for (name, value) in fields { input type="hidden" name=(name) value=(value); }
                button class=(class) data-key=(key) { (label) }
            }
        }
    }
}

pub fn error(error: &Error, head: &Parts) -> Reply {
    let (status, _) = error.kind.status_and_code();
    let is_login = head.uri.path() == "/login" && head.method == Method::POST;
    if error.kind != Kind::Unauthorized && !is_login {
        let title = status.canonical_reason().unwrap_or("Error");
        let content = html! {
            section.card.narrow { h1 { (title) } p { (prose(&sentence(&error.message))) } p { a.button href="/" { "Back to the routes" } } }
        };
        return document(status, title, html! {}, content);
    }
    let content = html! {
        form.card.narrow.login method="post" action="/login" {
            h1 { "Log in" }
            p.muted { "Use the token that " code { "[admin]" } " names in this proxy's config." }
            @if is_login { p.callout.bad role="alert" { (Tone::Bad.icon()) span { (sentence(&error.message)) } } }
            input type="hidden" name="next" value=(head.uri.path());
            label { "Admin token" input #token type="password" name="token" autocomplete="current-password" required autofocus; }
            button.primary { "Log in" }
        }
    };
    document(status, "Log in", html! {}, content)
}

fn document(status: StatusCode, title: &str, bar: Markup, content: Markup) -> Reply {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (title) " · hookvet" }
                link rel="icon" href="/assets/icon.svg";
                link rel="stylesheet" href="/assets/app.css";
                script src="/assets/app.js" defer {}
            }
            body {
                a.skip href="#main" { "Skip to content" }
                header.bar { div { a.brand href="/" { img src="/assets/icon.svg" alt="" width="22" height="22"; "hookvet" } (bar) } }
                main #main { (content) }
            }
        }
    };
    with_body(status, "text/html; charset=utf-8", page.into_string())
}
