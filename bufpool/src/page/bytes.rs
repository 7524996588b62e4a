//! All access to the bytes of a page (the Atomic Access rule).
#![allow(unsafe_code)]

use std::{
    cmp::Ordering,
    ops::Deref,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use yieldstore_runtime::{codec, prefetch};
use yieldstore_wal::Gsn;
use zerocopy::FromZeros;

use super::{Lines, PageId, unaligned};

/// The size of a page in bytes.
pub const PAGE_SIZE: usize = yieldstore_runtime::BLOCK_SIZE;
/// The bytes at the start of a page that the pool owns: checksum, kind, id and GSN.
pub const HEADER_LEN: usize = 24;

const WORDS: usize = PAGE_SIZE / 8;
const KIND_WORD: usize = 0;
const ID_WORD: usize = 1;
const GSN_WORD: usize = 2;

/// What a page holds. The pool knows only its own kind, 1.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct PageKind(pub u8);

/// A page as little-endian words. Offsets wrap around, so no input makes a read panic.
#[derive(FromZeros)]
#[repr(C, align(64))]
pub struct Page([AtomicU64; WORDS]);

const _: () = assert!(size_of::<Page>() == PAGE_SIZE && cfg!(target_endian = "little"));

impl Page {
    /// A private page of zeroes.
    pub fn zeroed() -> Self {
        Self::new_zeroed()
    }

    /// The word at byte offset `8 * index`.
    #[inline(always)]
    pub fn word(&self, index: usize) -> u64 {
        self.0[index % WORDS].load(Relaxed)
    }

    /// The eight bytes at any offset.
    #[inline(always)]
    pub fn word_at(&self, offset: usize) -> u64 {
        if let Some(start) = self.unaligned(offset, 8) {
            // SAFETY: The range lies in the page, which is made of atomics.
            return unsafe { unaligned::load(start) };
        }
        self.joined(offset)
    }

    /// The sixteen bytes at any offset.
    #[inline(always)]
    pub fn wide_at(&self, offset: usize) -> [u8; 16] {
        match self.unaligned(offset, 16) {
            // SAFETY: The range lies in the page, which is made of atomics.
            Some(start) => unsafe { unaligned::load_wide(start) },
            None => zerocopy::transmute!([self.joined(offset), self.joined(offset + 8)]),
        }
    }

    /// The eight bytes at `offset`, put together from the two aligned words that they lie in.
    #[cfg_attr(target_arch = "x86_64", cold)]
    #[inline]
    fn joined(&self, offset: usize) -> u64 {
        join(self.word(offset / 8), self.word(offset / 8 + 1), offset)
    }

    /// The address of `len` bytes at `offset`, if [`unaligned::copy`] can move them.
    #[inline(always)]
    fn unaligned(&self, offset: usize, len: usize) -> Option<*mut u8> {
        (unaligned::EXISTS && (8..=PAGE_SIZE).contains(&len) && offset <= PAGE_SIZE - len)
            .then(|| self.0.as_ptr().cast::<u8>().cast_mut().wrapping_add(offset))
    }

    /// Fills `out` from `offset` on.
    #[inline]
    pub fn read(&self, offset: usize, out: &mut [u8]) {
        if let Some(start) = self.unaligned(offset, out.len()) {
            // SAFETY: Both ranges are valid and apart, and the page's is made of atomics.
            return unsafe { unaligned::copy(start, out.as_mut_ptr(), out.len()) };
        }
        // Without the assembly, each eight bytes of `out` come from two neighbouring words.
        let len = out.len();
        let mut index = offset / 8;
        let mut low = self.word(index);
        let (chunks, tail) = out.as_chunks_mut();
        for chunk in chunks {
            index += 1;
            let high = self.word(index);
            *chunk = join(low, high, offset).to_le_bytes();
            low = high;
        }
        if len < 8 {
            let bytes = self.word_at(offset).to_le_bytes();
            tail.iter_mut().zip(bytes).for_each(|(out, byte)| *out = byte);
        } else if !tail.is_empty() {
            out[len - 8..].copy_from_slice(&self.word_at(offset + len - 8).to_le_bytes());
        }
    }

    /// Appends `len` bytes from `offset` on to `out`.
    #[inline]
    pub fn append_to(&self, offset: usize, len: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + len, 0);
        self.read(offset, &mut out[start..]);
    }

    /// Compares the `other.len()` bytes at `offset` with `other`.
    #[inline]
    pub fn compare(&self, mut offset: usize, other: &[u8]) -> Ordering {
        let (chunks, tail) = other.as_chunks();
        for chunk in chunks {
            let (ours, theirs) = (self.word_at(offset).swap_bytes(), u64::from_be_bytes(*chunk));
            if ours != theirs {
                return ours.cmp(&theirs);
            }
            offset += 8;
        }
        let ours = self.word_at(offset) & low_bytes(tail.len());
        ours.swap_bytes().cmp(&short_word(tail).swap_bytes())
    }

    /// Starts fetching the cache lines that hold `len` bytes from `offset` on.
    #[inline(always)]
    pub fn prefetch(&self, offset: usize, len: usize) {
        for line in offset / 64..(offset + len).div_ceil(64) {
            prefetch(&self.0[line * 8 % WORDS]);
        }
    }

    /// Starts fetching the cache line that holds `offset`.
    #[inline(always)]
    pub fn prefetch_line(&self, offset: usize) {
        prefetch(&self.0[offset / 8 % WORDS]);
    }

    /// What the page holds.
    #[inline]
    pub fn kind(&self) -> PageKind {
        PageKind((self.word(KIND_WORD) >> 32) as u8)
    }

    /// The record that last changed the page.
    #[inline]
    pub fn gsn(&self) -> Gsn {
        Gsn(self.word(GSN_WORD))
    }

    /// The lines that have changed since the page was last read or written. A frame keeps them in
    /// place of its checksum, from the moment that it becomes dirty.
    #[inline]
    pub(crate) fn changed_lines(&self) -> Lines {
        Lines::from_bits(self.word(KIND_WORD) as u32)
    }

    /// Write access to a page that nobody else can see.
    #[inline]
    pub fn private(&mut self) -> PageMut<'_> {
        PageMut::latched(self)
    }

    /// The bytes of a page that nobody else can see.
    #[inline]
    pub fn private_bytes(&mut self) -> &[u8; PAGE_SIZE] {
        // SAFETY: The unique borrow excludes every writer.
        unsafe { self.bytes() }
    }

    /// The same, together with the page for reading.
    #[inline]
    pub fn private_parts(&mut self) -> (&Self, &[u8; PAGE_SIZE]) {
        // SAFETY: The unique borrow excludes every other writer, and outside this crate a shared
        // reference to a page gives no way to store to it.
        (self, unsafe { self.bytes() })
    }

    pub(crate) fn words(&self) -> &[AtomicU64] {
        &self.0
    }

    /// # Safety
    ///
    /// Nothing may write to the page while the result lives.
    #[inline]
    pub(crate) unsafe fn bytes(&self) -> &[u8; PAGE_SIZE] {
        // SAFETY: The sizes match, every byte is initialised, and reads do not race with reads.
        unsafe { &*std::ptr::from_ref(self).cast() }
    }
}

