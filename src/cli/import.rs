//! `hookvet store import`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Subcommand;
use jiff::Timestamp;
use serde_json::json;
use zeroize::Zeroizing;

use super::output::{self, Outcome, Stop, remark, say};
use super::source::Source;
use super::store::{locate, open, unusable};
use crate::config::{Input, Overrides, Settings};
use crate::input::tenant;
use crate::input::text::counted;
use crate::input::{Disk, Unread};
use crate::secret::audit::{self, Event, Trail};
use crate::secret::{Home, State, Supply, keyring};
use crate::store::Database;
use crate::store::import::{Import, Progress};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Copy a SQLite store and keyring files into this config's PostgreSQL; it can be run again
    #[command(after_help = "Example: hookvet store import old/hookvet.toml")]
    Import {
        /// The config that names the SQLite store and the keyring files, or a sidecar's state
        /// folder
        old: PathBuf,
        /// Copy only the keyrings, which can be done while the old proxy runs
        #[arg(long)]
        keyrings_only: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

/// Both ends of an import.
struct Move<'a> {
    old: &'a Settings,
    new: &'a Settings,
    from: Option<&'a Database>,
    to: &'a Database,
}

pub fn run(
    Args {
        command:
            Command::Import {
                old,
                keyrings_only,
                json,
            },
    }: Args,
    source: &Source,
) -> Outcome {
    let (new, problems) = source.settings()?;
    let new = problems.or(new)?;
    let not_postgres = "this config has no `store.postgres` to import into; name the new config \
                        with --config, and the old one as the argument";
    let target = new
        .hold
        .as_ref()
        .filter(|it| it.is_shared())
        .ok_or(Stop::usage(not_postgres))?;
    let old = old_settings(old)?;
    if old.is_a_fleets() {
        return Err(Stop::usage(
            "the old config has `store.postgres` too; give the one with the SQLite store",
        ));
    }
    let to = locate(target)?
        .open_or_make()
        .and_then(|to| to.check().map(|()| to));
    let to = to.map_err(|error| unusable(target, &error))?;
    let from = old.hold.as_ref().map(open).transpose()?.flatten();
    let begin = |(hold, from)| Import::begin(from, &to).map_err(|error| unusable(hold, &error));
    let import = old
        .hold
        .as_ref()
        .zip(from.as_ref())
        .filter(|_| !keyrings_only)
        .map(begin)
        .transpose()?;

    let ends = Move {
        old: &old,
        new: &new,
        from: from
            .as_ref()
            .filter(|from| from.is_up_to_date() == Ok(true)),
        to: &to,
    };
    // Secrets go first: running replicas send what is copied at once, and must know what is
    // revoked.
    let mut warnings = ends.copy_secrets()?;
    let mut reported_at = Instant::now();
    let report = |it: Progress| {
        if reported_at.elapsed() >= Duration::from_secs(1) {
            remark!(
                "{} of {} deliveries",
                it.held + it.kept + it.skipped + it.unreadable,
                it.total
            );
            reported_at = Instant::now();
        }
    };
    let copy = |it: &Import| {
        it.copy_deliveries(report).and_then(|done| {
            it.copy_ledger()
                .and_then(|()| it.copy_evidence())
                .map(|()| done)
        })
    };
    let done = import.as_ref().map_or(Ok(Progress::default()), copy);
    let done = done.map_err(|error| {
        Stop::no(format!(
            "{error}. What has been copied stays; run this again to go on"
        ))
    })?;
    if import.is_some() {
        warnings.extend(ends.left_behind(done)?);
    }
    warnings
        .iter()
        .for_each(|warning| remark!("warning: {warning}"));
    if json {
        output::json(&json!({ "deliveries": done, "warnings": warnings }))?;
    } else if import.is_some() {
        say!(
            "Copied {} and {} in the journal; {} there already.",
            counted(done.held, "held delivery", "held deliveries"),
            done.kept,
            counted(done.skipped, "was", "were")
        );
        say!(
            "The old store still has all of it. A proxy started there would send what it holds \
             once more."
        );
    }
    Stop::unless(warnings.is_empty())
}

