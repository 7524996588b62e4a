//! Hands out and takes back pages of the data space.
//!
//! Both take two moves. An attempt first latches the bitmap and finds its bits, which can stall. It then
//! gives the result to its [`Edit`], so that the bits change in the same record as the pointer to the
//! pages.
//!
//! Everybody takes the lowest free pages, which keeps the file dense. But that means one latch for all,
//! and each record on that bitmap rests on the one before, whatever its log. So a log whose splits collide
//! there moves to a group of its own, as long as the file is large enough to afford the empty space.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_wal::{Gsn, LogId};

use super::{
    bitmap::{Bitmap, bit_of, bitmap_of, group_of, page_at},
    fence::{Fence, Reach},
};
use crate::{
    attempt::{Attempt, Claim, EditClass, Stall},
    cache::PageCache,
    files::Files,
    page::{PAGE_SIZE, PageId, Space},
    write::{Edit, Editor},
};

/// The most pages that one allocation can have.
pub const MAX_RUN: usize = 64;

/// Only roots get the pages below this one. A root never moves, so at the end it would keep the file
/// from shrinking.
pub(super) const ROOT_PAGES: usize = 128;

/// One group in this many may be partly empty because some log has it to itself.
const GROUPS_PER_OWN_GROUP: usize = 8;

/// Finds free pages. The bitmaps are the truth, and this only remembers where to look.
pub(crate) struct Allocator {
    /// For each group seen so far, a bound on its longest free run. It changes under the bitmap's latch.
    longest_runs: Mutex<Vec<u8>>,
    /// It is extended under the lock of `longest_runs`, and only into groups that are listed there.
    reach: Reach,
    /// For each log, the group that its splits take pages from, or 0 for the lowest that has any.
    own_groups: Box<[CachePadded<AtomicUsize>]>,
    /// How many [`Packing`]s there are.
    packings: AtomicUsize,
    files: Arc<Files>,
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

impl Allocation<'_> {
    /// The number of pages.
    pub fn pages(&self) -> usize {
        self.bits.len()
    }

    /// A record at or after the one that last freed any of the pages.
    pub(crate) fn freed_by(&self) -> Gsn {
        if self.fresh { Gsn::ZERO } else { self.bitmap.gsn() }
    }
}

/// Allocated pages, held for an edit to free.
pub struct Release<'a> {
    bitmap: Bitmap<'a>,
    first: PageId,
    bits: Range<usize>,
}

/// While it lives, every split takes the lowest free page, so that the end of the file can be emptied.
pub struct Packing<'a>(&'a Allocator);

impl Drop for Packing<'_> {
    fn drop(&mut self) {
        self.0.packings.fetch_sub(1, Relaxed);
    }
}

impl Allocator {
    pub(crate) fn new(files: Arc<Files>, logs: usize) -> Self {
        let own_groups = (0..logs).map(|_| CachePadded::default()).collect();
        Self {
            longest_runs: Mutex::default(),
            reach: Reach::default(),
            own_groups,
            packings: AtomicUsize::new(0),
            files,
        }
    }

    /// Gives a new database its first group.
    pub(crate) fn format(&self, cache: &PageCache, editor: &Editor, log: LogId) -> Attempt<()> {
        let mut edit = editor.begin(cache, log, EditClass::Maintenance)?;
        self.format_group(cache, &mut edit, 0)?;
        edit.commit()?;
        Ok(())
    }

