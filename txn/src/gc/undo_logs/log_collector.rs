//! The collector's progress through one undo log.
//!
//! It goes from the head towards the tail, and frees each page whose records the cutoff passes. A
//! page with a record of a long writer is *pinned*: it stays in the chain while the pages around it
//! go, and is visited again when the cutoff passes that writer.

use std::collections::BTreeSet;

use yieldstore_bufpool::PageId;
use yieldstore_runtime::{
    Error, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use super::cleanup::Cleanup;
use crate::{
    gc::{PAGES_PER_ROUND, archiving::Archiver, editor::Editor, planning::Plan},
    mvcc::Cutoff,
    row::Timestamp,
    undo::{Event, UNDONE, UndoReader, UndoRecord, page},
};

pub(crate) struct LogCollector {
    log: LogId,
    /// The pinned pages, which are the first of the chain, in order.
    pinned: Vec<PinnedRun>,
    /// It stands in the first page after those.
    reader: UndoReader,
    /// The cleanups that this cutoff passes have been done in the reader's page.
    cleaned_under: Cutoff,
    damage: Option<Damage>,
}

/// Up to [`PAGES_PER_ROUND`] pinned pages that follow each other in the chain. Keeping runs, and not
/// pages, takes little memory even for a huge writer, and releasing a small one reads few pages.
struct PinnedRun {
    first: PageId,
    last: PageId,
    pages: usize,
    /// The stamps of the long writers that pin them.
    writers: BTreeSet<Timestamp>,
}

/// A page of the chain could not be read, so the way on is lost. Everything before `resume_at` is
/// leaked, as soon as none of it can be needed.
struct Damage {
    error: Error,
    /// The tail at that time, and the oracle's clock.
    resume_at: PageId,
    clock: Timestamp,
}

/// One visit to a stretch of the chain.
struct Visit<'a> {
    editor: Editor<'a>,
    cleanup: Cleanup<'a>,
    cutoff: &'a Cutoff,
    /// The last page before the present one that stays in the chain.
    previous: Option<PageId>,
    /// The pages since then, which are to be freed.
    finished: Vec<PageId>,
}

impl LogCollector {
    pub(crate) fn new(log: LogId, head: PageId) -> Self {
        let reader = UndoReader::new(head);
        Self { log, pinned: Vec::new(), reader, cleaned_under: Cutoff::default(), damage: None }
    }

    pub(crate) fn log(&self) -> LogId {
        self.log
    }

    /// Whether damage keeps it from records that the cutoff passes.
    pub(crate) fn is_stuck(&self) -> bool {
        self.damage.is_some()
    }

    /// Shows `archiver` every page that may hold a record which `cutoff` is the first to pass.
    pub(crate) async fn archive(&self, archiver: &mut Archiver<'_>, cutoff: &Cutoff) -> Result<()> {
        if let Some(damage) = &self.damage {
            return Err(damage.error.clone());
        }
        if cutoff.releases_long_writer() {
            for run in self.pinned.iter().filter(|run| run.is_due(cutoff)) {
                archiver.read(UndoReader::new(run.first), run.pages).await?;
            }
        }
        let mut reader = self.reader.clone();
        reader.rewind();
        archiver.read(reader, usize::MAX).await?;
        archiver.finish().await
    }

    /// Collects a share of what `cutoff` passes, and says whether more is left.
    pub(crate) async fn collect(
        &mut self,
        editor: Editor<'_>,
        plan: &Plan,
        cutoff: &Cutoff,
    ) -> Result<bool> {
        let cleanup = Cleanup::new(editor, plan, cutoff);
        let mut visit = Visit { editor, cleanup, cutoff, previous: None, finished: Vec::new() };
        if self.damage.is_some() {
            return self.resume(&mut visit).await;
        }
        // The runs go first and in order, so that a transaction's commit record outlives its other
        // records. Recovery would undo those without it.
        let due = cutoff
            .releases_long_writer()
            .then(|| self.pinned.iter().position(|it| it.is_due(cutoff)));
        let outcome = match due.flatten() {
            Some(index) => self.revisit(&mut visit, index).await.map(|()| true),
            None => self.advance(&mut visit).await,
        };
        let Err(error) = outcome else { return outcome };
        editor.forgive_lost_pages(error.clone()).await?;
        let store = editor.store();
        let resume_at = store.undo().last_page(self.log).expect("it has had a head");
        self.damage = Some(Damage { error, resume_at, clock: store.oracle().clock() });
        Ok(false)
    }

