//! Sets of keys and ranges that fit into bounded memory.

use yieldstore_index::MAX_KEY_LEN;
use yieldstore_runtime::test_hooks;

use crate::catalog::TableRef;

/// A set that grows beyond this is made coarser.
const MAX_BYTES: usize = 256 << 10;

/// The keys of a table from `low` and below `high`.
#[derive(Clone, Copy)]
pub(crate) struct Interval<'a> {
    pub(crate) table: TableRef,
    pub(crate) low: &'a [u8],
    pub(crate) high: Option<&'a [u8]>,
}

impl Interval<'_> {
    /// Whether `low` is its only key.
    pub(crate) fn is_point(self) -> bool {
        self.high.and_then(<[u8]>::split_last) == Some((&0, self.low))
    }

    /// Whether all its keys come before all those of `other`.
    fn precedes(self, other: Self) -> bool {
        let order = self.table.id().cmp(&other.table.id());
        order.is_lt() || order.is_eq() && self.high.is_some_and(|high| high <= other.low)
    }

    /// How many leading bits its end shares with the start of `next`, if the two are read as
    /// numbers. It is `None` if they are in different tables, and the maximum if they touch.
    fn closeness(self, next: Self) -> Option<usize> {
        if self.table.id() != next.table.id() {
            return None;
        }
        let Some(high) = self.high.filter(|&high| high < next.low) else { return Some(usize::MAX) };
        let shared = high.iter().zip(next.low).take_while(|(a, b)| a == b).count();
        let number = |key: &[u8]| {
            u64::from_be_bytes(std::array::from_fn(|at| *key.get(shared + at).unwrap_or(&0)))
        };
        Some(8 * shared + (number(next.low) - number(high)).leading_zeros() as usize)
    }
}

/// An interval whose bounds lie one after the other in a set's bytes.
#[derive(Clone, Copy)]
struct Entry {
    table: TableRef,
    start: u32,
    low_len: u16,
    /// A length, [`POINT`] or [`UNBOUNDED`].
    high_len: u16,
}

/// The high bound is the low one together with the zero that follows it.
const POINT: u16 = u16::MAX - 1;
const UNBOUNDED: u16 = u16::MAX;

impl Entry {
    fn in_bytes(self, bytes: &[u8]) -> Interval<'_> {
        let bytes = &bytes[self.start as usize..];
        let (low, rest) = bytes.split_at(self.low_len.into());
        let high = match self.high_len {
            UNBOUNDED => None,
            POINT => Some(&bytes[..=low.len()]),
            len => Some(&rest[..len.into()]),
        };
        Interval { table: self.table, low, high }
    }
}

/// Keys and ranges of any tables. When it is full, it takes in the narrowest gaps between them, so
/// it always holds at least what has been added.
#[derive(Clone, Default)]
pub(crate) struct KeySet {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
    /// How many of the first entries are known to be in order and apart.
    sorted: usize,
    size_after_shrinking: usize,
    is_coarse: bool,
}

impl KeySet {
    pub(crate) fn add_key(&mut self, table: TableRef, key: &[u8]) {
        // No row has a longer key, so it can never change.
        if key.len() <= MAX_KEY_LEN {
            self.push_entry(table, key, POINT, &[0]);
            self.shrink_if_full();
        }
    }

    pub(crate) fn add(&mut self, interval: Interval<'_>) {
        self.push(interval);
        self.shrink_if_full();
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Interval<'_>> {
        self.entries.iter().map(|entry| entry.in_bytes(&self.bytes))
    }

    /// The number of keys and ranges.
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The bytes that it takes.
    pub(crate) fn size(&self) -> usize {
        size_of::<Self>() + self.entries.len() * size_of::<Entry>() + self.bytes.len()
    }

    /// Whether it holds keys that have not been added.
    pub(crate) fn is_coarse(&self) -> bool {
        self.is_coarse
    }

    /// Puts the intervals in order, and joins those that touch.
    pub(crate) fn sort(&mut self) {
        if self.sorted == self.len() {
            return;
        }
        let bytes = &self.bytes;
        self.entries.sort_by_key(|entry| (entry.table.id(), entry.in_bytes(bytes).low));
        if self.gaps().any(|closeness| closeness == Some(usize::MAX)) {
            self.join(|closeness| closeness == usize::MAX);
        }
        self.sorted = self.len();
    }

    /// Adds to `common` exactly the keys that are in both `other` and this set, which must be sorted.
    pub(crate) fn intersect(&self, other: &Self, common: &mut Self) {
        debug_assert_eq!(self.sorted, self.len());
        for theirs in other.iter() {
            let first =
                self.entries.partition_point(|it| it.in_bytes(&self.bytes).precedes(theirs));
            let later = self.entries[first..].iter().map(|entry| entry.in_bytes(&self.bytes));
            for ours in later.take_while(|&ours| !theirs.precedes(ours)) {
                let high = ours.high.into_iter().chain(theirs.high).min();
                common.push(Interval { table: ours.table, low: ours.low.max(theirs.low), high });
            }
        }
    }

