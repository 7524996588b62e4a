//! The pages that record which pages are allocated.
//!
//! The data space is a row of *groups*. The second page of each group is its bitmap, with one bit for
//! each page of the group. Bitmaps are cached, logged and written like any other page.

use std::ops::Range;

use smallvec::SmallVec;
use yieldstore_runtime::test_hooks;
use yieldstore_wal::Gsn;

use crate::{
    attempt::{Attempt, Stall},
    cache::{Exclusive, PageCache},
    page::{HEADER_LEN, PAGE_SIZE, Page, PageId, PageKind},
    write::Edit,
};

const KIND: PageKind = PageKind(1);
/// No page of the group from this one on has ever been allocated.
const HIGH_WATER_WORD: usize = HEADER_LEN / 8;
/// The high water of a bitmap that has been made again, and so counts free pages as allocated.
const REBUILT: u64 = u64::MAX;
/// One if another group follows.
const HAS_NEXT_WORD: usize = HIGH_WATER_WORD + 1;
const FIRST_BITS_WORD: usize = HAS_NEXT_WORD + 1;
const GROUP_WORDS: usize = PAGE_SIZE / 8 - FIRST_BITS_WORD;
/// The first two pages of a group are never handed out, and their bits are always set.
pub(super) const RESERVED_PAGES: usize = 2;
pub(super) const RESERVED_BITS: u64 = (1 << RESERVED_PAGES) - 1;

#[inline]
fn group_pages() -> usize {
    64 * if test_hooks::has_small_groups() { 4 } else { GROUP_WORDS }
}

/// The page that a bit of a group stands for.
pub(super) fn page_at(group: usize, bit: usize) -> PageId {
    PageId::data(group as u64 * group_pages() as u64 + bit as u64)
}

/// The id of a group's bitmap.
pub(super) fn bitmap_of(group: usize) -> PageId {
    page_at(group, 1)
}

pub(crate) fn is_bitmap(id: PageId) -> bool {
    id == bitmap_of(group_of(id))
}

/// Whether a page of the data space has been handed out.
pub(crate) fn is_allocated(cache: &PageCache, id: PageId) -> Attempt<bool> {
    let bit = bit_of(id);
    Ok(Bitmap::latch(cache, group_of(id))?.is_allocated(&(bit..bit + 1)))
}

pub(super) fn group_of(id: PageId) -> usize {
    (id.number() / group_pages() as u64) as usize
}

pub(super) fn bit_of(id: PageId) -> usize {
    (id.number() % group_pages() as u64) as usize
}

/// A group's bitmap, latched exclusively.
pub(super) struct Bitmap<'a>(Exclusive<'a>);

impl<'a> Bitmap<'a> {
    pub(super) fn latch(cache: &'a PageCache, group: usize) -> Attempt<Self> {
        cache.exclusive(bitmap_of(group), KIND).map(Self)
    }

    /// The same for allocating or freeing, which damage to the bitmap must not prevent.
    pub(super) fn latch_for_edit(cache: &'a PageCache, group: usize) -> Attempt<Self> {
        Self::latch(cache, group).map_err(|stall| match stall {
            Stall::Miss(id) => Stall::BitmapMiss(id),
            other => other,
        })
    }

    /// Has `edit` replace a lost bitmap by one in which every page below `end` is allocated.
    pub(super) fn rebuild(
        cache: &'a PageCache,
        edit: &mut Edit<'a>,
        group: usize,
        end: PageId,
        has_next: bool,
    ) -> Attempt<()> {
        let below_end = end.number().saturating_sub(page_at(group, 0).number()) as usize;
        let mut change = edit.format(cache.create(bitmap_of(group), false)?, KIND);
        change.set_word(HIGH_WATER_WORD, REBUILT).set_word(HAS_NEXT_WORD, has_next.into());
        for (word, mask) in masks(&(0..below_end.clamp(RESERVED_PAGES, group_pages()))) {
            change.set_word(word, mask);
        }
        Ok(())
    }

