//! Makes docs/senders.md from the definitions. `UPDATE_DOCS=1 cargo test senders_page` rewrites it.

use std::fmt::Write;

use super::*;
use crate::input::Span;

const INTRODUCTION: &str = "\
Set `scheme` on a route to a name below; `hookvet schemes NAME` prints its definition. For a sender
that is not here, see [schemes](schemes.md). This page is generated from the definitions.

**Replays** says whether the sender signs a timestamp, and the tolerance if so. Where it does not, a
captured delivery stays valid; `dedupe` on the route stops repeats within a window.

**Distinct by** lists the unsigned parts that tell two events with one body apart. Changing one
[gets a replay through](delivery.md#what-counts-as-one-event).

**Checked** says how strongly a definition was checked. No live delivery was observed for any.

- `sdk`: the sender's own SDK, or for a standard two libraries, accepted and rejected requests that are in hookvet's tests.
- `example`: it reproduces an example that the sender published.
- `docs`: it was read in docs or source only. Confirm it with the sender's test button.
";

fn cell(text: &str) -> String {
    text.replace('|', "\\|")
        .replace('\n', "\\n")
        .replace('<', "&lt;")
}

fn page() -> Result<String, std::fmt::Error> {
    let all = summaries(&mut Catalog::default()).ok().unwrap();
    let (aliases, own): (Vec<_>, Vec<_>) = all.iter().partition(|it| it.alias_of.is_some());
    let (signing, tokens): (Vec<_>, Vec<_>) = own.into_iter().partition(|it| it.signed.is_some());
    let name = |it: &Summary| format!("`{}`<br>{}", it.name, cell(&it.title));
    let checked = |it: &Summary| {
        format!(
            "`{}`: {}",
            it.checked.unwrap(),
            cell(it.checked_against.as_ref().unwrap())
        )
    };
    let notes = |it: &Summary| {
        cell(
            &[
                it.rotation.as_deref().unwrap_or("Rotation not confirmed."),
                it.note.as_deref().unwrap_or(""),
            ]
            .join(" "),
        )
    };
    let distinct = |it: &Summary| {
        it.distinct_by
            .iter()
            .map(|part| format!("`{part}`"))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let level = |level| {
        signing
            .iter()
            .filter(|it| it.checked == Some(level))
            .count()
    };

    let mut page = format!(
        "# Senders\n\nhookvet has {} signing schemes built in ({} `sdk`, {} `example`, {} \
         `docs`), {} shared-token schemes\nand {} aliases.\n\n{INTRODUCTION}",
        signing.len(),
        level(Evidence::Sdk),
        level(Evidence::Example),
        level(Evidence::Docs),
        tokens.len(),
        aliases.len()
    );
    page += "\n## Signing schemes\n\n| Scheme | What is signed | Replays | Distinct by | Rotation \
             and notes | Checked |\n|---|---|---|---|---|---|\n";
    for it in &signing {
        let replays = match (it.detects_replays, it.tolerance_seconds) {
            (true, Some(seconds)) => format!("detected; {}", Span::seconds(seconds)),
            (true, None) => "detected for 24 h; tolerance off".into(),
            (false, _) => "not detected".into(),
        };
        let (covered, place) = (
            cell(it.signed.as_ref().unwrap()),
            match it.header.as_str() {
                "" => "the body".into(),
                name => format!("`{name}`"),
            },
        );
        let covered = if covered.contains('{') {
            format!("`{covered}`")
        } else {
            covered
        };
        let signed = format!("{covered}<br>{} in {place}", it.algorithm);
        writeln!(
            page,
            "| {} | {signed} | {replays} | {} | {} | {} |",
            name(it),
            distinct(it),
            notes(it).trim(),
            checked(it)
        )?;
    }
    page += "\n## What a route must give\n\nSee [senders with public keys](public-keys.md).\n\n| \
         Scheme | In `expect` | Keys | What a signature does not prove |\n|---|---|---|---|\n";
    for it in signing.iter().filter(|it| {
        !it.expect.is_empty()
            || !it.caveats.is_empty()
            || it.keys_url.is_some()
            || it.keys_find.is_some()
    }) {
        let expect: Vec<_> = it
            .expect
            .iter()
            .map(|(name, find)| format!("`{name}`: {}", cell(find)))
            .collect();
        let keys = match (&it.keys_url, &it.keys_find) {
            (Some(_), Some(credentials)) => format!("Fetched, with {credentials}"),
            (Some(_), None) => "Fetched".into(),
            (None, Some(find)) => format!("Give {find}"),
            (None, None) => "Built in".into(),
        };
        let caveats: Vec<_> = it
            .caveats
            .iter()
            .map(|it| it[..1].to_uppercase() + &it[1..] + ".")
            .collect();
        writeln!(
            page,
            "| `{}` | {} | {} | {} |",
            it.name,
            expect.join("<br>"),
            cell(&keys),
            caveats.join(" ")
        )?;
    }
    page += "\n## Shared tokens\n\nThese sign nothing. **They do not protect the body**, and \
             replays cannot be detected: whoever sees\none request can send anything. Use them \
             only over TLS. They rotate like any secret.\n";
    page += "\n| Scheme | Header | Distinct by | Rotation and notes | Checked \
             |\n|---|---|---|---|---|\n";
    for it in tokens {
        writeln!(
            page,
            "| {} | `{}` | {} | {} | {} |",
            name(it),
            it.header,
            distinct(it),
            notes(it).trim(),
            checked(it)
        )?;
    }
    page += "\n## Aliases\n\n| Name | Same as | Checked |\n|---|---|---|\n";
    for it in aliases {
        writeln!(
            page,
            "| {} | `{}` | {} |",
            name(it),
            it.alias_of.as_ref().unwrap(),
            checked(it)
        )?;
    }
    Ok(page)
}

#[test]
fn is_current() {
    let (path, page) = (
        concat!(env!("CARGO_MANIFEST_DIR"), "/docs/senders.md"),
        page().unwrap(),
    );
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == page,
        "run: UPDATE_DOCS=1 cargo test senders_page"
    );
}
