//! One source of keys: what it has last given, and the thread that asks it.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::{Condvar, Mutex};

use super::demand::{self, Demand, Ending};
use super::fetcher::{self, Credentials, Fetched, Fetcher, Published};
use super::shelf::Shelf;
use crate::allowance::Rate;
use crate::input::{Feed, Span};
use crate::scheme::Scheme;
use crate::scheme::key_url::is_plain_kid;

/// So that a config edit keeps the keys, and routes with one source share its fetches.
static ALL: Mutex<Vec<Weak<Publisher>>> = Mutex::new(Vec::new());

/// Of the fetches that requests cause: where one brings all keys, and where it brings one.
const RATES: [Rate; 2] = [
    Rate {
        per_second: 0.2,
        burst: 3.0,
    },
    Rate {
        per_second: 2.0,
        burst: 10.0,
    },
];
/// How long a request waits for a fetch. Some senders wait only 5 s.
const PATIENCE: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(100);
/// A fetch that fails is soon tried again, unless it has been given up.
const FAILURE_STANDS: Span = Span::seconds(120);

/// It fetches nothing until it is started.
pub struct Publisher {
    /// Tells it from others, across restarts too. It may have a token in its query.
    pub name: String,
    /// Its scheme's.
    identity: [u8; 32],
    /// Safe to print.
    pub origin: String,
    pub is_by_id: bool,
    fetcher: Mutex<Fetcher>,
    state: Mutex<State>,
    has_work: Condvar,
}

/// What a [`Publisher`] keeps under its lock.
struct State {
    shelf: Shelf,
    generation: u64,
    demand: Demand,
    under_way: Option<(String, Ending)>,
    /// Some of the ids that requests hope to find in the next set.
    wanted: Vec<String>,
    /// Those of a route in service. The thread ends when there is none.
    credentials: Weak<Credentials>,
    is_running: bool,
    standing: Standing,
}

/// How the fetching has gone.
#[derive(Clone, Default)]
pub struct Standing {
    pub fetched_at: Option<Timestamp>,
    /// Of the latest fetch, with its time.
    failure: Option<(String, Timestamp)>,
    pub successes: u64,
    pub failures: u64,
}

/// What has come of a request's asking for a key.
#[derive(Clone, Debug, PartialEq)]
pub enum Finding {
    /// The keys of this generation may have it.
    News(u64),
    Absent,
    /// It could not be looked for just now, since so many are asked for.
    Busy,
    Failed(String),
}

impl Standing {
    pub fn failure(&self, now: Timestamp) -> Option<&str> {
        let standing = self
            .failure
            .as_ref()
            .filter(|(_, at)| now < FAILURE_STANDS.after(*at));
        standing.map(|(why, _)| why.as_str())
    }
}

impl Publisher {
    /// `owner` is for a source that needs credentials, and so is not shared.
    pub fn shared(url: &str, scheme: &Arc<Scheme>, owner: Option<&str>) -> Arc<Self> {
        let name = format!("{} {} {url}", scheme.name, owner.unwrap_or("*"));
        let mut all = ALL.lock();
        all.retain(|it| it.strong_count() > 0);
        if let Some(known) = all
            .iter()
            .filter_map(Weak::upgrade)
            .find(|it| it.name == name && it.identity == scheme.identity)
        {
            return known;
        }
        let is_by_id = scheme.publication.is_by_id(url);
        let mut shelf = Shelf::default();
        if !is_by_id {
            shelf.put("", None, Duration::ZERO);
        }
        let publisher = Arc::new(Self {
            name,
            identity: scheme.identity,
            origin: fetcher::origin(url).into(),
            is_by_id,
            fetcher: Mutex::new(Fetcher::new(url.into(), scheme.clone())),
            state: Mutex::new(State {
                shelf,
                generation: 1,
                demand: Demand::new(RATES[usize::from(is_by_id)]),
                under_way: None,
                wanted: Vec::new(),
                credentials: Weak::new(),
                is_running: false,
                standing: Standing::default(),
            }),
            has_work: Condvar::new(),
        });
        all.push(Arc::downgrade(&publisher));
        publisher
    }

