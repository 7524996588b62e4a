//! Serializable transactions, by validating what they have read.
//!
//! A writer commits only at a moment when no commit since its snapshot has touched its reads. So the
//! order of commits is a serial order, and every snapshot is a point in it: a transaction that only
//! reads needs no validation.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::Dependencies;

use super::{Loss, Transaction, errors::conflict, read_set::Reads, written_keys::WrittenKeys};
use crate::{
    concurrency::{Position, RowId},
    engine::Session,
};

/// Looking a row up again costs about as much as comparing this many keys of the journal.
const KEYS_PER_LOOKUP: u64 = 8;

impl Transaction {
    /// Takes a snapshot, for a transaction that is serializable with others of its kind.
    pub(crate) fn begin_serializable(session: &Arc<Session>) -> Self {
        let from = session.engine().journal().subscribe();
        let mut transaction = Self::begin(session);
        transaction.reads = Reads::serializable(from);
        transaction
    }

    /// Publishes the writes of a transaction that began at `from`, unless its reads have changed.
    pub(super) fn validate_and_publish(
        &mut self,
        from: Position,
        durably: bool,
    ) -> BoxFuture<'_, Result<Dependencies>> {
        async move {
            let mut needs = self.take_needs();
            let Some(row) = self.commit_if_valid(from, &mut needs, durably).await? else {
                self.finish(durably);
                return Ok(needs);
            };
            test_hooks::reached(Rare::ValidationFailed);
            self.lose(Loss { row, obstacle: None });
            Err(conflict())
        }
        .boxed()
    }

    /// Commits, or returns a row that has changed. The reads are unchanged up to `checked`, and each
    /// step moves that on:
    ///
    /// 1. If little has been read and much written since, look at all reads again.
    /// 2. Ask the journal which reads may have been written, and look at those again.
    /// 3. Once it names none, commit under its lock, unless it has come to name some after all.
    ///
    /// Only the last step holds a lock, and only the first two read pages.
    async fn commit_if_valid(
        &mut self,
        mut checked: Position,
        needs: &mut Dependencies,
        durably: bool,
    ) -> Result<Option<RowId>> {
        let reads = self.reads.take();
        let journal = self.engine().journal();
        let writer = self.writer.as_ref().expect("only writers are validated");
        let writes = WrittenKeys::new(self, writer).read().await;

        let end = journal.end();
        if !reads.keys.is_coarse() && reads.cost * KEYS_PER_LOOKUP <= end.keys_since(checked) {
            if let Some(row) = self.first_change(&reads.keys).await? {
                return Ok(Some(row));
            }
            checked = end;
        }
        loop {
            let (suspects, end) = journal.suspects(checked, &reads.keys);
            checked = end;
            if !suspects.is_empty() {
                match self.first_change(&suspects).await? {
                    Some(row) => return Ok(Some(row)),
                    None => continue,
                }
            }
            let attempt = || {
                let commit = || writer.commit(self.engine(), needs, durably);
                journal.commit_unless_suspect(checked, &reads.keys, writes.as_ref(), commit)
            };
            if self.engine().pool().run(attempt).await?.is_some() {
                return Ok(None);
            }
        }
    }
}