    fn push(&mut self, interval: Interval<'_>) {
        // A bound that is cut one byte after the longest key still parts the keys as it did.
        fn cut(bound: &[u8]) -> &[u8] {
            &bound[..bound.len().min(MAX_KEY_LEN + 1)]
        }
        let low = cut(interval.low);
        match interval.high.map(cut) {
            Some(high) if high <= low => {}
            Some(_) if interval.is_point() => self.push_entry(interval.table, low, POINT, &[0]),
            Some(high) => self.push_entry(interval.table, low, high.len() as u16, high),
            None => self.push_entry(interval.table, low, UNBOUNDED, &[]),
        }
    }

    fn push_entry(&mut self, table: TableRef, low: &[u8], high_len: u16, rest: &[u8]) {
        let start = self.bytes.len() as u32;
        self.entries.push(Entry { table, start, low_len: low.len() as u16, high_len });
        self.bytes.extend_from_slice(low);
        self.bytes.extend_from_slice(rest);
    }

    /// A set of very many tables cannot shrink, and so must not try again until it has doubled.
    fn shrink_if_full(&mut self) {
        let limit = test_hooks::scaled(MAX_BYTES, 4096);
        if self.size() > limit && self.size() > self.size_after_shrinking + limit / 4 {
            self.sort();
            while self.size() > limit * 3 / 4 && self.close_narrow_gaps() {}
            self.size_after_shrinking = if self.size() > limit { 2 * self.size() } else { 0 };
        }
    }

    /// Closes the narrower half of the gaps, and says whether there were any.
    fn close_narrow_gaps(&mut self) -> bool {
        let mut gaps: Vec<_> = self.gaps().flatten().collect();
        if gaps.is_empty() {
            return false;
        }
        let middle = gaps.len() / 2;
        let (_, &mut median, narrower) = gaps.select_nth_unstable(middle);
        let mut ties = 1 + narrower.iter().filter(|&&closeness| closeness == median).count();
        self.join(|closeness| {
            let is_tie = closeness == median && ties > 0;
            ties -= usize::from(is_tie);
            is_tie || closeness > median
        });
        self.is_coarse = true;
        true
    }

    /// The [closeness](Interval::closeness) of each interval to the next.
    fn gaps(&self) -> impl Iterator<Item = Option<usize>> {
        self.iter().zip(self.iter().skip(1)).map(|(interval, next)| interval.closeness(next))
    }

    /// Joins each interval to the one before it, if they are close enough. They must be in order.
    fn join(&mut self, mut is_close: impl FnMut(usize) -> bool) {
        let old = std::mem::take(self);
        let mut intervals = old.iter().peekable();
        while let Some(mut joined) = intervals.next() {
            while let Some(next) =
                intervals.next_if(|&next| joined.closeness(next).is_some_and(&mut is_close))
            {
                joined.high = joined.high.zip(next.high).map(|(a, b)| a.max(b));
            }
            self.push(joined);
        }
        self.sorted = self.len();
        self.is_coarse = old.is_coarse;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: TableRef = TableRef::CATALOG;

    fn keys(numbers: impl IntoIterator<Item = u64>) -> KeySet {
        let mut set = KeySet::default();
        numbers.into_iter().for_each(|number| set.add_key(TABLE, &number.to_be_bytes()));
        set
    }

    fn common(sorted: &KeySet, other: &KeySet) -> usize {
        let mut common = KeySet::default();
        sorted.intersect(other, &mut common);
        common.len()
    }

    #[test]
    fn a_full_set_keeps_every_key_and_the_wide_gap_between_two_clusters() {
        let numbers = (0..100_000u64).map(|it| it * 7919 % 100_000 * 3 + ((it % 2) << 40));
        let mut set = keys(numbers.clone());
        set.sort();
        assert!(set.is_coarse() && set.size() <= MAX_BYTES);
        assert!(numbers.into_iter().all(|number| common(&set, &keys([number])) == 1));
        assert_eq!(common(&set, &keys([1 << 30, 1 << 41])), 0);
    }

    #[test]
    fn ranges_hold_their_low_bound_and_not_their_high_one() {
        let mut set = keys([1, 1, 12]);
        let [ten, twenty, thirty] = [10u64, 20, 30].map(u64::to_be_bytes);
        set.add(Interval { table: TABLE, low: &thirty, high: None });
        set.add(Interval { table: TABLE, low: &ten, high: Some(&twenty) });
        set.sort();
        assert_eq!((set.len(), set.is_coarse()), (3, false));
        assert_eq!(common(&set, &keys([1, 10, 19, 30, u64::MAX])), 5);
        assert_eq!(common(&set, &keys([0, 2, 9, 20, 29])), 0);
    }
}
