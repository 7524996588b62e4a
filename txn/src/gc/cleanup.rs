//! Passing the undo records behind the horizon, and removing what their writes left behind.

use yieldstore_bufpool::PageId;
use yieldstore_index::{LargeValue, Tree};
use yieldstore_runtime::Result;

use super::{PAGES_PER_ROUND, editor::Editor, plan::Plan, retired::RetiredValues};
use crate::{
    row::{Address, Header, Timestamp},
    undo::{Progress, UndoReader, UndoRecord},
};

/// Every cleanup can be done twice, because after a crash an undo log is read again from its head.
#[derive(Clone, Copy)]
pub(super) struct Cleanup<'a> {
    editor: Editor<'a>,
    plan: &'a Plan,
}

impl<'a> Cleanup<'a> {
    pub(super) fn new(editor: Editor<'a>, plan: &'a Plan) -> Self {
        Self { editor, plan }
    }

    /// Passes every record of an undo log.
    pub(super) async fn pass_all(self, head: PageId) -> Result<()> {
        let mut reader = UndoReader::new(head);
        while !self.pass(&mut reader, Timestamp::MAX).await?.is_empty() {}
        Ok(())
    }

    /// Passes records until one is not below `horizon`, and returns the pages that it has finished.
    pub(super) async fn pass(
        self,
        reader: &mut UndoReader,
        horizon: Timestamp,
    ) -> Result<Vec<PageId>> {
        let pool = self.editor.pool();
        let touch = |record: &UndoRecord<'_>| {
            record.tombstone().map_or(Ok(()), |(tree, key)| tree.leaf(pool, key).map(drop))
        };
        let mut passed = Vec::new();
        while passed.len() < PAGES_PER_ROUND {
            let summary = reader.summary(pool).await?;
            if summary.is_none_or(|summary| summary.needs_cleanup) {
                while let Some((address, record)) = reader.peek(pool, touch).await? {
                    if record.stamp >= horizon {
                        return Ok(passed);
                    }
                    if record.needs_cleanup() {
                        self.clean_up(address, &record).await?;
                    }
                    reader.step();
                }
            }
            let Some(summary) = summary.filter(|it| it.highest < horizon) else { break };
            passed.push(reader.page());
            reader.turn_page(summary);
            self.editor.store().undo().backpressure().page_passed();
        }
        Ok(passed)
    }

    async fn clean_up(self, address: Address, record: &UndoRecord<'_>) -> Result<()> {
        if let Some(value) = record.replaced_value() {
            if self.plan.archives.iter().any(|archive| archive.may_need(record)) {
                RetiredValues::new(self.editor).take_from_record(address, record, value).await?;
            } else {
                self.free_value(address, value, record.progress).await?;
            }
        }
        match record.tombstone() {
            Some((tree, key)) => self.remove_tombstone(tree, key, record.stamp, address).await,
            None => Ok(()),
        }
    }

    /// Frees the extents after the first `freed`, and counts each in the record as it goes.
    async fn free_value(self, address: Address, value: LargeValue, freed: u16) -> Result<()> {
        let pool = self.editor.pool();
        let extents = value.extents(pool).await?;
        for (extent, progress) in extents.into_iter().zip(1..).skip(freed.into()) {
            pool.run(|| {
                let mut edit = self.editor.edit()?;
                edit.release(pool.prepare_release(extent.first, extent.pages)?);
                Progress::latch(pool, address)?.set(&mut edit, progress);
                Ok(edit.commit()?)
            })
            .await?;
        }
        Ok(())
    }

    /// Removes the row, if it is still the tombstone that the record at `address` left.
    async fn remove_tombstone(
        self,
        tree: Tree,
        key: &[u8],
        stamp: Timestamp,
        address: Address,
    ) -> Result<()> {
        let pool = self.editor.pool();
        let remove = || {
            let mut edit = self.editor.edit()?;
            let row = tree.row(pool, key)?;
            let newest = row.payload().and_then(Header::split).map(|(header, _)| header);
            let mut is_underfull = false;
            if newest.is_some_and(|header| header.stamp == stamp && header.record == address) {
                is_underfull = row.remove(&mut edit);
            } else if pool.wal().is_durable(row.gsn()) {
                return Ok(false);
            } else {
                // A newer write covers the tombstone. A crash that loses that write brings the
                // tombstone back, and must then lose the freeing of this record too.
                edit.depend_on(&row.gsn().into());
            }
            edit.commit()?;
            Ok(is_underfull)
        };
        if pool.run(remove).await? {
            self.editor.merge(tree, key).await?;
        }
        Ok(())
    }
}
