//! One suite for every back end.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use jiff::Timestamp;

use super::backend::{Backend, Claimant, Found, Holder, Record, Records, Role, Taker};
use super::memory::Memory;
use super::postgres::Postgres;
use super::redis::Redis;
use super::sqlite::Sqlite;
use crate::config::{PostgresUrl, RedisAccess, RedisSettings, StoreAccess, Topology};
use crate::input::Span;
use crate::secret::SecretText;
use crate::store::{Location, Purpose, Store};

#[allow(dead_code, reason = "the tests of the binary use the rest")]
#[path = "../../../tests/e2e/support/postgres.rs"]
mod server;

macro_rules! against_every_back_end {
    ($($name:ident),+ $(,)?) => {
        mod in_memory {
            $(#[tokio::test] async fn $name() { super::$name(&super::memory()).await; })+
        }

        mod in_sqlite {
            $(#[tokio::test] async fn $name() { super::$name(&super::SqliteFile::new()).await; })+
        }

        mod in_postgres {
            $(#[tokio::test] #[ignore = "needs postgresql"] async fn $name() {
                super::$name(&super::postgres()).await;
            })+
        }

        mod in_redis {
            $(#[tokio::test] #[ignore = "needs redis-server"] async fn $name() {
                super::$name(&super::RedisServer::start().await.redis).await;
            })+
        }
    };
}

against_every_back_end!(
    a_claim_keeps_others_out_until_it_is_settled,
    what_the_app_has_stops_every_delivery_and_spreads_to_its_other_marks,
    what_a_store_has_stops_only_live_deliveries,
    a_holder_undoes_its_own_records_and_no_others,
    a_recorded_mark_stops_others_but_not_its_own_delivery,
    a_checked_mark_yields_to_an_exclusive_one_and_leaves_no_record,
);

async fn a_claim_keeps_others_out_until_it_is_settled(ledger: &impl Backend) {
    assert_eq!(
        claim(ledger, &[only(1), only(2)], live(1)).await,
        Found::Nothing
    );
    assert_eq!(
        claim(ledger, &[only(1), only(2)], live(1)).await,
        Found::Nothing,
        "asked twice"
    );
    assert_eq!(
        claim(ledger, &[only(3), only(2)], live(2)).await,
        Found::Claimed
    );
    assert_eq!(
        claim(ledger, &[only(3)], live(3)).await,
        Found::Nothing,
        "all or none"
    );
    settle(ledger, &[only(2)], live(2), Taker::Nobody).await;
    assert_eq!(
        claim(ledger, &[only(2)], held(7)).await,
        Found::Claimed,
        "only its owner ends it"
    );
    settle(ledger, &[only(1), only(2)], live(1), Taker::Nobody).await;
    assert_eq!(claim(ledger, &[only(2)], live(2)).await, Found::Nothing);
}

async fn what_the_app_has_stops_every_delivery_and_spreads_to_its_other_marks(
    ledger: &impl Backend,
) {
    take(ledger, &[only(1)], live(1), Taker::App).await;
    assert_eq!(claim(ledger, &[only(1)], live(2)).await, Found::Delivered);
    assert_eq!(
        claim(ledger, &[only(2), only(1)], held(7)).await,
        Found::Delivered
    );
    assert_eq!(claim(ledger, &[only(2)], live(3)).await, Found::Delivered);
    let elsewhere = Records {
        route: "another",
        list: &[only(1)],
        lease: LEASE,
    };
    assert_eq!(
        ledger
            .claim(elsewhere, live(4), Timestamp::now())
            .await
            .unwrap(),
        Found::Nothing
    );
}

async fn what_a_store_has_stops_only_live_deliveries(ledger: &impl Backend) {
    take(ledger, &[only(1)], live(1), Taker::Store(holder(7))).await;
    assert_eq!(
        claim(ledger, &[only(2), only(1)], live(2)).await,
        Found::Held(holder(7))
    );
    assert_eq!(
        claim(ledger, &[only(2)], live(3)).await,
        Found::Nothing,
        "a death could not undo it"
    );
    assert_eq!(claim(ledger, &[only(1)], held(7)).await, Found::Nothing);
    assert_eq!(claim(ledger, &[only(1)], held(8)).await, Found::Claimed);
    assert_eq!(
        claim(ledger, &[only(1)], live(4)).await,
        Found::Held(holder(7))
    );
    settle(ledger, &[only(1)], held(7), Taker::Store(holder(7))).await;
    assert_eq!(claim(ledger, &[only(1)], held(8)).await, Found::Nothing);
    settle(ledger, &[only(1)], held(8), Taker::App).await;
    assert_eq!(claim(ledger, &[only(1)], held(7)).await, Found::Delivered);
}

