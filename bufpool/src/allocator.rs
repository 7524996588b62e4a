//! Hands out and takes back pages of the data space, through bitmaps that are pages themselves.
//!
//! The space is a row of groups. The second page of each group is its bitmap.

use std::ops::Range;

use parking_lot::Mutex;
use smallvec::SmallVec;
use yieldstore_wal::LogId;

use crate::{
    Attempt, Edit, EditClass, Exclusive, HEADER_LEN, PAGE_SIZE, Page, PageId, PageKind, Pool, Stall,
};

/// The most pages that one allocation can have.
pub const MAX_RUN: usize = 64;

pub(crate) const BITMAP: PageKind = PageKind(1);
/// No page of the group from this one on has ever been allocated.
const HIGH_WATER_WORD: usize = HEADER_LEN / 8;
/// One if another group follows.
pub(crate) const HAS_NEXT_WORD: usize = HIGH_WATER_WORD + 1;
pub(crate) const FIRST_BITS_WORD: usize = HAS_NEXT_WORD + 1;
pub(crate) const GROUP_WORDS: usize = PAGE_SIZE / 8 - FIRST_BITS_WORD;
pub(crate) const GROUP_PAGES: u64 = GROUP_WORDS as u64 * 64;
/// The first two pages of a group are never handed out.
pub(crate) const RESERVED_BITS: u64 = 0b11;

/// Only roots get the pages below this one. A root never moves, so at the end it would keep the file
/// from shrinking.
pub(crate) const ROOT_PAGES: usize = 128;

#[derive(Default)]
pub(crate) struct Allocator(pub(crate) Mutex<State>);

#[derive(Default)]
pub(crate) struct State {
    /// For each group seen so far, a bound on its longest free run. It changes under the bitmap's latch.
    pub(crate) longest: Vec<u8>,
    /// No page from this one on has been asked for since a shrink last reset it.
    pub(crate) reach: u64,
    /// While set, the file is being cut at `reach`.
    pub(crate) is_shrinking: bool,
}

impl State {
    fn admit(&self, end: PageId) -> Attempt<()> {
        if self.is_shrinking && end.number() > self.reach { Err(Stall::Shrinking) } else { Ok(()) }
    }

    /// The page before `end` must be in a group that exists.
    fn extend_reach(&mut self, end: PageId) -> Attempt<()> {
        self.admit(end)?;
        self.reach = self.reach.max(end.number());
        Ok(())
    }
}

/// Free pages, held for an edit to allocate.
pub struct Allocation<'a> {
    bitmap: Exclusive<'a>,
    bits: Range<usize>,
    /// The first of the pages.
    pub first: PageId,
    /// Whether the pages have never been used, which [`Pool::create`] can take advantage of.
    pub fresh: bool,
}

/// Allocated pages, held for an edit to free.
pub struct Release<'a> {
    bitmap: Exclusive<'a>,
    bits: Range<usize>,
}

pub(crate) fn bitmap_of(group: usize) -> PageId {
    PageId::data(group as u64 * GROUP_PAGES + 1)
}

/// The words that a run of bits touches, each with its mask.
fn masks(bits: &Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    (bits.start / 64..bits.end.div_ceil(64)).map(|word| {
        let (low, high) =
            (bits.start.max(word * 64) % 64, bits.end.min(word * 64 + 64) - word * 64);
        (FIRST_BITS_WORD + word, u64::MAX >> (64 - high) & u64::MAX << low)
    })
}

fn find_free_run(bitmap: &Page, from: usize, count: usize) -> Option<Range<usize>> {
    let (mut start, mut at) = (from, from);
    while at < GROUP_WORDS * 64 {
        let (rest, left) = (bitmap.word(FIRST_BITS_WORD + at / 64) >> (at % 64), 64 - at % 64);
        if rest & 1 == 1 {
            at += rest.trailing_ones() as usize;
            start = at;
        } else {
            at += left.min(rest.trailing_zeros() as usize);
            if at - start >= count {
                return Some(start..start + count);
            }
        }
    }
    None
}

impl Pool {
    /// Gives a new database its first group.
    pub fn format_allocator(&self, log: LogId) -> Attempt<()> {
        let mut edit = self.edit(log, EditClass::Maintenance)?;
        self.format_group(&mut edit, 0)?;
        Ok(edit.commit().map(drop)?)
    }

