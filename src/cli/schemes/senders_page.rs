//! Makes docs/senders.md and docs/sender-details.md from the definitions.
//! `UPDATE_DOCS=1 cargo test senders_page` rewrites them.

use std::time::Duration;

use super::*;
use crate::input::Span;

const INTRODUCTION: &str = "\
Set `scheme` on a route to a name below. Each leads to [that sender's details](sender-details.md). For a
sender that is not here, see [schemes](schemes.md).

```sh
hookvet schemes --search sinch        # by name, title, header or note
hookvet schemes shopify               # its definition, with its rotation steps
hookvet verify --request saved.http   # the schemes that fit a request
```

The names are grouped by how strongly each definition was checked. No live delivery was observed for any.
";

const LEVELS: [(Evidence, &str); 4] = [
    (
        Evidence::Sdk,
        "The sender's own SDK, or for a standard two libraries, accepted and rejected requests \
         that are in hookvet's tests.",
    ),
    (
        Evidence::Example,
        "It reproduces an example that the sender published.",
    ),
    (
        Evidence::Docs,
        "It was read in the sender's docs or source. Confirm it with the sender's test button.",
    ),
    (
        Evidence::Reported,
        "It rests on third parties alone. Confirm it with the sender's test button before you \
         rely on it.",
    ),
];

const DETAILS: &str = "\
# Sender details

One section for each [built-in scheme](senders.md). What is not known is left out. This page is generated from the definitions.

- **Replays** are detected where the sender signs a timestamp, within the tolerance. Where a retry may keep its first timestamp,
  the tolerance covers the retries, and is 4 days if their schedule is not known. Without a timestamp, a captured delivery stays
  valid; `dedupe` on the route stops repeats within a window.
- **Distinct by** lists the unsigned parts that tell two events with one body apart. Changing one
  [gets a replay through](delivery.md#what-counts-as-one-event).
- **Replies** are hookvet's, where they differ from 401 for a rejection and 202 for a held delivery.
";

fn links<'a>(schemes: impl Iterator<Item = &'a Summary>) -> String {
    let links: Vec<_> = schemes
        .map(|it| format!("[{0}](sender-details.md#{0})", it.name))
        .collect();
    links
        .chunks(3)
        .map(|line| line.join(", "))
        .collect::<Vec<_>>()
        .join(",\n")
}

fn at_level(all: &[Summary], level: Evidence) -> impl Iterator<Item = &Summary> {
    all.iter().filter(move |it| it.checked == Some(level))
}

fn index(all: &[Summary]) -> String {
    let mut page = format!(
        "# Senders\n\nhookvet has {} schemes built in.\n{INTRODUCTION}",
        all.len()
    );
    for (level, meaning) in LEVELS {
        let (count, names) = (at_level(all, level).count(), links(at_level(all, level)));
        page += &format!("\n## `{level}`: {count}\n\n{meaning}\n\n{names}\n");
    }
    let open = |is_token: bool| {
        links(
            all.iter()
                .filter(|it| it.leaves_body_open && it.signed.is_none() == is_token),
        )
    };
    page + &format!(
        "\n## Where the body is not protected\n\nUse these only over TLS. `hookvet check` warns of each.\n\n\
         **These leave the body, or a part of it, unsigned.** Whoever sees one delivery can change that part:\n\n{}\n\n\
         **These sign nothing, and send a shared token.** Whoever sees one request can send anything:\n\n{}\n",
        open(false),
        open(true)
    )
}

fn code(text: &str) -> String {
    format!("`{}`", text.replace('\n', "\\n"))
}

fn listed(names: &[String], joint: &str) -> Option<String> {
    let each = names.iter().map(|it| {
        if it.contains(' ') {
            it.clone()
        } else {
            code(it)
        }
    });
    (!names.is_empty()).then(|| each.collect::<Vec<_>>().join(joint))
}

