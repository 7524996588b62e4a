//! Which pages of the `versions` file are free.
//!
//! Every open and close empties the file, so this is kept in memory only.

use yieldstore_bufpool::{PageId, Space};
use yieldstore_wal::Gsn;

use super::FIXED_PAGES;

#[derive(Default)]
pub(super) struct FreePages {
    /// One bit for each page that has been used and is free again.
    bits: Vec<u64>,
    /// No word before this one has a bit set.
    first_word: usize,
    /// The pages that have ever been taken.
    used: u64,
    /// The number of bits that are set.
    unused: u64,
    freed_by: Gsn,
}

/// A page that is free.
#[derive(Clone, Copy)]
pub(super) struct FreePage {
    pub(super) id: PageId,
    /// Whether it lies beyond every page that has been used.
    pub(super) is_fresh: bool,
    /// The latest change that freed pages. The page's next use must depend on it, or a crash could
    /// leave an undo log that leads to the new contents.
    pub(super) freed_by: Gsn,
}

impl FreePages {
    /// The lowest free page. Reusing low pages keeps those in use few, and so in the cache.
    pub(super) fn lowest(&mut self) -> FreePage {
        while self.bits.get(self.first_word) == Some(&0) {
            self.first_word += 1;
        }
        let word = self.bits.get(self.first_word);
        let recycled = word.map(|it| self.first_word as u64 * 64 + u64::from(it.trailing_zeros()));
        let id = PageId::new(Space::Versions, recycled.unwrap_or(FIXED_PAGES + self.used));
        FreePage { id, is_fresh: recycled.is_none(), freed_by: self.freed_by }
    }

    /// Takes the page that [`lowest`](Self::lowest) has just returned.
    pub(super) fn take(&mut self, page: FreePage) {
        if page.is_fresh {
            self.used += 1;
        } else {
            self.bits[page.id.number() as usize / 64] &= !(1 << (page.id.number() % 64));
            self.unused -= 1;
        }
    }

    /// Takes back `pages`, which the change `freed_by` has removed from their undo log.
    pub(super) fn give(&mut self, pages: &[PageId], freed_by: Gsn) {
        self.freed_by = self.freed_by.max(freed_by);
        for page in pages {
            let word = page.number() as usize / 64;
            self.bits.resize(self.bits.len().max(word + 1), 0);
            self.bits[word] |= 1 << (page.number() % 64);
            self.first_word = self.first_word.min(word);
            self.unused += 1;
        }
    }

    /// The page after the last that belongs to an undo log.
    pub(super) fn end(&self) -> PageId {
        let is_free = |page: u64| {
            self.bits.get(page as usize / 64).is_some_and(|word| word >> (page % 64) & 1 == 1)
        };
        let last = (FIXED_PAGES..FIXED_PAGES + self.used).rfind(|&page| !is_free(page));
        PageId::new(Space::Versions, last.map_or(FIXED_PAGES, |last| last + 1))
    }

    /// The number of pages that belong to an undo log.
    pub(super) fn in_use(&self) -> u64 {
        self.used - self.unused
    }
}
