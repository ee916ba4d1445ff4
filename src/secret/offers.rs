//! Secrets that came in a handshake. Anyone can send one, so none is used until an operator says so.

use std::io;
use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Home, SecretText};
use crate::input::{Disk, Span, Unread};

const MAX_OFFERS: usize = 16;
/// So that one stranger cannot push the sender's out.
const MAX_FROM_ONE_PEER: usize = 4;
const LIFE: Span = Span::seconds(24 * 3600);

/// The latest offers for one keyring, which are kept beside that.
pub struct Offers(Home);

/// One secret that a handshake brought.
#[derive(Serialize, Deserialize)]
pub struct Offer {
    value: String,
    pub time: Timestamp,
    pub peer: IpAddr,
}

impl Offer {
    /// `None` unless it could be a secret, and is safe to print.
    pub fn new(value: &str, peer: IpAddr) -> Option<Self> {
        let is_plain = (16..=256).contains(&value.len())
            && value
                .bytes()
                .all(|it| it.is_ascii_alphanumeric() || b"-_+/=.".contains(&it));
        is_plain.then(|| Self {
            value: value.into(),
            time: Timestamp::now(),
            peer,
        })
    }

    pub fn text(&self) -> SecretText {
        SecretText::trimmed(&self.value)
    }

    /// It stays the same as others come, and is too long for a stranger to aim at.
    pub fn id(&self) -> String {
        hex::encode(&Sha256::digest(format!("{} {}", self.time, self.value))[..6])
    }
}

impl Offers {
    pub fn beside(keyring: &Home) -> Self {
        Self(match keyring {
            Home::File(path) => {
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                Home::File(path.with_file_name(format!(".{name}.offers")))
            }
            Home::Store(name) => Home::Store(format!("(offers) {name}")),
        })
    }

    /// Newest first.
    pub fn list(&self) -> io::Result<Vec<Offer>> {
        let mut all: Vec<Offer> = match self.0.read(&mut Disk::default()) {
            Ok(text) => serde_json::from_str(&text).map_err(|_quotes_it| {
                io::Error::other(format!("{} is damaged; delete it", self.0))
            })?,
            Err(Unread::Missing | Unread::Empty) => Vec::new(),
            Err(Unread::Broken(problem)) => return Err(io::Error::other(problem.to_string())),
        };
        all.retain(|offer| Timestamp::now() < LIFE.after(offer.time));
        Ok(all)
    }

    pub fn add(&self, new: &Offer) -> io::Result<()> {
        self.change(|all| {
            all.retain(|it| it.value != new.value);
            let mut from_peer = 0;
            all.retain(|it| {
                from_peer += usize::from(it.peer == new.peer);
                it.peer != new.peer || from_peer < MAX_FROM_ONE_PEER
            });
            all.truncate(MAX_OFFERS - 1);
            all.insert(
                0,
                Offer {
                    value: new.value.clone(),
                    ..*new
                },
            );
        })
    }

    pub fn clear(&self) -> io::Result<()> {
        self.change(Vec::clear)
    }

    fn change(&self, change: impl Fn(&mut Vec<Offer>)) -> io::Result<()> {
        self.0.rewrite(|| {
            let mut all = self.list()?;
            change(&mut all);
            Ok(Some(serde_json::to_string(&all)?))
        })
    }
}
