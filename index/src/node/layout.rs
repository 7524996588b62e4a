//! The layout of a node, and searching it.
//!
//! ```text
//! page header | counts | shape | first child | 16 hints | prefix | slots -> ... <- entries
//! ```

use std::{cmp::Ordering, hint::select_unpredictable, ops::Range};

use yieldstore_bufpool::{HEADER_LEN, PAGE_SIZE, Page, PageId, PageKind, PageMut};

/// The longest key.
pub const MAX_KEY_LEN: usize = 1000;
/// The most that a key and its payload can have together (rule 4).
pub const MAX_ENTRY_LEN: usize = 1968;

pub(crate) const NODE: PageKind = PageKind(2);
const COUNTS_WORD: usize = HEADER_LEN / 8;
const SHAPE_WORD: usize = COUNTS_WORD + 1;
const FIRST_CHILD_WORD: usize = SHAPE_WORD + 1;
pub(crate) const HINTS_WORD: usize = FIRST_CHILD_WORD + 1;
const HINTS: usize = 16;
pub(crate) const PREFIX_OFFSET: usize = HINTS_WORD * 8 + HINTS * 4;
/// The space for the prefix, the slots and the entries.
pub(crate) const CAPACITY: usize = PAGE_SIZE - PREFIX_OFFSET;
pub(crate) const HEAD_LEN: usize = 4;
/// The payload of a separator: the number of the child that holds the keys from it on.
pub(crate) const CHILD_LEN: usize = 6;

const _: () = assert!(2 * (8 + MAX_ENTRY_LEN + 1) + 7 <= CAPACITY && MAX_KEY_LEN < 1 << 10);

/// Some bytes of a page.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    /// Where they start.
    pub offset: usize,
    /// How many they are.
    pub len: usize,
}

/// From the top: the head, then the entry's offset in pairs of bytes, the key's length after the
/// prefix, and the payload's length.
#[derive(Clone, Copy)]
pub(crate) struct Slot(pub(crate) u64);

impl Slot {
    #[inline]
    pub(crate) fn new(head: u32, offset: usize, suffix_len: usize, payload_len: usize) -> Self {
        let place = (offset / 2 % 2048) << 21 | (suffix_len % 1024) << 11 | (payload_len % 2048);
        Self(u64::from(head) << 32 | place as u64)
    }

    #[inline(always)]
    pub(crate) fn head(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline(always)]
    pub(crate) fn suffix_len(self) -> usize {
        self.0 as usize >> 11 & 1023
    }

    /// The part of the key after the prefix and the head.
    #[inline(always)]
    pub(crate) fn rest(self) -> Span {
        Span {
            offset: (self.0 as usize >> 21 & 2047) * 2,
            len: self.suffix_len().saturating_sub(HEAD_LEN),
        }
    }

    #[inline(always)]
    pub(crate) fn payload(self) -> Span {
        Span { offset: self.rest().offset + self.rest().len, len: self.0 as usize & 2047 }
    }

    pub(crate) fn heap_len(self) -> usize {
        heap_len(self.suffix_len(), self.payload().len)
    }
}

/// The bytes that an entry takes besides its slot.
#[inline]
pub(crate) fn heap_len(suffix_len: usize, payload_len: usize) -> usize {
    (suffix_len.saturating_sub(HEAD_LEN) + payload_len).next_multiple_of(2)
}

/// The first four bytes, padded with zeroes, as a number that sorts as they do.
#[inline(always)]
pub(crate) fn head(suffix: &[u8]) -> u32 {
    match suffix.first_chunk() {
        Some(bytes) => u32::from_be_bytes(*bytes),
        None => suffix.iter().rev().fold(0, |head, &byte| head >> 8 | u32::from(byte) << 24),
    }
}

pub(crate) fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// The fields that change with every entry.
#[derive(Clone, Copy)]
pub(crate) struct Counts {
    pub(crate) entries: usize,
    /// The offset of the lowest entry.
    pub(crate) heap_start: usize,
    /// The bytes above `heap_start` that no entry uses.
    pub(crate) dead: usize,
    pub(crate) prefix_len: usize,
}

