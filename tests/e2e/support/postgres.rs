//! A real PostgreSQL server on loopback, and PgBouncer in front of one.

use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicUsize};
use std::time::{Duration, Instant};

/// Neither server runs as root.
const NOBODY: u32 = 65_534;
/// Runs a server until its input names a signal, or closes, so that none outlives the tests however
/// those end.
const WATCHED: &str =
    r#""$@" >>log 2>&1 & read -r how; kill "-${how:-$0}" $!; wait; [ -n "$how" ] || rm -r "$PWD""#;

pub struct Postgres {
    pub port: u16,
    folder: PathBuf,
    server: Option<Child>,
}

/// An empty database of its own.
#[derive(Clone)]
pub struct Database {
    pub port: u16,
    pub name: String,
}

pub struct PgBouncer {
    pub port: u16,
    server: Child,
}

impl Postgres {
    /// `config` is in PostgreSQL's own format.
    pub fn start(config: &str) -> Self {
        let mut postgres = Self {
            port: free_port(),
            folder: own_folder(),
            server: None,
        };
        succeed(postgres.tool("initdb").args(
            "--no-sync --auth trust --encoding UTF8 --locale C --username hookvet data".split(' '),
        ));
        postgres.configure(config);
        postgres.resume();
        postgres
    }

    /// For tests that do not stop it, and so need no durability.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Postgres> =
            LazyLock::new(|| Postgres::start("fsync = off\nmax_connections = 300"));
        &SHARED
    }

    /// A copy that follows this one, and that each commit here waits for.
    pub fn synchronous_standby(&self) -> Self {
        let mut standby = Self {
            port: free_port(),
            folder: own_folder(),
            server: None,
        };
        let flags = format!(
            "--no-sync --checkpoint fast --write-recovery-conf --pgdata data --dbname {}",
            self.default().url()
        );
        succeed(standby.tool("pg_basebackup").args(flags.split(' ')));
        standby.configure("");
        standby.resume();
        self.default()
            .sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.default().sql("SELECT pg_reload_conf()");
        wait("the standby", || {
            self.default()
                .sql("SELECT sync_state FROM pg_stat_replication")
                == "sync"
        });
        standby
    }

    pub fn promote(&self) {
        assert_eq!(self.default().sql("SELECT pg_promote()"), "t");
    }

    /// `QUIT` is a crash, and `INT` an orderly stop.
    pub fn stop(&mut self, signal: &str) {
        let mut server = self.server.take().unwrap();
        std::io::Write::write_all(
            &mut server.stdin.take().unwrap(),
            format!("{signal}\n").as_bytes(),
        )
        .unwrap();
        server.wait().unwrap();
    }

    pub fn resume(&mut self) {
        self.server = Some(watched(
            &self.folder,
            "QUIT",
            &[&program("postgres").to_string_lossy(), "-D", "data"],
        ));
        let mut ready = self.tool("pg_isready");
        ready.args([
            "--quiet",
            "--host",
            "127.0.0.1",
            "--port",
            &self.port.to_string(),
        ]);
        wait("PostgreSQL to start", || ready.status().unwrap().success());
    }

    /// Takes effect at the next start.
    pub fn configure(&self, config: &str) {
        let path = self.folder.join("data/postgresql.conf");
        let own = format!(
            "listen_addresses = '127.0.0.1'\nunix_socket_directories = ''\nport = {}\n{config}\n",
            self.port
        );
        std::fs::write(&path, std::fs::read_to_string(&path).unwrap() + &own).unwrap();
    }

    /// Puts a file where only the server can read it.
    pub fn give(&self, name: &str, contents: &str) {
        let script = r#"umask 077; printf %s "$1" > "data/$0""#;
        succeed(unprivileged("sh", &self.folder).args(["-c", script, name, contents]));
    }

    pub fn database(&self) -> Database {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test_{}", COUNT.fetch_add(1, Relaxed));
        self.default()
            .sql(&format!("CREATE DATABASE {name} TEMPLATE template0"));
        Database {
            port: self.port,
            name,
        }
    }

    fn default(&self) -> Database {
        Database {
            port: self.port,
            name: "postgres".into(),
        }
    }

    fn tool(&self, name: &str) -> Command {
        unprivileged(program(name), &self.folder)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        match &mut self.server {
            Some(server) => drop(server.wait()),
            None => drop(std::fs::remove_dir_all(&self.folder)),
        }
    }
}

impl Database {
    pub fn url(&self) -> String {
        format!("postgres://hookvet@127.0.0.1:{}/{}", self.port, self.name)
    }

    /// Returns the rows, a line each.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        succeed(Command::new(program("psql")).args(["-XAtq", "--command", sql, &self.url()]))
    }

    /// As a full disk would.
    pub fn refuse_requests(&self, is_full: bool) {
        self.sql("DROP FUNCTION IF EXISTS refuse CASCADE");
        if is_full {
            self.sql(
                "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE \
                 disk_full; END';
                      CREATE TRIGGER refuse BEFORE INSERT ON requests EXECUTE FUNCTION refuse()",
            );
        }
    }

    /// All that is in it, as a backup has it.
    pub fn dump(&self) -> String {
        succeed(
            Command::new(program("pg_dump"))
                .env("PGOPTIONS", "-c bytea_output=escape")
                .arg(self.url()),
        )
    }
}

impl PgBouncer {
    /// In transaction mode, with fewer connections than a few replicas have.
    pub fn before(postgres_port: u16) -> Self {
        let (port, folder) = (free_port(), own_folder());
        let config = format!(
            "[databases]\n* = host=127.0.0.1 port={postgres_port} \
             user=hookvet\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = \
             {port}\nunix_socket_dir =\nauth_type = any\npool_mode = \
             transaction\ndefault_pool_size = 4\nserver_round_robin = 1\nserver_login_retry = 1\n"
        );
        std::fs::write(folder.join("pgbouncer.ini"), config).unwrap();
        let server = watched(&folder, "TERM", &["/usr/sbin/pgbouncer", "pgbouncer.ini"]);
        wait("PgBouncer to listen", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Self { port, server }
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        drop(self.server.wait());
    }
}

/// Debian keeps the server's programs off the PATH.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    versions
        .map(|it| it.path().join("bin").join(name))
        .filter(|it| it.exists())
        .max()
        .unwrap_or(name.into())
}

fn unprivileged(program: impl AsRef<std::ffi::OsStr>, folder: &Path) -> Command {
    let mut command = Command::new(program);
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}

/// `signal` ends it at once.
fn watched(folder: &Path, signal: &str, command: &[&str]) -> Child {
    let mut shell = unprivileged("sh", folder);
    shell
        .args(["-c", WATCHED, signal])
        .args(command)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    shell.spawn().unwrap()
}

fn own_folder() -> PathBuf {
    let folder = tempfile::tempdir().unwrap().keep();
    if rustix::process::geteuid().is_root() {
        std::os::unix::fs::chown(&folder, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    folder
}

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().expect("postgresql is installed");
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

fn wait(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Below the range that the system hands out, and above the other servers' of these tests.
fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let next = || 24_000 + (std::process::id() % 40) as u16 * 100 + NEXT.fetch_add(1, Relaxed);
    std::iter::repeat_with(next)
        .take(1000)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}
