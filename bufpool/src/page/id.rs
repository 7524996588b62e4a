//! The names of pages.

use std::fmt;

use super::PAGE_SIZE;

const SPACE_SHIFT: u32 = 47;

/// A file of pages.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Space {
    /// Trees, large values and the allocation bitmaps.
    Data,
    /// Older versions of rows. Its owner allocates the pages, and empties it at each open.
    Versions,
}

impl Space {
    pub(crate) const ALL: [Self; 2] = [Self::Data, Self::Versions];
}

/// A space and a page number in it. Page 0 of each space is the file's label and is never cached.
#[derive(Clone, Copy, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct PageId(u64);

impl PageId {
    /// Page `number` of `space`.
    #[inline]
    pub const fn new(space: Space, number: u64) -> Self {
        Self((space as u64) << SPACE_SHIFT | number & ((1 << SPACE_SHIFT) - 1))
    }

    /// Page `number` of the data space.
    #[inline]
    pub const fn data(number: u64) -> Self {
        Self::new(Space::Data, number)
    }

    /// The file that holds the page.
    #[inline]
    pub fn space(self) -> Space {
        if self.0 >> SPACE_SHIFT == 0 { Space::Data } else { Space::Versions }
    }

    /// The page's position in its space.
    #[inline]
    pub fn number(self) -> u64 {
        self.0 & ((1 << SPACE_SHIFT) - 1)
    }

    /// The page `count` places further on.
    #[inline]
    pub fn plus(self, count: usize) -> Self {
        Self::new(self.space(), self.number() + count as u64)
    }

    /// The id as one word, which is how the page table and a page's header store it.
    #[inline(always)]
    pub(crate) fn to_bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub(crate) fn file_offset(self) -> u64 {
        self.number() * PAGE_SIZE as u64
    }

    /// Hashes the id to a number below `places`.
    ///
    /// Fibonacci hashing spreads a dense run of ids almost evenly, so fewer pages share a place
    /// than under a random hash.
    #[inline]
    pub(crate) fn place_among(self, places: usize) -> usize {
        let hash = self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((u128::from(hash) * places as u128) >> 64) as usize
    }

    /// The form that the log stores. The space is the lowest bit, so the varint is short in both.
    #[inline]
    pub(crate) fn packed(self) -> u64 {
        self.number() << 1 | self.space() as u64
    }

    pub(crate) fn unpack(packed: u64) -> Self {
        Self::new(if packed & 1 == 0 { Space::Data } else { Space::Versions }, packed >> 1)
    }
}

impl fmt::Debug for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}:{}", self.space(), self.number())
    }
}
