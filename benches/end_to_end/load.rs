//! A load of distinct signed deliveries, an app that only answers, and readings from /proc.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::{Event, Message, event};

pub const MAX_DELIVERIES: usize = 150_000;

pub struct Plan {
    pub heads: Vec<String>,
    pub body: Vec<u8>,
    pub connections: usize,
    /// What every reply must be.
    pub status: u16,
    /// It ends at the first of these two, or when the heads run out.
    pub seconds: u64,
    pub limit: usize,
}

pub struct Figures {
    pub cpu_us: f64,
    pub p99_ms: f64,
    pub per_second: f64,
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}

impl Plan {
    pub fn new(key: &str, size: usize) -> Self {
        Self::spread(key, size, |_| "/hook".into())
    }

    /// Signed beforehand, so that signing does not slow the load.
    pub fn spread(key: &str, size: usize, path: impl Fn(usize) -> String) -> Self {
        let mut event = event().body(vec![b'x'; size]);
        let head = |number| {
            event = Event {
                id: format!("msg_{number}"),
                body: std::mem::take(&mut event.body),
                time: event.time,
            };
            event
                .signed(&[key])
                .to(&path(number))
                .with("content-type", "application/json")
                .head()
        };
        let heads = (0..((1 << 30) / size).min(MAX_DELIVERIES))
            .map(head)
            .collect();
        Self {
            heads,
            body: event.body,
            connections: 64,
            status: 204,
            seconds: 2,
            limit: usize::MAX,
        }
    }

    /// Each delivery has an id and a body of its own, as a journal has to store them.
    pub fn distinct(mut event: impl FnMut(usize) -> Message) -> Self {
        Self {
            heads: (0..MAX_DELIVERIES)
                .map(|number| String::from_utf8(event(number).bytes()).unwrap())
                .collect(),
            body: Vec::new(),
            connections: 64,
            status: 204,
            seconds: 2,
            limit: usize::MAX,
        }
    }

    pub fn run(&self, proxy: SocketAddr, pid: u32) -> Figures {
        let (next, times) = (Cell::new(0), RefCell::new(Vec::new()));
        let (cpu, start) = (cpu_seconds(pid), Instant::now());
        let sender = async || {
            let (mut stream, mut request) = (
                BufReader::new(TcpStream::connect(proxy).await.unwrap()),
                Vec::new(),
            );
            stream.get_ref().set_nodelay(true).unwrap();
            while next.get() < self.heads.len().min(self.limit)
                && start.elapsed() < Duration::from_secs(self.seconds)
            {
                let head = self.heads[next.replace(next.get() + 1)].as_bytes();
                // The body stays in place from one request to the next.
                if request.len() != head.len() + self.body.len() {
                    request = [head, &self.body].concat();
                }
                request[..head.len()].copy_from_slice(head);
                let sent = Instant::now();
                stream.write_all(&request).await.unwrap();
                let status = skip_message(&mut stream).await.unwrap();
                assert_eq!(status, Some(self.status));
                times.borrow_mut().push(sent.elapsed());
            }
        };
        runtime().block_on(futures_util::future::join_all(
            (0..self.connections).map(|_| sender()),
        ));
        let (took, cpu, mut times) = (
            start.elapsed().as_secs_f64(),
            cpu_seconds(pid) - cpu,
            times.take(),
        );
        times.sort();
        let count = times.len() as f64;
        Figures {
            cpu_us: cpu / count * 1e6,
            p99_ms: times[times.len() * 99 / 100].as_secs_f64() * 1e3,
            per_second: count / took,
        }
    }
}

/// Reads past one request or reply, and returns its status if it has one.
async fn skip_message(stream: &mut BufReader<TcpStream>) -> io::Result<Option<u16>> {
    let (mut line, mut length, mut status) = (String::new(), 0, None);
    while line != "\r\n" {
        line.clear();
        if stream.read_line(&mut line).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        status = status.or_else(|| line.strip_prefix("HTTP/1.1 ")?[..3].parse().ok());
        if line
            .get(..15)
            .is_some_and(|name| name.eq_ignore_ascii_case("content-length:"))
        {
            length = line[15..].trim().parse().unwrap();
        }
    }
    while length > 0 {
        let taken = stream.fill_buf().await?.len().min(length);
        stream.consume(taken);
        length = if taken == 0 { 0 } else { length - taken };
    }
    Ok(status)
}

pub struct Sink {
    pub address: SocketAddr,
}

impl Sink {
    pub fn start() -> Self {
        let runtime = runtime();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let answer = async |stream| {
            let mut stream = BufReader::with_capacity(64 << 10, stream);
            while skip_message(&mut stream).await.is_ok()
                && stream
                    .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
                    .await
                    .is_ok()
            {}
        };
        std::thread::spawn(move || {
            runtime.block_on(async {
                while let Ok((stream, _)) = listener.accept().await {
                    tokio::spawn(answer(stream));
                }
            });
        });
        Self { address }
    }
}

/// User and system time.
pub fn cpu_seconds(pid: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let ticks = stat
        .rsplit(") ")
        .next()
        .unwrap()
        .split(' ')
        .skip(11)
        .take(2)
        .map(|ticks| ticks.parse::<f64>().unwrap());
    ticks.sum::<f64>() / 100.0
}

pub fn kib_of(pid: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status
        .lines()
        .find(|line| line.starts_with(field))
        .unwrap()
        .split_whitespace()
        .nth(1)
        .unwrap()
        .parse()
        .unwrap()
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
