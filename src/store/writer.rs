//! The one thread that writes. Whatever is waiting goes into one transaction and one sync.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Database;
use super::error::{Result, StoreError};
use super::health::Health;
use super::sqlite::{DEADLINE, File, Lock, Purpose};

const QUEUE: usize = 32_768;
const BATCH: usize = 256;
/// How long work that nobody waits for may wait for company, so that a flood costs few syncs.
const LINGER: Duration = Duration::from_millis(50);
/// How long a lock is waited for before the batch is looked over for work that nobody wants any
/// more.
const LOCK_PATIENCE: Duration = Duration::from_millis(250);
const HOUSEKEEPING: Duration = Duration::from_secs(1);

/// The way to the writing thread.
pub(super) struct Writer {
    messages: SyncSender<Message>,
    health: Arc<Health>,
}

/// What the writing thread is asked to do.
enum Message {
    Write(Box<dyn Job>),
    /// Empty the log and stop.
    Close(oneshot::Sender<Result<()>>),
}

/// A [`Work`] of any type.
trait Job: Send {
    fn purpose(&self) -> Purpose;
    /// May run again if the transaction fails.
    fn run(&mut self, database: &Database) -> Result<()>;
    fn finish(self: Box<Self>, committed: Result<()>);
    fn is_awaited(&self) -> bool;
    fn is_abandoned(&self) -> bool;
}

/// One caller's part of a transaction.
struct Work<F, T> {
    purpose: Purpose,
    work: F,
    value: Option<T>,
    reply: Reply<T>,
}

/// Who hears how a piece of work ended.
pub(super) enum Reply<T> {
    /// The work is left undone once nobody listens to this.
    Awaited(oneshot::Sender<Result<T>>),
    OnFailure(Box<dyn FnOnce() + Send>),
}

/// What the writing thread owns.
struct Thread {
    database: Database,
    health: Arc<Health>,
    messages: Receiver<Message>,
    _lock: Option<Lock>,
}

impl Writer {
    pub fn start(database: Database, lock: Option<Lock>, health: Arc<Health>) -> Result<Self> {
        if let Some(file) = database.file() {
            file.connection.busy_timeout(LOCK_PATIENCE)?;
        }
        let (sender, messages) = sync_channel(QUEUE);
        let thread = Thread {
            database,
            health: health.clone(),
            messages,
            _lock: lock,
        };
        std::thread::Builder::new()
            .name("hold".into())
            .spawn(move || thread.run())?;
        Ok(Self {
            messages: sender,
            health,
        })
    }

    pub fn queue<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl FnMut(&Database) -> Result<T> + Send + 'static,
        reply: Reply<T>,
    ) {
        self.send(Message::Write(Box::new(Work {
            purpose,
            work,
            value: None,
            reply,
        })));
    }

    pub fn close(&self, reply: oneshot::Sender<Result<()>>) {
        self.send(Message::Close(reply));
    }

    fn send(&self, message: Message) {
        if let Err(TrySendError::Full(message) | TrySendError::Disconnected(message)) =
            self.messages.try_send(message)
        {
            self.health.failed(&StoreError::Stalled);
            match message {
                Message::Write(job) => job.finish(Err(StoreError::Stalled)),
                Message::Close(reply) => answer(reply, Err(StoreError::Stalled)),
            }
        }
    }
}

impl Thread {
    fn run(self) {
        let mut last_housekeeping = Instant::now();
        loop {
            let mut batch = Vec::new();
            let ending = self.gather(&mut batch);
            self.write(batch);
            match ending {
                Err(RecvTimeoutError::Disconnected) => return,
                Ok(Some(reply)) => {
                    let closed = self.database.file().map_or(Ok(()), close);
                    // The lock is let go first, so that whoever hears the reply finds the store
                    // free.
                    drop(self);
                    return answer(reply, closed);
                }
                Ok(None) | Err(RecvTimeoutError::Timeout) => {}
            }
            if last_housekeeping.elapsed() >= HOUSEKEEPING {
                last_housekeeping = Instant::now();
                match self
                    .database
                    .file()
                    .map_or(Ok(()), |file| self.keep_house(file))
                {
                    // Whoever has to wait too long reports that.
                    Ok(()) | Err(StoreError::Locked) => {}
                    Err(error) => self.health.failed(&error),
                }
            }
        }
    }

