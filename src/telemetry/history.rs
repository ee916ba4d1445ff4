//! What has lately happened on a route, which its advice and its charts are drawn from.

use std::collections::VecDeque;
use std::net::IpAddr;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::series::Moment;
use super::tally::Tallies;
use super::untaken::Untaken;
use super::{Counter, ReplyClass, Series, Trouble};
use crate::secret::KeyId;
use crate::verify::Reason;

pub(super) const RECENT_FAILURES: usize = 50;
pub(super) const A_TENANTS_RECENT_FAILURES: usize = 10;
const MAX_SIGNER_SETS: usize = 16;

/// One route's recent past.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    pub failures: Tallies<Reason>,
    pub troubles: Tallies<Trouble>,
    /// Newest first.
    pub recent_failures: Mutex<VecDeque<FailureRecord>>,
    pub replies: [Series; ReplyClass::ALL.len()],
    pub duplicates: Series,
    /// All that has verified, also with secrets that have gone since.
    pub traffic: Series,
    pub untaken: Untaken,
    /// The successes that show a trouble to be over.
    pub verified: Counter,
    pub taken: Counter,
    pub held: Counter,
    /// Deliveries that the app has taken from a set of keys that it had not taken any from.
    pub taken_from_new_keys: Counter,
    pub taken_at: Moment,
    /// When a delivery last verified, or else when watching began.
    pub heard_at: Moment,
    /// Each set of keys that has signed a delivery that the app took. The newest is last.
    taken_from: Mutex<Vec<Vec<KeyId>>>,
}

/// One failed verification, as `status` lists it.
#[derive(Clone, Serialize, Deserialize)]
pub struct FailureRecord {
    pub time: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    pub delivery_id: Option<String>,
    pub peer: IpAddr,
    pub secret: Option<String>,
    pub secrets_tried: Vec<String>,
    pub reason: Reason,
    pub remedy: String,
}

impl History {
    pub fn list(&self, record: FailureRecord, most: usize) {
        let mut recent = self.recent_failures.lock();
        if recent.len() >= most {
            // The commonest kind makes room, so that junk does not push out what matters.
            let mut counts = [0; Reason::ALL.len()];
            recent.iter().for_each(|it| counts[it.reason as usize] += 1);
            let oldest = recent
                .iter()
                .rposition(|it| Some(&counts[it.reason as usize]) == counts.iter().max());
            recent.remove(oldest.unwrap_or_default());
        }
        recent.push_front(record);
    }

    /// Differs whenever something has happened that is worth saving.
    pub fn activity(&self) -> u64 {
        self.verified.get() + self.taken.get() + self.troubles.total() + self.failures.total()
    }

    pub fn forget_failures(&self) {
        self.failures.clear();
        self.recent_failures.lock().clear();
    }

    /// The app has taken a delivery that these keys signed.
    pub fn took(&self, signers: &[KeyId], now: Timestamp) {
        self.taken.add();
        self.taken_at.set(now);
        let mut sets = self.taken_from.lock();
        if !signers.is_empty() && !sets.iter().rev().any(|set| set == signers) {
            self.taken_from_new_keys.add();
            sets.reserve_exact(1);
            sets.push(signers.to_vec());
            if sets.len() > MAX_SIGNER_SETS {
                sets.remove(0);
            }
        }
    }

    /// Whether each delivery that the app has taken was signed by some key that is not among these.
    pub fn has_only_taken_from_others(&self, signers: &[KeyId]) -> bool {
        let sets = self.taken_from.lock();
        let has_another = |set: &Vec<KeyId>| set.iter().any(|key| !signers.contains(key));
        !signers.is_empty() && !sets.is_empty() && sets.iter().all(has_another)
    }
}