impl Counts {
    #[inline(always)]
    pub(crate) fn first_slot_word(self) -> usize {
        (PREFIX_OFFSET + self.prefix_len).div_ceil(8)
    }

    pub(crate) fn slots_end(self) -> usize {
        (self.first_slot_word() + self.entries) * 8
    }

    /// The free bytes between the slots and the entries.
    pub(crate) fn gap(self) -> usize {
        self.heap_start.saturating_sub(self.slots_end())
    }

    pub(crate) fn store(self, page: &mut PageMut<'_>) {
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
    /// How many inserts in a row have each come right after the one before.
    pub(crate) streak: u8,
    /// The position that would continue the streak.
    pub(crate) expected: u16,
    /// The child below the first separator.
    pub(crate) first_child: u64,
}

impl Shape {
    pub(crate) fn store(self, page: &mut PageMut<'_>) {
        let word =
            u64::from(self.level) | u64::from(self.streak) << 8 | u64::from(self.expected) << 16;
        page.set_word(SHAPE_WORD, word);
        page.set_word(FIRST_CHILD_WORD, self.first_child);
    }
}

/// What the prefix and the hints say of a key's position.
#[derive(Clone, Copy)]
pub(crate) enum Candidates {
    /// The key lacks the prefix, so it is below or above all entries.
    Outside(usize),
    Among {
        head: u32,
        start: usize,
        end: usize,
    },
}

/// A view of a page as a node (rule 5).
#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub(crate) page: &'a Page,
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
    pub(crate) fn counts(self) -> Counts {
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
            first_child,
        }
    }

    #[inline(always)]
    pub(crate) fn slot(self, index: usize) -> Slot {
        Slot(self.page.word(self.counts().first_slot_word() + index))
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
    pub(crate) fn key_into(self, index: usize, out: &mut Vec<u8>) {
        out.resize(self.key_len(index), 0);
        self.read_key(index, out);
    }

    /// An entry's key.
    pub fn key(self, index: usize) -> Vec<u8> {
        let mut key = Vec::new();
        self.key_into(index, &mut key);
        key
    }

    pub(crate) fn prefix(self) -> Vec<u8> {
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

    /// The child that covers `key`.
    #[inline(always)]
    pub(crate) fn child_index(self, key: &[u8]) -> usize {
        child_at(self.search(key))
    }

    /// The position of `key`, or else of the first entry above it.
    #[inline]
    pub fn search(self, key: &[u8]) -> Result<usize, usize> {
        self.search_among(self.candidates(key), key)
    }

    /// The first half of a search, which reads only the start of the node. It starts fetching the
    /// slots that the second half reads.
    #[inline(always)]
    pub(crate) fn candidates(self, key: &[u8]) -> Candidates {
        let (start, suffix) = key.split_at(self.counts().prefix_len.min(key.len()));
        match self.page.compare(PREFIX_OFFSET, start) {
            Ordering::Less => return Candidates::Outside(self.count()),
            Ordering::Equal if start.len() == self.counts().prefix_len => {}
            _ => return Candidates::Outside(0),
        }
        let head = head(suffix);
        let Range { start, end } = self.hinted_range(head);
        for index in [start, start.midpoint(end), end] {
            self.page.prefetch_line((self.counts().first_slot_word() + index) * 8);
        }
        Candidates::Among { head, start, end }
    }

    #[inline(always)]
    pub(crate) fn search_among(self, candidates: Candidates, key: &[u8]) -> Result<usize, usize> {
        let (head, mut low) = match candidates {
            Candidates::Outside(position) => return Err(position),
            Candidates::Among { head, start, end } => {
                (head, self.first_head_from(head, start..end))
            }
        };
        let (suffix, mut high) = (&key[self.counts().prefix_len..], self.count());
        // Heads seldom tie, so the first candidate usually settles it.
        let mut probe = low;
        while low < high {
            match self.compare_suffix(self.slot(probe), head, suffix) {
                Ordering::Equal => return Ok(probe),
                Ordering::Less => low = probe + 1,
                Ordering::Greater => high = probe,
            }
            probe = low.midpoint(high);
        }
        Err(low)
    }

    /// The first position whose head is not below `head`, found without a branch on the data.
    #[inline(always)]
    fn first_head_from(self, head: u32, Range { start: mut low, end }: Range<usize>) -> usize {
        let is_below = |index| self.slot(index).head() < head;
        let mut len = end - low;
        while len > 1 {
            let half = len / 2;
            low = select_unpredictable(is_below(low + half - 1), low + half, low);
            len -= half;
        }
        low + usize::from(len == 1 && is_below(low))
    }

    #[inline(always)]
    fn hinted_range(self, head: u32) -> Range<usize> {
        let Some(stride) = self.hint_stride() else { return 0..self.count() };
        // Four lanes count side by side, which the compiler does in one vector register.
        let mut lanes = [0u32; 4];
        for group in 0..HINTS / 4 {
            let hints: [u32; 4] =
                zerocopy::transmute!(self.page.wide_at(HINTS_WORD * 8 + group * 16));
            lanes = std::array::from_fn(|lane| lanes[lane] + u32::from(hints[lane] < head));
        }
        let below = lanes.iter().sum::<u32>() as usize;
        below * stride..if below == HINTS { self.count() } else { (below + 1) * stride }
    }

    /// Hint `i` is the head of entry `(i + 1) * stride`. Small nodes do without.
    #[inline(always)]
    fn hint_stride(self) -> Option<usize> {
        Some(self.count() / (HINTS + 1)).filter(|&stride| stride > 1)
    }

    /// The words that the hints should be, if the node has any.
    #[inline]
    pub(crate) fn due_hints(self) -> Option<[u64; HINTS / 2]> {
        let stride = self.hint_stride()?;
        let hint = |at: usize| u64::from(self.slot((at + 1) * stride).head());
        Some(std::array::from_fn(|pair| hint(2 * pair) | hint(2 * pair + 1) << 32))
    }

    #[inline(always)]
    fn compare_suffix(self, slot: Slot, head: u32, suffix: &[u8]) -> Ordering {
        let rest = suffix.get(HEAD_LEN..).unwrap_or_default();
        let shared = &rest[..rest.len().min(slot.rest().len)];
        (slot.head().cmp(&head))
            .then_with(|| {
                if shared.is_empty() {
                    Ordering::Equal
                } else {
                    self.page.compare(slot.rest().offset, shared)
                }
            })
            .then(slot.suffix_len().cmp(&suffix.len()))
    }

    /// The share of the node that is in use.
    pub fn fill(self) -> f64 {
        self.used() as f64 / CAPACITY as f64
    }

    /// The bytes in use, out of [`CAPACITY`].
    pub(crate) fn used(self) -> usize {
        CAPACITY.saturating_sub(self.counts().gap() + self.counts().dead)
    }

    #[inline]
    pub(crate) fn covers(self, key: &[u8]) -> bool {
        key.get(..self.counts().prefix_len)
            .is_some_and(|start| self.page.compare(PREFIX_OFFSET, start).is_eq())
    }

    /// Whether a new entry fits, if need be after shortening the prefix.
    #[inline]
    pub(crate) fn fits_new(self, key: &[u8], payload_len: usize) -> bool {
        if self.covers(key) {
            return self.used() + 8 + heap_len(key.len() - self.counts().prefix_len, payload_len)
                <= CAPACITY;
        }
        let kept = common_prefix_len(&self.prefix(), key);
        let lost = self.counts().prefix_len - kept;
        let slots = (0..self.count()).map(|index| self.slot(index));
        let entries: usize =
            slots.map(|slot| 8 + heap_len(slot.suffix_len() + lost, slot.payload().len)).sum();
        kept.next_multiple_of(8) + entries + 8 + heap_len(key.len() - kept, payload_len) <= CAPACITY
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

/// The child that covers a key, given the result of searching the separators for it.
#[inline(always)]
pub(crate) fn child_at(position: Result<usize, usize>) -> usize {
    position.map_or_else(|above| above, |equal| equal + 1)
}

/// Whether `page` is an inner node. Many lookups pass through one, so the pool should favour it.
pub fn is_inner(page: &Page) -> bool {
    page.kind() == NODE && Node::new(page).level() > 0
}

pub(crate) fn child_bytes(child: PageId) -> [u8; CHILD_LEN] {
    *child.number().to_le_bytes().first_chunk().expect("eight bytes hold six")
}
