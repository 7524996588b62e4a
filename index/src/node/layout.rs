//! Where a node keeps its fields, and how full it is.

use yieldstore_bufpool::{HEADER_LEN, PAGE_SIZE, Page, PageId, PageKind, PageMut};

/// The longest key.
pub const MAX_KEY_LEN: usize = 1023;
/// The most that a key and its payload can have together (*two entries always fit*).
pub const MAX_ENTRY_LEN: usize = 1968;

pub(crate) const NODE: PageKind = PageKind(2);
const COUNTS_WORD: usize = HEADER_LEN / 8;
pub(super) const SHAPE_WORD: usize = COUNTS_WORD + 1;
pub(crate) const ORDER_CREDIT_OFFSET: usize = SHAPE_WORD * 8 + 4;
const FIRST_CHILD_WORD: usize = SHAPE_WORD + 1;
pub(super) const HINTS_WORD: usize = FIRST_CHILD_WORD + 1;
pub(super) const HINTS: usize = 16;
pub(super) const PREFIX_OFFSET: usize = HINTS_WORD * 8 + HINTS * 4;
/// The space for the prefix, the slots and the entries.
pub(crate) const CAPACITY: usize = PAGE_SIZE - PREFIX_OFFSET;
/// A leaf that would be left with this much room is better filled with part of the next value.
pub(crate) const WORTH_FILLING: usize = CAPACITY / 8;
pub(super) const HEAD_LEN: usize = 4;
pub(super) const SLOT_LEN: usize = 8;
/// The payload of a separator: the number of the child that holds the keys from it on.
pub(crate) const CHILD_LEN: usize = 6;

const _: () = assert!(2 * (SLOT_LEN + MAX_ENTRY_LEN + 1) + 7 <= CAPACITY && MAX_KEY_LEN < 1 << 10);

/// Some bytes of a page.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    /// Where they start.
    pub offset: usize,
    /// How many they are.
    pub len: usize,
}

/// What a search needs to know of an entry, in one word. From the top: the head (32 bits), the
/// entry's offset in pairs of bytes (11), the key's length after the prefix (10), and the payload's
/// length (11).
#[derive(Clone, Copy)]
pub(super) struct Slot(pub(super) u64);

impl Slot {
    #[inline]
    pub(super) fn new(head: u32, offset: usize, suffix_len: usize, payload_len: usize) -> Self {
        let place = (offset / 2 % 2048) << 21 | (suffix_len % 1024) << 11 | (payload_len % 2048);
        Self(u64::from(head) << 32 | place as u64)
    }

    #[inline(always)]
    pub(super) fn head(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline(always)]
    pub(super) fn suffix_len(self) -> usize {
        self.0 as usize >> 11 & 1023
    }

    /// The part of the key after the prefix and the head.
    #[inline(always)]
    pub(super) fn rest(self) -> Span {
        Span {
            offset: (self.0 as usize >> 21 & 2047) * 2,
            len: self.suffix_len().saturating_sub(HEAD_LEN),
        }
    }

    #[inline(always)]
    pub(super) fn payload(self) -> Span {
        Span { offset: self.rest().offset + self.rest().len, len: self.0 as usize & 2047 }
    }

    pub(super) fn heap_len(self) -> usize {
        heap_len(self.suffix_len(), self.payload().len)
    }
}

/// The bytes that an entry takes besides its slot.
#[inline]
pub(super) fn heap_len(suffix_len: usize, payload_len: usize) -> usize {
    (suffix_len.saturating_sub(HEAD_LEN) + payload_len).next_multiple_of(2)
}

/// The first four bytes, padded with zeroes, as a number that sorts as they do.
#[inline(always)]
pub(super) fn head(suffix: &[u8]) -> u32 {
    match suffix.first_chunk() {
        Some(bytes) => u32::from_be_bytes(*bytes),
        None => suffix.iter().rev().fold(0, |head, &byte| head >> 8 | u32::from(byte) << 24),
    }
}

#[inline]
pub(crate) fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// The fields that change with every entry.
#[derive(Clone, Copy)]
pub(super) struct Counts {
    pub(super) entries: usize,
    /// The offset of the lowest entry.
    pub(super) heap_start: usize,
    /// The bytes above `heap_start` that no entry uses.
    pub(super) dead: usize,
    pub(super) prefix_len: usize,
}

impl Counts {
    #[inline(always)]
    pub(super) fn first_slot_word(self) -> usize {
        (PREFIX_OFFSET + self.prefix_len).div_ceil(8)
    }

    pub(super) fn slots_end(self) -> usize {
        (self.first_slot_word() + self.entries) * 8
    }