async fn a_holder_undoes_its_own_records_and_no_others(ledger: &impl Backend) {
    take(ledger, &[only(1)], live(1), Taker::Store(holder(7))).await;
    take(ledger, &[only(2)], live(2), Taker::Store(holder(8))).await;
    take(ledger, &[only(3)], held(7), Taker::App).await;
    for _ in 0..2 {
        settle(
            ledger,
            &[record(1, Role::Checked), only(2), only(3)],
            held(7),
            Taker::Nobody,
        )
        .await;
    }
    assert_eq!(claim(ledger, &[only(1)], live(3)).await, Found::Nothing);
    assert_eq!(
        claim(ledger, &[only(2)], live(4)).await,
        Found::Held(holder(8))
    );
    assert_eq!(claim(ledger, &[only(3)], live(5)).await, Found::Delivered);
}

async fn a_recorded_mark_stops_others_but_not_its_own_delivery(ledger: &impl Backend) {
    take(
        ledger,
        &[only(1), record(2, Role::Recorded)],
        live(1),
        Taker::App,
    )
    .await;
    assert_eq!(
        claim(ledger, &[only(3), record(2, Role::Recorded)], live(2)).await,
        Found::Nothing
    );
    assert_eq!(claim(ledger, &[only(2)], live(3)).await, Found::Delivered);
}

async fn a_checked_mark_yields_to_an_exclusive_one_and_leaves_no_record(ledger: &impl Backend) {
    let checked = [record(1, Role::Checked)];
    assert_eq!(claim(ledger, &checked, live(1)).await, Found::Nothing);
    assert_eq!(claim(ledger, &[only(1)], held(7)).await, Found::Claimed);
    settle(ledger, &checked, live(1), Taker::App).await;
    assert_eq!(claim(ledger, &[only(1)], held(7)).await, Found::Nothing);
    assert_eq!(claim(ledger, &checked, live(2)).await, Found::Claimed);
    settle(ledger, &[only(1)], held(7), Taker::App).await;
    assert_eq!(claim(ledger, &checked, live(2)).await, Found::Delivered);
}

#[tokio::test]
async fn in_one_process_checked_claims_share_a_mark_and_a_record_lasts_until_its_time() {
    async fn check(ledger: &impl Backend) {
        for number in [1, 2] {
            assert_eq!(
                claim(ledger, &[record(1, Role::Checked)], live(number)).await,
                Found::Nothing
            );
        }
        let list = [only(2)];
        take(ledger, &list, live(3), Taker::App).await;
        let at = async |time| ledger.claim(records(&list), live(4), time).await.unwrap();
        assert_eq!(
            at(list[0].until - Duration::from_millis(1)).await,
            Found::Delivered
        );
        assert_eq!(
            at(Span::seconds(1).after(list[0].until)).await,
            Found::Nothing
        );
    }
    check(&memory()).await;
    check(&SqliteFile::new()).await;
}

#[tokio::test]
async fn memory_sweeps_what_has_expired_and_at_its_cap_drops_what_has_least_time_left() {
    let ledger = Memory::new(100);
    ledger.set_capacity(2);
    let now = Timestamp::now();
    let lists = [(1, 900), (2, 300), (3, 600)].map(|(mark, left)| {
        [Record {
            until: Span::seconds(left).after(now),
            ..only(mark)
        }]
    });
    for list in &lists {
        take(&ledger, list, live(1), Taker::App).await;
    }
    let figures = || (ledger.figures().entries, ledger.figures().early_evictions);
    assert_eq!(figures(), (2, 1));
    for (list, found) in lists
        .iter()
        .zip([Found::Delivered, Found::Nothing, Found::Delivered])
    {
        assert_eq!(claim(&ledger, list, live(2)).await, found);
    }
    ledger.sweep(Span::seconds(600).after(now));
    assert_eq!(figures(), (2, 1));
    ledger.sweep(Span::seconds(601).after(now));
    assert_eq!(figures(), (1, 1));
}