    /// With their generation.
    pub fn keys(&self) -> (Vec<Published>, u64) {
        let state = self.state.lock();
        (state.shelf.keys().cloned().collect(), state.generation)
    }

    pub fn standing(&self) -> Standing {
        self.state.lock().standing.clone()
    }

    /// For the store, with its generation. `None` before the first good fetch, or if that is `known`.
    pub fn saved_since(&self, known: Option<u64>) -> Option<(String, u64)> {
        let state = self.state.lock();
        state
            .standing
            .fetched_at
            .filter(|_| known != Some(state.generation))
            .map(|_| (state.shelf.saved(), state.generation))
    }

    /// Does nothing once there has been a good fetch.
    pub fn restore(&self, saved: &str) -> serde_json::Result<()> {
        let mut state = self.state.lock();
        if state.standing.fetched_at.is_none() {
            state.generation += 1;
            state.shelf.restore(saved)?;
        }
        Ok(())
    }

    /// Keeps the keys fresh for as long as these credentials are held elsewhere.
    pub fn start(self: &Arc<Self>, credentials: &Arc<Credentials>) {
        let mut state = self.state.lock();
        let before = std::mem::replace(&mut state.credentials, Arc::downgrade(credentials));
        if before.upgrade().is_some_and(|it| it != *credentials) {
            state.shelf.make_all_due();
        }
        if !std::mem::replace(&mut state.is_running, true) {
            let own = self.clone();
            if let Err(error) = std::thread::Builder::new()
                .name("keys".into())
                .spawn(move || own.run())
            {
                state.is_running = false;
                state.standing.failure =
                    Some((format!("cannot be asked: {error}"), Timestamp::now()));
            }
        }
    }

    /// Blocks. For a command that runs once.
    pub fn fetch_now(&self, kid: Option<&str>, credentials: &Credentials) -> Result<(), String> {
        let Some(id) = self.id_for(kid) else {
            return Ok(());
        };
        let fetched = self
            .fetcher
            .lock()
            .fetch(self.is_by_id.then_some(id), credentials);
        self.state.lock().take_in(id, fetched)
    }

    /// Has a key looked for, and does not wait.
    pub fn ask_for(&self, kid: Option<&str>, peer: IpAddr) {
        drop(self.ask(kid, peer, None));
    }

    /// For a request that the keys of generation `seen` did not verify.
    pub async fn find(&self, kid: Option<&str>, peer: IpAddr, seen: u64) -> Finding {
        let found = tokio::time::timeout(PATIENCE, async {
            loop {
                let (ending, began_earlier) = match self.ask(kid, peer, Some(seen)) {
                    Ok(fetch) => fetch,
                    Err(finding) => return finding,
                };
                let ended = ending.wait().await.clone();
                let mut state = self.state.lock();
                match (ended, kid) {
                    (_, Some(kid)) if state.shelf.has(kid) => {
                        return Finding::News(state.generation);
                    }
                    // The key may have been published since that fetch began.
                    _ if began_earlier && !self.is_by_id => {}
                    (Err(why), _) => return Finding::Failed(why),
                    (Ok(()), _) => {
                        kid.inspect(|kid| state.demand.note_miss(kid));
                        return state.news_since(seen).unwrap_or(Finding::Absent);
                    }
                }
            }
        });
        found
            .await
            .unwrap_or_else(|_elapsed| Finding::Failed("has not answered yet".into()))
    }

