//! Searching one node: first by its prefix and hints, then by heads, and last by whole keys.

use std::{cmp::Ordering, hint::select_unpredictable, ops::Range};

use super::layout::{HEAD_LEN, HINTS, HINTS_WORD, Node, PREFIX_OFFSET, Slot, head};

/// What the prefix and the hints say of a key's position.
#[derive(Clone, Copy)]
pub(crate) enum Candidates {
    /// The key lacks the prefix, so it is below or above all entries.
    Outside(usize),
    /// The first entry whose head is not below the key's is in `start..=end`.
    Among { head: u32, start: usize, end: usize },
}

impl Node<'_> {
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

    /// Whether there is an entry at `index` and it has this key. That is quicker than a search.
    #[inline]
    pub(crate) fn has_key_at(self, index: usize, key: &[u8]) -> bool {
        index < self.count()
            && key.split_at_checked(self.prefix_len()).is_some_and(|(start, suffix)| {
                self.compare_suffix(self.slot(index), head(suffix), suffix).is_eq()
                    && self.page.compare(PREFIX_OFFSET, start).is_eq()
            })
    }

    /// The first half of a search, which reads only the start of the node. It starts fetching the
    /// slots that the second half reads.
    #[inline(always)]
    pub(crate) fn candidates(self, key: &[u8]) -> Candidates {
        let (start, suffix) = key.split_at(self.prefix_len().min(key.len()));
        match self.page.compare(PREFIX_OFFSET, start) {
            Ordering::Less => return Candidates::Outside(self.count()),
            Ordering::Equal if start.len() == self.prefix_len() => {}
            _ => return Candidates::Outside(0),
        }
        let head = head(suffix);
        let Range { start, end } = self.hinted_range(head);
        for index in [start, start.midpoint(end), end] {
            self.page.prefetch_line((self.counts().first_slot_word() + index) * 8);
        }
        Candidates::Among { head, start, end }
    }

    /// The second half of a search, which reads the slots and, where heads tie, the entries.
    #[inline(always)]
    pub(crate) fn search_among(self, candidates: Candidates, key: &[u8]) -> Result<usize, usize> {
        let (head, mut low) = match candidates {
            Candidates::Outside(position) => return Err(position),
            Candidates::Among { head, start, end } => {
                (head, self.first_head_from(head, start..end))
            }
        };
        let suffix = &key[self.prefix_len()..];
        let mut high = self.count();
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

    /// The positions between the two hints that enclose `head`.
    #[inline(always)]
    fn hinted_range(self, head: u32) -> Range<usize> {
        let Some(stride) = self.hint_stride() else { return 0..self.count() };
        // The hints below `head` are counted in four columns, which the compiler keeps in one
        // vector register.
        let mut columns = [0u32; 4];
        for group in 0..HINTS / 4 {
            let hints: [u32; 4] =
                zerocopy::transmute!(self.page.wide_at(HINTS_WORD * 8 + group * 16));
            columns =
                std::array::from_fn(|column| columns[column] + u32::from(hints[column] < head));
        }
        let below = columns.iter().sum::<u32>() as usize;
        below * stride..if below == HINTS { self.count() } else { (below + 1) * stride }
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
}

/// The child that covers a key, given the result of searching the separators for it.
#[inline(always)]
pub(crate) fn child_at(position: Result<usize, usize>) -> usize {
    position.map_or_else(|above| above, |equal| equal + 1)
}
