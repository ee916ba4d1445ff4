//! The proxy under test, and beside it the model: what must be true of it after each step.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::sender::{EVENT, SIGNER, Scheme, Sender, key_name};
use crate::support::*;

/// The key of a forger, which is never installed.
const FORGER: usize = 999;

pub struct World {
    pub random: fastrand::Rng,
    site: Site,
    proxy: Option<Proxy>,
    /// The config's lines for the replay store.
    store: String,
    sender: Sender,
    senders_key: usize,
    /// Newest first. An id is a place in this list, so every rotation renames them all.
    installed: Vec<usize>,
    /// Each with the number of requests that the app had seen when it took effect.
    revoked: BTreeMap<usize, usize>,
    generation: usize,
    events: usize,
    sent: Vec<Message>,
    /// The events that the app has answered 200.
    taken: Arc<Mutex<BTreeSet<usize>>>,
    /// The events that were answered 2xx, and that the operator has not dropped since.
    promised: BTreeSet<usize>,
    /// Every delivery that has been seen in the store, by its id there.
    stored: BTreeMap<i64, Signed>,
    file_size_limit: Option<u64>,
    is_app_up: bool,
    history: Vec<String>,
}

/// What a request is, as the test knows it.
#[derive(Clone, Copy)]
struct Signed {
    event: usize,
    key: usize,
}

/// One line of `held list`.
struct Listed {
    id: i64,
    signed: Signed,
    state: String,
    note: String,
}

impl Signed {
    fn of(request: &Message) -> Self {
        let [event, key] =
            [EVENT, SIGNER].map(|name| request.header(name).unwrap().parse().unwrap());
        Self { event, key }
    }
}

impl Listed {
    fn is_waiting(&self) -> bool {
        self.state == "released" || self.state == "undelivered"
    }
}

impl World {
    pub fn new(seed: u64, store: &str) -> Self {
        let scheme = [Scheme::Standard, Scheme::Github, Scheme::Zendesk][seed as usize % 3];
        let sender = Sender {
            scheme,
            has_dedupe: seed % 2 == 1,
            started_at: now(),
        };
        let mut world = Self {
            random: fastrand::Rng::with_seed(seed),
            site: Site::with_app(App::start_on_socket()),
            proxy: None,
            store: store.replace(", timeout", &format!(", prefix = 'seed-{seed}', timeout")),
            history: vec![format!(
                "seed {seed}: {scheme:?}, dedupe {}",
                sender.has_dedupe
            )],
            sender,
            senders_key: 0,
            installed: vec![0],
            revoked: BTreeMap::new(),
            generation: 0,
            events: 0,
            sent: Vec::new(),
            taken: Arc::default(),
            promised: BTreeSet::new(),
            stored: BTreeMap::new(),
            file_size_limit: None,
            is_app_up: true,
        };
        world.configure();
        world.set_app(Some(200));
        world.proxy = Some(world.site.serve());
        world
    }

    pub fn deliver(&mut self) {
        self.events += 1;
        self.send(self.sender.sign(self.events, self.senders_key, 0));
    }

    pub fn retry(&mut self) {
        if let Some(event) = self
            .random
            .choice(self.events.saturating_sub(5).max(1)..self.events + 1)
        {
            self.send(
                self.sender
                    .sign(event, self.senders_key, self.sent.len() as i64),
            );
        }
    }

    pub fn replay(&mut self) {
        let recent = self.sent.len().saturating_sub(8)..self.sent.len();
        if let Some(index) = self.random.choice(recent) {
            self.send(self.sent[index].clone());
        }
    }

    pub fn forge(&mut self) {
        self.send(self.sender.sign(self.events + 1, FORGER, 0));
    }

    pub fn rotate_at_the_sender(&mut self) {
        self.install_the_senders_key();
        self.senders_key += 1;
        self.history
            .push(format!("the sender takes key {}", self.senders_key));
    }

    pub fn install_the_senders_key(&mut self) {
        if !self.installed.contains(&self.senders_key) {
            self.history
                .push(format!("install key {}", self.senders_key));
            self.installed.insert(0, self.senders_key);
            self.reload();
        }
    }

