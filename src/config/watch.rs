//! Decides when to look for changes. File events give the speed; a timer gives the guarantee.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode};
use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher as _};
use tokio::sync::oneshot;

use super::{Loader, Snapshot};
use crate::input::Feed;

const POLL: Duration = Duration::from_secs(2);
const POLL_WITHOUT_EVENTS: Duration = Duration::from_millis(500);
/// A burst of events is one save. Waiting for its end spares us half-written files.
const SETTLE: Duration = Duration::from_millis(40);
const MAX_SETTLE: Duration = Duration::from_millis(250);

/// Why the watcher looks before its timer runs out.
enum Wake {
    FileEvent,
    Asked(oneshot::Sender<bool>),
    /// The proxy itself has brought something new, and waits for it.
    Brought(oneshot::Sender<bool>),
}

/// Asks for a look now.
#[derive(Clone)]
pub struct Reloader(SyncSender<Wake>);

impl Reloader {
    /// Returns once any change is live, and says whether there was one.
    pub async fn reload(&self) -> bool {
        self.wake(Wake::Asked).await
    }

    /// The same, but no command or URL is asked anew.
    pub async fn take_in(&self) {
        self.wake(Wake::Brought).await;
    }

    async fn wake(&self, why: fn(oneshot::Sender<bool>) -> Wake) -> bool {
        let (done, changed) = oneshot::channel();
        let sender = self.0.clone();
        tokio::task::spawn_blocking(move || sender.send(why(done)));
        changed.await.unwrap_or(false)
    }
}

/// Reloads when a file changes, when asked to, and on a timer.
pub struct Watcher {
    loader: Loader,
    wakes: Receiver<Wake>,
    events: Option<RecommendedWatcher>,
    watched: BTreeSet<PathBuf>,
    poll: Duration,
}

impl Watcher {
    pub fn new(loader: Loader) -> (Self, Reloader) {
        let (sender, wakes) = sync_channel(8);
        let reloader = Reloader(sender.clone());
        let events = notify::recommended_watcher(move |event: notify::Result<Event>| {
            // Our own reading raises events too, and would set off the next look.
            let is_read = |kind| matches!(kind, EventKind::Access(how) if how != AccessKind::Close(AccessMode::Write));
            if !event.is_ok_and(|event| is_read(event.kind)) {
                #[expect(
                    clippy::let_underscore_must_use,
                    reason = "a full queue has a look coming anyway"
                )]
                let _ = sender.try_send(Wake::FileEvent);
            }
        });
        let events = events.inspect_err(|error| {
            tracing::warn!("files cannot be watched, and are polled: {error}")
        });
        (
            Self {
                loader,
                wakes,
                events: events.ok(),
                watched: BTreeSet::new(),
                poll: POLL,
            },
            reloader,
        )
    }

    /// Calls `apply` with each new snapshot, and with `None` after each look that found none.
    pub fn run(mut self, mut apply: impl FnMut(Option<Snapshot>)) {
        let mut asked = Vec::<oneshot::Sender<bool>>::new();

        loop {
            // Each time: a folder that was swapped for an equal one changes nothing, and takes its
            // watch along.
            self.watch_folders();
            let snapshot = self.loader.reload();
            let changed = snapshot.is_some();
            apply(snapshot);
            for done in asked.drain(..) {
                #[expect(
                    clippy::let_underscore_must_use,
                    reason = "whoever asked may have gone"
                )]
                let _ = done.send(changed);
            }
            if changed {
                self.watch_folders();
                if self.loader.disk().changed() {
                    std::thread::sleep(SETTLE);
                    continue;
                }
            }
            let due = self
                .loader
                .due()
                .map(|due| due.saturating_duration_since(Instant::now()));
            let has_feeds = self.loader.disk().feeds().next().is_some();
            let poll = if has_feeds {
                POLL_WITHOUT_EVENTS
            } else {
                self.poll
            };
            let (mut patience, mut first_event) = (due.unwrap_or(poll).min(poll), None);
            loop {
                match self.wakes.recv_timeout(patience) {
                    Ok(Wake::FileEvent)
                        if first_event.get_or_insert_with(Instant::now).elapsed() < MAX_SETTLE =>
                    {
                        patience = SETTLE
                    }
                    Ok(Wake::Asked(done)) => {
                        self.loader.disk().feeds().for_each(Feed::ask_now);
                        break asked.push(done);
                    }
                    Ok(Wake::Brought(done)) => break asked.push(done),
                    Ok(Wake::FileEvent) | Err(RecvTimeoutError::Timeout) => break,
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        }
    }

    /// Folders, not files: a rename or a swap of links replaces the file that a watch was on.
    fn watch_folders(&mut self) {
        let disk = self.loader.disk();
        let paths = disk.files().chain(disk.folders());
        let targets = paths
            .flat_map(|path| [std::path::absolute(path).ok(), path.canonicalize().ok()])
            .flatten();
        // A link anywhere on the way can be swapped, which shows only in the folder that it is in.
        let targets = targets.flat_map(|path| {
            let links = path
                .ancestors()
                .skip(1)
                .filter(|it| it.is_symlink())
                .map(Path::to_owned);
            links.chain([path.clone()]).collect::<Vec<_>>()
        });
        // Of a folder that is not there yet, the nearest that is.
        let around = targets.filter_map(|path| {
            path.ancestors()
                .skip(1)
                .find(|it| it.is_dir())
                .map(Path::to_owned)
        });
        let wanted: BTreeSet<_> = around
            .chain(disk.folders().filter(|it| it.is_dir()).map(Path::to_owned))
            .collect();
        let Some(events) = &mut self.events else {
            self.poll = POLL_WITHOUT_EVENTS;
            return;
        };
        for folder in self.watched.difference(&wanted) {
            #[expect(
                clippy::let_underscore_must_use,
                reason = "a deleted folder takes its watch along"
            )]
            let _ = events.unwatch(folder);
        }
        // Again for all of them: a folder may have been replaced under the same name.
        let failures = wanted
            .iter()
            .filter_map(|folder| events.watch(folder, RecursiveMode::NonRecursive).err());
        let failure = failures.last();
        if let Some(error) = failure.as_ref().filter(|_| self.poll == POLL) {
            tracing::warn!("a folder cannot be watched, and is polled: {error}");
        }
        self.poll = if failure.is_none() {
            POLL
        } else {
            POLL_WITHOUT_EVENTS
        };
        self.watched = wanted;
    }
}
