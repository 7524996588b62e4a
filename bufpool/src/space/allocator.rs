//! Hands out and takes back pages of the data space.
//!
//! Both take two moves. An attempt first latches the bitmap and finds its bits, which can stall. It then
//! gives the result to its [`Edit`], so that the bits change in the same record as the pointer to the
//! pages.

use std::ops::Range;

use parking_lot::Mutex;
use yieldstore_runtime::{Poison, Result, Signal};
use yieldstore_wal::LogId;

use super::bitmap::{Bitmap, bit_of, bitmap_of, group_of, page_at};
use crate::{
    attempt::{Attempt, EditClass, Stall},
    cache::PageCache,
    page::PageId,
    write::{Edit, Editor},
};

/// The most pages that one allocation can have.
pub const MAX_RUN: usize = 64;

/// Only roots get the pages below this one. A root never moves, so at the end it would keep the file
/// from shrinking.
pub(super) const ROOT_PAGES: usize = 128;

/// Finds free pages. The bitmaps are the truth, and this only remembers where to look.
#[derive(Default)]
pub(crate) struct Allocator {
    state: Mutex<State>,
    fence_lifted: Signal,
}

#[derive(Default)]
struct State {
    /// For each group seen so far, a bound on its longest free run. It changes under the bitmap's latch.
    longest_runs: Vec<u8>,
    /// No page from this number on has been asked for since a shrink last reset it.
    reach: u64,
    /// While set, the file is being cut at `reach`, and allocations beyond that wait.
    is_fenced: bool,
}

impl State {
    /// Stalls if the pages before `end` reach beyond the fence.
    fn check_fence(&self, end: PageId) -> Attempt<()> {
        if self.is_fenced && end.number() > self.reach { Err(Stall::Shrinking) } else { Ok(()) }
    }

    /// Keeps a shrink from cutting off the pages before `end`, the last of which must be in a group
    /// that exists.
    fn extend_reach(&mut self, end: PageId) -> Attempt<()> {
        self.check_fence(end)?;
        self.reach = self.reach.max(end.number());
        Ok(())
    }
}

/// Free pages, held for an edit to allocate.
pub struct Allocation<'a> {
    bitmap: Bitmap<'a>,
    bits: Range<usize>,
    /// The first of the pages.
    pub first: PageId,
    /// Whether the pages have never been used, which [`Pool::create`](crate::Pool::create) can take
    /// advantage of.
    pub fresh: bool,
}

/// Allocated pages, held for an edit to free.
pub struct Release<'a> {
    bitmap: Bitmap<'a>,
    bits: Range<usize>,
}

/// Keeps allocations below the place where the file is about to be cut.
pub(super) struct Fence<'a> {
    allocator: &'a Allocator,
    end: PageId,
}

impl Allocator {
    /// Gives a new database its first group.
    pub(crate) fn format(&self, cache: &PageCache, editor: &Editor, log: LogId) -> Attempt<()> {
        let mut edit = editor.begin(cache, log, EditClass::Maintenance)?;
        Bitmap::format(cache, &mut edit, 0)?;
        edit.commit()?;
        Ok(())
    }

