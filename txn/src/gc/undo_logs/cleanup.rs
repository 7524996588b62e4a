//! Removing what the writes of a page's undo records left behind.

use yieldstore_bufpool::PageId;
use yieldstore_index::{LargeValue, Tree};
use yieldstore_runtime::Result;

use crate::{
    gc::{
        editor::Editor,
        planning::Plan,
        tables::{LiveRoots, RetiredValues},
    },
    mvcc::Cutoff,
    row::{Address, Header, Timestamp},
    undo::{LoopDetector, Progress, UndoReader, UndoRecord},
};

/// Every cleanup can be done twice, because after a crash an undo log is read again from its head.
#[derive(Clone, Copy)]
pub(super) struct Cleanup<'a> {
    editor: Editor<'a>,
    plan: &'a Plan,
    cutoff: &'a Cutoff,
}

/// Does every cleanup in the undo log at `head`. Those in tables that are not `live` were done
/// before the table's root was freed.
pub(crate) async fn clean_up_all(editor: Editor<'_>, head: PageId, live: &LiveRoots) -> Result<()> {
    let plan = Plan::default();
    let cleanup = Cleanup::new(editor, &plan, &plan.cutoff);
    let is_due =
        |record: &UndoRecord<'_>| record.tombstone().is_none_or(|(tree, _)| live.contains(tree));
    let all = async {
        let mut reader = UndoReader::new(head);
        let mut walk = LoopDetector::new();
        loop {
            let summary = reader.summary(editor.pool()).await?;
            if summary.is_none_or(|summary| summary.needs_cleanup) {
                cleanup.clean_page(&mut reader, is_due).await?;
            }
            match summary {
                Some(summary) if !walk.returns_to(summary.next) => reader.turn_page(summary),
                _ => return Ok(()),
            }
        }
    };
    match all.await {
        Err(error) => editor.forgive_lost_pages(error).await,
        Ok(()) => Ok(()),
    }
}

impl<'a> Cleanup<'a> {
    /// `cutoff` is the one in force, which may be earlier than the plan's.
    pub(super) fn new(editor: Editor<'a>, plan: &'a Plan, cutoff: &'a Cutoff) -> Self {
        Self { editor, plan, cutoff }
    }

    /// Does the cleanups that are due in the reader's page. It fails only if that page cannot be
    /// read, or nothing can be written.
    pub(super) async fn clean_page(
        self,
        reader: &mut UndoReader,
        is_due: impl Fn(&UndoRecord<'_>) -> bool,
    ) -> Result<()> {
        let pool = self.editor.pool();
        let touch = |record: &UndoRecord<'_>| match record.tombstone() {
            Some((tree, key)) if is_due(record) => tree.leaf(pool, key).map(drop),
            _ => Ok(()),
        };
        reader.rewind();
        while let Some((address, record)) = reader.peek(pool, touch).await? {
            if record.needs_cleanup() && is_due(&record) {
                self.clean_up(address, &record).await?;
            }
            reader.step();
        }
        Ok(())
    }

    async fn clean_up(self, address: Address, record: &UndoRecord<'_>) -> Result<()> {
        if let (Some(value), Some(replaced)) = (record.replaced_value(), record.replaced()) {
            let oracle = self.editor.store().oracle();
            let outcome = if self.plan.may_need(oracle, self.cutoff, replaced, record.stamp) {
                RetiredValues::new(self.editor).take_from_record(address, record, value).await
            } else {
                self.free_value(address, value, record.progress).await
            };
            if let Err(error) = outcome {
                self.editor.forgive_lost_pages(error).await?;
                self.disown_value(address, value).await?;
            }
        }
        let Some((tree, key)) = record.tombstone() else { return Ok(()) };
        let removed = self.remove_tombstone(tree, key, record.stamp, address).await;
        removed.or_else(|error| self.editor.forgive(error))
    }

    /// Counts every piece of a value as freed, so that nothing comes back to it.
    async fn disown_value(self, address: Address, value: LargeValue) -> Result<()> {
        let pool = self.editor.pool();
        pool.run(|| {
            let mut edit = self.editor.edit()?;
            Progress::latch(pool, address)?.set(&mut edit, value.piece_count() as u16);
            edit.commit()?;
            Ok(())
        })
        .await
    }

    /// Frees the pieces after the first `freed`, and counts each in the record as it goes.
    async fn free_value(self, address: Address, value: LargeValue, freed: u16) -> Result<()> {
        let pool = self.editor.pool();
        let pieces = value.pieces(pool).await?;
        for (piece, progress) in pieces.into_iter().zip(1..).skip(freed.into()) {
            pool.run(|| {
                let mut edit = self.editor.edit()?;
                piece.release(pool, &mut edit, self.editor.store().roomy_pages())?;
                Progress::latch(pool, address)?.set(&mut edit, progress);
                edit.commit()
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
