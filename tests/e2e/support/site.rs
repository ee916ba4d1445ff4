//! A scratch folder with a config, and hookvet running in it.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};
use serde_json::Value;

use super::{
    App, Child, Database, Message, Postgres, request, secret, try_send, wait_for, wait_until,
};

/// `TEST_BINARY` names another build to test.
pub fn binary() -> String {
    std::env::var("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_hookvet").into())
}

/// Runs these tests once more, with PostgreSQL and a `store.key` in place of their SQLite file.
macro_rules! on_postgres_too {
    ($($name:ident),+ $(,)?) => {
        mod on_postgres {
            $(#[test] #[ignore = "needs postgresql"] fn $name() {
                crate::support::ON_POSTGRES.set(true);
                super::$name();
            })+
        }
    };
}
pub(crate) use on_postgres_too;

/// Two secrets, for the end of a route's section.
pub const NEW_AND_OLD: &str =
    r#"secrets = [{ id = "new", value = "<new>" }, { id = "old", value = "<old>" }]"#;
pub const KEYRING: &str = r#"keyring = "keys.toml""#;

thread_local! {
    /// Whether this test's sites get a `database`.
    pub static ON_POSTGRES: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

#[derive(Clone)]
pub struct Site {
    pub app: App,
    folder: Arc<tempfile::TempDir>,
    pub variables: Vec<(String, String)>,
    /// Shell commands that set limits for the process.
    pub ulimit: Option<&'static str>,
    /// It takes the place of any SQLite file that a config names, with a `store.key`.
    pub database: Option<Database>,
}

pub struct Ran {
    pub code: i32,
    pub stdout: String,
    /// Both streams.
    pub all: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{}", self.all);
        self
    }

    #[track_caller]
    pub fn says(self, parts: &[&str]) -> Self {
        super::assert_has(&self.all, parts);
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("not JSON: {}", self.all))
    }

    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input);
        let output = child.wait_with_output().unwrap();
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            all: format!("{stdout}{}", String::from_utf8_lossy(&output.stderr)),
            stdout,
        }
    }
}

/// A site with the route `r` at `/hook`. `rest` ends that route's section and may add others.
pub fn site(rest: &str) -> Site {
    Site::with_app(App::start()).configured(rest)
}

pub fn serve(rest: &str) -> Proxy {
    site(rest).serve()
}

impl Site {
    pub fn with_app(app: App) -> Self {
        Self {
            app,
            folder: Arc::new(tempfile::tempdir().unwrap()),
            variables: Vec::new(),
            ulimit: None,
            database: ON_POSTGRES.get().then(|| Postgres::shared().database()),
        }
    }

    pub fn configured(self, rest: &str) -> Self {
        self.configure(rest);
        self
    }

    /// Moves the route to `/hooks/{tenant}`.
    pub fn with_tenants(self) -> Self {
        self.replace(
            "hookvet.toml",
            self.read("hookvet.toml")
                .replace("\"/hook\"", "\"/hooks/{tenant}\""),
        );
        self
    }

    /// Adds a tenant by command, with the secret of its own name as `first`.
    #[track_caller]
    pub fn add_tenant(&self, name: &str) -> &Self {
        self.pipe(secret(name), &format!("secret add r first --tenant {name}"))
            .exits(0);
        self
    }

    pub fn configure(&self, rest: &str) {
        self.replace("hookvet.toml", self.config(rest));
    }

    /// `^` starts a line that belongs above the route.
    pub fn config(&self, rest: &str) -> String {
        let (top, rest): (Vec<_>, Vec<_>) = rest
            .lines()
            .map(str::trim)
            .partition(|line| line.starts_with('^'));
        let top: String = top
            .iter()
            .map(|line| self.with_database(&line[1..]) + "\n")
            .collect();
        self.fill(&format!(
            "{top}[routes.r]\npath = \"/hook\"\nupstream = \"<app>\"\n{}\n",
            rest.join("\n")
        ))
    }

    fn with_database(&self, line: &str) -> String {
        let store = self.database.as_ref().map(|it| {
            format!(
                "store = {{ postgres.value = '{}', key.value = '<store>' }}",
                it.url()
            )
        });
        match (store, line.strip_prefix("hold = { path = 'held.db'")) {
            (Some(store), Some(quotas)) => {
                format!("{store}\nhold = {{{}", quotas.trim_start_matches(','))
            }
            (Some(store), None)
                if line.starts_with("hold.path") || line.starts_with("store.path") =>
            {
                store
            }
            _ => line.into(),
        }
    }

