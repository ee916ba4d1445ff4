//! Traffic as bars: verified above the line, stacked by secret, and failures below it; and under
//! that what the app took and did not.

use maud::{Markup, html};

use super::parts::number;
use crate::admin::view::Traffic;

const COLOURS: usize = 4;

/// One series of a chart.
struct Line<'a> {
    class: String,
    name: &'a str,
    counts: &'a [u64],
}

/// Counted from the oldest, so that a secret keeps its colour when another is added.
pub fn colour(index: usize, secrets: usize) -> String {
    format!("s{}", (secrets - 1 - index) % COLOURS)
}

pub fn swatch(class: &str) -> Markup {
    html! { svg.swatch aria-hidden="true" { rect class=(class) width="100%" height="100%" rx="2" {} } }
}

/// The textures that tell the series apart without colour.
pub fn textures() -> Markup {
    html! {
        svg.defs aria-hidden="true" {
            @for (name, angle) in [("s1", 45), ("s3", -45)] {
                pattern id=(name) width="5" height="5" patternUnits="userSpaceOnUse" patternTransform={ "rotate(" (angle) ")" } {
                    rect.ground width="5" height="5" {}
                    rect.stripe width="1.2" height="5" {}
                }
            }
        }
    }
}

/// What lies above and below one baseline.
struct Plot<'a> {
    above: Vec<Line<'a>>,
    below: Line<'a>,
    minutes_each: u32,
}

impl Line<'_> {
    fn total(&self) -> u64 {
        self.counts.iter().sum()
    }
}

pub fn chart(title: &str, start: &str, traffic: &Traffic) -> Markup {
    let (verdicts, answers) = (Plot::verdicts(traffic), Plot::answers(traffic));
    html! {
        figure {
            figcaption { h3 { (title) } }
            @if verdicts.peak() + answers.peak() == 0 { div.blank { "No deliveries yet" } } @else {
                (verdicts.titled("Verified, and failed below the line", 110.0))
                (answers.titled("The app took, and did not below the line", 64.0))
            }
            div.axis { span { (start) } span { "now" } }
            ul.legend {
                @for line in verdicts.lines().chain(answers.lines()) { li { (swatch(&line.class)) (line.name) b { (number(line.total())) } } }
            }
        }
    }
}

pub fn bars(traffic: &Traffic, height: f64) -> Markup {
    Plot::verdicts(traffic).draw(height, "Verified, and failed below the line")
}

impl<'a> Plot<'a> {
    fn verdicts(traffic: &'a Traffic) -> Self {
        let secrets = traffic.secrets.iter().enumerate().rev();
        let secrets = secrets.map(|(index, it)| Line {
            class: colour(index, traffic.secrets.len()),
            name: &it.id,
            counts: &it.counts,
        });
        let removed = Line {
            class: "removed".into(),
            name: "removed secrets",
            counts: &traffic.removed_secrets,
        };
        Self {
            above: [removed]
                .into_iter()
                .chain(secrets)
                .filter(|line| line.total() > 0)
                .collect(),
            below: Line {
                class: "failed".into(),
                name: "failed",
                counts: &traffic.failures,
            },
            minutes_each: traffic.minutes_each,
        }
    }

    fn answers(traffic: &'a Traffic) -> Self {
        Self {
            above: vec![Line {
                class: "taken".into(),
                name: "app took",
                counts: &traffic.taken,
            }],
            below: Line {
                class: "not-taken".into(),
                name: "app did not",
                counts: &traffic.not_taken,
            },
            minutes_each: traffic.minutes_each,
        }
    }

    fn lines(&self) -> impl Iterator<Item = &Line<'a>> {
        self.above.iter().rev().chain([&self.below])
    }

    /// The highest stack above the line, and the deepest bar below it.
    fn reach(&self) -> (u64, u64) {
        let stack = |slot: usize| self.above.iter().map(|line| line.counts[slot]).sum();
        let up = (0..self.below.counts.len()).map(stack).max();
        (
            up.unwrap_or(0),
            self.below.counts.iter().copied().max().unwrap_or(0),
        )
    }

    fn peak(&self) -> u64 {
        let (up, down) = self.reach();
        up.max(down)
    }

    /// Each plot has its own scale, so each says its own peak.
    fn titled(&self, label: &str, height: f64) -> Markup {
        html! {
            div.axis {
                span { (label) }
                span { "peak " (number(self.peak())) @if self.minutes_each == 1 { " a minute" } @else { " in " (self.minutes_each) " min" } }
            }
            (self.draw(height, label))
        }
    }

    fn draw(&self, height: f64, label: &str) -> Markup {
        let Self {
            above,
            below,
            minutes_each,
        } = self;
        let (slots, (up, down)) = (below.counts.len(), self.reach());
        // One scale for both directions, and never so thin that a single delivery vanishes.
        let size = |count: u64| {
            if count == 0 {
                0.0
            } else {
                (count as f64 * (height - 8.0) / (up + down) as f64).max(2.0)
            }
        };
        let base = height - 2.0 - size(down);
        let bar = |slot: usize, class: &str, top: f64, count: u64, name: &str| {
            let percent = |slots_in: f64| format!("{:.2}%", slots_in * 100.0 / slots as f64);
            let ago = (slots - 1 - slot) as u32 * minutes_each;
            html! {
                @if count > 0 {
                    rect class=(class) x=(percent(slot as f64 + 0.1)) width=(percent(0.8)) y=(format!("{top:.1}")) height=(format!("{:.1}", size(count))) {
                        title { (name) ": " (number(count)) ", " (ago) " min ago" }
                    }
                }
            }
        };
        let mut all = Vec::new();
        for slot in 0..slots {
            let mut top = base;
            for line in above {
                top -= size(line.counts[slot]);
                all.push(bar(slot, &line.class, top, line.counts[slot], line.name));
            }
            all.push(bar(
                slot,
                &below.class,
                base + 2.0,
                below.counts[slot],
                below.name,
            ));
        }
        html! {
            svg.bars width="100%" height=(height) role="img" aria-label=(label) {
                line x1="0" x2="100%" y1=(base + 1.0) y2=(base + 1.0) {}
                @for bar in all { (bar) }
            }
        }
    }
}