    /// Goes on from the reader's page. The pages are cleaned record by record, but freed only when
    /// they are full and the horizon is above all their stamps.
    async fn advance(&mut self, visit: &mut Visit<'_>) -> Result<bool> {
        let cutoff = visit.cutoff;
        visit.previous = self.pinned.last().map(|run| run.last);
        let mut pages = 0;
        while pages < PAGES_PER_ROUND {
            let summary = self.reader.summary(visit.editor.pool()).await?;
            if summary.is_none_or(|summary| summary.needs_cleanup) {
                let done = &self.cleaned_under;
                let is_due =
                    |it: &UndoRecord<'_>| cutoff.passes(it.stamp) && !done.passes(it.stamp);
                visit.cleanup.clean_page(&mut self.reader, is_due).await?;
            }
            let Some(summary) = summary.filter(|it| it.highest < cutoff.horizon()) else {
                self.cleaned_under = cutoff.clone();
                break;
            };
            visit.free_or_pin(&mut self.reader, summary.highest, &mut self.pinned).await?;
            self.reader.turn_page(summary);
            self.cleaned_under = Cutoff::default();
            pages += 1;
        }
        visit.unlink_before(self.reader.page()).await?;
        Ok(pages == PAGES_PER_ROUND)
    }

    /// Collects the records of the released writers in a run. Its pages that others still pin make
    /// a new run.
    async fn revisit(&mut self, visit: &mut Visit<'_>, index: usize) -> Result<()> {
        test_hooks::reached(Rare::PinnedPagesRevisited);
        let cutoff = visit.cutoff;
        visit.previous = index.checked_sub(1).map(|before| self.pinned[before].last);
        let mut reader = UndoReader::new(self.pinned[index].first);
        let mut kept = Vec::new();
        for _ in 0..self.pinned[index].pages {
            let pool = visit.editor.pool();
            let summary = reader.summary(pool).await?;
            let summary = summary.ok_or_else(|| page::not_a_record(pool, reader.page()))?;
            if summary.needs_cleanup {
                visit.cleanup.clean_page(&mut reader, |record| cutoff.passes(record.stamp)).await?;
            }
            visit.free_or_pin(&mut reader, summary.highest, &mut kept).await?;
            reader.turn_page(summary);
        }
        visit.unlink_before(reader.page()).await?;
        self.pinned.splice(index..=index, kept);
        Ok(())
    }

    /// Makes the undo log begin after the damage, once the cutoff passes all that came before.
    async fn resume(&mut self, visit: &mut Visit<'_>) -> Result<bool> {
        let Some(damage) = self.damage.take_if(|it| visit.cutoff.passes_all_up_to(it.clock)) else {
            return Ok(false);
        };
        visit.unlink(damage.resume_at).await?;
        *self = Self::new(self.log, damage.resume_at);
        Ok(true)
    }
}

impl PinnedRun {
    fn is_due(&self, cutoff: &Cutoff) -> bool {
        self.writers.iter().any(|&stamp| cutoff.passes(stamp))
    }
}

impl Visit<'_> {
    /// Deals with the reader's page, whose cleanups are done and whose stamps reach up to `highest`.
    async fn free_or_pin(
        &mut self,
        reader: &mut UndoReader,
        highest: Timestamp,
        pinned: &mut Vec<PinnedRun>,
    ) -> Result<()> {
        let pool = self.editor.pool();
        let id = reader.page();
        self.editor.credit_page();
        let mut writers = BTreeSet::new();
        let mut passed = Vec::new();
        if self.cutoff.has_long_writer_up_to(highest) {
            reader.rewind();
            while let Some((address, record)) = reader.peek(pool, |_| Ok(())).await? {
                if !self.cutoff.passes(record.stamp) {
                    writers.insert(record.stamp);
                } else if record.progress != UNDONE && !matches!(record.event, Event::Commit) {
                    passed.push(address);
                }
                reader.step();
            }
        }
        if writers.is_empty() {
            self.finished.push(id);
            return Ok(());
        }
        self.unlink_before(id).await?;
        // The commit records of the other writers may lie in later pages, which are about to go.
        // Recovery must not find their records in effect and take them for uncommitted.
        if !passed.is_empty() {
            let mark = || {
                let mut edit = self.editor.edit()?;
                page::mark_undone(pool, &mut edit, id, &passed)?;
                edit.commit()?;
                Ok(())
            };
            pool.run(mark).await?;
        }
        self.previous = Some(id);
        match pinned.last_mut().filter(|run| run.pages < PAGES_PER_ROUND) {
            Some(run) => {
                run.last = id;
                run.pages += 1;
                run.writers.append(&mut writers);
            }
            None => pinned.push(PinnedRun { first: id, last: id, pages: 1, writers }),
        }
        Ok(())
    }

    /// Frees the finished pages, if there are any. `next` follows them.
    async fn unlink_before(&mut self, next: PageId) -> Result<()> {
        if self.finished.is_empty() { Ok(()) } else { self.unlink(next).await }
    }

    async fn unlink(&mut self, next: PageId) -> Result<()> {
        let pool = self.editor.pool();
        let undo = self.editor.store().undo();
        let gap = (self.previous, next);
        let horizon = self.cutoff.horizon();
        pool.run(|| undo.unlink(pool, self.editor.log(), gap, &self.finished, horizon)).await?;
        self.finished.clear();
        Ok(())
    }
}