    /// Replaces `<app>` by its URL, and `<name>` by the secret of that name.
    pub fn fill(&self, template: &str) -> String {
        let mut parts = template.split(['<', '>']);
        let mut text = String::new();
        while let Some(plain) = parts.next() {
            text += plain;
            text += &parts.next().map_or(String::new(), |name| {
                if name == "app" {
                    self.app.url.clone()
                } else {
                    secret(name)
                }
            });
        }
        text
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Writes in place.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
        self
    }

    /// Renames a new file over the old.
    pub fn replace(&self, name: &str, contents: impl AsRef<[u8]>) {
        self.write(".draft", contents);
        std::fs::rename(self.path(".draft"), self.path(name)).unwrap();
    }

    /// Updates a mounted Secret as the kubelet does.
    pub fn project(&self, folder: &str, files: &[(&str, String)]) {
        let (root, generation) = (self.path(folder), format!("..{}", fastrand::u64(..)));
        for (name, contents) in files {
            self.write(&format!("{folder}/{generation}/{name}"), contents);
        }
        let previous = std::fs::read_link(root.join("..data"));
        std::os::unix::fs::symlink(&generation, root.join("..data_tmp")).unwrap();
        std::fs::rename(root.join("..data_tmp"), root.join("..data")).unwrap();
        for (name, _) in files {
            let _ = std::os::unix::fs::symlink(format!("..data/{name}"), root.join(name));
        }
        previous
            .into_iter()
            .for_each(|previous| std::fs::remove_dir_all(root.join(previous)).unwrap());
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.variables.push((name.into(), value.to_string()));
        self
    }

