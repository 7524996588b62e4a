//! Copying to the archive what a new cutoff is about to take from the old snapshots.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream::FuturesUnordered};
use yieldstore_bufpool::Attempt;
use yieldstore_runtime::{Error, Result};

use super::ArchiveWriter;
use crate::{
    catalog::{TableId, TableRef},
    gc::{editor::Editor, planning::Plan},
    mvcc::{Cutoff, History, Older},
    row::{Address, Bytes, Content, Header, Timestamp, Version},
    undo::{Before, Event, UNDONE, UndoReader, UndoRecord},
};

/// The most rows whose histories are walked at once.
const MAX_WALKS: usize = 1024;
/// Copying is done once for a version, however fast the writers are. So that they do not have to wait
/// for all of it, this many steps of a walk, or a quarter as many copies, count as one undo page.
const STEPS_PER_PAGE: usize = 16;

/// Works through the records of one undo log that the plan's cutoff passes and `since` did not.
pub(crate) struct Archiver<'a> {
    job: Job<'a>,
    /// Rows that a needed version has to be rebuilt for, because its record holds only a delta.
    walks: BTreeMap<(TableId, Bytes), (TableRef, Header)>,
    copies: usize,
}

#[derive(Clone, Copy)]
struct Job<'a> {
    editor: Editor<'a>,
    archive: &'a ArchiveWriter,
    plan: &'a Plan,
    since: &'a Cutoff,
}

impl<'a> Archiver<'a> {
    pub(crate) fn new(
        editor: Editor<'a>,
        archive: &'a ArchiveWriter,
        plan: &'a Plan,
        since: &'a Cutoff,
    ) -> Self {
        Self { job: Job { editor, archive, plan, since }, walks: BTreeMap::new(), copies: 0 }
    }

    /// Reads up to `limit` pages from `reader` on, and stops where no later record can concern it.
    pub(crate) async fn read(&mut self, mut reader: UndoReader, limit: usize) -> Result<()> {
        let job = self.job;
        let pool = job.editor.pool();
        for _ in 0..limit {
            job.editor.store().ensure_open()?;
            let summary = reader.summary(pool).await?;
            while let Some((_, record)) = reader.peek(pool, |record| job.touch(record)).await? {
                if record.stamp > job.plan.last_stamp {
                    return Ok(());
                }
                if job.concerns(&record) {
                    self.archive_record(&record).await?;
                }
                reader.step();
            }
            let Some(summary) = summary else { break };
            reader.turn_page(summary);
            job.editor.credit_page();
        }
        Ok(())
    }

    async fn archive_record(&mut self, record: &UndoRecord<'_>) -> Result<()> {
        let Event::Wrote { tree, key, before } = record.event else { return Ok(()) };
        let job = self.job;
        let table = job.editor.store().catalog().table_at(tree);
        match before {
            Before::Absent => {}
            Before::Whole { header, body, .. } => {
                if job.is_needed(header, record.stamp) {
                    job.insert(table, key, &Version { header, body: Bytes::from_slice(body) })
                        .await?;
                    self.copies += 1;
                    if self.copies.is_multiple_of(STEPS_PER_PAGE / 4) {
                        job.editor.credit_page();
                    }
                }
            }
            Before::Delta { header, .. } => {
                if job.is_needed(header, record.stamp) {
                    self.walks.insert((table.id(), Bytes::from_slice(key)), (table, header));
                }
                if self.walks.len() >= MAX_WALKS {
                    self.finish().await?;
                }
            }
        }
        if let Some(slot) = before.deleted_by() {
            let content = Content::Tombstone;
            let header = Header { stamp: record.stamp, content, slot, record: Address::NONE };
            job.insert(table, key, &Version { header, body: Bytes::new() }).await?;
        }
        Ok(())
    }

    /// Rebuilds the versions that are still owed. The rows' histories are walked side by side, so
    /// that their misses overlap and most undo pages serve many of them while they are cached.
    pub(crate) async fn finish(&mut self) -> Result<()> {
        let job = self.job;
        let window = job.editor.pool().fetch_limit();
        let mut running = FuturesUnordered::new();
        for ((_, key), (table, wanted)) in std::mem::take(&mut self.walks) {
            if running.len() >= window {
                running.next().await.transpose()?;
            }
            running.push(async move {
                job.walk(table, &key, wanted).await.or_else(|error| job.leave_gap(table, error))
            });
        }
        while running.next().await.transpose()?.is_some() {}
        Ok(())
    }
}

impl Job<'_> {
    /// A cheap test that leaves out most records.
    fn concerns(self, record: &UndoRecord<'_>) -> bool {
        let may_be_seen = record.replaced().is_some_and(|it| self.plan.old.may_see(it.stamp));
        (may_be_seen || record.tombstone().is_some())
            && record.progress != UNDONE
            && self.plan.cutoff.passes(record.stamp)
            && !self.since.passes(record.stamp)
    }

    /// Whether an old snapshot may need `version`, which the writer with the stamp `replacer` replaced.
    fn is_needed(self, version: Header, replacer: Timestamp) -> bool {
        version.content != Content::Tombstone
            && self.plan.may_need(
                self.editor.store().oracle(),
                &self.plan.cutoff,
                version,
                replacer,
            )
    }

    /// Visits the leaf that archiving the row of `record` would change.
    fn touch(self, record: &UndoRecord<'_>) -> Attempt<()> {
        let store = self.editor.store();
        if let Event::Wrote { tree, key, before: Before::Whole { .. } } = record.event
            && self.concerns(record)
            && let Some(trees) = store.archive().trees(store.catalog().table_at(tree).id())?
        {
            trees.newest.leaf(store.pool(), key)?;
        }
        Ok(())
    }

    async fn insert(self, table: TableRef, key: &[u8], version: &Version) -> Result<()> {
        let insert = || self.archive.insert(self.editor, &self.plan.old, (table, key), version);
        self.editor.pool().run(insert).await.or_else(|error| self.leave_gap(table, error))
    }

    /// Goes back through a row's whole history, and archives every version on the way that is owed.
    /// So one walk serves all of the row's records, and the others find `wanted` already there.
    async fn walk(self, table: TableRef, key: &[u8], wanted: Header) -> Result<()> {
        let store = self.editor.store();
        let pool = store.pool();
        if !self.archive.is_interrupted()
            && self.archive.contains(self.editor, (table, key), wanted).await?
        {
            return Ok(());
        }
        let newest = pool.run(|| Version::newest(pool, table.tree(), key)).await?;
        let Some(mut version) = newest else { return Ok(()) };
        let mut history = History::new(store);
        let mut steps = 0;
        loop {
            let replacer = version.header.stamp;
            if history.step(&mut version).await? != Older::Version {
                break;
            }
            store.ensure_open()?;
            if !self.plan.cutoff.passes(replacer) {
                continue;
            }
            if self.is_needed(version.header, replacer) {
                self.insert(table, key, &version).await?;
            }
            // Only the steps that no later walk will repeat count.
            if steps % STEPS_PER_PAGE == 0 {
                self.editor.credit_page();
            }
            steps += 1;
        }
        Ok(())
    }

    /// Damage must not stop the collector. The old snapshots get the error in place of wrong rows.
    fn leave_gap(self, table: TableRef, error: Error) -> Result<()> {
        self.editor.forgive(error.clone())?;
        self.editor.store().archive().note_gap(Some(table.id()), error);
        Ok(())
    }
}
