//! Loads a snapshot, and later ones: a config edit whole or not at all, secrets source by source.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::snapshot::{Built, Memory};
use super::{Overrides, Settings, Sidecar, Snapshot, Texts, sidecar};
use crate::input::{Disk, Place, Problem, Problems, Unread};
use crate::secret::{History, Home};

/// How long the config or a file that it includes may be gone or empty before that counts: it may
/// be mid-save.
const GRACE: Duration = Duration::from_secs(2);

const SAVE_AGAIN: Duration = Duration::from_secs(5);

/// Where the settings come from.
#[derive(Clone)]
pub enum Input {
    File(PathBuf, Overrides),
    Flags(Sidecar, Overrides),
}

impl Input {
    /// Enough of a sidecar's settings to find what is in its state folder.
    pub fn of_state_dir(folder: PathBuf) -> Self {
        let plain = [("mode".into(), vec!["observe".into()])].into();
        Self::Flags(
            Sidecar {
                plain,
                state_dir: Some(folder),
                ..Sidecar::default()
            },
            Overrides::default(),
        )
    }

    /// The settings as far as they can be read, without touching any secret.
    pub fn settings(&self) -> Result<(Settings, Problems), Problems> {
        let (settings, problems) = self.parse(
            &self
                .text(&mut Disk::default())
                .map_err(|fault| self.unread(fault))?,
        );
        Ok((settings, self.located(problems)))
    }

    fn text(&self, disk: &mut Disk) -> Result<Texts, Unread> {
        let main = match self {
            Self::File(path, _) => disk.toml(path)?,
            Self::Flags(sidecar, _) => sidecar.as_config().ok_or(Unread::Missing)?.into(),
        };
        Ok(Texts::with_included(
            main,
            &self.origin(),
            self.folder(),
            disk,
        ))
    }

    fn origin(&self) -> Place {
        match self {
            Self::File(path, _) => Place::file(path.to_string_lossy()),
            Self::Flags(..) => Place::default(),
        }
    }

    fn folder(&self) -> &Path {
        match self {
            Self::File(path, _) => path.parent().unwrap_or(Path::new("")),
            Self::Flags(..) => Path::new(""),
        }
    }

    fn unread(&self, fault: Unread) -> Problem {
        let nowhere = Place::default();
        match (self, fault) {
            (Self::Flags(..), _) => nowhere.problem(
                "there is no secret; set HOOKVET_SECRET, or give --secret-file, --secret-dir or \
                 --state-dir",
            ),
            (Self::File(path, _), Unread::Missing) => nowhere.problem(format!(
                "{} does not exist; name a config with --config, or for a sidecar set \
                 HOOKVET_UPSTREAM (or give `serve` --upstream)",
                path.display()
            )),
            (Self::File(path, _), fault) => fault.problem(path, &nowhere),
        }
    }

    fn parse(&self, texts: &Texts) -> (Settings, Problems) {
        let (Self::File(_, overrides) | Self::Flags(_, overrides)) = self;
        Settings::read(&self.origin(), texts, self.folder(), *overrides)
    }

    /// In reading order, and naming flags where there is no file.
    pub fn located(&self, problems: Problems) -> Problems {
        let mut located = Problems::default();
        located.extend(problems.into_iter().map(|mut problem| {
            if matches!(self, Self::Flags(..)) && problem.place.file.is_none() {
                problem.place.key = problem
                    .place
                    .key
                    .and_then(|key| sidecar::flag_for(&key))
                    .map(Into::into);
            }
            problem
        }));
        located.sort();
        located
    }
}

/// The config in service, and all that is needed to load its successor.
pub struct Loader {
    input: Input,
    /// The config in service.
    applied: (Texts, Arc<Settings>),
    /// An edit that has not been taken. Its commands and URLs go on being asked.
    proposed: Option<(Texts, Arc<Settings>, Problems)>,
    memory: Memory,
    /// What has been saved of the overlaps.
    saved: History,
    disk: Disk,
    config_gone_since: Option<Instant>,
    due: Option<Instant>,
}

