//! Removing what the writes of a page's undo records left behind.

use yieldstore_bufpool::PageId;
use yieldstore_index::LargeValue;
use yieldstore_runtime::Result;

use super::tombstones::Tombstones;
use crate::{
    gc::{
        editor::Editor,
        planning::Plan,
        tables::{LiveRoots, RetiredValues},
    },
    mvcc::Cutoff,
    row::Address,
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
        let mut tombstones = Tombstones::new(self.editor);
        reader.rewind();
        while let Some((address, record)) = reader.peek(pool, touch).await? {
            if record.needs_cleanup() && is_due(&record) {
                self.release_value(address, &record).await?;
                tombstones.add(address, &record).await?;
            }
            reader.step();
        }
        tombstones.remove_all().await
    }

    /// Frees the large value that the record's write has replaced, or keeps it for the old snapshots.
    async fn release_value(self, address: Address, record: &UndoRecord<'_>) -> Result<()> {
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
        Ok(())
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
}
