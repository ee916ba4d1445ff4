//! Decides when to read which tenant. File events give the speed; a slow sweep gives the guarantee.

use std::collections::{BTreeSet, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};
use parking_lot::Mutex;

use super::directory::Tenants;
use super::tenant::Tenant;
use crate::duty::Duty;
use crate::input::tenant::is_name;
use crate::secret::vault;

const TICK: Duration = Duration::from_millis(100);
/// A burst of events is one save. Waiting for its end spares us half-written files.
const SETTLE: Duration = Duration::from_millis(40);
const POLL: Duration = Duration::from_secs(2);
/// The system's watches are for all of the user's programs.
const MAX_FOLDERS_WATCHED: usize = 10_000;
/// Beyond this, all are read.
const MAX_PATHS_NOTED: usize = 10_000;
const SWEPT_AT_ONCE: usize = 100;

/// What has happened since the last look.
#[derive(Default)]
struct Noted {
    paths: BTreeSet<PathBuf>,
    has_missed_some: bool,
}

/// One route's watch.
struct Watch {
    events: Option<RecommendedWatcher>,
    noted: Arc<Mutex<Noted>>,
    /// For each pattern, the folder that its root leads to, with that folder's inode.
    roots: Vec<Option<(PathBuf, u64)>>,
    /// The tenants whose own folders are watched.
    watched: HashSet<Box<str>>,
    has_warned: bool,
    generation: u64,
    /// The rest of the present sweep.
    unswept: Vec<Arc<Tenant>>,
    listing: Duty,
    sweeping: Duty,
}

impl Tenants {
    /// Keeps them current for as long as anything else has them.
    pub fn follow(self: &Arc<Self>) {
        let tenants = Arc::downgrade(self);
        std::thread::spawn(move || Watch::new().run(&tenants));
    }
}

impl Watch {
    fn new() -> Self {
        Self {
            events: None,
            noted: Arc::default(),
            roots: Vec::new(),
            watched: HashSet::new(),
            has_warned: false,
            generation: 0,
            unswept: Vec::new(),
            listing: Duty::at_most_every(POLL),
            sweeping: Duty::at_most_every(Duration::ZERO),
        }
    }

    fn run(mut self, tenants: &Weak<Tenants>) {
        while let Some(tenants) = tenants.upgrade() {
            self.heed_the_store(&tenants);
            self.heed_the_roots(&tenants);
            self.heed_events(&tenants);
            tenants.read_those_past_grace();
            self.sweep(&tenants);
            drop(tenants);
            std::thread::sleep(TICK);
        }
    }

    fn heed_the_store(&mut self, tenants: &Tenants) {
        if let Some(vault) = vault::get()
            .ok()
            .filter(|_| tenants.roster.is_in_the_store())
        {
            let generation = vault.generation();
            if std::mem::replace(&mut self.generation, generation) != generation {
                tenants.read_stored();
            }
        }
    }

    /// A root may be made, or swapped for another, at any time.
    fn heed_the_roots(&mut self, tenants: &Tenants) {
        let identify = |root: &Path| Some((root.canonicalize().ok()?, root.metadata().ok()?.ino()));
        let roots: Vec<_> = tenants
            .roster
            .patterns
            .iter()
            .map(|it| identify(&it.root))
            .collect();
        if roots == self.roots {
            return;
        }
        let is_first = std::mem::replace(&mut self.roots, roots).is_empty();
        let noted = self.noted.clone();
        let note = move |event: notify::Result<Event>| {
            let mut noted = noted.lock();
            match event {
                Ok(event) if !event.need_rescan() && noted.paths.len() < MAX_PATHS_NOTED => {
                    noted.paths.extend(event.paths)
                }
                _unknown => noted.has_missed_some = true,
            }
        };
        // Our own reading would raise events too.
        let events = RecommendedWatcher::new(
            note,
            Config::default().with_event_kinds(EventKindMask::CORE),
        );
        self.events = events.inspect_err(|error| self.warn(error)).ok();
        self.watched.clear();
        for (root, _) in self.roots.clone().iter().flatten() {
            self.watch(root);
        }
        for tenant in tenants.all().iter().take(MAX_FOLDERS_WATCHED) {
            self.watch_folders_of(&tenant.name, tenants);
        }
        // At the start they have only just been read, and the sweep finds what came in between.
        self.noted.lock().has_missed_some |= !is_first;
    }

    fn heed_events(&mut self, tenants: &Tenants) {
        let Noted {
            mut paths,
            has_missed_some,
        } = std::mem::take(&mut *self.noted.lock());
        if paths.is_empty() && !has_missed_some {
            return;
        }
        std::thread::sleep(SETTLE);
        paths.append(&mut self.noted.lock().paths);
        let (mut names, mut is_swapped) = (BTreeSet::new(), false);
        for (pattern, root) in tenants.roster.patterns.iter().zip(&self.roots) {
            let below = paths
                .iter()
                .filter_map(|path| path.strip_prefix(&root.as_ref()?.0).ok());
            for entry in below.filter_map(|path| path.iter().next()?.to_str()) {
                // Kubernetes updates a whole volume by replacing one link.
                is_swapped |= entry == "..data";
                names.extend(pattern.name_in(entry).filter(|name| is_name(name)));
            }
        }
        for name in names {
            self.watch_folders_of(name, tenants);
            tenants.read(name);
        }
        if has_missed_some || is_swapped {
            tenants.read_all();
        }
    }

    /// For what raises no event, such as a change on a network's file system.
    fn sweep(&mut self, tenants: &Tenants) {
        if let Some(began) = self.listing.begin() {
            for name in tenants.read_roster() {
                self.watch_folders_of(&name, tenants);
            }
            if self.unswept.is_empty() && !tenants.roster.patterns.is_empty() {
                self.unswept = tenants.all();
            }
            self.listing.end(began);
        }
        if let Some(began) = self.sweeping.begin() {
            let rest = self.unswept.len().saturating_sub(SWEPT_AT_ONCE);
            for tenant in self.unswept.drain(rest..) {
                tenants.read(&tenant.name);
            }
            self.sweeping.end(began);
        }
    }

    fn watch_folders_of(&mut self, name: &str, tenants: &Tenants) {
        // A deleted folder takes its watch along.
        self.watched.remove(name);
        let below_roots = tenants
            .roster
            .patterns
            .iter()
            .zip(&self.roots)
            .filter_map(|(pattern, root)| Some(root.as_ref()?.0.join(pattern.folder_of(name)?)));
        for folder in below_roots
            .filter(|folder| folder.is_dir())
            .collect::<Vec<_>>()
        {
            if self.watched.len() < MAX_FOLDERS_WATCHED {
                self.watch(&folder);
                self.watched.insert(name.into());
            }
        }
    }

    fn watch(&mut self, folder: &Path) {
        if let Some(Err(error)) = self
            .events
            .as_mut()
            .map(|events| events.watch(folder, RecursiveMode::NonRecursive))
        {
            self.warn(&error);
        }
    }

    fn warn(&mut self, error: &notify::Error) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("a folder of tenants cannot be watched, and is polled: {error}");
        }
    }
}