/// The eight bytes that start `offset % 8` bytes into `low`.
#[inline(always)]
fn join(low: u64, high: u64, offset: usize) -> u64 {
    ((u128::from(high) << 64 | u128::from(low)) >> (offset % 8 * 8)) as u64
}

/// A mask of the low `count` bytes, for a count under eight.
#[inline(always)]
fn low_bytes(count: usize) -> u64 {
    (1 << (count % 8 * 8)) - 1
}

/// Fewer than eight bytes as a little-endian word.
#[inline(always)]
fn short_word(bytes: &[u8]) -> u64 {
    match (bytes.first_chunk(), bytes.last_chunk()) {
        (Some(first), Some(last)) => {
            u64::from(u32::from_le_bytes(*first))
                | u64::from(u32::from_le_bytes(*last)) << ((bytes.len() - 4) * 8)
        }
        _ => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// The right to change a page: a private one, or one that an edit or redo has latched.
pub struct PageMut<'a> {
    page: &'a Page,
    /// The lines that have been stored to through this handle.
    touched: Lines,
}

impl Deref for PageMut<'_> {
    type Target = Page;

    #[inline]
    fn deref(&self) -> &Page {
        self.page
    }
}

impl<'a> PageMut<'a> {
    /// The caller holds the page's exclusive latch.
    #[inline]
    pub(crate) fn latched(page: &'a Page) -> Self {
        Self { page, touched: Lines::NONE }
    }

    /// Sets the word at byte offset `8 * index`.
    #[inline(always)]
    pub fn set_word(&mut self, index: usize, value: u64) {
        self.touched |= Lines::at(index * 8);
        self.page.0[index % WORDS].store(value, Relaxed);
    }