    fn format_group<'a>(&'a self, edit: &mut Edit<'a>, group: usize) -> Attempt<()> {
        let bitmap = self.create(bitmap_of(group), false)?;
        edit.format(bitmap, BITMAP).set_word(FIRST_BITS_WORD, RESERVED_BITS);
        Ok(())
    }

    /// Finds a page for the root of a tree.
    pub fn find_root_page(&self, log: LogId) -> Attempt<Allocation<'_>> {
        let bitmap = self.exclusive(bitmap_of(0), BITMAP)?;
        match find_free_run(&bitmap, 0, 1).filter(|bits| bits.end <= ROOT_PAGES) {
            Some(bits) => self.allocation(bitmap, 0, bits),
            None => {
                drop(bitmap);
                self.find_pages(log, 1)
            }
        }
    }

    /// Finds the lowest run of `count` free pages, and grows the space if there is none.
    pub fn find_pages(&self, log: LogId, count: usize) -> Attempt<Allocation<'_>> {
        assert!((1..=MAX_RUN).contains(&count));
        loop {
            let mut state = self.allocator.0.lock();
            let known = state.longest.len();
            let candidate = state.longest.iter().position(|&longest| usize::from(longest) >= count);
            candidate.map(|group| state.extend_reach(bitmap_of(group).plus(1))).transpose()?;
            drop(state);
            let Some(group) = candidate else {
                self.discover_group(log, known)?;
                continue;
            };
            let bitmap = self.exclusive(bitmap_of(group), BITMAP)?;
            match find_free_run(&bitmap, if group == 0 { ROOT_PAGES } else { 0 }, count) {
                Some(bits) => return self.allocation(bitmap, group, bits),
                None => {
                    *self.allocator.0.lock().longest.get_mut(group).ok_or(Stall::Retry)? =
                        count as u8 - 1
                }
            }
        }
    }

    fn allocation<'a>(
        &self,
        bitmap: Exclusive<'a>,
        group: usize,
        bits: Range<usize>,
    ) -> Attempt<Allocation<'a>> {
        let first = PageId::data(group as u64 * GROUP_PAGES + bits.start as u64);
        let mut state = self.allocator.0.lock();
        // A shrink may have removed the group since it was chosen.
        if group > 0 && group >= state.longest.len() {
            return Err(Stall::Retry);
        }
        state.extend_reach(first.plus(bits.len()))?;
        let fresh = bits.start as u64 >= bitmap.word(HIGH_WATER_WORD);
        Ok(Allocation { bitmap, bits, first, fresh })
    }

    /// Learns of `group`, which follows the known ones, and creates it if it does not exist.
    fn discover_group(&self, log: LogId, group: usize) -> Attempt<()> {
        let before = group.checked_sub(1).map(|before| self.exclusive(bitmap_of(before), BITMAP));
        let (before, mut state) = (before.transpose()?, self.allocator.0.lock());
        if state.longest.len() != group {
            return Ok(());
        }
        state.admit(bitmap_of(group).plus(1))?;
        if let Some(before) = before.filter(|before| before.word(HAS_NEXT_WORD) == 0) {
            let mut edit = self.edit(log, EditClass::Maintenance)?;
            self.format_group(&mut edit, group)?;
            edit.change(before).set_word(HAS_NEXT_WORD, 1);
            edit.commit()?;
        }
        state.longest.push(MAX_RUN as u8);
        state.extend_reach(bitmap_of(group).plus(1))
    }

    /// Prepares to free a run that was allocated as one. The edit must rest on the pages' last
    /// changes, so that their next life starts at a higher GSN.
    pub fn prepare_release(&self, first: PageId, count: usize) -> Attempt<Release<'_>> {
        let bitmap = self.exclusive(bitmap_of(group_of(first)), BITMAP)?;
        Ok(Release { bits: self.bits_to_free(&bitmap, first, count)?, bitmap })
    }

    /// Allocates one page and frees `old` in the same edit, which may mean in the same bitmap.
    pub fn exchange<'a>(
        &'a self,
        edit: &mut Edit<'a>,
        new: Allocation<'a>,
        old: PageId,
    ) -> Attempt<()> {
        let freed = if group_of(old) == group_of(new.first) {
            self.bits_to_free(&new.bitmap, old, 1)?
        } else {
            edit.release(self.prepare_release(old, 1)?);
            0..0
        };
        edit.flip(new.bitmap, new.bits, freed);
        Ok(())
    }

    fn bits_to_free(&self, bitmap: &Page, first: PageId, count: usize) -> Attempt<Range<usize>> {
        let start = (first.number() % GROUP_PAGES) as usize;
        let bits = start..start + count;
        let allocated = (1..=MAX_RUN).contains(&count)
            && bits.start >= RESERVED_BITS.count_ones() as usize
            && bits.end <= GROUP_PAGES as usize
            && masks(&bits).all(|(word, mask)| bitmap.word(word) & mask == mask);
        if !allocated {
            return Err(Stall::Failed(self.damaged(first, "is in use but not allocated")));
        }
        if let Some(longest) = self.allocator.0.lock().longest.get_mut(group_of(first)) {
            *longest = MAX_RUN as u8;
        }
        Ok(bits)
    }
}

fn group_of(id: PageId) -> usize {
    (id.number() / GROUP_PAGES) as usize
}

impl<'a> Edit<'a> {
    /// Marks the pages as allocated.
    pub fn allocate(&mut self, Allocation { bitmap, bits, .. }: Allocation<'a>) {
        self.flip(bitmap, bits, 0..0);
    }

    /// Marks the pages as free.
    pub fn release(&mut self, Release { bitmap, bits }: Release<'a>) {
        self.flip(bitmap, 0..0, bits);
    }

    fn flip(&mut self, bitmap: Exclusive<'a>, allocated: Range<usize>, freed: Range<usize>) {
        let mut words = SmallVec::<[(usize, u64); 4]>::new();
        for (at, mask) in masks(&allocated).chain(masks(&freed)) {
            let before =
                words.iter().rfind(|word| word.0 == at).map_or(bitmap.word(at), |word| word.1);
            words.push((at, before ^ mask));
        }
        if allocated.end as u64 > bitmap.word(HIGH_WATER_WORD) {
            words.push((HIGH_WATER_WORD, allocated.end as u64));
        }
        let mut change = self.change(bitmap);
        for (at, word) in words {
            change.set_word(at, word);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_run_that_fits_is_found_across_words() {
        let mut page = Page::zeroed();
        (0..GROUP_WORDS).for_each(|word| page.private().set_word(FIRST_BITS_WORD + word, u64::MAX));
        assert_eq!(find_free_run(&page, 0, 1), None);
        for (word, mask) in [10..13, 60..124].iter().flat_map(masks) {
            let cleared = page.word(word) & !mask;
            page.private().set_word(word, cleared);
        }
        assert_eq!(find_free_run(&page, 0, 3), Some(10..13));
        assert_eq!(find_free_run(&page, 0, 4), Some(60..64));
        assert_eq!(find_free_run(&page, 0, 64), Some(60..124));
    }
}