    /// **A revocation reaches all that waits under its key.**
    pub fn revoke(&mut self) {
        self.rotate_at_the_sender();
        self.install_the_senders_key();
        let key = self.senders_key - 1;
        self.history.push(format!("revoke key {key}"));
        self.revoked.insert(key, usize::MAX);
        self.reload();
        wait_until("the revocation", || {
            !self
                .list()
                .iter()
                .any(|it| it.is_waiting() && it.signed.key == key)
        });
        self.revoked.insert(key, self.site.app.count());
    }

    pub fn change_the_app(&mut self) {
        let status = self
            .random
            .choice([Some(200), Some(500), Some(500), Some(400), None])
            .unwrap();
        self.set_app(status);
        self.hasten();
    }

    pub fn crash(&mut self) {
        self.history.push("kill -9".into());
        self.proxy = None;
        self.proxy = Some(self.site.serve());
        self.limit_file_size(self.file_size_limit);
    }

    /// No file may grow by more than a little.
    pub fn fill_the_disk(&mut self) {
        let size = |name| self.site.path(name).metadata().map_or(0, |file| file.len());
        self.limit_file_size(Some(size("held.db").max(size("held.db-wal")) + (64 << 10)));
        self.set_app(Some(500));
        (0..12).for_each(|_| self.deliver());
    }

    pub fn free_the_disk(&mut self) {
        self.limit_file_size(None);
    }

    /// Leaves the app failing, so that what is released next has to wait.
    pub fn let_the_waiting_die(&mut self) {
        self.set_app(Some(500));
        self.deliver();
        self.set_app(Some(400));
        wait_until("the app to refuse what waits", || {
            self.hasten();
            !self.list().iter().any(Listed::is_waiting)
        });
        self.set_app(Some(500));
    }

    /// This operator never overrules a revocation.
    pub fn release_the_dead(&mut self) {
        for dead in self
            .list()
            .iter()
            .filter(|it| it.state == "dead" && !it.note.contains("revoked"))
        {
            self.history
                .push(format!("release event {}", dead.signed.event));
            self.site.run(&format!("held release {}", dead.id));
        }
    }

    pub fn drop_one(&mut self) {
        if let Some(held) = self.list().into_iter().rfind(Listed::is_waiting) {
            self.history
                .push(format!("drop event {}", held.signed.event));
            self.site.run(&format!("held drop {}", held.id));
            self.promised.remove(&held.signed.event);
            self.stored.retain(|id, _| *id != held.id);
        }
    }

    /// **With the app well, the store drains**, on a full disk too. **Whatever was promised or held
    /// is then with the app or listed as dead**, so no two events have merged. **The app has seen
    /// no forgery, and nothing signed with a key after its revocation.**
    pub fn drain(&mut self) {
        self.set_app(Some(200));
        self.hasten();
        let installed = self.installed.clone();
        let has_far_to_go = |it: &Listed| it.state != "dead" && installed.contains(&it.signed.key);
        let left = wait_for("the store to drain", || {
            Some(self.list()).filter(|left| !left.iter().any(has_far_to_go))
        });
        let is_authentic =
            |it: &&Signed| installed.contains(&it.key) && !self.revoked.contains_key(&it.key);
        let held = self
            .stored
            .values()
            .filter(is_authentic)
            .map(|it| &it.event);
        for event in self.promised.iter().chain(held) {
            let is_dead = left
                .iter()
                .any(|it| it.signed.event == *event && it.state == "dead");
            assert!(
                is_dead || self.taken.lock().contains(event),
                "event {event} is lost"
            );
        }
        for (index, Signed { event, key }) in
            self.site.app.seen().iter().map(Signed::of).enumerate()
        {
            let is_barred =
                key == FORGER || self.revoked.get(&key).is_some_and(|from| index >= *from);
            assert!(
                !is_barred,
                "event {event} reached the app, signed with key {key}"
            );
        }
    }