    /// Finds a page for the root of a tree.
    pub(crate) fn find_root_page<'a>(
        &self,
        cache: &'a PageCache,
        editor: &Editor,
        log: LogId,
    ) -> Attempt<Allocation<'a>> {
        let bitmap = Bitmap::latch(cache, 0)?;
        match bitmap.find_free_run(0, 1).filter(|bits| bits.end <= ROOT_PAGES) {
            Some(bits) => self.hold(bitmap, 0, bits),
            None => {
                drop(bitmap);
                self.find_pages(cache, editor, log, 1)
            }
        }
    }

    /// Finds the lowest run of `count` free pages, and adds a group if there is none.
    pub(crate) fn find_pages<'a>(
        &self,
        cache: &'a PageCache,
        editor: &Editor,
        log: LogId,
        count: usize,
    ) -> Attempt<Allocation<'a>> {
        assert!((1..=MAX_RUN).contains(&count));
        loop {
            let mut state = self.state.lock();
            let has_run = |&longest: &u8| usize::from(longest) >= count;
            let Some(group) = state.longest_runs.iter().position(has_run) else {
                let next_group = state.longest_runs.len();
                drop(state);
                self.discover_group(cache, editor, log, next_group)?;
                continue;
            };
            // The bitmap is about to be read, so a shrink must leave it in the file.
            state.extend_reach(bitmap_of(group).plus(1))?;
            drop(state);

            let bitmap = Bitmap::latch(cache, group)?;
            let lowest = if group == 0 { ROOT_PAGES } else { 0 };
            if let Some(bits) = bitmap.find_free_run(lowest, count) {
                return self.hold(bitmap, group, bits);
            }
            *self.state.lock().longest_runs.get_mut(group).ok_or(Stall::Retry)? = count as u8 - 1;
        }
    }

    fn hold<'a>(
        &self,
        bitmap: Bitmap<'a>,
        group: usize,
        bits: Range<usize>,
    ) -> Attempt<Allocation<'a>> {
        let first = page_at(group, bits.start);
        let mut state = self.state.lock();
        // A shrink may have removed the group since it was chosen.
        if group > 0 && group >= state.longest_runs.len() {
            return Err(Stall::Retry);
        }
        state.extend_reach(first.plus(bits.len()))?;
        Ok(Allocation { fresh: bitmap.is_fresh(bits.start), bitmap, bits, first })
    }

    /// Learns of `group`, which follows the known ones, and creates it if it does not exist.
    fn discover_group(
        &self,
        cache: &PageCache,
        editor: &Editor,
        log: LogId,
        group: usize,
    ) -> Attempt<()> {
        let previous = group.checked_sub(1).map(|group| Bitmap::latch(cache, group)).transpose()?;
        let mut state = self.state.lock();
        if state.longest_runs.len() != group {
            // Another thread, or a shrink, got here first.
            return Ok(());
        }
        let end = bitmap_of(group).plus(1);
        state.check_fence(end)?;
        if let Some(previous) = previous.filter(|previous| !previous.has_next()) {
            let mut edit = editor.begin(cache, log, EditClass::Maintenance)?;
            Bitmap::format(cache, &mut edit, group)?;
            previous.set_has_next(&mut edit, true);
            edit.commit()?;
        }
        state.longest_runs.push(MAX_RUN as u8);
        state.extend_reach(end)
    }

    pub(crate) fn prepare_release<'a>(
        &self,
        cache: &'a PageCache,
        first: PageId,
        count: usize,
    ) -> Attempt<Release<'a>> {
        let bitmap = Bitmap::latch(cache, group_of(first))?;
        Ok(Release { bits: self.bits_to_free(cache, &bitmap, first, count)?, bitmap })
    }

    /// Has `edit` allocate `new` and free `old`. The two may share a bitmap, which can be latched
    /// only once.
    pub(crate) fn exchange<'a>(
        &self,
        cache: &'a PageCache,
        edit: &mut Edit<'a>,
        new: Allocation<'a>,
        old: PageId,
    ) -> Attempt<()> {
        if group_of(old) == group_of(new.first) {
            let freed = self.bits_to_free(cache, &new.bitmap, old, 1)?;
            new.bitmap.flip(edit, new.bits, freed);
        } else {
            edit.release(self.prepare_release(cache, old, 1)?);
            edit.allocate(new);
        }
        Ok(())
    }

    /// Checks that the pages are allocated, and notes that their group is worth searching again.
    fn bits_to_free(
        &self,
        cache: &PageCache,
        bitmap: &Bitmap<'_>,
        first: PageId,
        count: usize,
    ) -> Attempt<Range<usize>> {
        let bits = bit_of(first)..bit_of(first) + count;
        if !((1..=MAX_RUN).contains(&count) && bitmap.is_allocated(&bits)) {
            return Err(cache.damaged(first, "is in use but not allocated").into());
        }
        if let Some(longest) = self.state.lock().longest_runs.get_mut(group_of(first)) {
            *longest = MAX_RUN as u8;
        }
        Ok(bits)
    }

    /// Starts noting the highest page that is asked for, on behalf of the next [`fence`](Self::fence).
    pub(super) fn reset_reach(&self) {
        self.state.lock().reach = 0;
    }

    /// Puts up a fence at `end`, or higher if pages beyond it have been asked for since the reset.
    pub(super) fn fence(&self, end: PageId) -> Fence<'_> {
        let mut state = self.state.lock();
        state.reach = state.reach.max(end.number());
        state.is_fenced = true;
        Fence { allocator: self, end: PageId::data(state.reach) }
    }

    pub(crate) async fn wait_for_fence(&self, poison: &Poison) -> Result<()> {
        poison.until(&self.fence_lifted, || !self.state.lock().is_fenced).await
    }
}

impl Fence<'_> {
    /// No page from this one on is in use.
    pub(super) fn end(&self) -> PageId {
        self.end
    }

    /// Has `edit` unlink the groups that lie wholly beyond the fence.
    pub(super) fn drop_later_groups<'a>(
        &self,
        cache: &'a PageCache,
        edit: &mut Edit<'a>,
    ) -> Attempt<()> {
        let last_group = group_of(PageId::data(self.end.number() - 1));
        Bitmap::latch(cache, last_group)?.set_has_next(edit, false);
        self.allocator.state.lock().longest_runs.truncate(last_group + 1);
        Ok(())
    }
}

impl Drop for Fence<'_> {
    fn drop(&mut self) {
        self.allocator.state.lock().is_fenced = false;
        self.allocator.fence_lifted.notify();
    }
}

impl<'a> Edit<'a> {
    /// Marks the pages as allocated.
    pub fn allocate(&mut self, Allocation { bitmap, bits, .. }: Allocation<'a>) {
        bitmap.flip(self, bits, 0..0);
    }

    /// Marks the pages as free.
    pub fn release(&mut self, Release { bitmap, bits }: Release<'a>) {
        bitmap.flip(self, 0..0, bits);
    }
}
