//! The log and the vote.

use std::{
    fmt,
    ops::RangeBounds,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use futures_util::TryStreamExt;
use yieldstore::{Durability, Transaction};

use crate::{
    encoding::{decode, encode},
    fault::Result,
    release::Release,
    store::{APPLIED, COMMITTED, PURGED, Store, VOTE},
};

/// A batch for a follower ends with the entry that takes it to this size.
const BATCH_BYTES: usize = 1 << 20;

/// Where the log begins and ends.
pub(crate) struct Extent<R: Release> {
    pub(crate) last_purged_log_id: Option<R::LogId>,
    /// That of the last entry, or the last purged one if no entry is left.
    pub(crate) last_log_id: Option<R::LogId>,
}

pub(crate) struct Log<R: Release> {
    store: Store,
    /// The last purge that ran ahead of the state (rule 4).
    hidden: Arc<Mutex<Option<R::LogId>>>,
}

impl<R: Release> Log<R> {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, hidden: Arc::default() }
    }

    fn hidden(&self) -> MutexGuard<'_, Option<R::LogId>> {
        self.hidden.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn purged(&self, tx: &Transaction) -> Result<Option<R::LogId>> {
        let stored = self.store.get(tx, PURGED).await?;
        Ok(later::<R>(stored, self.hidden().clone()))
    }

    pub(crate) async fn entries(&self, range: impl RangeBounds<u64>) -> Result<Vec<R::Entry>> {
        self.read(range, usize::MAX).await
    }

    /// The first of the entries in `range`, as many as suit one message to a follower.
    pub(crate) async fn batch(&self, range: impl RangeBounds<u64>) -> Result<Vec<R::Entry>> {
        self.read(range, BATCH_BYTES).await
    }

    async fn read(&self, range: impl RangeBounds<u64>, most_bytes: usize) -> Result<Vec<R::Entry>> {
        let key = |index: &u64| index.to_be_bytes();
        let keys = (range.start_bound().map(key), range.end_bound().map(key));
        let first = self.hidden().as_ref().map_or(0, |hidden| R::index(hidden) + 1);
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

    pub(crate) async fn extent(&self) -> Result<Extent<R>> {
        let tx = self.store.db.begin();
        let last_purged_log_id = self.purged(&tx).await?;
        let last = match tx.scan(&self.store.log).rev().try_next().await? {
            Some((_, entry)) => Some(R::log_id(&decode(&entry)?)),
            None => None,
        };
        Ok(Extent { last_log_id: later::<R>(last, last_purged_log_id.clone()), last_purged_log_id })
    }

    /// The entries are durable when this returns (rule 2).
    pub(crate) async fn append(&self, entries: impl IntoIterator<Item = R::Entry>) -> Result<()> {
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

    fn row(entry: R::Entry) -> Result<([u8; 8], Vec<u8>)> {
        Ok((R::index(&R::log_id(&entry)).to_be_bytes(), encode(&entry)?))
    }

    /// Removes the entries from the index `first` on.
    pub(crate) async fn truncate(&self, first: u64) -> Result<()> {
        let truncated = self.store.db.transact(|mut tx| async move {
            tx.set_durability(Durability::Immediate);
            tx.delete_range(&self.store.log, first.to_be_bytes()..).await?;
            Ok(())
        });
        truncated.await
    }

    /// Follows rule 4.
    pub(crate) async fn purge(&self, last: &R::LogId) -> Result<()> {
        let purged = self.store.db.transact(|mut tx| async move {
            tx.set_durability(Durability::Immediate);
            let applied: Option<R::LogId> = self.store.get(&tx, APPLIED).await?;
            if applied.is_some_and(|applied| R::index(&applied) >= R::index(last)) {
                return self.store.purge::<R>(&mut tx, last).await;
            }
            let mut hidden = self.hidden();
            *hidden = later::<R>(hidden.take(), Some(last.clone()));
            Ok(())
        });
        purged.await
    }

    pub(crate) async fn vote(&self) -> Result<Option<R::Vote>> {
        self.store.get(&self.store.db.begin(), VOTE).await
    }

    pub(crate) async fn save_vote(&self, vote: &R::Vote) -> Result<()> {
        self.store.save(VOTE, vote).await
    }

    pub(crate) async fn committed(&self) -> Result<Option<R::LogId>> {
        self.store.get(&self.store.db.begin(), COMMITTED).await
    }

    pub(crate) async fn save_committed(&self, committed: &Option<R::LogId>) -> Result<()> {
        // A leader that restarts may go on in its old term, and serves reads as of this log id. If a
        // crash could take it back, they would miss writes that had been acknowledged (rule 2).
        self.store.save(COMMITTED, committed).await
    }
}

/// The one that is further on in the log. A stale entry can have the higher term, so only the index
/// counts.
fn later<R: Release>(a: Option<R::LogId>, b: Option<R::LogId>) -> Option<R::LogId> {
    a.into_iter().chain(b).max_by_key(R::index)
}

impl<R: Release> Clone for Log<R> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), hidden: self.hidden.clone() }
    }
}

impl<R: Release> fmt::Debug for Log<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log").field("store", &self.store).field("hidden", &self.hidden).finish()
    }
}
