//! Transactions that run again after a conflict.

use std::{
    ops::{Deref, DerefMut},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use yieldstore_runtime::ProcessBound;
use yieldstore_txn::{Attempts, Limits};

use crate::{Database, Durability, Error, Isolation, Transaction};

/// A limit on attempts and time, at which [`Database::transact_within`] gives up. The default sets no
/// limit.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct RetryLimit(Limits);

impl RetryLimit {
    /// Returns a limit that allows any number of attempts and any amount of time.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits how often the closure runs to `attempts`, which must be at least 1. Each second of waiting
    /// for one and the same open writer also uses up an attempt.
    pub fn attempts(self, attempts: u32) -> Self {
        Self(Limits { attempts: Some(attempts), ..self.0 })
    }

    /// Limits the time for all attempts. Once `time` has passed, no further attempt begins, and any wait
    /// for another transaction ends, up to 50 ms late. An attempt that is running is not interrupted, and
    /// may commit.
    pub fn time(self, time: Duration) -> Self {
        Self(Limits { time: Some(time), ..self.0 })
    }
}

/// Where a guard leaves its transaction when it is dropped, so that `transact` can finish it.
type Return = Arc<Mutex<Option<Transaction>>>;

/// The transaction that [`Database::transact`] lends to its closure. It dereferences to a [`Transaction`].
#[derive(Debug)]
pub struct TransactionGuard {
    transaction: Option<Transaction>,
    return_to: Return,
}

impl TransactionGuard {
    /// Hands the transaction itself to `work`, which gives it back.
    pub(crate) fn lend<T>(mut self, work: impl FnOnce(Transaction) -> (Transaction, T)) -> T {
        let (transaction, output) = work(self.transaction.take().expect("only the drop takes it"));
        self.transaction = Some(transaction);
        output
    }
}

impl Deref for TransactionGuard {
    type Target = Transaction;

    #[inline]
    fn deref(&self) -> &Transaction {
        self.transaction.as_ref().expect("only the drop takes it")
    }
}

impl DerefMut for TransactionGuard {
    #[inline]
    fn deref_mut(&mut self) -> &mut Transaction {
        self.transaction.as_mut().expect("only the drop takes it")
    }
}

impl Drop for TransactionGuard {
    fn drop(&mut self) {
        *self.return_to.lock().unwrap_or_else(PoisonError::into_inner) = self.transaction.take();
    }
}

impl Database {
    /// Runs `body` in a transaction. It commits on `Ok` and rolls back on `Err`.
    ///
    /// After a conflict it rolls back, waits for its turn at the row and runs `body` again, even if `body`
    /// has caught the error. So `body` should have no effects outside the transaction. If `body` keeps its
    /// [`TransactionGuard`] after it has finished, the call fails and nothing is committed.
    ///
    /// Callers that want the same row are served in the order of their first conflicts. One that keeps
    /// losing gets priority, which makes other writers of its tables wait until it has finished. A caller
    /// waits for as long as another transaction holds the row. To limit that, use
    /// [`transact_within`](Self::transact_within).
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let counters = &db.table("counters").await?;
    /// let visits = db
    ///     .transact(|mut tx| async move {
    ///         let visits = tx.get(counters, "visits").await?.map_or(0, |value| value[0]) + 1;
    ///         tx.put(counters, "visits", [visits]).await?;
    ///         Ok::<_, yieldstore::Error>(visits)
    ///     })
    ///     .await?;
    /// assert_eq!(visits, 1);
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn transact<T, E, F>(&self, body: impl FnMut(TransactionGuard) -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        self.transact_with(Isolation::Snapshot, body).await
    }

    /// Runs `body` in a transaction with the given [`Isolation`]. As [`transact`](Self::transact) does, it
    /// commits on `Ok`, rolls back on `Err`, and runs `body` again after a conflict.
    pub async fn transact_with<T, E, F>(
        &self,
        isolation: Isolation,
        mut body: impl FnMut(TransactionGuard) -> F,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        self.transact_within(isolation, RetryLimit::new(), &mut body).await
    }

    /// Runs `body` in a transaction as [`transact_with`](Self::transact_with) does, but stops trying again
    /// when `limit` is reached. It then fails with a [`Conflict`](crate::ErrorKind::Conflict) that names
    /// the row, and nothing is committed.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// use std::time::Duration;
    /// use yieldstore::{ErrorKind, Isolation, RetryLimit};
    ///
    /// let (seats, mut holder) = (&db.table("seats").await?, db.begin());
    /// holder.put(seats, "12A", "ada").await?;
    /// let limit = RetryLimit::new().time(Duration::from_millis(10));
    /// let booking = db.transact_within(Isolation::Snapshot, limit, |mut tx| async move {
    ///     tx.put(seats, "12A", "bob").await
    /// });
    /// assert_eq!(booking.await.unwrap_err().kind(), ErrorKind::Conflict);
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn transact_within<T, E, F>(
        &self,
        isolation: Isolation,
        limit: RetryLimit,
        mut body: impl FnMut(TransactionGuard) -> F,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        if limit.0.attempts == Some(0) {
            return Err(Error::invalid_input("the limit allows no attempt; allow 1 or more").into());
        }
        let returned = Return::default();
        let mut attempts = ProcessBound::new(Attempts::new(limit.0));
        loop {
            let mut transaction = self.begin_with(isolation);
            attempts.get_mut().map_err(Error::from_inner)?.enlist(transaction.inner_mut()?);
            let guard =
                TransactionGuard { transaction: Some(transaction), return_to: returned.clone() };
            let outcome = body(guard).await;
            let transaction = returned.lock().unwrap_or_else(PoisonError::into_inner).take();
            let Some(Transaction { inner, durability, .. }) = transaction else {
                let message = "the transaction's guard outlived the closure given to transact, so \
                               nothing was committed; drop it there, or use Database::begin";
                return Err(Error::invalid_input(message).into());
            };
            let mut transaction = inner.into_inner().map_err(Error::from_inner)?;
            match outcome {
                _ if transaction.has_lost() => {}
                Ok(value) => {
                    let committed =
                        transaction.try_commit(durability == Durability::Immediate).await;
                    if !transaction.has_lost() {
                        return Ok(committed.map(|()| value).map_err(Error::from_inner)?);
                    }
                }
                Err(error) => {
                    // A rollback fails only while the database closes, and closing rolls back too.
                    let _ = transaction.rollback().await;
                    return Err(error);
                }
            }
            let attempts = attempts.get_mut().map_err(Error::from_inner)?;
            attempts.prepare_next(transaction).await.map_err(Error::from_inner)?;
        }
    }
}
