//! Statements and transactions. Nothing is left on a connection between two, as PgBouncer needs.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::types::{ToSql, Type};

use super::dialect::Statement;
use super::link::{Lent, Link};
use crate::store::error::{Result, StoreError};
use crate::store::sql::{Param, Row, Value};

/// One user of the database. It has a connection only for a statement or a transaction.
pub struct Session {
    link: Arc<Link>,
    /// For each statement.
    pub patience: Cell<Duration>,
    lent: RefCell<Option<Lent>>,
    is_in_transaction: Cell<bool>,
}

/// What a transaction has to itself.
#[derive(Clone, Copy)]
pub enum Lock {
    Store,
    /// Its commits are not waited for: the worst that comes of losing one is a duplicate.
    Ledger,
}

impl Session {
    pub fn new(link: Arc<Link>, patience: Duration) -> Self {
        Self {
            link,
            patience: patience.into(),
            lent: RefCell::default(),
            is_in_transaction: Cell::default(),
        }
    }

    pub fn transaction<T>(&self, lock: Lock, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (name, commit) = match lock {
            Lock::Store => (
                "store",
                "SELECT set_config('synchronous_commit', 'on', true) WHERE \
                 current_setting('synchronous_commit') = 'off'",
            ),
            // For a batch of keys, the planner would rather read all of a table that is still small.
            Lock::Ledger => (
                "ledger",
                "SET LOCAL synchronous_commit = off; SET LOCAL enable_seqscan = off; SET LOCAL \
                 jit = off",
            ),
        };
        // A replica that freezes with the lock loses it, and one that has given up stops waiting
        // for it.
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; {commit}; SET LOCAL \
             idle_in_transaction_session_timeout = 3000;
             SET LOCAL lock_timeout = {}; SELECT pg_advisory_xact_lock(hashtext('hookvet \
             {name}'), hashtext(current_schema()))",
            self.patience.get().as_millis()
        );
        self.is_in_transaction.set(true);
        let result = self.script(&begin).and_then(|()| work());
        let is_connected = self.lent.borrow().is_some();
        self.is_in_transaction.set(false);
        match result {
            Ok(value) if is_connected => self.script("COMMIT").map(|()| value),
            Ok(_) => Err(StoreError::Stalled),
            Err(error) if is_connected => self.script("ROLLBACK").and(Err(error)),
            Err(error) => Err(error),
        }
    }

    /// Statements without parameters, in PostgreSQL's own dialect.
    pub fn script(&self, sql: &str) -> Result<()> {
        let sql = sql.to_owned();
        self.run(|lent| async move {
            let done = async { Ok(lent.client()?.batch_execute(&sql).await?) }.await;
            (lent, done)
        })
    }

    pub fn execute(&self, sql: &str, params: &[impl Param]) -> Result<usize> {
        self.change(Statement::new(sql, params))
    }

    pub fn insert_all<const N: usize>(
        &self,
        into: &str,
        rows: &[[Value; N]],
        on_conflict: &str,
    ) -> Result<usize> {
        self.change(Statement::insert(into, rows, on_conflict))
    }

    pub fn rows<T>(
        &self,
        sql: &str,
        params: &[impl Param],
        read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.query(Statement::new(sql, params), read)
    }

    /// For a query whose one parameter, `$1`, is an array.
    pub fn rows_among<T>(
        &self,
        sql: &str,
        values: &[Value],
        read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut statement = Statement {
            sql: sql.into(),
            ..Statement::default()
        };
        match statement.bind_all(values.iter()) {
            Some(_) => self.query(statement, read),
            None => Ok(Vec::new()),
        }
    }

    fn change(&self, statement: Statement) -> Result<usize> {
        self.run(|lent| async move {
            let count = async {
                Ok(lent
                    .client()?
                    .execute_typed(&statement.sql, &typed(&statement))
                    .await? as usize)
            }
            .await;
            (lent, count)
        })
    }

    fn query<T>(
        &self,
        statement: Statement,
        mut read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let rows = self.run(|lent| async move {
            let rows = async {
                Ok(lent
                    .client()?
                    .query_typed(&statement.sql, &typed(&statement))
                    .await?)
            }
            .await;
            (lent, rows)
        })?;
        rows.iter().map(|row| read(&Row::Postgres(row))).collect()
    }

    fn run<T: Send + 'static, F: Future<Output = (Lent, Result<T>)> + Send + 'static>(
        &self,
        work: impl FnOnce(Lent) -> F + Send + 'static,
    ) -> Result<T> {
        let mut lent = self.lent.borrow_mut();
        let result = self.link.run(&mut lent, self.patience.get(), work);
        if let Some(mut lent) = lent.take_if(|_| !self.is_in_transaction.get()) {
            lent.is_idle = result.is_ok();
        }
        result
    }
}

fn typed(statement: &Statement) -> Vec<(&(dyn ToSql + Sync), Type)> {
    let params = statement.params.iter();
    params
        .map(|(value, kind)| (&**value as _, kind.clone()))
        .collect()
}
