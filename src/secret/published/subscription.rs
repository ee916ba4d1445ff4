//! One route's use of a source of keys, as of one snapshot.

use std::net::IpAddr;
use std::sync::Arc;

use super::fetcher::Credentials;
use super::publisher::{Finding, Publisher};

/// It goes with the list of secrets that was made from the source's keys.
pub struct Subscription {
    pub publisher: Arc<Publisher>,
    pub credentials: Arc<Credentials>,
    /// Of the keys that are in that list.
    pub generation: u64,
}

impl Subscription {
    pub fn start(&self) {
        self.publisher.start(&self.credentials);
    }

    /// For a request that the list did not verify.
    pub async fn find(&self, kid: Option<&str>, peer: IpAddr) -> Finding {
        self.publisher.find(kid, peer, self.generation).await
    }

    /// Blocks. The error says who did what.
    pub fn fetch_now(&self, kid: Option<&str>) -> Result<(), String> {
        let fetched = self.publisher.fetch_now(kid, &self.credentials);
        fetched.map_err(|why| {
            format!(
                "the sender's keys cannot be fetched: {} {why}",
                self.publisher.origin
            )
        })
    }
}