    /// Fills `batch`, and returns the reply to a request to close if one has come.
    fn gather(
        &self,
        batch: &mut Vec<Box<dyn Job>>,
    ) -> std::result::Result<Option<oneshot::Sender<Result<()>>>, RecvTimeoutError> {
        let mut deadline = Instant::now() + HOUSEKEEPING;
        while batch.len() < BATCH {
            match self
                .messages
                .recv_timeout(deadline.saturating_duration_since(Instant::now()))?
            {
                Message::Close(reply) => return Ok(Some(reply)),
                Message::Write(job) => {
                    let patience = if job.is_awaited() {
                        Duration::ZERO
                    } else {
                        LINGER
                    };
                    deadline = deadline.min(Instant::now() + patience);
                    batch.push(job);
                }
            }
        }
        Ok(None)
    }

    fn write(&self, mut batch: Vec<Box<dyn Job>>) {
        let committed = loop {
            batch.retain(|job| !job.is_abandoned());
            match self.commit(&mut batch) {
                Err(StoreError::Locked) => std::thread::sleep(LINGER),
                committed => break committed,
            }
        };
        // One body too large for the disk must not take the others with it. But a commit that got
        // no answer may have taken effect.
        let is_unanswered = matches!(committed, Err(StoreError::Away(_) | StoreError::Stalled));
        if committed.is_err() && !is_unanswered && batch.len() > 1 {
            return batch.into_iter().for_each(|job| self.write(vec![job]));
        }
        if let Err(error) = &committed {
            self.health.failed(error);
        }
        batch
            .into_iter()
            .for_each(|job| job.finish(committed.clone()));
    }

    fn commit(&self, batch: &mut [Box<dyn Job>]) -> Result<()> {
        let Some(purpose) = batch.iter().map(|job| job.purpose()).max() else {
            return Ok(());
        };
        self.database.transaction(purpose, |database| {
            // Some may have been answered 503 during the wait for the lock.
            batch
                .iter_mut()
                .filter(|job| !job.is_abandoned())
                .try_for_each(|job| job.run(database))
        })?;
        // Upkeep works on a full disk and in a file that is gone, so it shows little.
        self.health.recovered_if(|error| match error {
            StoreError::Stalled | StoreError::Away(_) => true,
            StoreError::WrongKey => false,
            StoreError::Postgres(_) => purpose != Purpose::Upkeep,
            _ => purpose == Purpose::Intake,
        });
        Ok(())
    }

    fn keep_house(&self, file: &File) -> Result<()> {
        let in_place = file.files.check();
        if matches!(in_place, Err(StoreError::Unusable(_))) {
            // If it is the log that is gone, this saves what it held.
            file.checkpoint("PASSIVE")?;
        }
        in_place?;
        file.reclaim_space()?;
        let has_room = file.has_room()?;
        self.health
            .recovered_if(|error| error.may_be_lack_of_space() && has_room);
        Ok(())
    }
}

fn close(file: &File) -> Result<()> {
    // The log does not belong in a file that has been overwritten.
    if file.files.check() == Err(StoreError::Damaged) {
        return Err(StoreError::Damaged);
    }
    file.connection.busy_timeout(DEADLINE / 2)?;
    file.empty_log()
}

impl<F: FnMut(&Database) -> Result<T> + Send, T: Send> Job for Work<F, T> {
    fn purpose(&self) -> Purpose {
        self.purpose
    }

    fn run(&mut self, database: &Database) -> Result<()> {
        self.value = Some((self.work)(database)?);
        Ok(())
    }

    fn finish(self: Box<Self>, committed: Result<()>) {
        let Self {
            work, value, reply, ..
        } = *self;
        // What the work holds is let go first, so that whoever hears the reply finds it free.
        drop(work);
        match reply {
            Reply::Awaited(reply) => answer(
                reply,
                committed.and_then(|()| value.ok_or(StoreError::Stalled)),
            ),
            Reply::OnFailure(failed) if committed.is_err() => failed(),
            Reply::OnFailure(_) => {}
        }
    }

    fn is_awaited(&self) -> bool {
        matches!(self.reply, Reply::Awaited(_))
    }

    fn is_abandoned(&self) -> bool {
        matches!(&self.reply, Reply::Awaited(reply) if reply.is_closed())
    }
}

fn answer<T>(reply: oneshot::Sender<T>, value: T) {
    #[expect(
        clippy::let_underscore_must_use,
        reason = "a caller that gave up has reported it"
    )]
    let _ = reply.send(value);
}