fn replies(it: &Summary) -> Option<String> {
    let facts = [
        (it.reject_status != 401).then(|| format!("{} for a rejection", it.reject_status)),
        (it.held_status != 202).then(|| format!("{} for a held delivery", it.held_status)),
        it.timeout_millis
            .map(|millis| format!("it waits {}", Span(Duration::from_millis(millis)))),
        it.needs_reply
            .then(|| "it needs the app's own reply".into()),
        it.has_handshake
            .then(|| "its [handshake](schemes.md#handshakes) is answered here".into()),
    ];
    Some(facts.into_iter().flatten().collect::<Vec<_>>().join("; ")).filter(|it| !it.is_empty())
}

fn section(it: &Summary) -> String {
    let places = listed(&it.places, " or ").unwrap_or_default();
    let signed = match (&it.alias_of, &it.signed) {
        (Some(other), _) => format!("as [{other}](#{other})"),
        (None, Some(text)) if text.contains('{') => {
            format!("{}, by {}, in {places}", code(text), it.algorithm)
        }
        (None, Some(text)) => format!("{text}, by {}, in {places}", it.algorithm),
        (None, None) => format!("nothing; a token in {places}"),
    };
    let replays = match (it.detects_replays, it.tolerance_seconds) {
        (true, Some(seconds)) => format!("detected; the tolerance is {}", Span::seconds(seconds)),
        (true, None) => "detected for 24 h".into(),
        (false, _) => "not detected".into(),
    };
    let keys = match (&it.keys_url, &it.keys_find) {
        (Some(_), Some(credentials)) => {
            Some(format!("[fetched](public-keys.md), with {credentials}"))
        }
        (Some(_), None) => Some("[fetched](public-keys.md)".into()),
        (None, find) => find.as_ref().map(|find| format!("give {find}")),
    };
    let facts = [
        ("Signed", Some(signed)),
        ("Replays", Some(replays)),
        ("Distinct by", listed(&it.distinct_by, ", ")),
        ("Keys", keys),
    ];
    let expect = it
        .expect
        .iter()
        .map(|(name, find)| ("In `expect`", Some(format!("`{name}`, {find}"))));
    let caveats = it
        .caveats
        .iter()
        .map(|caveat| ("**Take care**", Some(caveat.clone())));
    let steps = (1..)
        .zip(&it.rotation_steps)
        .map(|(number, step)| format!("\n  {number}. {step}"));
    let rotation = it.rotation.iter().cloned().chain(steps).collect::<String>();
    let habits = [
        ("Replies", replies(it)),
        ("Retries", it.retries.clone()),
        ("Rotation", Some(rotation).filter(|it| !it.is_empty())),
        ("Note", it.note.clone()),
        (
            "Checked",
            it.checked
                .zip(it.checked_against.as_ref())
                .map(|(level, against)| format!("`{level}`, against {against}")),
        ),
    ];
    let all = facts.into_iter().chain(expect).chain(caveats).chain(habits);
    let lines = all.filter_map(|(name, text)| {
        Some(format!("- {name}: {}\n", text?.replace('<', "&lt;")).replace(": \n", ":\n"))
    });
    format!(
        "\n## {}\n\n{}\n\n{}",
        it.name,
        it.title,
        lines.collect::<String>()
    )
}

fn path(name: &str) -> String {
    format!("{}/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn are_current() {
    let all = summaries(&mut Catalog::default()).ok().unwrap();
    let details = DETAILS.to_owned() + &all.iter().map(section).collect::<String>();
    for (name, page) in [
        ("docs/senders.md", index(&all)),
        ("docs/sender-details.md", details),
    ] {
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(path(name), &page).unwrap();
        }
        assert!(
            std::fs::read_to_string(path(name)).unwrap() == page,
            "run: UPDATE_DOCS=1 cargo test senders_page"
        );
    }
}

#[test]
fn the_readme_counts_the_levels_apart() {
    let all = summaries(&mut Catalog::default()).ok().unwrap();
    let readme = std::fs::read_to_string(path("README.md")).unwrap();
    let counts = LEVELS.map(|(level, _)| format!("{} `{level}`", at_level(&all, level).count()));
    for count in counts.into_iter().chain([format!("{} schemes", all.len())]) {
        assert!(readme.contains(&count), "{count}");
    }
}
