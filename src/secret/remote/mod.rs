//! Secrets from a command or a URL. Each is asked on a thread of its own, which nothing waits for
//! once the proxy runs.

mod command;
mod url;

use std::fmt;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::value::SecretText;
use crate::input::{Feed, NotPicked, pick, text};
pub use command::Command;
pub use url::{Access, SecretUrl, agent, describe};

const DEADLINE: Duration = Duration::from_secs(10);
const MAX_OUTPUT: usize = 1 << 20;
/// After a failure, unless `refresh` is sooner.
const RETRY: Duration = Duration::from_secs(5);

/// The value, or why there is none, in our own words: never the source's.
type Answer = Result<SecretText, String>;

/// What is asked.
#[derive(Clone, Debug)]
pub enum Target {
    Command(Command),
    Url(SecretUrl),
}

/// One source, which is asked from its first use until it is dropped.
pub struct Remote {
    shared: Arc<Shared>,
    nudges: OnceLock<SyncSender<()>>,
}

/// What a source shares with its thread.
struct Shared {
    target: Target,
    key: Option<String>,
    refresh: Duration,
    access: Mutex<Access>,
    /// The latest answer, and how many different ones there have been.
    latest: Mutex<(Option<Answer>, u64)>,
    answered: Condvar,
}

impl Remote {
    pub fn new(target: Target, key: Option<String>, refresh: Duration) -> Self {
        let (access, latest, answered) = Default::default();
        Self {
            shared: Arc::new(Shared {
                target,
                key,
                refresh,
                access,
                latest,
                answered,
            }),
            nudges: OnceLock::new(),
        }
    }

    /// In full, and so never to be shown.
    pub(super) fn address(&self) -> String {
        match &self.shared.target {
            Target::Command(command) => format!(
                "command {} {}",
                command.program,
                command.arguments.join(" ")
            ),
            Target::Url(url) => format!("url {}", url.0),
        }
    }

    /// Returns at once, with `None` before the first answer.
    pub fn latest(&self, access: Access) -> Option<Answer> {
        if std::mem::replace(&mut *self.shared.access.lock(), access.clone()) != access {
            self.ask_now();
        }
        self.nudges.get_or_init(|| {
            let (nudge, nudges) = sync_channel(1);
            let shared = self.shared.clone();
            if let Err(error) =
                std::thread::Builder::new().spawn(move || shared.keep_asking(&nudges))
            {
                self.shared.record(Err(format!("cannot be asked: {error}")));
            }
            nudge
        });
        self.shared.latest.lock().0.clone()
    }
}

impl Feed for Remote {
    fn generation(&self) -> u64 {
        self.shared.latest.lock().1
    }

    fn wait_for_first_answer(&self) {
        let mut latest = self.shared.latest.lock();
        self.shared
            .answered
            .wait_while_for(&mut latest, |it| it.0.is_none(), DEADLINE * 2);
    }

    fn ask_now(&self) {
        #[expect(
            clippy::let_underscore_must_use,
            reason = "a full queue has a look coming anyway"
        )]
        let _ = self
            .nudges
            .get()
            .map_or(Ok(()), |nudges| nudges.try_send(()));
    }
}

impl Shared {
    fn keep_asking(&self, nudges: &Receiver<()>) {
        loop {
            let answer = self.ask();
            let pause = if answer.is_ok() {
                self.refresh
            } else {
                self.refresh.min(RETRY)
            };
            self.record(answer);
            if nudges.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }

    fn ask(&self) -> Answer {
        let access = self.access.lock().clone();
        let output = match &self.target {
            Target::Command(command) => command.run(DEADLINE, MAX_OUTPUT + 1)?,
            Target::Url(url) => url.get(&access, DEADLINE, MAX_OUTPUT + 1)?,
        };
        if output.len() > MAX_OUTPUT {
            return Err("gave more than 1 MiB; have it give the secret alone".into());
        }
        let output = text::decode(&output).or(Err("gave something other than UTF-8 text"))?;
        let Some(key) = &self.key else {
            return Ok(SecretText::trimmed(&output));
        };
        match pick(&output, key) {
            Ok(value) => Ok(SecretText::trimmed(&value)),
            Err(NotPicked::Absent) => Err(format!(
                "gave no value for `{}`; correct `key`",
                text::shown(key)
            )),
            Err(NotPicked::Unreadable(fault)) => {
                Err(format!("gave a `{}` that {fault}", text::shown(key)))
            }
        }
    }

    fn record(&self, answer: Answer) {
        let mut latest = self.latest.lock();
        if latest.0.as_ref() != Some(&answer) {
            *latest = (Some(answer), latest.1 + 1);
            self.answered.notify_all();
        }
    }
}

/// Without arguments, path and query, which may hold credentials.
impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.shared.target {
            Target::Command(command) => {
                write!(f, "the command `{}`", text::shown(&command.program))
            }
            Target::Url(url) => write!(f, "the URL at {}", url.authority()),
        }
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