    /// Stores `bytes` from `offset` on.
    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if let Some(start) = self.unaligned(offset, bytes.len()) {
            self.touched |= Lines::covering(offset, bytes.len());
            // SAFETY: Both ranges are valid. The page's is made of atomics, and no slice covers it
            // while this handle lives.
            return unsafe { unaligned::copy(bytes.as_ptr(), start, bytes.len()) };
        }
        // Without the assembly: the bytes up to a word boundary, whole words, and then the rest.
        let (lead, rest) = bytes.split_at((offset.wrapping_neg() % 8).min(bytes.len()));
        self.write_within_word(offset, lead);
        let first = offset.div_ceil(8);
        let (chunks, tail) = rest.as_chunks();
        for (index, chunk) in chunks.iter().enumerate() {
            self.set_word(first + index, u64::from_le_bytes(*chunk));
        }
        self.write_within_word((first + chunks.len()) * 8, tail);
    }

    #[inline]
    fn write_within_word(&mut self, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            let shift = offset % 8 * 8;
            let kept = self.word(offset / 8) & !(low_bytes(bytes.len()) << shift);
            self.set_word(offset / 8, kept | short_word(bytes) << shift);
        }
    }

    /// Makes this page a copy of `source`.
    #[inline]
    pub fn copy_from(&mut self, source: &Page) {
        self.touched = Lines::ALL;
        match source.unaligned(0, PAGE_SIZE).zip(self.unaligned(0, PAGE_SIZE)) {
            // SAFETY: Both are whole pages of atomics, and so are the same or apart.
            Some((from, to)) => unsafe { unaligned::copy(from, to, PAGE_SIZE) },
            None => (0..WORDS).for_each(|index| self.set_word(index, source.word(index))),
        }
    }

    pub(crate) fn swap(&mut self, other: &mut Self) {
        for index in 0..WORDS {
            let ours = self.word(index);
            self.set_word(index, other.word(index));
            other.set_word(index, ours);
        }
    }

    pub(super) fn format(&mut self, id: PageId, kind: PageKind) {
        self.write(0, &[0; PAGE_SIZE]);
        self.set_word(KIND_WORD, u64::from(kind.0) << 32);
        self.set_word(ID_WORD, id.to_bits());
    }

    /// Ends a change: it sets the GSN, and adds the lines that were touched to the changed ones.
    #[inline]
    pub(crate) fn stamp(&mut self, gsn: Gsn) {
        self.set_word(GSN_WORD, gsn.0);
        self.set_word(KIND_WORD, self.word(KIND_WORD) | u64::from(self.touched.bits()));
    }

    /// Starts counting changed lines. The first always changes, since it has the checksum.
    #[inline]
    pub(crate) fn reset_changed_lines(&mut self) {
        let kind = self.word(KIND_WORD) & !u64::from(u32::MAX);
        self.set_word(KIND_WORD, kind | u64::from(Lines::at(0).bits()));
    }
}

/// Fills in the header of a page that has been put together outside the cache, and seals it.
pub(crate) fn seal_as(image: &mut [u8], id: PageId, kind: PageKind, gsn: Gsn) {
    let words = [u64::from(kind.0) << 32, id.to_bits(), gsn.0];
    image[..HEADER_LEN].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    codec::seal(image);
}

/// The id and GSN of a page read from disk, if it is intact.
pub(crate) fn identify(image: &[u8]) -> Option<(PageId, Gsn)> {
    // Labels, checkpoints and the list of hot pages are sealed too, but have no kind after the checksum.
    matches!(image.get(4..8)?, [1..=u8::MAX, 0, 0, 0]).then_some(())?;
    codec::is_sealed(image).then(|| read_header(image))?
}

/// What an intact page that has been read from disk holds.
pub(crate) fn kind_of(image: &[u8]) -> PageKind {
    PageKind(image[KIND_WORD * 8 + 4])
}

/// The id and GSN that the start of a page names.
pub(super) fn read_header(start: &[u8]) -> Option<(PageId, Gsn)> {
    let word = |index| codec::Decoder(start.get(index * 8..)?).u64();
    Some((PageId::from_bits(word(ID_WORD)?), Gsn(word(GSN_WORD)?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unaligned_access_matches_a_byte_array() {
        let (mut page, mut model) = (Page::zeroed(), [0; PAGE_SIZE]);
        for (offset, len) in (4050..4070)
            .flat_map(|offset| (0..27).map(move |len| (offset, len)))
            .chain([(3, 77), (1001, 1023), (5, 4091)])
        {
            let bytes: Vec<u8> = (0..len).map(|at| (at * 37 + offset * 11 + len) as u8).collect();
            assert_eq!(page.compare(offset, &bytes), model[offset..offset + len].cmp(&bytes));
            page.private().write(offset, &bytes);
            model[offset..offset + len].copy_from_slice(&bytes);
            assert_eq!(page.private_bytes(), &model);

            let mut read = vec![0; len];
            page.read(offset, &mut read);
            assert_eq!((page.compare(offset, &bytes), read), (Ordering::Equal, bytes));
        }
    }
}
