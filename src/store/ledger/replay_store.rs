//! The back end that `[replay]` chooses, or else the store.

use jiff::Timestamp;

use super::backend::{Backend, Claimant, Found, Records, Taker, Unreachable};
use super::memory::Memory;
use super::postgres::Postgres;
use super::redis::Redis;

/// The back end for the replay guard and `dedupe`.
pub(super) enum ReplayStore {
    Memory(Memory),
    Redis(Redis),
    Postgres(Postgres),
}

/// The servers' futures are boxed, so that requests do not carry room for them when they are not in
/// use.
impl Backend for ReplayStore {
    async fn claim(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, Unreachable> {
        match self {
            Self::Memory(memory) => memory.claim(records, claimant, now).await,
            Self::Redis(redis) => Box::pin(redis.claim(records, claimant, now)).await,
            Self::Postgres(postgres) => Box::pin(postgres.claim(records, claimant, now)).await,
        }
    }

    async fn settle(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        taker: Taker,
        now: Timestamp,
    ) -> Result<(), Unreachable> {
        match self {
            Self::Memory(memory) => memory.settle(records, claimant, taker, now).await,
            Self::Redis(redis) => Box::pin(redis.settle(records, claimant, taker, now)).await,
            Self::Postgres(postgres) => {
                Box::pin(postgres.settle(records, claimant, taker, now)).await
            }
        }
    }
}

impl ReplayStore {
    pub fn settle_later(&self, records: Records, claimant: Claimant, taker: Taker, now: Timestamp) {
        match self {
            Self::Memory(_) => {}
            Self::Redis(redis) => redis.settle_later(records, claimant, taker, now),
            Self::Postgres(postgres) => postgres.settle_later(records, claimant, taker, now),
        }
    }
}
