//! An app that records what reaches it and answers as the test tells it to.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::{Message, wait_for};

/// Writes the reply. An error closes the connection.
type Behaviour = dyn Fn(&Message, &mut dyn Write) -> io::Result<()> + Send + Sync;

#[derive(Clone)]
pub struct App {
    pub url: String,
    state: Arc<State>,
}

struct State {
    seen: Mutex<Vec<Message>>,
    behaviour: Mutex<Arc<Behaviour>>,
    closed: Mutex<usize>,
    is_paused: Mutex<bool>,
    resumed: Condvar,
    /// The socket's path while the app is up, and while it is down.
    socket: Option<(PathBuf, PathBuf, tempfile::TempDir)>,
}

pub const CLOSE: io::ErrorKind = io::ErrorKind::ConnectionAborted;

pub fn answer(status: u16, to: &mut dyn Write) -> io::Result<()> {
    to.write_all(format!("HTTP/1.1 {status} X\r\ncontent-length: 8\r\n\r\nfrom app").as_bytes())
}

impl App {
    fn new(url: String, socket: Option<(PathBuf, PathBuf, tempfile::TempDir)>) -> Self {
        let behaviour: Arc<Behaviour> = Arc::new(|_, to| answer(200, to));
        let (seen, closed, is_paused, resumed) = Default::default();
        Self {
            url,
            state: Arc::new(State {
                seen,
                closed,
                behaviour: Mutex::new(behaviour),
                is_paused,
                resumed,
                socket,
            }),
        }
    }

    pub fn start() -> Self {
        Self::start_at("127.0.0.1:0")
    }

    pub fn start_at(address: &str) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        Self::new(format!("http://{}", listener.local_addr().unwrap()), None)
            .accepting(move || Ok(listener.accept()?.0))
    }

    pub fn start_with_tls(config: Arc<rustls::ServerConfig>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let app = Self::new(
            format!(
                "https://localhost:{}",
                listener.local_addr().unwrap().port()
            ),
            None,
        );
        app.accepting(move || {
            Ok(rustls::StreamOwned::new(
                rustls::ServerConnection::new(config.clone()).unwrap(),
                listener.accept()?.0,
            ))
        })
    }

    /// On a Unix socket, which lets it go down and come back with no race for a port.
    pub fn start_on_socket() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (up, down) = (folder.path().join("up"), folder.path().join("down"));
        let listener = UnixListener::bind(&up).unwrap();
        Self::new(format!("unix:{}", up.display()), Some((up, down, folder)))
            .accepting(move || Ok(listener.accept()?.0))
    }

    fn accepting<S: Read + Write + Send + 'static>(
        self,
        accept: impl Fn() -> io::Result<S> + Send + 'static,
    ) -> Self {
        let state = Arc::downgrade(&self.state);
        std::thread::spawn(move || {
            while let (Ok(stream), Some(state)) = (accept(), state.upgrade()) {
                std::thread::spawn(move || {
                    let _ = state.serve(BufReader::new(stream));
                    *state.closed.lock() += 1;
                });
            }
        });
        self
    }

    pub fn set_up(&self, is_up: bool) {
        let (up, down, _) = self.state.socket.as_ref().unwrap();
        if up.exists() == is_up {
            return;
        }
        if is_up {
            std::fs::rename(down, up)
        } else {
            std::fs::rename(up, down)
        }
        .unwrap();
    }

    pub fn behave(
        &self,
        behaviour: impl Fn(&Message, &mut dyn Write) -> io::Result<()> + Send + Sync + 'static,
    ) {
        *self.state.behaviour.lock() = Arc::new(behaviour);
    }

    pub fn answer(&self, status: u16) {
        self.behave(move |_, to| answer(status, to));
    }

    /// While paused, it takes requests in and does not answer.
    pub fn pause(&self, is_paused: bool) {
        *self.state.is_paused.lock() = is_paused;
        self.state.resumed.notify_all();
    }

    pub fn seen(&self) -> Vec<Message> {
        self.state.seen.lock().clone()
    }

    pub fn count(&self) -> usize {
        self.state.seen.lock().len()
    }

    /// How many of its connections have ended.
    pub fn closed(&self) -> usize {
        *self.state.closed.lock()
    }

    pub fn last(&self) -> Message {
        self.state
            .seen
            .lock()
            .last()
            .expect("the app has had no request")
            .clone()
    }

    pub fn ids(&self) -> Vec<String> {
        self.state
            .seen
            .lock()
            .iter()
            .map(|request| request.header("webhook-id").unwrap().to_owned())
            .collect()
    }

    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Vec<Message> {
        wait_for(&format!("{count} requests at the app"), || {
            (self.count() >= count).then(|| self.seen())
        })
    }
}

impl State {
    fn serve(&self, mut stream: BufReader<impl Read + Write>) -> io::Result<()> {
        loop {
            let request = Message::read(&mut stream)?;
            if self.socket.as_ref().is_some_and(|(up, ..)| !up.exists()) {
                return Ok(());
            }
            let behaviour = self.behaviour.lock().clone();
            self.seen.lock().push(request.clone());
            self.resumed
                .wait_while(&mut self.is_paused.lock(), |is_paused| *is_paused);
            behaviour(&request, stream.get_mut())?;
        }
    }
}