fn old_settings(path: PathBuf) -> Outcome<Settings> {
    let input = if path.is_dir() {
        Input::of_state_dir(path)
    } else {
        Input::File(path, Overrides::default())
    };
    let (settings, problems) = input.settings()?;
    Ok(problems.or(settings)?)
}

impl Move<'_> {
    /// Returns a warning for each that could not be copied.
    fn copy_secrets(&self) -> Outcome<Vec<String>> {
        let mut warnings = Vec::new();
        for new in self.new.supplies() {
            let old = self.old.supplies().find(|old| old.owner == new.owner);
            if let (Some(old), Some(Home::Store(name))) =
                (old.and_then(|it| it.keyring.as_ref()), &new.keyring)
            {
                warnings.extend(self.copy_keyring(old, name, new)?);
            }
        }
        for new in self.new.routes.iter().filter(|route| route.has_tenants()) {
            warnings.extend(self.copy_tenants(&new.secrets)?);
        }
        if let Some(file) = self.old.hold.as_ref().and_then(|hold| hold.backend.path()) {
            let resends = self.events(&Home::File(file.clone()))?;
            for same in resends.chunk_by(|a, b| a.route == b.route) {
                self.to.import_events(
                    same[0].route.as_deref().unwrap_or_default(),
                    &same.iter().map(Event::line).collect::<Vec<_>>(),
                )?;
            }
        }
        let texts = self
            .old
            .overlaps
            .iter()
            .map(|home| self.text(home))
            .collect::<Outcome<Vec<_>>>()?;
        match (
            texts.into_iter().flatten().next(),
            self.new.overlaps.first(),
        ) {
            // If the fleet has some of its own already, those are the later ones.
            (Some(text), Some(Home::Store(name))) => {
                drop(self.to.import_keyring(name, &text, |_| false)?)
            }
            (Some(_), _) => warnings.push(
                "the values that overlaps keep were not copied, since there is no `store.key`; \
                 add one and run this again"
                    .into(),
            ),
            (None, _) => {}
        }
        Ok(warnings)
    }

    fn copy_tenants(&self, new: &Supply) -> Outcome<Vec<String>> {
        let old = self
            .old
            .declared(&new.owner)
            .filter(|old| old.has_tenants() && new.roster().is_in_the_store());
        let Some(old) = old.map(|it| &it.secrets) else {
            return Ok(Vec::new());
        };
        let names = match (&old.keyring, self.from) {
            (Some(Home::Store(route)), Some(from)) => from.tenants_with_keyrings(route)?,
            (Some(Home::File(_)), _) => {
                let listed = old.roster().list();
                listed.unreadable.or(listed.names)?.into_iter().collect()
            }
            _ => Vec::new(),
        };
        let mut warnings = Vec::new();
        for (done, name) in names.iter().enumerate() {
            if done % 1000 == 0 {
                remark!("{done} of {} tenants of `{}`", names.len(), new.owner);
            }
            let (old, new) = (old.of_tenant(name), new.of_tenant(name));
            if let Some(home) = &old.keyring {
                warnings.extend(self.copy_keyring(home, &new.owner, &new)?);
            }
        }
        Ok(warnings)
    }

    fn copy_keyring(&self, old: &Home, name: &str, supply: &Supply) -> Outcome<Option<String>> {
        let Some(text) = self.text(old)?.filter(|text| !text.is_empty()) else {
            return Ok(None);
        };
        let parse = |text: &str| keyring::parse(&Home::Store(name.into()), text, supply);
        let entries = parse(&text).map_err(|problems| {
            Stop::usage(format!(
                "{old} cannot go into the store as it is; mend it and run this again:\n{problems}"
            ))
        })?;
        let events: Vec<_> = self.events(old)?.iter().map(Event::line).collect();
        // Each change in the store leaves an event, so with none of its own it is an earlier copy
        // of this one.
        let is_earlier_copy = |trail: &[String]| {
            let changes: Vec<_> = Trail::of(trail)
                .events
                .into_iter()
                .filter(Event::is_a_change)
                .collect();
            !changes.is_empty() && changes.iter().all(|event| events.contains(&event.line()))
        };
        let Some(other) = self.to.import_keyring(name, &text, is_earlier_copy)? else {
            if !events.is_empty() {
                self.to.import_events(name, &events)?;
            }
            if tenant::split(name).1.is_none() {
                remark!("The keyring of `{name}` is in the store.");
            }
            return Ok(None);
        };
        let (known, stored, now) = (self.to.events(name)?, parse(&other)?, Timestamp::now());
        let is_a_later_copy =
            !events.is_empty() && events.iter().all(|event| known.contains(event));
        let mut lacks = Vec::new();
        for entry in &entries {
            match (
                entry.life.state(now),
                stored.iter().find(|it| it.has_value_of(entry)),
            ) {
                (State::Revoked, Some(same)) if same.life.revoked_at.is_none() => {
                    return Err(Stop::no(format!(
                        "`{}` is revoked in {old}, but the store still accepts it; run `hookvet \
                         secret revoke {name} {}`, and then this again",
                        entry.id, same.id
                    )));
                }
                (State::Retired | State::Revoked, _) | (_, Some(_)) => {}
                (_, None) => lacks.push(format!("`{}`", entry.id)),
            }
        }
        let lacks = Some(lacks.join(", ")).filter(|ids| !ids.is_empty() && !is_a_later_copy);
        Ok(lacks.map(|ids| {
            format!(
                "the store has another keyring for `{name}`, which stays as it is and lacks {ids} \
                 of {old}; add what is still in use with `hookvet secret add`"
            )
        }))
    }

    fn left_behind(&self, done: Progress) -> Outcome<Vec<String>> {
        let Some(from) = self.from else {
            return Ok(Vec::new());
        };
        let mut routes: Vec<_> = from
            .occupied()?
            .into_iter()
            .map(|(route, _)| route)
            .collect();
        routes.dedup();
        let unknown = routes
            .into_iter()
            .filter(|route| self.new.declared(route).is_none());
        let mut all: Vec<_> = unknown
            .map(|route| {
                format!(
                    "deliveries of `{route}` are copied, but wait until this config has a route \
                     of that name"
                )
            })
            .collect();
        all.extend(from.running_resends()?.iter().map(|it| {
            format!(
                "resend {} was not finished ({it}); order it again, with: {}",
                it.id, it.selection
            )
        }));
        all.extend((done.unreadable > 0).then(|| {
            format!(
                "{} no readable request; have the sender resend them",
                counted(done.unreadable, "held delivery has", "held deliveries have")
            )
        }));
        Ok(all)
    }

    /// Of the old config, whose store is not this process's vault.
    fn text(&self, home: &Home) -> Outcome<Option<Zeroizing<String>>> {
        match home {
            Home::Store(name) => Ok(self
                .from
                .map(|from| from.keyring_text(name))
                .transpose()?
                .flatten()),
            Home::File(_) => match home.read(&mut Disk::default()) {
                Ok(text) => Ok(Some(text)),
                Err(Unread::Missing | Unread::Empty) => Ok(None),
                Err(Unread::Broken(problem)) => Err(Stop::usage(problem)),
            },
        }
    }

    fn events(&self, home: &Home) -> Outcome<Vec<Event>> {
        let trail = match home {
            Home::Store(name) => {
                Trail::of(&self.from.map_or(Ok(Vec::new()), |from| from.events(name))?)
            }
            Home::File(_) => audit::read(home).map_err(|error| {
                Stop::usage(format!("{} cannot be read: {error}", audit::name(home)))
            })?,
        };
        if trail.unreadable > 0 {
            remark!(
                "warning: {} in {} could not be read",
                counted(trail.unreadable, "line", "lines"),
                audit::name(home)
            );
        }
        Ok(trail.events)
    }
}