    /// The free bytes between the slots and the entries.
    pub(super) fn gap(self) -> usize {
        self.heap_start.saturating_sub(self.slots_end())
    }

    pub(super) fn store(self, page: &mut PageMut<'_>) {
        let fields = [self.entries, self.heap_start, self.dead, self.prefix_len];
        page.set_word(
            COUNTS_WORD,
            fields.iter().rev().fold(0, |word, &field| word << 16 | field as u64),
        );
    }
}

/// The fields that say where a node stands and how it is being filled.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shape {
    /// Zero for a leaf.
    pub(crate) level: u8,
    /// How many inserts in a row have each come right after the one before. A long streak means an
    /// ascending load, for which a split leaves full nodes behind.
    pub(crate) streak: u8,
    /// The position that would continue the streak.
    pub(crate) expected: u16,
    /// In a parent of leaves, how much of their growth has come from ordered loads lately.
    pub(crate) order_credit: u8,
    /// The child below the first separator.
    pub(crate) first_child: u64,
}

impl Shape {
    /// All of it but the first child.
    pub(super) fn word(self) -> u64 {
        let run = u64::from(self.streak) << 8 | u64::from(self.expected) << 16;
        u64::from(self.level) | run | u64::from(self.order_credit) << 32
    }

    pub(crate) fn store(self, page: &mut PageMut<'_>) {
        page.set_word(SHAPE_WORD, self.word());
        page.set_word(FIRST_CHILD_WORD, self.first_child);
    }
}

/// A view of a page as a node. The page may be changing or damaged, which gives wrong answers but
/// never a panic (*any bytes are safe to read*).
#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub(super) page: &'a Page,
    /// The counts as they were read, still packed so that the view fits into two registers.
    counts: u64,
}

impl<'a> Node<'a> {
    /// Reads the node's counts, once.
    #[inline(always)]
    pub fn new(page: &'a Page) -> Self {
        Self { page, counts: page.word(COUNTS_WORD) }
    }

    #[inline(always)]
    pub(super) fn counts(self) -> Counts {
        let word = self.counts as usize;
        let (entries, heap_start) = (word & 511, word >> 16 & 8191);
        Counts { entries, heap_start, dead: word >> 32 & 8191, prefix_len: word >> 48 & 1023 }
    }

    /// The number of entries.
    #[inline(always)]
    pub fn count(self) -> usize {
        self.counts().entries
    }

    #[inline(always)]
    pub(crate) fn level(self) -> u8 {
        self.page.word(SHAPE_WORD) as u8
    }

    pub(crate) fn shape(self) -> Shape {
        let (word, first_child) = (self.page.word(SHAPE_WORD), self.page.word(FIRST_CHILD_WORD));
        Shape {
            level: word as u8,
            streak: (word >> 8) as u8,
            expected: (word >> 16) as u16,
            order_credit: (word >> 32) as u8,
            first_child,
        }
    }

    #[inline(always)]
    pub(super) fn slot(self, index: usize) -> Slot {
        Slot(self.page.word(self.counts().first_slot_word() + index))
    }

    /// The bytes that an entry takes, with its slot.
    #[inline]
    pub(crate) fn entry_size(self, index: usize) -> usize {
        SLOT_LEN + self.slot(index).heap_len()
    }

    /// The length of the prefix that all keys share.
    #[inline(always)]
    pub(crate) fn prefix_len(self) -> usize {
        self.counts().prefix_len
    }

    /// Where an entry's payload lies.
    #[inline(always)]
    pub fn payload(self, index: usize) -> Span {
        self.slot(index).payload()
    }

    /// The length of an entry's key.
    #[inline]
    pub fn key_len(self, index: usize) -> usize {
        self.counts().prefix_len + self.slot(index).suffix_len()
    }

    /// Fills `out`, which has the length of the entry's key.
    #[inline]
    pub fn read_key(self, index: usize, out: &mut [u8]) {
        let slot = self.slot(index);
        let (prefix, suffix) = out.split_at_mut(self.counts().prefix_len.min(out.len()));
        let (head, rest) = suffix.split_at_mut(HEAD_LEN.min(suffix.len()));
        self.page.read(PREFIX_OFFSET, prefix);
        head.iter_mut().zip(slot.head().to_be_bytes()).for_each(|(out, byte)| *out = byte);
        self.page.read(slot.rest().offset, rest);
    }