    /// **A 2xx needs a usable key, and means that the app has this event or that it is waiting.**
    fn send(&mut self, request: Message) {
        let Signed { event, key } = Signed::of(&request);
        let dead_before: Vec<_> = self
            .list()
            .iter()
            .filter(|it| it.state == "dead")
            .map(|it| it.id)
            .collect();
        let status = self.proxy().status(&request);
        self.history
            .push(format!("event {event} with key {key}: {status}"));
        self.sent.push(request);
        if status < 300 {
            assert!(self.installed.contains(&key) && !self.revoked.contains_key(&key));
            // In this order: a delivery leaves the store only once the app has it.
            let is_held = |it: &Listed| {
                it.signed.event == event
                    && it.state != "unverified"
                    && !dead_before.contains(&it.id)
            };
            assert!(
                self.list().iter().any(is_held) || self.taken.lock().contains(&event),
                "nobody has event {event}"
            );
            self.promised.insert(event);
        }
    }

    fn list(&mut self) -> Vec<Listed> {
        let listed = self.site.run("held list --json").exits(0).json();
        let each = listed.as_array().unwrap().iter().filter_map(|row| {
            let id = row["id"].as_i64().unwrap();
            if !self.stored.contains_key(&id) {
                // It may have been delivered since.
                let shown = Some(self.site.run(&format!("held show {id} --json")))
                    .filter(|ran| ran.code == 0)?
                    .json();
                let headers = serde_json::from_value(shown["headers"].clone()).unwrap();
                self.stored.insert(
                    id,
                    Signed::of(&Message {
                        headers,
                        ..Message::default()
                    }),
                );
            }
            let [state, note] =
                ["state", "note"].map(|name| row[name].as_str().unwrap().to_owned());
            Some(Listed {
                id,
                signed: self.stored[&id],
                state,
                note,
            })
        });
        each.collect()
    }

    /// `None` takes it down.
    fn set_app(&mut self, status: Option<u16>) {
        self.history.push(format!("the app answers {status:?}"));
        let taken = self.taken.clone();
        self.site.app.behave(move |request, to| {
            taken
                .lock()
                .extend((status == Some(200)).then(|| Signed::of(request).event));
            answer(status.ok_or(CLOSE)?, to)
        });
        if std::mem::replace(&mut self.is_app_up, status.is_some()) != status.is_some() {
            self.site.app.set_up(status.is_some());
        }
    }

    /// Ends the back-offs, so that a history takes seconds.
    fn hasten(&self) {
        for state in ["released", "undelivered"] {
            self.site
                .run(&format!("held release --route r --state {state}"));
        }
    }

    fn limit_file_size(&mut self, limit: Option<u64>) {
        self.history.push(format!("files may have {limit:?} bytes"));
        self.file_size_limit = limit;
        if let Some(database) = &self.site.database {
            return database.refuse_requests(limit.is_some());
        }
        let pid = Pid::from_raw(self.proxy().pid() as i32);
        prlimit(
            pid,
            Resource::Fsize,
            Rlimit {
                current: limit,
                maximum: None,
            },
        )
        .unwrap();
    }

    fn configure(&self) {
        let secrets = self.installed.iter().enumerate().map(|(place, key)| {
            let revoked = if self.revoked.contains_key(key) {
                ", revoked_at = 2020-01-01"
            } else {
                ""
            };
            format!(
                "{{ id = 's{place}', value = '<{}>'{revoked} }}, ",
                key_name(*key)
            )
        });
        self.site.configure(&format!(
            "{}\n^hold.path = 'held.db'\nhold_unverified = '1h'\nhold_undelivered = '1h'
            scheme = '{:?}'\ndedupe = '{}'\nsecrets = [{}{{ id = 'generation-{}', value = \
            '<unused>' }}]",
            self.store,
            self.sender.scheme,
            if self.sender.has_dedupe { "1h" } else { "off" },
            secrets.collect::<String>(),
            self.generation,
        ));
    }

    fn reload(&mut self) {
        self.generation += 1;
        self.configure();
        self.proxy().wait_for_metric(
            &format!("secret_matches_total secret=generation-{}", self.generation),
            0,
        );
    }

    fn proxy(&self) -> &Proxy {
        self.proxy.as_ref().unwrap()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the history:\n  {}", self.history.join("\n  "));
        }
    }
}