    /// Whether it may count pages as allocated that nothing points to.
    pub(super) fn is_rebuilt(&self) -> bool {
        self.0.word(HIGH_WATER_WORD) == REBUILT
    }

    /// Adds the bitmap of a new group to `edit`.
    pub(super) fn format(cache: &'a PageCache, edit: &mut Edit<'a>, group: usize) -> Attempt<()> {
        let page = cache.create(bitmap_of(group), false)?;
        edit.format(page, KIND).set_word(FIRST_BITS_WORD, RESERVED_BITS);
        Ok(())
    }

    pub(super) fn gsn(&self) -> Gsn {
        self.0.gsn()
    }

    /// Whether another group follows.
    pub(super) fn has_next(&self) -> bool {
        self.0.word(HAS_NEXT_WORD) != 0
    }

    pub(super) fn set_has_next(self, edit: &mut Edit<'a>, has_next: bool) {
        edit.change(self.0).set_word(HAS_NEXT_WORD, has_next.into());
    }

    /// The bits, 64 at a time.
    pub(super) fn words(&self) -> impl Iterator<Item = u64> {
        (0..group_pages() / 64).map(|word| self.0.word(FIRST_BITS_WORD + word))
    }

    /// Whether no page from this bit on has ever been allocated.
    pub(super) fn is_fresh(&self, bit: usize) -> bool {
        bit as u64 >= self.0.word(HIGH_WATER_WORD)
    }

    /// Whether the bits all stand for pages that have been handed out.
    pub(super) fn is_allocated(&self, bits: &Range<usize>) -> bool {
        bits.start >= RESERVED_PAGES
            && bits.end <= group_pages()
            && masks(bits).all(|(word, mask)| self.0.word(word) & mask == mask)
    }

    /// The lowest run of `count` free pages from the bit `from` on.
    pub(super) fn find_free_run(&self, from: usize, count: usize) -> Option<Range<usize>> {
        find_free_run(&self.0, from, count)
    }

    /// Has `edit` set the bits of `allocated` and clear those of `freed`. Either may be empty.
    pub(super) fn flip(self, edit: &mut Edit<'a>, allocated: Range<usize>, freed: Range<usize>) {
        // The page changes only at the commit. So where both runs touch one word, the second must build
        // on the value that the first has left in this list.
        let mut words = SmallVec::<[(usize, u64); 4]>::new();
        for (at, mask) in masks(&allocated).chain(masks(&freed)) {
            let pending = words.iter().rfind(|(index, _)| *index == at);
            let before = pending.map_or(self.0.word(at), |&(_, word)| word);
            words.push((at, before ^ mask));
        }
        if allocated.end as u64 > self.0.word(HIGH_WATER_WORD) {
            words.push((HIGH_WATER_WORD, allocated.end as u64));
        }
        let mut change = edit.change(self.0);
        for (at, word) in words {
            change.set_word(at, word);
        }
    }
}

/// The words of the page that a run of bits touches, each with its mask.
fn masks(bits: &Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    (bits.start / 64..bits.end.div_ceil(64)).map(|word| {
        let low = bits.start.max(word * 64) % 64;
        let high = bits.end.min(word * 64 + 64) - word * 64;
        (FIRST_BITS_WORD + word, u64::MAX >> (64 - high) & u64::MAX << low)
    })
}

fn find_free_run(bitmap: &Page, from: usize, count: usize) -> Option<Range<usize>> {
    // The bits of `start..at` are free. Each turn moves `at` over a run of equal bits in one word.
    let mut start = from;
    let mut at = from;
    let end = group_pages();
    while at < end {
        let rest_of_word = bitmap.word(FIRST_BITS_WORD + at / 64) >> (at % 64);
        if rest_of_word & 1 == 1 {
            at += rest_of_word.trailing_ones() as usize;
            start = at;
        } else {
            at += (64 - at % 64).min(rest_of_word.trailing_zeros() as usize);
            if at - start >= count {
                return Some(start..start + count);
            }
        }
    }
    None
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