impl Loader {
    /// Fails with every problem at once.
    pub fn start(input: Input) -> Result<(Self, Snapshot), Problems> {
        let mut disk = Disk::default();
        let text = input.text(&mut disk).map_err(|fault| input.unread(fault))?;
        let (settings, mut problems) = input.parse(&text);
        let settings = Arc::new(settings);
        let saved = History::read(&settings.overlaps).unwrap_or_else(|problem| {
            problems.extend([problem]);
            History::default()
        });
        let before = Memory::from(saved.clone());
        let mut built = Snapshot::build(&settings, &mut disk, &before);
        if disk.was_too_early() {
            disk.wait_for_feeds();
            built = Snapshot::build(&settings, &mut disk, &before);
        }
        let Built {
            snapshot,
            memory,
            errors,
            due,
        } = built;
        problems.extend(errors.into_iter().chain(snapshot.alarms.clone()));
        input.located(problems).or(())?;
        Ok((
            Self {
                input,
                applied: (text, settings),
                proposed: None,
                memory,
                saved,
                disk,
                config_gone_since: None,
                due,
            },
            snapshot,
        ))
    }

    pub fn input(&self) -> &Input {
        &self.input
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// When a reload is needed even if no file changes.
    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// A new snapshot, if anything has changed.
    pub fn reload(&mut self) -> Option<Snapshot> {
        if self.due.is_none_or(|due| Instant::now() < due) && !self.disk.changed() {
            return None;
        }
        let (mut built, mut edit) = self.pass();
        // A pass that straddled a swap of several files saw a mix that never existed.
        for _ in 0..3 {
            if self.disk.changed() {
                (built, edit) = self.pass();
            }
        }
        if let Some(text) = edit {
            self.proposed = None;
            self.applied = (text, built.snapshot.settings.clone());
        }
        (self.memory, self.due) = (built.memory, built.due);
        built.snapshot.alarms.extend(self.save_overlaps().err());
        built.snapshot.alarms = self.input.located(built.snapshot.alarms);
        Some(built.snapshot)
    }

    /// After a failure, another reload is due soon, and tries again.
    pub fn save_overlaps(&mut self) -> Result<(), Problem> {
        let history = &self.memory.secrets.history;
        let homes = &self.applied.1.overlaps;
        let has_moved = homes
            .iter()
            .skip(1)
            .filter_map(Home::file)
            .any(Path::exists);
        if *history == self.saved && !has_moved {
            return Ok(());
        }
        let written = history.write(homes);
        if written.is_ok() {
            self.saved = history.clone();
        } else {
            self.due = self
                .due
                .into_iter()
                .chain([Instant::now() + SAVE_AGAIN])
                .min();
        }
        written
    }

    /// Also returns the config's text, if an edit to it is taken.
    fn pass(&mut self) -> (Built, Option<Texts>) {
        self.disk = Disk::default();
        let text = self.input.text(&mut self.disk);
        let is_gone = match &text {
            Ok(texts) => texts.lacks_a_file_of(&self.applied.0),
            Err(fault) => matches!(fault, Unread::Missing | Unread::Empty),
        };
        self.config_gone_since =
            is_gone.then(|| self.config_gone_since.unwrap_or_else(Instant::now));
        let grace_ends = self
            .config_gone_since
            .map(|since| since + GRACE)
            .filter(|end| Instant::now() < *end);
        self.proposed
            .take_if(|(proposed, ..)| text.as_ref().ok() != Some(proposed));
        let refused = match text {
            Ok(text) if text == self.applied.0 || grace_ends.is_some() => Problems::default(),
            Ok(text) => match self.try_edit(&text) {
                Ok(built) => return (built, Some(text)),
                Err(problems) => problems,
            },
            Err(Unread::Missing | Unread::Empty) if grace_ends.is_some() => Problems::default(),
            Err(fault) => self.input.unread(fault).into(),
        };
        let mut built = Snapshot::build(&self.applied.1, &mut self.disk, &self.memory);
        built
            .snapshot
            .alarms
            .extend(refused.into_iter().chain(std::mem::take(&mut built.errors)));
        built.due = built.due.into_iter().chain(grace_ends).min();
        (built, None)
    }

    /// Fails with no problem while a new command or URL has yet to answer.
    fn try_edit(&mut self, text: &Texts) -> Result<Built, Problems> {
        let (_, settings, problems) = self.proposed.get_or_insert_with(|| {
            let (settings, problems) = self.input.parse(text);
            (text.clone(), Arc::new(settings), problems)
        });
        let (settings, mut problems) = (settings.clone(), problems.clone());
        if problems.is_empty() {
            for setting in self.applied.1.need_restart(&settings) {
                let message = format!(
                    "changing {setting} needs a restart; until then, or until it is changed back, \
                     no edit to the config applies"
                );
                problems.add(&Place::default(), message);
            }
        }
        let mut built = Snapshot::build(&settings, &mut self.disk, &self.memory);
        if problems.is_empty() && !built.errors.is_empty() && self.disk.was_too_early() {
            return Err(problems);
        }
        problems.extend(std::mem::take(&mut built.errors));
        problems.or(built)
    }
}
