//! The back end for the records that holding needs, which are in the store with what is held.

use jiff::Timestamp;

use super::backend::{Backend, Claimant, Found, Records, Taker, Unreachable};
use super::postgres::Postgres;
use super::sqlite::Sqlite;

/// By the kind of store.
pub(super) enum Lasting {
    Sqlite(Sqlite),
    Postgres(Postgres),
}

impl Backend for Lasting {
    async fn claim(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, Unreachable> {
        match self {
            Self::Sqlite(sqlite) => sqlite.claim(records, claimant, now).await,
            Self::Postgres(postgres) => postgres.claim(records, claimant, now).await,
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
            Self::Sqlite(sqlite) => sqlite.settle(records, claimant, taker, now).await,
            Self::Postgres(postgres) => postgres.settle(records, claimant, taker, now).await,
        }
    }
}

impl Lasting {
    /// Ends a claim that will never be settled.
    pub fn abandon(&self, records: Records, claimant: Claimant) {
        match self {
            Self::Sqlite(sqlite) => sqlite.abandon(records, claimant),
            Self::Postgres(postgres) => postgres.abandon(records, claimant),
        }
    }

    /// Forgets what has expired, and on request keeps the records within their bound, which reads
    /// all of them.
    pub async fn tend(&self, is_thorough: bool, now: Timestamp) -> Result<(), Unreachable> {
        match self {
            Self::Sqlite(sqlite) => {
                sqlite.sweep(now);
                if is_thorough {
                    sqlite.trim(now).await?;
                }
                Ok(())
            }
            Self::Postgres(postgres) => Ok(postgres.sweep(is_thorough, now).await?),
        }
    }
}
