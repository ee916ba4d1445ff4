//! A sender, an app and a way to run hookvet. They share no code with hookvet, so they can disagree
//! with it.

mod admin;
mod app;
mod catalogue;
mod certificates;
mod http;
mod keys;
mod load;
mod pebble;
mod postgres;
mod redis;
mod relay;
mod sender;
mod site;

use std::time::{Duration, Instant};

pub use admin::*;
pub use app::*;
pub use catalogue::*;
pub use certificates::*;
pub use http::*;
pub use keys::*;
pub use load::*;
pub use pebble::*;
pub use postgres::*;
pub use redis::*;
pub use relay::*;
pub use sender::*;
pub use site::*;

/// Far longer than anything takes, so that only a real failure reaches it.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// For behaviour that is about time passing: checks again and again for that long.
pub fn throughout(time: Duration, mut check: impl FnMut()) {
    let start = Instant::now();
    while start.elapsed() < time {
        check();
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

#[track_caller]
pub fn assert_lacks(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(!text.contains(part), "{part:?} is in:\n{text}");
    }
}

pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// An RFC 3339 time that many seconds from now.
pub fn time_in(seconds: i64) -> String {
    jiff::Timestamp::from_second(now() + seconds)
        .unwrap()
        .to_string()
}

pub fn repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

/// A child process that does not outlive its test.
pub struct Child(pub std::process::Child);

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// For a program that cannot be asked for port 0. These are below the range that the system hands
/// out, so no other test's socket can take one in the meantime.
pub fn free_port() -> u16 {
    static NEXT: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(0);
    let candidates = std::iter::repeat_with(|| {
        17_000
            + (std::process::id() % 40) as u16 * 100
            + NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
    });
    candidates
        .take(1000)
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// The code blocks in this language on a Markdown page.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .map(str::to_owned)
        .collect()
}

/// The files below a folder of the repository, with their text.
pub fn texts_below(folder: &str) -> Vec<(std::path::PathBuf, String)> {
    let paths = std::fs::read_dir(repository(folder))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let read = |path: std::path::PathBuf| match std::fs::read_to_string(&path) {
        _ if path.is_dir() => texts_below(path.to_str().unwrap()),
        text => Vec::from_iter(text.ok().map(|text| (path, text))),
    };
    paths.flat_map(read).collect()
}
