//! Lets requests that wait for the store at the same time share their statements.

use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::error::{Result, StoreError};

const MAX_MEMBERS: usize = 256;

/// The batch that is being gathered, if any.
pub(super) struct Gathering<Q, A>(Mutex<Weak<Batch<Q, A>>>);

/// Questions that are put together, and their answers. It takes more until the store gets to it.
pub(super) struct Batch<Q, A> {
    open: Mutex<Option<Vec<Q>>>,
    closed: OnceLock<Vec<Q>>,
    answers: SetOnce<Result<Vec<A>>>,
}

/// One question's place in a batch.
pub(super) struct Ticket<Q, A> {
    pub batch: Arc<Batch<Q, A>>,
    place: usize,
}

impl<Q, A> Default for Gathering<Q, A> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Q, A> Gathering<Q, A> {
    pub fn join(&self, question: Q) -> Ticket<Q, A> {
        let mut latest = self.0.lock();
        if let Some(batch) = latest.upgrade()
            && let Some(members) = batch
                .open
                .lock()
                .as_mut()
                .filter(|it| it.len() < MAX_MEMBERS)
        {
            members.push(question);
            return Ticket {
                batch: batch.clone(),
                place: members.len() - 1,
            };
        }
        let ticket = Ticket::alone(question);
        *latest = Arc::downgrade(&ticket.batch);
        ticket
    }
}

impl<Q, A> Batch<Q, A> {
    /// Closes it to others.
    pub fn members(&self) -> &[Q] {
        self.closed
            .get_or_init(|| self.open.lock().take().unwrap_or_default())
    }

    /// One for each member, in their order.
    pub fn answer(&self, answers: Result<Vec<A>>) {
        self.members();
        #[expect(
            clippy::let_underscore_must_use,
            reason = "only the first member answers"
        )]
        let _ = self.answers.set(answers);
    }
}

impl<Q, A> Ticket<Q, A> {
    pub fn alone(question: Q) -> Self {
        let batch = Batch {
            open: Mutex::new(Some(vec![question])),
            closed: OnceLock::new(),
            answers: SetOnce::new(),
        };
        Self {
            batch: Arc::new(batch),
            place: 0,
        }
    }

    /// The batch, for the first member, who has to see that it is dealt with.
    pub fn duty(&self) -> Option<Arc<Batch<Q, A>>> {
        (self.place == 0).then(|| self.batch.clone())
    }

    pub async fn answer(self) -> Result<A>
    where
        A: Clone,
    {
        let answers = self
            .batch
            .answers
            .wait()
            .await
            .as_ref()
            .map_err(Clone::clone)?;
        answers.get(self.place).cloned().ok_or(StoreError::Stalled)
    }
}