    /// The fetch to wait for, and whether that began before now.
    fn ask(
        &self,
        kid: Option<&str>,
        peer: IpAddr,
        seen: Option<u64>,
    ) -> Result<(Ending, bool), Finding> {
        let id = self.id_for(kid).ok_or(Finding::Absent)?;
        let mut state = self.state.lock();
        match kid {
            Some(kid) if state.shelf.has(kid) => return Err(Finding::News(state.generation)),
            Some(kid) if state.demand.has_missed(kid) => return Err(Finding::Absent),
            Some(_) => {}
            None => seen
                .and_then(|seen| state.news_since(seen))
                .map_or(Ok(()), Err)?,
        }
        let under_way = state
            .under_way
            .as_ref()
            .filter(|(own, _)| own == id && seen.is_some());
        let fetch = match under_way {
            Some((_, ending)) => demand::wait_for(ending).map(|it| (it, true)),
            None => state.demand.ask(id, peer).map(|it| (it, false)),
        };
        if !self.is_by_id && state.wanted.len() < 16 {
            state
                .wanted
                .extend(kid.filter(|_| fetch.is_some()).map(str::to_owned));
        }
        self.has_work.notify_one();
        fetch.ok_or_else(|| {
            state
                .standing
                .failure(Timestamp::now())
                .map_or(Finding::Busy, |why| Finding::Failed(why.into()))
        })
    }

    /// `None` if no fetch could bring that key.
    fn id_for<'a>(&self, kid: Option<&'a str>) -> Option<&'a str> {
        if self.is_by_id {
            kid.filter(|kid| is_plain_kid(kid))
        } else {
            Some("")
        }
    }

    fn run(&self) {
        let mut state = self.state.lock();
        while let Some(credentials) = state.credentials.upgrade() {
            let next = state
                .demand
                .next()
                .or_else(|| Some((state.shelf.due()?, Ending::default())));
            let Some((id, ending)) = next else {
                drop(credentials);
                self.has_work.wait_for(&mut state, TICK);
                continue;
            };
            state.under_way = Some((id.clone(), ending.clone()));
            let fetched = parking_lot::MutexGuard::unlocked(&mut state, || {
                self.fetcher
                    .lock()
                    .fetch(self.is_by_id.then_some(&id), &credentials)
            });
            let before = state.standing.failure.take().map(|(why, _)| why);
            let ended = state.take_in(&id, fetched);
            match (&ended, before) {
                (Err(why), before) if before.as_ref() != Some(why) => tracing::error!(
                    reason = "keys_unavailable",
                    "the sender's keys cannot be fetched, and the last good ones stay: {} {why}",
                    self.origin
                ),
                (Ok(()), Some(_)) => tracing::info!("{} gives keys again", self.origin),
                _ => {}
            }
            state.under_way = None;
            #[expect(clippy::let_underscore_must_use, reason = "a fetch ends only once")]
            let _ = ending.set(ended);
        }
        state.is_running = false;
    }
}

impl State {
    fn take_in(&mut self, id: &str, fetched: Result<Fetched, String>) -> Result<(), String> {
        let (now, wanted) = (Timestamp::now(), std::mem::take(&mut self.wanted));
        let fetched = match fetched {
            Ok(Fetched::Denied(status)) if self.shelf.has(id) => Err(format!(
                "answered {status} for a key that it gave before; check what lies in between"
            )),
            other => other,
        };
        let has_changed = match fetched {
            Ok(Fetched::Keys(keys, lasts)) => self.shelf.put(id, Some(keys), lasts),
            Ok(Fetched::Unchanged(lasts)) => self.shelf.put(id, None, lasts),
            Ok(Fetched::Absent | Fetched::Denied(_)) => {
                self.demand.note_miss(id);
                self.shelf.remove(id)
            }
            Err(why) => {
                self.shelf.note_failure(id);
                self.standing.failures += 1;
                self.standing.failure = Some((why.clone(), now));
                return Err(why);
            }
        };
        if wanted.iter().any(|kid| self.shelf.has(kid)) {
            self.demand.refund();
        }
        self.generation += u64::from(has_changed);
        self.standing = Standing {
            fetched_at: Some(now),
            failure: None,
            successes: self.standing.successes + 1,
            ..self.standing
        };
        Ok(())
    }

    fn news_since(&self, seen: u64) -> Option<Finding> {
        (self.generation != seen).then_some(Finding::News(self.generation))
    }
}

impl Feed for Publisher {
    /// Never zero: nothing waits for a sender at the start.
    fn generation(&self) -> u64 {
        self.state.lock().generation
    }

    fn wait_for_first_answer(&self) {}

    fn ask_now(&self) {
        self.state.lock().shelf.make_all_due();
    }
}
