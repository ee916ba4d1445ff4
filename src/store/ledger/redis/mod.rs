//! The ledger's records that replicas share, in Redis or Valkey.
//!
//! A record is one key, so that an eviction can lose it but never change its meaning:
//!
//! | Value | Meaning |
//! |---|---|
//! | `accepted` | The app has the event |
//! | `held:HOLDER`, `sending:HOLDER` | It waits in a store; and is with the app right now |
//! | anything else | A claim |
//!
//! The first release reads every value but `accepted` as a claim, and so answers 503.

mod connection;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use redis::Cmd;

use super::backend::{
    Backend, Claimant, Figures, Found, Holder, Record, Records, Role, Taker, Unreachable,
};
use crate::config::{RedisAccess, RedisSettings};
use crate::input::{Span, tenant};
use crate::scheme::random_bytes;
use connection::Link;

/// Each script gets the records' keys. Its arguments are the claimant's token, its holder or
/// nothing, one of the script's own, and then each record's lifetime.
const CLAIM: &str = concat!(include_str!("holder.lua"), include_str!("claim.lua"));
const SETTLE: &str = concat!(include_str!("holder.lua"), include_str!("settle.lua"));
/// How long a replica's word that it is there counts.
const HEARTBEAT: Duration = Duration::from_secs(10);
/// The most failing routes to try again in one turn.
const RETRIED: usize = 64;
/// Settlements that wait to be sent again.
const MAX_UNSENT: usize = 10_000;

/// The back end for replicas.
pub(super) struct Redis(Arc<Link>);

impl Backend for Redis {
    async fn claim(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, Unreachable> {
        let lease = records.lease.as_millis().to_string();
        let command = self.script(
            CLAIM,
            records.route,
            records.looked_for(),
            claimant,
            &lease,
            now,
        );
        let found: String = self
            .0
            .run(Some(tenant::split(records.route).0), &command)
            .await?;
        Ok(match found.as_str() {
            "nothing" => Found::Nothing,
            "delivered" => Found::Delivered,
            other => u128::from_str_radix(other, 16)
                .map_or(Found::Claimed, |holder| Found::Held(holder.into())),
        })
    }

    async fn settle(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        taker: Taker,
        now: Timestamp,
    ) -> Result<(), Unreachable> {
        self.0
            .run(
                Some(tenant::split(records.route).0),
                &self.settlement(records, claimant, taker, now),
            )
            .await
    }
}

impl Redis {
    pub fn new(settings: RedisSettings) -> Self {
        Self(Arc::new(Link::new(settings)))
    }

    pub fn set_access(&self, access: Option<RedisAccess>) {
        self.0.set_access(access);
    }

    pub fn figures(&self) -> Figures {
        self.0.figures()
    }

    /// Tries a few more times in the background. If that fails too, the claim lapses by itself.
    pub fn settle_later(&self, records: Records, claimant: Claimant, taker: Taker, now: Timestamp) {
        // Each of these holds a reference, which bounds their number.
        if Arc::strong_count(&self.0) >= MAX_UNSENT {
            return;
        }
        let command = match taker {
            // Arriving late, that a delivery waits could undo its death. Its next attempt records
            // it.
            Taker::Store(_) => self.settlement(records, claimant, Taker::Nobody, now),
            Taker::App | Taker::Nobody => self.settlement(records, claimant, taker, now),
        };
        let (link, route) = (self.0.clone(), tenant::split(records.route).0.to_owned());
        tokio::spawn(async move {
            for pause in [200, 1000, 3000] {
                tokio::time::sleep(Duration::from_millis(pause)).await;
                if link.run::<()>(Some(&route), &command).await.is_ok() {
                    break;
                }
            }
        });
    }

    /// Says which run of this replica vouches for its records. It writes, with a script, because a
    /// server that cannot do that still answers PING.
    pub async fn beat(&self, own: Holder) -> Result<(), Unreachable> {
        let mut command = redis::cmd("EVAL");
        command
            .arg("redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])")
            .arg(1);
        command
            .arg(self.replica_key(own))
            .arg(own.run)
            .arg(HEARTBEAT.as_millis() as u64);
        self.0.run(None, &command).await
    }

