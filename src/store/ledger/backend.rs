//! What a back end of the ledger has to do.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use jiff::Timestamp;

use crate::store::StoreError;
use crate::verify::Mark;

/// A place where records and claims are kept. Each call is atomic over its records.
pub(super) trait Backend {
    /// Says what stands in a delivery's way, and claims its marks if nothing does.
    ///
    /// A record that a held delivery waits with stops only live deliveries. A held one is never
    /// given up for another, which could be given up for it at the same moment.
    ///
    /// When the app has the event, the exclusive marks that it was not known by are recorded too: a
    /// signature that the first copy lacked must not get a third copy through.
    async fn claim(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, Unreachable>;

    /// Ends the claimant's claim, if it has one, and records who has the event. With `Nobody`, the
    /// records that name the claimant as holder go too. Doing it twice changes nothing.
    async fn settle(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        taker: Taker,
        now: Timestamp,
    ) -> Result<(), Unreachable>;
}

/// One delivery's records in one back end.
#[derive(Clone, Copy)]
pub(super) struct Records<'a> {
    pub route: &'a str,
    pub list: &'a [Record],
    /// When a claim that others share may be taken for that of a process that has died.
    pub lease: Duration,
}

/// A mark to look for, to record, or both.
#[derive(Clone, Copy)]
pub(super) struct Record {
    pub mark: Mark,
    pub role: Role,
    pub until: Timestamp,
}

/// What a mark is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// Looked for, claimed against all others, and recorded.
    Exclusive,
    /// Looked for among the exclusive records, and claimed against exclusive claims. Never
    /// recorded. A back end may keep two such claims apart as well.
    Checked,
    /// Only recorded.
    Recorded,
}

/// The delivery that asks.
#[derive(Clone, Copy)]
pub(super) struct Claimant {
    /// Tells its claim from any other on the same marks.
    pub token: u128,
    /// Set if it is a held delivery.
    pub holder: Option<Holder>,
}

/// A held delivery, as any replica can name it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Holder {
    pub replica: u32,
    /// Changes when the replica starts, since its store may have been restored or edited meanwhile.
    pub run: u32,
    pub id: i64,
}

/// What stands in a delivery's way.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Found {
    Nothing,
    Delivered,
    Held(Holder),
    /// Another attempt is with the app, and may yet fail.
    Claimed,
}

/// Who has an event once an attempt has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Taker {
    App,
    Store(Holder),
    Nobody,
}

/// Why a back end gave no answer. It never holds a URL or a password.
#[derive(Debug)]
pub enum Unreachable {
    Redis(String),
    Store(StoreError),
}

/// The state of the replay store, for the metrics.
#[derive(Default)]
pub struct Figures {
    pub entries: usize,
    pub early_evictions: u64,
    pub errors: u64,
    pub failure: Option<Outage>,
}

/// What is failing in the replay store.
#[derive(Clone, Default)]
pub struct Outage {
    pub cause: String,
    /// Whether even a command that is for no route fails.
    pub is_total: bool,
    /// Those whose last operation failed. A user's rights or a Cluster's slots can single them out.
    pub routes: BTreeSet<String>,
}

impl From<StoreError> for Unreachable {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl fmt::Display for Unreachable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Redis(cause) => f.write_str(cause),
            Self::Store(error) => error.fmt(f),
        }
    }
}

impl Outage {
    pub fn affects(&self, route: &str) -> bool {
        self.is_total || self.routes.contains(route)
    }
}

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the replay store is unreachable")?;
        if !self.is_total {
            let named: Vec<_> = self.routes.iter().take(5).map(String::as_str).collect();
            let more = if self.routes.len() > named.len() {
                " and more"
            } else {
                ""
            };
            write!(f, " for `{}`{more}", named.join("`, `"))?;
        }
        write!(f, ": {}; check Redis and `replay.redis`", self.cause)
    }
}

impl<'a> Records<'a> {
    pub fn looked_for(self) -> impl Iterator<Item = &'a Record> + Clone {
        self.list
            .iter()
            .filter(|record| record.role != Role::Recorded)
    }

    /// Those that a settlement changes. Any mark may have a record to undo.
    pub fn changed_by(self, taker: Taker) -> impl Iterator<Item = &'a Record> {
        self.list
            .iter()
            .filter(move |record| record.role != Role::Checked || taker == Taker::Nobody)
    }

    pub fn exclusive(self) -> impl Iterator<Item = &'a Record> + Clone {
        self.list
            .iter()
            .filter(|record| record.role == Role::Exclusive)
    }
}

impl Claimant {
    /// What it makes of the takers that its marks are recorded with.
    pub fn judge(self, takers: impl IntoIterator<Item = Taker>) -> Found {
        let mut found = Found::Nothing;
        for taker in takers {
            match taker {
                Taker::App => return Found::Delivered,
                Taker::Store(holder) if self.holder.is_none() => found = Found::Held(holder),
                Taker::Store(_) | Taker::Nobody => {}
            }
        }
        found
    }
}

impl From<Holder> for u128 {
    fn from(Holder { replica, run, id }: Holder) -> Self {
        Self::from(replica) << 96 | Self::from(run) << 64 | Self::from(id as u64)
    }
}

impl From<u128> for Holder {
    fn from(bits: u128) -> Self {
        Self {
            replica: (bits >> 96) as u32,
            run: (bits >> 64) as u32,
            id: bits as i64,
        }
    }
}

/// Its token is the same after a crash, so that it never waits for its own claim to lapse.
impl From<Holder> for Claimant {
    fn from(holder: Holder) -> Self {
        Self {
            token: Holder { run: 0, ..holder }.into(),
            holder: Some(holder),
        }
    }
}