    /// The first sixteen bytes of an entry's key, put together in registers. What follows a shorter
    /// key is arbitrary.
    #[inline(always)]
    pub fn key_start(self, index: usize) -> [u8; 16] {
        let (slot, shift) = (self.slot(index), 8 * self.counts().prefix_len as u32);
        let prefix = u128::from_le_bytes(self.page.wide_at(PREFIX_OFFSET));
        let rest = u128::from_le_bytes(self.page.wide_at(slot.rest().offset));
        let suffix = rest << (8 * HEAD_LEN) | u128::from(slot.head().swap_bytes());
        (prefix & !u128::MAX.unbounded_shl(shift) | suffix.unbounded_shl(shift)).to_le_bytes()
    }

    /// Replaces the contents of `out` with an entry's key.
    pub fn key_into(self, index: usize, out: &mut Vec<u8>) {
        out.resize(self.key_len(index), 0);
        self.read_key(index, out);
    }

    /// An entry's key.
    pub fn key(self, index: usize) -> Vec<u8> {
        let mut key = Vec::new();
        self.key_into(index, &mut key);
        key
    }

    pub(super) fn prefix(self) -> Vec<u8> {
        let mut prefix = Vec::new();
        self.page.append_to(PREFIX_OFFSET, self.counts().prefix_len, &mut prefix);
        prefix
    }

    /// Where the pointer to child `index` lies. Child 0 precedes the first separator.
    #[inline(always)]
    pub(crate) fn child_offset(self, index: usize) -> usize {
        index
            .checked_sub(1)
            .map_or(FIRST_CHILD_WORD * 8, |separator| self.payload(separator).offset)
    }

    #[inline(always)]
    pub(crate) fn child(self, index: usize) -> PageId {
        PageId::data(self.page.word_at(self.child_offset(index)) & ((1 << (8 * CHILD_LEN)) - 1))
    }

    /// Hint `i` is the head of entry `(i + 1) * stride`. Small nodes do without.
    #[inline(always)]
    pub(super) fn hint_stride(self) -> Option<usize> {
        Some(self.count() / (HINTS + 1)).filter(|&stride| stride > 1)
    }

    /// The hints that the slots call for, two to a word, unless the node is too small to have any.
    #[inline]
    pub(super) fn expected_hints(self) -> Option<[u64; HINTS / 2]> {
        let stride = self.hint_stride()?;
        let hint = |at: usize| u64::from(self.slot((at + 1) * stride).head());
        Some(std::array::from_fn(|pair| hint(2 * pair) | hint(2 * pair + 1) << 32))
    }

    /// The share of the node that is in use.
    pub fn fill(self) -> f64 {
        self.used() as f64 / CAPACITY as f64
    }

    /// The bytes in use, out of [`CAPACITY`].
    pub(crate) fn used(self) -> usize {
        CAPACITY.saturating_sub(self.counts().gap() + self.counts().dead)
    }

    /// Whether `key` begins with the node's prefix.
    #[inline]
    pub(super) fn has_prefix_of(self, key: &[u8]) -> bool {
        key.get(..self.counts().prefix_len)
            .is_some_and(|start| self.page.compare(PREFIX_OFFSET, start).is_eq())
    }

    /// Whether a new entry fits, if need be after shortening the prefix.
    #[inline]
    pub(crate) fn fits_new(self, key: &[u8], payload_len: usize) -> bool {
        if self.has_prefix_of(key) {
            return self.used()
                + SLOT_LEN
                + heap_len(key.len() - self.counts().prefix_len, payload_len)
                <= CAPACITY;
        }
        // The prefix shrinks to what `key` shares of it, and every entry grows by the rest.
        let kept = common_prefix_len(&self.prefix(), key);
        let lost = self.counts().prefix_len - kept;
        let slots = (0..self.count()).map(|index| self.slot(index));
        let entries: usize = slots
            .map(|slot| SLOT_LEN + heap_len(slot.suffix_len() + lost, slot.payload().len))
            .sum();
        kept.next_multiple_of(8) + entries + SLOT_LEN + heap_len(key.len() - kept, payload_len)
            <= CAPACITY
    }

    /// Whether `key` can have a payload of this length, given the result of searching for it.
    #[inline]
    pub(crate) fn fits(
        self,
        position: Result<usize, usize>,
        key: &[u8],
        payload_len: usize,
    ) -> bool {
        let Ok(slot) = position.map(|index| self.slot(index)) else {
            return self.fits_new(key, payload_len);
        };
        self.used() + heap_len(slot.suffix_len(), payload_len) <= CAPACITY + slot.heap_len()
    }
}

/// Whether `page` is an inner node. Many lookups pass through one, so the pool should favour it.
pub fn is_inner(page: &Page) -> bool {
    page.kind() == NODE && Node::new(page).level() > 0
}

pub(crate) fn child_bytes(child: PageId) -> [u8; CHILD_LEN] {
    *child.number().to_le_bytes().first_chunk().expect("eight bytes hold six")
}