    /// Any program, run in the folder with hookvet's variables.
    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.path(""))
            .env_clear()
            .env("PATH", std::env::var("PATH").unwrap())
            .env("USER", "tester");
        command
            .env("HOME", self.path(""))
            .env("TMPDIR", self.path(""));
        // No test may find a proxy other than its own on the default ports.
        command
            .env("HOOKVET_LISTEN", "127.0.0.1:0")
            .env("HOOKVET_METRICS_LISTEN", "127.0.0.1:0")
            .envs(self.variables.clone());
        command
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.program(&self.ulimit.map_or(binary(), |_| "sh".into()));
        command.args(
            self.ulimit
                .iter()
                .flat_map(|limit| ["-c".into(), format!(r#"{limit}; exec "$0" "$@""#), binary()]),
        );
        command.args(arguments);
        command
    }

    /// Arguments are separated by spaces.
    pub fn run(&self, line: &str) -> Ran {
        self.pipe("", line)
    }

    pub fn pipe(&self, input: impl AsRef<[u8]>, line: &str) -> Ran {
        Ran::of(
            &mut self.command(&line.split(' ').collect::<Vec<_>>()),
            input.as_ref(),
        )
    }

    /// Puts the secret of this name in the route's keyring.
    #[track_caller]
    pub fn add(&self, name: &str) -> &Self {
        self.pipe(secret(name), &format!("secret add r {name}"))
            .exits(0);
        self
    }

    pub fn serve(&self) -> Proxy {
        self.serve_with(&[])
    }

    pub fn serve_with(&self, flags: &[&str]) -> Proxy {
        let mut child = Child(
            self.command(&["serve"])
                .args(flags)
                .stdin(Stdio::null())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let (log, stderr) = (
            Arc::<Mutex<String>>::default(),
            child.0.stderr.take().unwrap(),
        );
        let shared = log.clone();
        let reader = std::thread::spawn(move || {
            BufReader::new(stderr)
                .lines()
                .map_while(Result::ok)
                .for_each(|line| *shared.lock() += &(line + "\n"))
        });
        let line = wait_for("the proxy to start", || {
            assert!(
                !reader.is_finished(),
                "the proxy did not start: {}",
                log.lock()
            );
            log.lock()
                .lines()
                .find(|line| line.contains("serving"))
                .map(str::to_owned)
        });
        let address = |name: &str| {
            let mut words = line.split(['"', ' ', '=']).skip_while(|word| *word != name);
            words.find_map(|word| word.parse::<SocketAddr>().ok())
        };
        let (public, metrics) = (address("listen").unwrap(), address("metrics").unwrap());
        let site = self
            .clone()
            .env("HOOKVET_LISTEN", public)
            .env("HOOKVET_METRICS_LISTEN", metrics);
        Proxy {
            site,
            origin: self.clone(),
            public,
            metrics,
            admin: address("admin"),
            log,
            child,
        }
    }
}

/// Commands run through this find the running proxy.
pub struct Proxy {
    site: Site,
    origin: Site,
    pub public: SocketAddr,
    pub metrics: SocketAddr,
    pub admin: Option<SocketAddr>,
    /// While this is locked, nobody reads the proxy's log.
    pub log: Arc<Mutex<String>>,
    child: Child,
}

impl std::ops::Deref for Proxy {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Proxy {
    #[track_caller]
    pub fn send(&self, request: &Message) -> Message {
        try_send(self.public, request).unwrap()
    }

    #[track_caller]
    pub fn status(&self, request: &Message) -> u16 {
        self.send(request).status()
    }

    /// Waits until a delivery signed with this key gets this status.
    #[track_caller]
    pub fn settles(&self, key: &str, status: u16) {
        wait_until(&format!("{status} for `{key}`"), || {
            self.status(&super::signed(key)) == status
        });
    }

    pub fn get(&self, path: &str) -> Message {
        try_send(self.metrics, &request("GET", path)).unwrap()
    }

    /// The sum of the series of `hookvet_NAME` that have these labels, given as `NAME a=1 b=2`.
    pub fn series(&self, selector: &str) -> Option<f64> {
        let mut words = selector.split(' ');
        let name = format!("hookvet_{}", words.next().unwrap());
        let labels: Vec<_> = words
            .map(|label| format!("{}\"", label.replace('=', "=\"")))
            .collect();
        let page = self.get("/metrics").text();
        let lines = page.lines().filter(|line| {
            line.split(['{', ' ']).next() == Some(&name)
                && labels.iter().all(|it| line.contains(it))
        });
        lines
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .reduce(|a, b| a + b)
    }

    #[track_caller]
    pub fn metric(&self, selector: &str) -> u64 {
        self.series(selector)
            .unwrap_or_else(|| panic!("there is no series {selector}")) as u64
    }

    #[track_caller]
    pub fn wait_for_metric(&self, selector: &str, value: u64) {
        wait_until(&format!("{selector} to be {value}"), || {
            self.series(selector) == Some(value as f64)
        });
    }

    pub fn last_failure(&self) -> Value {
        self.get("/status").json()["routes"][0]["recent_failures"][0].clone()
    }

    /// Sends a request that must fail for this reason, charged to this secret. Returns the remedy.
    #[track_caller]
    pub fn rejects(&self, request: &Message, reason: &str, secret: &str) -> String {
        let selector =
            format!("verification_failures_total route=r secret={secret} reason={reason}");
        let (before, delivered) = (self.metric(&selector), self.app.count());
        assert_eq!(self.status(request), 401);
        assert_eq!(
            (self.metric(&selector), self.app.count()),
            (before + 1, delivered),
            "{}",
            self.last_failure()
        );
        self.last_failure()["remedy"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn logged(&self, text: &str) -> String {
        wait_for(&format!("`{text}` in the log"), || {
            self.log
                .lock()
                .lines()
                .rfind(|line| line.contains(text))
                .map(str::to_owned)
        })
    }

    pub fn pid(&self) -> u32 {
        self.child.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for("the proxy to exit", || self.child.0.try_wait().unwrap()).code()
    }

    /// Stops it as Ctrl-C does.
    pub fn stop(mut self) -> Site {
        self.signal(Signal::INT);
        assert_eq!(self.exit_code(), Some(0));
        self.origin.clone()
    }

    /// Stops it as `kill -9` does.
    pub fn kill(self) -> Site {
        self.origin.clone()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let log = self.log.lock().clone();
        if std::thread::panicking() {
            eprintln!(
                "the end of the proxy's log:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
        } else {
            super::assert_lacks(&log, &["panicked", "whsec_"]);
        }
    }
}
