//! Applies logged changes to the pages that lack them.

use std::{collections::HashSet, ops::Range};

use yieldstore_runtime::{Poison, Result};
use yieldstore_wal::{Dependencies, Gsn};

use super::LostPages;
use crate::{
    attempt::Attempt,
    cache::PageCache,
    files::Files,
    page::{
        PageId, Redo,
        steps::{self, Section},
    },
    read::{self, Load, Loader, WaitOut},
};

const MAX_READS_AHEAD: usize = 512;

/// One worker's part of a round. All changes to a page go to the same worker, in order.
#[derive(Default)]
pub(crate) struct Share {
    changes: Vec<LoggedChange>,
    /// The steps of all the changes, end to end.
    steps: Vec<u8>,
}

struct LoggedChange {
    gsn: Gsn,
    page: PageId,
    previous: Gsn,
    steps: Range<usize>,
}

impl Share {
    /// Adds a section of the record `gsn`, and returns the memory that it takes.
    pub(super) fn push(&mut self, gsn: Gsn, section: Section<'_>) -> usize {
        let start = self.steps.len();
        self.steps.extend_from_slice(section.steps());
        let steps = start..self.steps.len();
        self.changes.push(LoggedChange {
            gsn,
            page: section.page(),
            previous: section.previous(),
            steps,
        });
        section.steps().len() + size_of::<LoggedChange>()
    }

    fn section(&self, change: &LoggedChange) -> Section<'_> {
        Section::new(change.page, change.previous, &self.steps[change.steps.clone()])
    }
}

/// Applies one share on one worker.
pub(crate) struct Redoer<'a> {
    cache: &'a PageCache,
    loader: &'a Loader,
    waiter: &'a dyn WaitOut,
    poison: &'a Poison,
    redo: Redo,
    /// The most reads to have in flight.
    window: usize,
}

impl<'a> Redoer<'a> {
    pub(crate) fn new(
        cache: &'a PageCache,
        loader: &'a Loader,
        waiter: &'a dyn WaitOut,
        poison: &'a Poison,
        redo: Redo,
        workers: usize,
    ) -> Self {
        let window = (cache.frames().near().len() / 4 / workers).clamp(1, MAX_READS_AHEAD);
        Self { cache, loader, waiter, poison, redo, window }
    }

    /// Returns the GSNs of the pages that already had a change.
    pub(crate) async fn apply(
        &self,
        share: Share,
        files: &Files,
        lost: &LostPages,
    ) -> Result<Dependencies> {
        let unclean = self.cache.unclean();
        let mut on_disk = Dependencies::default();
        // A page belongs to one worker, so what the others lose meanwhile is of no concern here.
        let mut has_losses = !lost.is_empty();
        let mut rest = &share.changes[..];
        while !rest.is_empty() {
            // The loads keep their pages leased until the changes have been applied.
            let (covered, _loads) = self.read_ahead(&share, rest);
            for change in rest.split_off(..covered).expect("that many are left") {
                if unclean.is_over_limit() {
                    self.poison.until(unclean.batch_written(), || !unclean.is_over_limit()).await?;
                }
                let section = share.section(change);
                if has_losses && steps::formats(section.steps()) {
                    lost.remove(change.page);
                } else if has_losses && lost.contains(change.page) {
                    continue;
                }
                let redo = || self.redo(change.gsn, section, &mut on_disk);
                if let Err(failure) = read::run(self.waiter, redo).await {
                    self.poison.check()?;
                    lost.give_up(files, change.page, failure).await?;
                    has_losses = true;
                }
            }
        }
        Ok(on_disk)
    }

    /// Starts reading the pages that the leading changes need, and says how many changes that covers.
    fn read_ahead(&self, share: &Share, changes: &[LoggedChange]) -> (usize, Vec<Load<'a>>) {
        let mut seen = HashSet::with_hasher(ahash::RandomState::with_seeds(1, 2, 3, 4));
        let mut loads = Vec::new();
        let mut covered = 0;
        while covered < changes.len() && loads.len() < self.window {
            let section = share.section(&changes[covered]);
            // A page whose first change zeroes it is not read. It may never have been written.
            if !self.cache.is_resident(section.page())
                && seen.insert(section.page())
                && !steps::formats(section.steps())
            {
                loads.push(self.loader.load(self.cache, section.page()));
            }
            covered += 1;
        }
        (covered, loads)
    }

    /// Applies a section unless the page has it already.
    ///
    /// A section that formats its page is applied whatever the disk holds. The page may go back in
    /// time, but all its later changes follow in the log.
    fn redo(&self, gsn: Gsn, section: Section<'_>, on_disk: &mut Dependencies) -> Attempt<()> {
        let id = section.page();
        let formats = steps::formats(section.steps());
        let mut page = if formats {
            self.cache.create(id, false)?
        } else {
            self.cache.optimistic(id)?.upgrade()?
        };
        if !formats && page.gsn() != section.previous() {
            if page.gsn() >= gsn {
                on_disk.add(page.gsn());
                return Ok(());
            }
            let how =
                format_args!("is at {} where the log expects {}", page.gsn(), section.previous());
            return Err(self.cache.damaged(id, how).into());
        }
        self.cache.mark_dirty(&mut page);
        if steps::apply(page.page_mut(), id, section.steps(), gsn, self.redo).is_none() {
            // The page may be half changed. The poison keeps it from being written.
            let error = self.cache.damaged(id, format_args!("does not accept log record {gsn}"));
            self.poison.set(error.clone());
            return Err(error.into());
        }
        Ok(())
    }
}
