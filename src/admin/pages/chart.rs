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

pub fn chart(title: &str, start: &str, traffic: &Traffic) -> Markup {
    let series = traffic.secrets.iter().enumerate().map(|(index, it)| {
        (
            colour(index, traffic.secrets.len()),
            &*it.id,
            it.counts.iter().sum(),
        )
    });
    let series = series.filter(|(.., total)| *total > 0).chain([(
        "failed".into(),
        "failed",
        traffic.failures.iter().sum::<u64>(),
    )]);
    let unit = if traffic.minutes_each == 1 {
        "a minute".into()
    } else {
        format!("in {} min", traffic.minutes_each)
    };
    let (up, down) = peaks(traffic);
    let (taken, not_taken): (u64, u64) =
        (traffic.taken.iter().sum(), traffic.not_taken.iter().sum());
    let series = series.chain([
        ("taken".into(), "app took", taken),
        ("not-taken".into(), "app did not", not_taken),
    ]);
    html! {
        figure {
            figcaption { h3 { (title) } span.muted { @if up + down > 0 { "peak " (number(up.max(down))) " " (unit) } } }
            @if up + down == 0 { div.blank { "No deliveries yet" } } @else { (bars(traffic, 130.0)) }
            @if taken + not_taken > 0 { (answers(traffic)) }
            div.axis { span { (start) } span { "now" } }
            ul.legend { @for (class, name, total) in series { li { (swatch(&class)) (name) b { (number(total)) } } } }
        }
    }
}

fn peaks(traffic: &Traffic) -> (u64, u64) {
    let stack = |at: usize| traffic.secrets.iter().map(|secret| secret.counts[at]).sum();
    (
        (0..traffic.failures.len()).map(stack).max().unwrap_or(0),
        traffic.failures.iter().copied().max().unwrap_or(0),
    )
}

pub fn bars(traffic: &Traffic, height: f64) -> Markup {
    let secrets = traffic.secrets.iter().enumerate().rev();
    let above = secrets.map(|(index, it)| Line {
        class: colour(index, traffic.secrets.len()),
        name: &it.id,
        counts: &it.counts,
    });
    let below = Line {
        class: "failed".into(),
        name: "failed",
        counts: &traffic.failures,
    };
    let label = "Verified deliveries by secret above the line, failures below";
    draw(
        &above.collect::<Vec<_>>(),
        &below,
        traffic.minutes_each,
        height,
        label,
    )
}

fn answers(traffic: &Traffic) -> Markup {
    let above = Line {
        class: "taken".into(),
        name: "app took",
        counts: &traffic.taken,
    };
    let below = Line {
        class: "not-taken".into(),
        name: "app did not",
        counts: &traffic.not_taken,
    };
    let label = "Deliveries that the app took above the line, other attempts below";
    draw(&[above], &below, traffic.minutes_each, 48.0, label)
}

fn draw(above: &[Line], below: &Line, minutes_each: u32, height: f64, label: &str) -> Markup {
    let (slots, down) = (
        below.counts.len(),
        below.counts.iter().copied().max().unwrap_or(0),
    );
    let stack = |slot: usize| above.iter().map(|line| line.counts[slot]).sum::<u64>();
    let up = (0..slots).map(stack).max().unwrap_or(0);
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
