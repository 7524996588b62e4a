//! Writing many rows at once, and reading their leaves ahead.
//!
//! The rows are sorted, the leaves that come next are read while one is written, and the rows of one leaf
//! go into one edit.

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_index::LeafGroups;
use yieldstore_runtime::Result;

use super::{
    Transaction,
    compress::Stored,
    leaf_write::{LeafWrite, NewRow, Tally},
};
use crate::{catalog::TableRef, row::Content};

/// A key, and its value unless it is to be deleted.
#[derive(Clone, Copy)]
struct Change<'w>(&'w [u8], Option<Stored<'w>>);

impl AsRef<[u8]> for Change<'_> {
    fn as_ref(&self) -> &[u8] {
        self.0
    }
}

impl<'w> Change<'w> {
    /// It is `None` unless this sets a value that fits into a leaf.
    fn as_put(&self) -> Option<NewRow<'w>> {
        let Self(key, value) = *self;
        let value = value.filter(|value| value.fits_with(key))?;
        Some(NewRow { key, content: value.content(), body: value.bytes() })
    }

    fn as_delete(&self) -> Option<&'w [u8]> {
        self.1.is_none().then_some(self.0)
    }
}

impl Transaction {
    /// Sets the values of many rows, whose lengths have been checked. Of two with one key, the later counts.
    pub(super) fn put_rows<'a>(
        &'a mut self,
        table: TableRef,
        mut rows: Vec<(&'a [u8], &'a [u8])>,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            self.prepare_write().await?;
            rows.sort_by_key(|&(key, _)| key);
            rows.dedup_by(|later, earlier| {
                let is_repeat = later.0 == earlier.0;
                if is_repeat {
                    *earlier = *later;
                }
                is_repeat
            });
            let mut compressed = Vec::new();
            if table.compression().is_on() {
                for (_, value) in &rows {
                    compressed.push(self.compress(table, value).await?);
                }
            }
            let compressed = compressed.iter().chain(std::iter::repeat(&None));
            let change =
                |(&(key, value), compressed)| Change(key, Some(Stored::new(value, compressed)));
            let changes: Vec<_> = rows.iter().zip(compressed).map(change).collect();
            self.change_all(table, &changes).await.map(drop)
        }
        .boxed()
    }

    /// Removes rows whose keys ascend, in a transaction that has been prepared, and counts those that were there.
    pub(super) async fn delete_sorted(
        &mut self,
        table: TableRef,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<u64> {
        let changes: Vec<_> = keys.iter().map(|key| Change(key.as_ref(), None)).collect();
        self.change_all(table, &changes).await
    }

    /// Brings the leaves of `keys` into the cache, with their reads overlapping.
    pub fn prefetch<'a>(
        &'a self,
        table: TableRef,
        mut keys: Vec<&'a [u8]>,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            keys.sort_unstable();
            let mut groups = LeafGroups::new(self.engine().pool(), table.tree(), &keys);
            let mut outcome = groups.next().await;
            while let Ok(Some(_)) = outcome {
                outcome = groups.next().await;
            }
            self.engine().ensure_open().and(outcome).map(drop)
        }
        .boxed()
    }

    /// Returns how many deleted rows had a value. If it ends early, the transaction is half done.
    async fn change_all(&mut self, table: TableRef, changes: &[Change<'_>]) -> Result<u64> {
        let was_half_done = self.is_half_done;
        if let [only] = changes {
            return self.change_one(table, *only).await.map(|tally| tally.deleted);
        }
        let session = self.session.clone();
        let engine = session.engine();
        let mut groups = LeafGroups::new(engine.pool(), table.tree(), changes);
        let mut existed = 0;
        while let Some(group) =
            groups.next().await.map_err(|it| engine.ensure_open().err().unwrap_or(it))?
        {
            let mut rest = &changes[group];
            while let Some(&first) = rest.first() {
                let mut tally = self.change_leaf(table, rest).await?;
                if tally.rows == 0 {
                    tally = self.change_one(table, first).await?;
                }
                self.is_half_done = true;
                existed += tally.deleted;
                rest = &rest[tally.rows..];
            }
        }
        self.is_half_done = was_half_done;
        Ok(existed)
    }

    async fn change_one(
        &mut self,
        table: TableRef,
        Change(key, value): Change<'_>,
    ) -> Result<Tally> {
        let existed = match value {
            Some(value) => self.put_stored(table, key, value).await.map(|()| false)?,
            None => self.write(table, key, Content::Tombstone, &[]).await?,
        };
        Ok(Tally { rows: 1, deleted: existed.into() })
    }

    /// Writes as many of the first changes as one edit can. That may be none.
    async fn change_leaf(&mut self, table: TableRef, changes: &[Change<'_>]) -> Result<Tally> {
        let takes_turns = self.waiting.takes_turns;
        let (engine, view, writer, contender) = self.split_borrow();
        // A single write is also what takes a slot, and what waits for the collector.
        let is_held_up = view.store().undo().backpressure().is_overdrawn();
        let Some(writer) = writer.as_mut().filter(|_| changes.len() > 1 && !is_held_up) else {
            return Ok(Tally::default());
        };
        let admit =
            |key: &[u8], id| engine.arbiter().admit((table.id(), key), id, contender, takes_turns);
        let Change(first_key, first_value) = changes[0];
        let attempt = || match LeafWrite::begin(view, table, first_key, writer)? {
            None => Ok(Tally::default()),
            Some(leaf) if first_value.is_some() => {
                leaf.put(changes.iter().map_while(Change::as_put), admit)
            }
            Some(leaf) => leaf.delete(changes.iter().map_while(Change::as_delete), admit),
        };
        let tally = engine.pool().run(attempt).await;
        let tally = engine.ensure_open().and(tally)?;
        self.note_progress();
        for Change(key, _) in changes[..tally.rows].iter().filter(|change| change.1.is_some()) {
            self.empty_ranges.split_at(table.id(), key);
        }
        Ok(tally)
    }
}
