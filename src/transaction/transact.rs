//! Transactions that run again after a conflict.

use std::{
    ops::{Deref, DerefMut},
    sync::{Arc, Mutex, PoisonError},
};

use crate::{Database, Error, ErrorKind, Isolation, Transaction};

/// Where a guard leaves its transaction when it is dropped, so that `transact` can finish it.
type Return = Arc<Mutex<Option<Transaction>>>;

/// The transaction that [`Database::transact`] lends to its closure.
#[derive(Debug)]
pub struct TransactionGuard {
    transaction: Option<Transaction>,
    return_to: Return,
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
    /// After a conflict it rolls back, waits for the winner to finish and runs `body` again, whatever
    /// `body` made of the error. So `body` should have no effects outside the transaction. Keeping
    /// the guard past the end of `body` is an error, and nothing is committed.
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

    /// The same with a chosen [`Isolation`].
    pub async fn transact_with<T, E, F>(
        &self,
        isolation: Isolation,
        mut body: impl FnMut(TransactionGuard) -> F,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let returned = Return::default();
        loop {
            let outcome = body(TransactionGuard {
                transaction: Some(self.begin_with(isolation)),
                return_to: returned.clone(),
            })
            .await;
            let transaction = returned.lock().unwrap_or_else(PoisonError::into_inner).take();
            let Some(transaction) = transaction else {
                let message = "the transaction's guard outlived the closure given to transact, so \
                               nothing was committed; drop it there, or use Database::begin";
                return Err(Error::invalid_input(message).into());
            };
            match (transaction.inner()?.rival(), outcome) {
                (Some(rival), _) => {
                    transaction.rollback().await?;
                    rival.finished().await.map_err(Error::from_inner)?;
                }
                (None, Ok(value)) => match transaction.commit().await {
                    // A serializable commit conflicts only with a transaction that has committed
                    // already, so the next attempt can start at once.
                    Err(error) if error.kind() == ErrorKind::Conflict => {}
                    outcome => return Ok(outcome.map(|()| value)?),
                },
                (None, Err(error)) => {
                    // A rollback fails only while the database closes, and closing rolls back too.
                    let _ = transaction.rollback().await;
                    return Err(error);
                }
            }
        }
    }
}
