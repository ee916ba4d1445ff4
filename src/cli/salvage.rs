//! `hookvet held salvage`

use std::path::Path;

use super::output::{self, Outcome, Stop, say};
use super::source::Source;
use super::store::{finish_writing, locate};
use crate::config::Loader;
use crate::input::text::counted;
use crate::store::{Database, Purpose, StoreError};

pub fn run(file: &Path, store: &Database, source: &Source, json: bool) -> Outcome {
    let (_, snapshot) = Loader::start(source.implied()?)?;
    let hold = snapshot
        .settings
        .hold
        .as_ref()
        .ok_or_else(|| Stop::usage("there is no store"))?;
    if hold
        .backend
        .path()
        .is_some_and(|path| path.canonicalize().ok() == file.canonicalize().ok())
    {
        return Err(Stop::usage(
            "that is the store in use; stop hookvet, move it away with its -wal, and start again",
        ));
    }
    let damaged = match locate(hold)?.open_damaged(file) {
        Err(StoreError::Damaged) => {
            let remedy = "restore a backup, and have the sender resend the rest";
            return Err(Stop::no(format!(
                "{}: its list of tables cannot be read; {remedy}",
                file.display()
            )));
        }
        opened => {
            opened?.ok_or_else(|| Stop::usage(format!("{} is missing or empty", file.display())))?
        }
    };
    store.bring_up_to_date()?;
    let (mut count, mut suspect) = (0, 0);
    let lost = damaged.salvage(&snapshot, |salvaged| {
        let route = snapshot.route(&salvaged.held.route);
        let state = store.transaction(Purpose::Intake, |it| {
            it.take_salvaged(&salvaged, route.as_deref())
        })?;
        count += 1;
        suspect += usize::from(state != salvaged.held.state);
        Ok(())
    })?;
    finish_writing(store);
    if json {
        return output::json(
            &serde_json::json!({ "count": count, "suspect": suspect, "lost": lost }),
        );
    }
    say!("Salvaged {}.", counted(count, "delivery", "deliveries"));
    if suspect > 0 {
        say!(
            "{suspect} of them match no known secret and are dead; look at them with `hookvet \
             held show`."
        );
    }
    if lost > 0 {
        say!("At least {lost} more could not be read; have the sender resend them.");
    }
    Ok(())
}
