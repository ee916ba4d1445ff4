//! The small pieces that every page is made of.

use jiff::Timestamp;
use maud::{Markup, html};

use crate::input::tenant;
use crate::input::{Size, Span};
use crate::secret::State;
use crate::store::RequestView;
use crate::store::deliveries::HeldState;
use crate::store::journal::{Outcome, Record};
use crate::telemetry::{Advice, RouteReport, Urgency};

/// Each has a shape as well as a colour.
#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Next,
    Wait,
    Bad,
    Off,
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Next => "next",
            Self::Wait => "wait",
            Self::Bad => "bad",
            Self::Off => "off",
        }
    }

    pub fn icon(self) -> Markup {
        let path = match self {
            Self::Good => "M3 8.5l3.2 3.2L13 4.8",
            Self::Next => "M3 8h10M9 4l4 4-4 4",
            Self::Wait => "M8 2a6 6 0 100 12A6 6 0 008 2zM8 5v3l2 1.5",
            Self::Bad => "M8 2l6.5 11.5h-13zM8 6.5v3M8 11.4v.1",
            Self::Off => "M8 2a6 6 0 100 12A6 6 0 008 2zM5.5 8h5",
        };
        html! { svg.icon viewBox="0 0 16 16" aria-hidden="true" { path d=(path) {} } }
    }

    pub fn badge(self, label: &str) -> Markup {
        html! { span class={ "badge " (self.class()) } { (self.icon()) (label) } }
    }
}

impl From<Urgency> for Tone {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Attention => Self::Bad,
            Urgency::Action => Self::Next,
            Urgency::Info => Self::Wait,
        }
    }
}

pub fn state_badge(state: State) -> Markup {
    let tone = match state {
        State::Current => Tone::Good,
        State::Overlapping => Tone::Next,
        State::Pending => Tone::Wait,
        State::Retired => Tone::Off,
        State::Revoked => Tone::Bad,
    };
    tone.badge(state.name())
}

pub fn outcome_badge(record: &Record) -> Markup {
    if record.outcome == Outcome::Forwarded && record.reason.is_some() {
        return Tone::Bad.badge("forwarded, not taken");
    }
    let tone = match record.outcome {
        _ if record.held == Some(HeldState::Dead) => Tone::Bad,
        Outcome::Forwarded => Tone::Good,
        Outcome::Held | Outcome::Unavailable => Tone::Wait,
        Outcome::Duplicate | Outcome::Observed | Outcome::Handshake => Tone::Off,
        Outcome::Rejected | Outcome::Refused | Outcome::UpstreamError => Tone::Bad,
    };
    tone.badge(record.outcome.name())
}

/// `shared` is the advice about the whole proxy, whose troubles are every route's.
pub fn health(report: &RouteReport, shared: &[Advice]) -> Markup {
    if report.needs_attention() || shared.iter().any(|advice| advice.reason.is_some()) {
        Tone::Bad.badge("Needs attention")
    } else if report
        .secrets
        .iter()
        .any(|secret| secret.state == State::Overlapping)
    {
        Tone::Next.badge("Rotating")
    } else if report.verified == 0 && report.taken_and_not().0 == 0 {
        Tone::Off.badge("Quiet")
    } else {
        Tone::Good.badge("Healthy")
    }
}

pub fn callouts(advice: &[Advice]) -> Markup {
    html! {
        @for advice in advice {
            @let tone = Tone::from(advice.urgency);
            p class={ "callout " (tone.class()) } { (tone.icon()) span { (prose(&advice.text)) } }
        }
    }
}

/// Sets what is between backticks as code.
pub fn prose(text: &str) -> Markup {
    html! { @for (index, part) in text.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}

pub fn sentence(text: &str) -> String {
    let (first, rest) = text.split_at_checked(1).unwrap_or(("", text));
    // A path or an id keeps its case.
    let is_word = text
        .split(' ')
        .next()
        .is_some_and(|word| word.chars().all(char::is_alphabetic));
    format!(
        "{}{rest}{}",
        if is_word {
            first.to_uppercase()
        } else {
            first.into()
        },
        if text.ends_with('.') { "" } else { "." }
    )
}

pub fn when(time: Option<Timestamp>, otherwise: &str) -> Markup {
    html! {
        @if let Some(time) = time {
            @let exact = format!("{time:.0}");
            time datetime=(exact) title=(exact) { (Span::relative(time, Timestamp::now())) }
        } @else { span.muted { (otherwise) } }
    }
}

pub fn empty(title: &str, help: &str) -> Markup {
    html! { div.empty { p { strong { (title) } } p { (prose(help)) } } }
}

/// 12,345
pub fn number(count: impl ToString) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    groups.join(",")
}

/// On a phone each row becomes a card, with `data-label` in place of the heading.
pub fn table(headings: &[&str], rows: impl Iterator<Item = Vec<Markup>>) -> Markup {
    html! {
        table {
            thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
            tbody { @for row in rows { tr { @for (heading, cell) in headings.iter().zip(row) { td data-label=(heading) { div { (cell) } } } } } }
        }
    }
}

pub fn request(view: &RequestView) -> Markup {
    html! {
        section.card {
            h2 { "Request" }
            pre { (view.method) " " (view.target) @for (name, value) in &view.headers { "\n" (name) ": " (value) } }
            h2 { "Body, " (Size(view.body_bytes)) }
            pre #body { (view.body) }
        }
    }
}

/// For a query.
pub fn encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

/// `found` counts what is on all pages.
pub fn pager(path: &str, search: &str, page: usize, pages: usize, found: &str) -> Markup {
    let link = |page: usize, label: &str| html! { a.button href={ (path) "?search=" (encoded(search)) "&page=" (page) } data-key=(label) { (label) } };
    html! {
        nav.actions aria-label="Pages" {
            @if page > 1 { (link(page - 1, "Previous")) }
            @if page < pages { (link(page + 1, "Next")) }
            span.muted { "Page " (page) " of " (pages) ", of " (found) }
        }
    }
}

/// Nothing, unless this is `ROUTE/TENANT`.
pub fn tenant_of(name: &str) -> Markup {
    html! { @if let (_, Some(tenant)) = tenant::split(name) { p.muted { "for " (tenant) } } }
}
