//! Finding out whether rows have changed since a transaction's snapshot.

use futures_util::{StreamExt, stream::FuturesUnordered};
use yieldstore_runtime::{Result, local};

use super::Transaction;
use crate::{
    concurrency::{Interval, KeySet, RowId},
    mvcc::View,
    row::{Header, RawScan},
};

/// How many intervals are read at once.
const WINDOW: usize = 64;

impl Transaction {
    /// A row among `keys` that has been written by a commit which this transaction does not see. It
    /// misses no commit from before the call.
    pub(super) async fn first_change(&self, keys: &KeySet) -> Result<Option<RowId>> {
        self.first_change_until(&Transaction::begin(&self.session), keys).await
    }

    /// The same, for the commits that `latest` sees.
    pub(super) async fn first_change_until(
        &self,
        latest: &Transaction,
        keys: &KeySet,
    ) -> Result<Option<RowId>> {
        let view = self.view();
        let mut running = FuturesUnordered::new();
        let mut waiting = keys.iter();
        let outcome = loop {
            while running.len() < WINDOW
                && let Some(interval) = waiting.next()
            {
                if !local::spend_budget() {
                    local::yield_now().await;
                }
                if !is_plainly_unchanged(view, interval) {
                    running.push(change_in(view, latest.view(), interval));
                }
            }
            self.note_progress();
            match running.next().await {
                Some(Ok(None)) => {}
                outcome => break outcome.unwrap_or(Ok(None)),
            }
        };
        self.engine().ensure_open().and(outcome)
    }
}

/// Whether the interval is one key, and a cached leaf shows that `view` sees its newest version.
fn is_plainly_unchanged(view: View<'_>, interval: Interval<'_>) -> bool {
    if !interval.is_point() {
        return false;
    }
    let Ok(leaf) = interval.table.tree().leaf(view.pool(), interval.low) else { return false };
    let payload = leaf.locate(leaf.node.search(interval.low));
    let header = payload.map(|payload| Header::read(&leaf.guard, payload.offset));
    leaf.guard.validate().is_ok()
        && header.map_or_else(|| !view.needs_archive(), |it| view.sees(it))
}

/// A row in the interval of which `latest` sees a write that `view` does not.
async fn change_in(
    view: View<'_>,
    latest: View<'_>,
    interval: Interval<'_>,
) -> Result<Option<RowId>> {
    let Interval { table, low, high } = interval;
    let pool = view.pool();
    let mut rows = RawScan::new(table.tree(), low, high);
    while let Some((key, newest)) = rows.next(pool, |header| !view.sees(header)).await? {
        let committed = latest.visible(table, &key, Some(newest)).await?;
        if committed.is_some_and(|version| !view.sees(version.header)) {
            return Ok(Some(RowId { table: table.id(), key }));
        }
    }
    // A delete whose tombstone has been collected shows only in the archive.
    let Some(archive) = view.archive_of(table)? else { return Ok(None) };
    let mut rows = RawScan::new(archive.newest, low, high);
    let unseen = rows.next(pool, |header| !view.sees(header)).await?;
    Ok(unseen.map(|(key, _)| RowId { table: table.id(), key }))
}