    fn format_group<'a>(
        &self,
        cache: &'a PageCache,
        edit: &mut Edit<'a>,
        group: usize,
    ) -> Attempt<()> {
        self.files.space(Space::Data).ensure_room(bitmap_of(group), Claim::Reserve)?;
        Bitmap::format(cache, edit, group)
    }

    /// Finds a page for the root of a tree.
    pub(crate) fn find_root_page<'a>(
        &self,
        cache: &'a PageCache,
        editor: &Editor,
        log: LogId,
        is_short_of_room: bool,
    ) -> Attempt<Allocation<'a>> {
        let bitmap = Bitmap::latch_for_edit(cache, 0)?;
        // A simulation has few tables. So that it has roots to move, it often puts one among the other
        // pages, once the file reaches that far.
        let is_grown =
            || bitmap.find_free_run(ROOT_PAGES, 1).is_none_or(|it| it.start > ROOT_PAGES);
        let strays = test_hooks::now_and_then() && is_grown() && !is_short_of_room;
        let kept = if strays { 0 } else { ROOT_PAGES };
        match bitmap.find_free_run(0, 1).filter(|bits| bits.end <= kept) {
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
            let longest_runs = self.longest_runs.lock();
            let has_run = |&longest: &u8| usize::from(longest) >= count;
            let Some(group) = longest_runs.iter().position(has_run) else {
                let next_group = longest_runs.len();
                drop(longest_runs);
                self.discover_group(cache, editor, log, next_group)?;
                continue;
            };
            // The bitmap is about to be read, so a shrink must leave it in the file.
            self.reach.extend(bitmap_of(group).plus(1))?;
            drop(longest_runs);

            let bitmap = Bitmap::latch_for_edit(cache, group)?;
            let lowest = if group == 0 { ROOT_PAGES } else { 0 };
            if let Some(bits) = bitmap.find_free_run(lowest, count) {
                return self.hold(bitmap, group, bits);
            }
            *self.longest_runs.lock().get_mut(group).ok_or(Stall::Retry)? = count as u8 - 1;
        }
    }

    pub(crate) fn pack(&self) -> Packing<'_> {
        self.packings.fetch_add(1, Relaxed);
        Packing(self)
    }

    /// Finds a page for a split, in the log's own group if it has one.
    pub(crate) fn find_node_page<'a>(
        &self,
        cache: &'a PageCache,
        editor: &Editor,
        log: LogId,
    ) -> Attempt<Allocation<'a>> {
        if self.packings.load(Relaxed) > 0 {
            return self.find_pages(cache, editor, log, 1);
        }
        if let Some(allocation) = self.find_in_own_group(cache, log)? {
            return Ok(allocation);
        }
        let found = match test_hooks::split_collides() {
            true => Err(Stall::Retry),
            false => self.find_pages(cache, editor, log, 1),
        };
        if matches!(found, Err(Stall::Retry)) {
            self.seek_own_group(cache, editor, log)?;
        }
        found
    }

    fn find_in_own_group<'a>(
        &self,
        cache: &'a PageCache,
        log: LogId,
    ) -> Attempt<Option<Allocation<'a>>> {
        let own = &self.own_groups[log.index()];
        let group = own.load(Relaxed);
        if group == 0 {
            return Ok(None);
        }
        let file = self.files.space(Space::Data);
        // A shrink may have removed the group, and must leave its bitmap in the file otherwise.
        if self.pin_group(group) {
            let bitmap = Bitmap::latch_for_edit(cache, group)?;
            let has_room = |bits: &Range<usize>| {
                file.ensure_room(page_at(group, bits.start), Claim::Spare).is_ok()
            };
            match bitmap.find_free_run(0, 1) {
                Some(bits) if has_room(&bits) => {
                    test_hooks::reached(Rare::PageFromOwnGroup);
                    return self.hold(bitmap, group, bits).map(Some);
                }
                Some(_) => {}
                None => {
                    self.longest_runs.lock().get_mut(group).into_iter().for_each(|run| *run = 0)
                }
            }
        }
        own.store(0, Relaxed);
        Ok(None)
    }

    fn pin_group(&self, group: usize) -> bool {
        let longest_runs = self.longest_runs.lock();
        group < longest_runs.len() && self.reach.extend(bitmap_of(group).plus(1)).is_ok()
    }

    /// Gives the log a group with free pages that nobody else uses. If there is none, it adds one, or
    /// has the file grown in the background so that a later call can.
    #[cold]
    fn seek_own_group(&self, cache: &PageCache, editor: &Editor, log: LogId) -> Attempt<()> {
        let longest_runs = self.longest_runs.lock();
        let groups = longest_runs.len();
        let share = if test_hooks::has_small_groups() { 1 } else { GROUPS_PER_OWN_GROUP };
        if self.own_groups.iter().filter(|own| own.load(Relaxed) > 0).count() >= groups / share {
            return Ok(());
        }
        let is_taken = |group| self.own_groups.iter().any(|own| own.load(Relaxed) == group);
        let roomy = || (0..groups).filter(|&group| longest_runs[group] > 0);
        if let Some(group) = roomy().skip(1).find(|&group| !is_taken(group)) {
            self.own_groups[log.index()].store(group, Relaxed);
            return Ok(());
        }
        let may_add = roomy().count() <= groups / share;
        drop(longest_runs);
        let first_pages = page_at(groups, MAX_RUN);
        if may_add && self.files.space(Space::Data).ensure_room(first_pages, Claim::Spare).is_ok() {
            self.discover_group(cache, editor, log, groups)?;
        }
        Ok(())
    }

    fn hold<'a>(
        &self,
        bitmap: Bitmap<'a>,
        group: usize,
        bits: Range<usize>,
    ) -> Attempt<Allocation<'a>> {
        let first = page_at(group, bits.start);
        let longest_runs = self.longest_runs.lock();
        // A shrink may have removed the group since it was chosen.
        if group > 0 && group >= longest_runs.len() {
            return Err(Stall::Retry);
        }
        self.reach.extend(first.plus(bits.len()))?;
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
        let previous =
            group.checked_sub(1).map(|group| Bitmap::latch_for_edit(cache, group)).transpose()?;
        let mut longest_runs = self.longest_runs.lock();
        if longest_runs.len() != group {
            // Another thread, or a shrink, got here first.
            return Ok(());
        }
        let end = bitmap_of(group).plus(1);
        // This comes first, since an edit that stalls may still leave the new bitmap dirty.
        self.reach.extend(end)?;
        if let Some(previous) = previous.filter(|previous| !previous.has_next()) {
            let mut edit = editor.begin(cache, log, EditClass::Maintenance)?;
            self.format_group(cache, &mut edit, group)?;
            previous.set_has_next(&mut edit, true);
            edit.commit()?;
        }
        longest_runs.push(MAX_RUN as u8);
        Ok(())
    }

    pub(crate) fn prepare_release<'a>(
        &self,
        cache: &'a PageCache,
        first: PageId,
        count: usize,
    ) -> Attempt<Release<'a>> {
        let bitmap = Bitmap::latch_for_edit(cache, group_of(first))?;
        Ok(Release { bits: self.bits_to_free(cache, &bitmap, first, count)?, bitmap, first })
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
            edit.note_freed(old);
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
        if let Some(longest) = self.longest_runs.lock().get_mut(group_of(first)) {
            *longest = MAX_RUN as u8;
        }
        Ok(bits)
    }

    /// Replaces the damaged bitmap `id`. Which pages of its group were free is lost with it, so all that
    /// the file has count as allocated. No shrink may be under way.
    pub(crate) fn rebuild_bitmap(
        &self,
        cache: &PageCache,
        editor: &Editor,
        id: PageId,
    ) -> Attempt<()> {
        let file = self.files.space(Space::Data);
        let group = group_of(id);
        let has_next = bitmap_of(group + 1).file_offset() < file.written()
            || group + 1 < self.longest_runs.lock().len();
        let end = PageId::data(file.allocated() / PAGE_SIZE as u64);
        let mut edit = editor.begin(cache, LogId(0), EditClass::Maintenance)?;
        // The GSN of the lost page is unknown, and the new one has to be above it.
        edit.depend_on(&editor.wal().latest());
        Bitmap::rebuild(cache, &mut edit, group, end, has_next)?;
        edit.commit().map(drop)
    }

    pub(crate) fn reach(&self) -> &Reach {
        &self.reach
    }

    /// Puts up a fence. The lock keeps it from coming between the making of a group and its reach.
    pub(super) fn fence(&self, end: PageId) -> Fence<'_> {
        let _groups = self.longest_runs.lock();
        self.own_groups.iter().for_each(|own| own.store(0, Relaxed));
        self.reach.fence(end)
    }

    /// Has `edit` unlink the groups that lie wholly beyond the fence.
    pub(super) fn drop_groups_beyond<'a>(
        &self,
        cache: &'a PageCache,
        edit: &mut Edit<'a>,
        fence: &Fence<'_>,
    ) -> Attempt<()> {
        let last_group = group_of(PageId::data(fence.end().number() - 1));
        // An attempt that stalled while making a group has raised the fence into one that does not exist.
        if last_group > 0 && !Bitmap::latch(cache, last_group - 1)?.has_next() {
            return Ok(());
        }
        Bitmap::latch(cache, last_group)?.set_has_next(edit, false);
        // If the edit stalls, the fence keeps the forgotten groups from being discovered again.
        self.longest_runs.lock().truncate(last_group + 1);
        Ok(())
    }
}

impl<'a> Edit<'a> {
    /// Marks the pages as allocated.
    pub fn allocate(&mut self, Allocation { bitmap, bits, .. }: Allocation<'a>) {
        bitmap.flip(self, bits, 0..0);
    }

    /// Marks the pages as free.
    pub fn release(&mut self, Release { bitmap, first, bits }: Release<'a>) {
        if bits.len() == 1 {
            self.note_freed(first);
        }
        bitmap.flip(self, 0..0, bits);
    }
}
