//! The lines of a page, and copies of only those that have changed.
//!
//! A torn page is a mix of old and new sectors, which agree wherever nothing has changed. So the
//! changed lines are enough to repair it, and the new checksum among them proves the result.

use std::ops::{BitOrAssign, Range};

use yieldstore_runtime::codec::{self, Decoder};
use yieldstore_wal::Gsn;

use super::{PAGE_SIZE, PageId, bytes};

const LINE_LEN: usize = PAGE_SIZE / 32;
/// A page with more changed lines is copied whole.
const MAX_LINES: u32 = 24;
/// What a block of partial copies has where a page has its kind.
const TAG: [u8; 4] = *b"line";
const FIRST_COPY: usize = 8;

/// A set of the 32 lines of a page.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Lines(u32);

impl Lines {
    pub(super) const NONE: Self = Self(0);
    pub(crate) const ALL: Self = Self(u32::MAX);

    #[inline(always)]
    pub(super) fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    #[inline(always)]
    pub(super) fn bits(self) -> u32 {
        self.0
    }

    /// The line that holds `offset`, which wraps around.
    #[inline(always)]
    pub(super) fn at(offset: usize) -> Self {
        Self(1 << (offset % PAGE_SIZE / LINE_LEN))
    }

    /// The lines that hold one or more bytes within the page.
    #[inline(always)]
    pub(super) fn covering(offset: usize, len: usize) -> Self {
        let last = (offset + len - 1) / LINE_LEN;
        Self(u32::MAX << (offset / LINE_LEN) & u32::MAX >> (31 - last))
    }

    fn ranges(self) -> impl Iterator<Item = Range<usize>> {
        let lines = (0..32).filter(move |line| self.0 >> line & 1 == 1);
        lines.map(|line| line * LINE_LEN..(line + 1) * LINE_LEN)
    }

    fn len(self) -> usize {
        self.0.count_ones() as usize * LINE_LEN
    }
}

impl BitOrAssign for Lines {
    #[inline(always)]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// Lays out the blocks that a batch puts into the double-write file. Each is a whole page, or holds
/// the changed lines of several.
pub(crate) struct CopyBlocks<'a> {
    blocks: &'a mut [u8],
    count: usize,
    /// The block that takes the next partial copy, and how much of it is used.
    shared: Option<(usize, usize)>,
}

impl<'a> CopyBlocks<'a> {
    /// `blocks` has room for one block a page.
    pub(crate) fn new(blocks: &'a mut [u8]) -> Self {
        Self { blocks, count: 0, shared: None }
    }

    /// Copies the `changed` lines of a sealed page, and returns the block that has them.
    pub(crate) fn add(&mut self, image: &[u8], changed: Lines) -> usize {
        if changed.0.count_ones() > MAX_LINES {
            self.count += 1;
            self.block(self.count - 1).copy_from_slice(image);
            return self.count - 1;
        }
        if self.shared.is_some_and(|(_, used)| used + 4 + changed.len() > PAGE_SIZE) {
            self.seal_shared();
        }
        let (index, mut used) = self.shared.unwrap_or_else(|| {
            self.count += 1;
            (self.count - 1, FIRST_COPY)
        });
        let mask = changed.0.to_le_bytes();
        for part in [&mask[..]].into_iter().chain(changed.ranges().map(|line| &image[line])) {
            self.block(index)[used..][..part.len()].copy_from_slice(part);
            used += part.len();
        }
        self.shared = Some((index, used));
        index
    }

    /// Returns the number of blocks.
    pub(crate) fn finish(mut self) -> usize {
        self.seal_shared();
        self.count
    }

    fn seal_shared(&mut self) {
        if let Some((index, used)) = self.shared.take() {
            let block = self.block(index);
            block[4..FIRST_COPY].copy_from_slice(&TAG);
            block[used..].fill(0);
            codec::seal(block);
        }
    }

    fn block(&mut self, index: usize) -> &mut [u8] {
        &mut self.blocks[index * PAGE_SIZE..][..PAGE_SIZE]
    }
}

/// A whole or partial copy of a page, as recovery finds it.
#[derive(Clone, Copy)]
pub(crate) struct PageCopy<'a> {
    pub(crate) id: PageId,
    pub(crate) gsn: Gsn,
    lines: Lines,
    bytes: &'a [u8],
}

impl<'a> PageCopy<'a> {
    /// The copies in a block of the double-write file. A damaged block has none.
    pub(crate) fn all_in(block: &'a [u8]) -> Vec<Self> {
        if let Some((id, gsn)) = bytes::identify(block) {
            return vec![Self { id, gsn, lines: Lines::ALL, bytes: block }];
        }
        if block[4..FIRST_COPY] != TAG || !codec::is_sealed(block) {
            return Vec::new();
        }
        let mut rest = Decoder(&block[FIRST_COPY..]);
        let next = || {
            let lines = Lines(rest.u32().filter(|mask| mask & 1 == 1)?);
            let bytes = rest.bytes(lines.len())?;
            bytes::read_header(bytes).map(|(id, gsn)| Self { id, gsn, lines, bytes })
        };
        std::iter::from_fn(next).collect()
    }

    /// Lays the copy over `image`, and says whether that has made an intact page of it.
    pub(crate) fn repair(self, image: &mut [u8]) -> bool {
        for (line, copy) in self.lines.ranges().zip(self.bytes.chunks(LINE_LEN)) {
            image[line].copy_from_slice(copy);
        }
        bytes::identify(image).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::page::{Page, PageKind};

    #[test]
    fn the_changed_lines_repair_every_mix_of_old_and_new_sectors_and_nothing_else() {
        let sealed = |page: &mut Page| {
            let mut image = page.private_bytes().to_vec();
            codec::seal(&mut image);
            image
        };
        let mut page = Page::zeroed();
        page.private().format(PageId::data(7), PageKind(2));
        let old = sealed(&mut page);
        page.private().reset_changed_lines();
        let mut change = page.private();
        change.write(1020, &[1; 9]);
        change.write(2047, &[2; 2]);
        change.set_word(511, 3);
        change.stamp(Gsn(9));
        assert_eq!(page.changed_lines(), Lines(1 | 3 << 7 | 3 << 15 | 1 << 31));
        let new = sealed(&mut page);

        let mut blocks = vec![0xee; 7 * PAGE_SIZE];
        let mut copies = CopyBlocks::new(&mut blocks);
        let changed =
            [page.changed_lines(), Lines::ALL].into_iter().chain([page.changed_lines(); 5]);
        let places: Vec<_> = changed.map(|lines| copies.add(&new, lines)).collect();
        assert_eq!((places, copies.finish()), (vec![0, 1, 0, 0, 0, 0, 2], 3));
        let found: Vec<_> = blocks.chunks(PAGE_SIZE).flat_map(PageCopy::all_in).collect();
        assert_eq!(found.len(), 7);

        for (copy, mix) in found.iter().flat_map(|copy| (0..256).map(move |mix| (copy, mix))) {
            let byte = |at: usize| if mix >> (at / 512) & 1 == 1 { new[at] } else { old[at] };
            let mut torn: Vec<_> = (0..PAGE_SIZE).map(byte).collect();
            assert!(copy.repair(&mut torn) && torn == new);
            assert_eq!((copy.id, copy.gsn), (PageId::data(7), Gsn(9)));
        }
        let mut damaged = old;
        damaged[3000] ^= 1;
        assert!(!found[0].repair(&mut damaged));
    }
}
