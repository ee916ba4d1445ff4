//! A TCP relay on loopback that can be made to swallow all that it gets, as a lost network does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

pub struct Relay {
    pub port: u16,
    is_stalled: Arc<AtomicBool>,
}

impl Relay {
    pub fn to(port: u16) -> Self {
        Self::between(0, port)
    }

    pub fn between(own: u16, port: u16) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", own)).unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            is_stalled: Arc::default(),
        };
        let is_stalled = relay.is_stalled.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (from, to, is_stalled) = (
                        from.try_clone().unwrap(),
                        to.try_clone().unwrap(),
                        is_stalled.clone(),
                    );
                    std::thread::spawn(move || pass_on(from, to, &is_stalled));
                }
            }
        });
        relay
    }

    pub fn stall(&self, is_stalled: bool) {
        self.is_stalled.store(is_stalled, SeqCst);
    }
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, is_stalled: &AtomicBool) {
    let mut buffer = [0; 8192];
    to.set_nodelay(true).unwrap();
    while let Ok(size @ 1..) = from.read(&mut buffer) {
        if !is_stalled.load(SeqCst) && to.write_all(&buffer[..size]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
