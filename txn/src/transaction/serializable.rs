//! Serializable transactions, by validating what they have read.
//!
//! Writers commit one at a time, each after finding that no commit since its snapshot has touched
//! its reads. So the order of commits is a serial order, and every snapshot is a point in it: a
//! transaction that only reads needs no validation.

use std::sync::Arc;

use yieldstore_runtime::{
    JoinHandle, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::Dependencies;

use super::{Transaction, errors::conflict, read_set::Interval};
use crate::{
    catalog::TableRef,
    engine::Session,
    mvcc::View,
    row::{RawScan, successor},
};

impl Transaction {
    /// Takes a snapshot, for a transaction that is serializable with others of its kind.
    pub(crate) fn begin_serializable(session: &Arc<Session>) -> Self {
        let mut transaction = Self::begin(session);
        transaction.reads = Some(Box::default());
        transaction
    }

    #[inline]
    pub(super) fn note_read(&self, table: TableRef, key: &[u8]) {
        if self.reads.is_some() {
            self.note_range(table, key, Some(&successor(key)));
        }
    }

    #[inline]
    pub(super) fn note_range(&self, table: TableRef, low: &[u8], high: Option<&[u8]>) {
        if let Some(reads) = &self.reads {
            reads.lock().add(Interval { table, low: low.to_vec(), high: high.map(<[u8]>::to_vec) });
        }
    }

    /// It runs in a task of its own, so that other commits never wait for a future that nobody polls.
    pub(super) fn validate_and_publish(
        mut self,
        durably: bool,
    ) -> JoinHandle<Result<Dependencies>> {
        let session = self.session.clone();
        self.engine().runtime().clone().spawn(async move {
            let turn = session.engine().lock_for_validation().await;
            let latest = Transaction::begin(&session);
            let reads = self.reads.take().map(|reads| reads.into_inner().into_intervals());
            for interval in reads.iter().flatten() {
                if has_changed(self.view(), latest.view(), interval).await? {
                    drop((turn, latest));
                    session.engine().metrics().count_conflict();
                    test_hooks::reached(Rare::ValidationFailed);
                    return self.rollback().await.and(Err(conflict()));
                }
            }
            drop(latest);
            self.publish(durably).await
        })
    }
}

/// Whether `latest` sees a write in the interval that `view` does not.
async fn has_changed(view: View<'_>, latest: View<'_>, interval: &Interval) -> Result<bool> {
    let pool = view.pool();
    let table = interval.table;
    let mut rows = RawScan::new(table.tree(), &interval.low, interval.high.as_deref());
    while let Some((key, newest)) = rows.next(pool, |header| !view.sees(header)).await? {
        let committed = latest.visible(table, &key, Some(newest)).await?;
        if committed.is_some_and(|version| !view.sees(version.header)) {
            return Ok(true);
        }
    }
    // A delete whose tombstone has been collected shows only in the archive.
    let Some(archive) = view.archive_of(table)? else { return Ok(false) };
    let mut rows = RawScan::new(archive.newest, &interval.low, interval.high.as_deref());
    Ok(rows.next(pool, |header| !view.sees(header)).await?.is_some())
}