    /// Takes a mark that no delivery has through a claim and its end, for one of `routes` in turn
    /// and for some that are failing. So a route's health is known while no delivery comes.
    pub async fn try_out(&self, routes: &[&str], turn: usize, now: Timestamp) {
        self.0.keep_only(|route| routes.contains(&route));
        let failing = self
            .figures()
            .failure
            .map(|outage| outage.routes)
            .unwrap_or_default();
        let failing = failing.iter().map(String::as_str);
        let skipped = turn % failing.len().max(1);
        let retried = failing
            .clone()
            .cycle()
            .skip(skipped)
            .take(RETRIED.min(failing.len()));
        let next = routes.get(turn % routes.len().max(1)).copied();
        let list = [Record {
            mark: random_bytes(),
            role: Role::Exclusive,
            until: now,
        }];
        let claimant = Claimant {
            token: u128::from_ne_bytes(random_bytes()),
            holder: None,
        };
        for route in retried.chain(next).collect::<Vec<_>>() {
            let records = Records {
                route,
                list: &list,
                lease: Duration::from_secs(1),
            };
            let is_well = self.claim(records, claimant, now).await.is_ok()
                && self
                    .settle(records, claimant, Taker::Nobody, now)
                    .await
                    .is_ok();
            if !is_well {
                // Each failure may have cost a whole timeout.
                break;
            }
        }
    }

    /// Says that this replica vouches for nothing any more.
    pub async fn sign_off(&self, own: Holder) -> Result<(), Unreachable> {
        self.0
            .run(None, redis::cmd("DEL").arg(self.replica_key(own)))
            .await
    }

    /// Whether the holder's replica is still in the run that made the record.
    pub async fn is_running(&self, holder: Holder) -> Result<bool, Unreachable> {
        let run: Option<u32> = self
            .0
            .run(None, redis::cmd("GET").arg(self.replica_key(holder)))
            .await?;
        Ok(run == Some(holder.run))
    }

    fn replica_key(&self, holder: Holder) -> String {
        format!("{}:replica:{:08x}", self.0.settings.prefix, holder.replica)
    }

    fn settlement(
        &self,
        records: Records,
        claimant: Claimant,
        taker: Taker,
        now: Timestamp,
    ) -> Cmd {
        let record = match taker {
            Taker::App => "accepted".into(),
            Taker::Store(holder) => format!("held:{}", in_hex(holder)),
            Taker::Nobody => String::new(),
        };
        self.script(
            SETTLE,
            records.route,
            records.list.iter(),
            claimant,
            &record,
            now,
        )
    }

    /// The script is sent whole each time: it is short, and a restarted server has forgotten none.
    fn script<'a>(
        &self,
        script: &str,
        route: &str,
        records: impl Iterator<Item = &'a Record> + Clone,
        claimant: Claimant,
        argument: &str,
        now: Timestamp,
    ) -> Cmd {
        // The braces put one route's keys in one Cluster slot, which a script needs.
        let key = |record: &Record| {
            format!(
                "{}:{{{route}}}:{}",
                self.0.settings.prefix,
                hex::encode(record.mark)
            )
        };
        let keys: Vec<_> = records.clone().map(key).collect();

        // Zero is for a mark that is not to be recorded.
        let lifetime = |record: &Record| match record.role {
            Role::Checked => 0,
            Role::Exclusive | Role::Recorded => {
                Span::between(now, record.until).0.as_millis() as u64 + 1000
            }
        };
        let mut command = redis::cmd("EVAL");
        command.arg(script).arg(keys.len()).arg(keys);
        command
            .arg(in_hex(claimant.token))
            .arg(claimant.holder.map(in_hex).unwrap_or_default())
            .arg(argument);
        command.arg(records.map(lifetime).collect::<Vec<_>>());
        command
    }
}

fn in_hex(bits: impl Into<u128>) -> String {
    format!("{:032x}", bits.into())
}
