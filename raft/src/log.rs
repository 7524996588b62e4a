//! The log and the vote.

use std::{
    fmt::Debug,
    ops::RangeBounds,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use futures_util::TryStreamExt;
use openraft::{
    ErrorSubject, LogId, LogState, RaftLogId, RaftLogReader, RaftTypeConfig, StorageError, Vote,
    storage::{LogFlushed, RaftLogStorage},
};
use yieldstore::{Durability, Transaction};

use crate::{
    encoding::{decode, encode},
    fault::{Fault, Result},
    store::{APPLIED, COMMITTED, LogIdOf, PURGED, Store, VOTE},
};

/// A batch for a follower ends with the entry that takes it to this size.
const BATCH_BYTES: usize = 1 << 20;

type Answer<C, T> = std::result::Result<T, StorageError<<C as RaftTypeConfig>::NodeId>>;

/// A node's log and vote, from [`open`](crate::open). It works only beside the
/// [`StateMachine`](crate::StateMachine) that came with it.
#[derive(Debug)]
pub struct LogStore<C: RaftTypeConfig> {
    store: Store,
    /// The last purge that ran ahead of the state (rule 4).
    hidden: Arc<Mutex<Option<LogIdOf<C>>>>,
}

impl<C: RaftTypeConfig> LogStore<C> {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, hidden: Arc::default() }
    }

    fn hidden(&self) -> MutexGuard<'_, Option<LogIdOf<C>>> {
        self.hidden.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn purged(&self, tx: &Transaction) -> Result<Option<LogIdOf<C>>> {
        let stored = self.store.get(tx, PURGED).await?;
        Ok(later(stored, self.hidden().clone()))
    }

    async fn read(&self, range: impl RangeBounds<u64>, most_bytes: usize) -> Result<Vec<C::Entry>> {
        let key = |index: &u64| index.to_be_bytes();
        let keys = (range.start_bound().map(key), range.end_bound().map(key));
        let first = self.hidden().as_ref().map_or(0, |hidden| hidden.index + 1);
        let tx = self.store.db.begin();
        let mut rows = tx.scan(&self.store.log).range(keys).range(first.to_be_bytes()..);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while bytes < most_bytes
            && let Some((_, entry)) = rows.try_next().await?
        {
            bytes += entry.len();
            entries.push(decode(&entry)?);
        }
        Ok(entries)
    }

    async fn state(&self) -> Result<LogState<C>> {
        let tx = self.store.db.begin();
        let last_purged_log_id = self.purged(&tx).await?;
        let last = match tx.scan(&self.store.log).rev().try_next().await? {
            Some((_, entry)) => Some(decode::<C::Entry>(&entry)?.get_log_id().clone()),
            None => None,
        };
        Ok(LogState { last_log_id: later(last, last_purged_log_id.clone()), last_purged_log_id })
    }

    async fn write(&self, entries: impl IntoIterator<Item = C::Entry>) -> Result<()> {
        let rows = &entries.into_iter().map(Self::row).collect::<Result<Vec<_>>>()?;
        self.store
            .db
            .transact(|mut tx| async move {
                tx.set_durability(Durability::Immediate);
                for (key, entry) in rows {
                    tx.put(&self.store.log, key, entry).await?;
                }
                Ok(())
            })
            .await
    }

    fn row(entry: C::Entry) -> Result<([u8; 8], Vec<u8>)> {
        Ok((entry.get_log_id().index.to_be_bytes(), encode(&entry)?))
    }
}

/// The one that is further on in the log. A stale entry can have the higher term, so only the index
/// counts.
fn later<N: openraft::NodeId>(a: Option<LogId<N>>, b: Option<LogId<N>>) -> Option<LogId<N>> {
    a.into_iter().chain(b).max_by_key(|log_id| log_id.index)
}

impl<C: RaftTypeConfig> RaftLogReader<C> for LogStore<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Answer<C, Vec<C::Entry>> {
        self.read(range, usize::MAX).await.map_err(|fault| fault.reading(ErrorSubject::Logs))
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Answer<C, Vec<C::Entry>> {
        self.read(start..end, BATCH_BYTES).await.map_err(|fault| fault.reading(ErrorSubject::Logs))
    }
}

impl<C: RaftTypeConfig> RaftLogStorage<C> for LogStore<C> {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Answer<C, LogState<C>> {
        self.state().await.map_err(|fault| fault.reading(ErrorSubject::Logs))
    }

    async fn get_log_reader(&mut self) -> Self {
        Self { store: self.store.clone(), hidden: self.hidden.clone() }
    }

    async fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> Answer<C, ()> {
        self.store.save(VOTE, vote).await.map_err(|fault| fault.writing(ErrorSubject::Vote))
    }

    async fn read_vote(&mut self) -> Answer<C, Option<Vote<C::NodeId>>> {
        let tx = self.store.db.begin();
        self.store.get(&tx, VOTE).await.map_err(|fault| fault.reading(ErrorSubject::Vote))
    }

    async fn save_committed(&mut self, committed: Option<LogIdOf<C>>) -> Answer<C, ()> {
        // A leader that restarts goes on in its old term, and serves reads as of this log id. If a
        // crash could take it back, they would miss writes that had been acknowledged (rule 2).
        let saved = self.store.save(COMMITTED, &committed).await;
        saved.map_err(|fault| fault.writing(ErrorSubject::Logs))
    }

    async fn read_committed(&mut self) -> Answer<C, Option<LogIdOf<C>>> {
        let tx = self.store.db.begin();
        self.store.get(&tx, COMMITTED).await.map_err(|fault| fault.reading(ErrorSubject::Logs))
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<C>) -> Answer<C, ()>
    where
        I: IntoIterator<Item = C::Entry> + Send,
        I::IntoIter: Send,
    {
        // openraft 0.9 waits for the callback before it goes on, so returning earlier gains nothing.
        self.write(entries).await.map_err(|fault| fault.writing(ErrorSubject::Logs))?;
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogIdOf<C>) -> Answer<C, ()> {
        let (store, first) = (&self.store, first.index.to_be_bytes());
        let truncated = store.db.transact(|mut tx| async move {
            tx.set_durability(Durability::Immediate);
            tx.delete_range(&store.log, first..).await?;
            Ok(())
        });
        truncated.await.map_err(|fault: Fault| fault.writing(ErrorSubject::Logs))
    }

    async fn purge(&mut self, last: LogIdOf<C>) -> Answer<C, ()> {
        let (this, last) = (&*self, &last);
        let purged = this.store.db.transact(|mut tx| async move {
            tx.set_durability(Durability::Immediate);
            let applied: Option<LogIdOf<C>> = this.store.get(&tx, APPLIED).await?;
            if applied.is_some_and(|applied| applied.index >= last.index) {
                return this.store.purge(&mut tx, last).await;
            }
            let mut hidden = this.hidden();
            *hidden = later(hidden.take(), Some(last.clone()));
            Ok(())
        });
        purged.await.map_err(|fault| fault.writing(ErrorSubject::Logs))
    }
}