const LEASE: Duration = Duration::from_secs(600);

fn record(mark: u8, role: Role) -> Record {
    Record {
        mark: [mark; 16],
        role,
        until: Span::seconds(3600).after(Timestamp::now()),
    }
}

fn only(mark: u8) -> Record {
    record(mark, Role::Exclusive)
}

fn records(list: &[Record]) -> Records<'_> {
    Records {
        route: "r",
        list,
        lease: LEASE,
    }
}

fn holder(id: i64) -> Holder {
    Holder {
        replica: 0xffff_fff1,
        run: 2,
        id,
    }
}

fn live(token: u128) -> Claimant {
    Claimant {
        token,
        holder: None,
    }
}

fn held(id: i64) -> Claimant {
    holder(id).into()
}

async fn claim(ledger: &impl Backend, list: &[Record], claimant: Claimant) -> Found {
    ledger
        .claim(records(list), claimant, Timestamp::now())
        .await
        .unwrap()
}

async fn settle(ledger: &impl Backend, list: &[Record], claimant: Claimant, taker: Taker) {
    ledger
        .settle(records(list), claimant, taker, Timestamp::now())
        .await
        .unwrap();
}

async fn take(ledger: &impl Backend, list: &[Record], claimant: Claimant, taker: Taker) {
    assert_eq!(claim(ledger, list, claimant).await, Found::Nothing);
    settle(ledger, list, claimant, taker).await;
}

fn memory() -> Memory {
    // Enough to have several shards, so that one claim spans some.
    Memory::new(1 << 20)
}

fn postgres() -> Postgres {
    let url = PostgresUrl::parse(&server::Postgres::shared().database().url()).ok();
    let location = Location::new(
        None,
        &StoreAccess {
            postgres: url,
            ..StoreAccess::default()
        },
    );
    let [_, lasting] = Postgres::both_lists(Store::open(location.unwrap()).unwrap(), holder(0));
    lasting
}

/// The SQLite back end, with each call waiting for what that leaves in the writer's queue.
struct SqliteFile {
    sqlite: Sqlite,
    store: std::sync::Arc<Store>,
    _folder: tempfile::TempDir,
}

impl SqliteFile {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let location = Location::new(
            Some(&folder.path().join("held.db")),
            &StoreAccess::default(),
        );
        let store = Store::open(location.unwrap()).unwrap();
        Self {
            sqlite: Sqlite::open(store.clone(), holder(0)).unwrap(),
            store,
            _folder: folder,
        }
    }
}

impl Backend for SqliteFile {
    async fn claim(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        now: Timestamp,
    ) -> Result<Found, super::Unreachable> {
        self.store.write(Purpose::Upkeep, |_| Ok(())).await?;
        self.sqlite.claim(records, claimant, now).await
    }

    async fn settle(
        &self,
        records: Records<'_>,
        claimant: Claimant,
        taker: Taker,
        now: Timestamp,
    ) -> Result<(), super::Unreachable> {
        self.sqlite.settle(records, claimant, taker, now).await
    }
}

/// A real server on a Unix socket.
struct RedisServer {
    redis: Redis,
    child: Child,
    _folder: tempfile::TempDir,
}

impl RedisServer {
    async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("socket");
        let mut command = Command::new("redis-server");
        command
            .args(["--port", "0", "--save", "", "--unixsocket"])
            .arg(&socket)
            .stdout(Stdio::null());
        let timeout = Duration::from_secs(60);
        let redis = Redis::new(RedisSettings {
            topology: Topology::Single,
            ca: None,
            prefix: "test".into(),
            timeout,
        });
        let urls = vec![SecretText::trimmed(&format!("unix://{}", socket.display()))];
        redis.set_access(Some(RedisAccess { urls, ca: None }));
        let server = Self {
            redis,
            child: command.spawn().unwrap(),
            _folder: folder,
        };
        let answers = async {
            while server.redis.beat(holder(0)).await.is_err() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(timeout, answers).await.unwrap();
        server
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }
}
