//! The ranges of keys in which a transaction has found nothing but tombstones.
//!
//! A transaction's own tombstones stay until it has committed. One that drains a queue would pass
//! all of them again at every pop. But what it has once found empty stays empty for it, unless it
//! writes there, so its scans can jump over those ranges.

use std::{collections::BTreeMap, sync::OnceLock};

use parking_lot::Mutex;

use crate::catalog::TableId;

/// Beyond this the lowest ranges are forgotten, which costs only time.
const MAX_BYTES: usize = 256 << 10;
const RANGE_OVERHEAD_BYTES: usize = 64;

/// It allocates nothing until it has a range.
#[derive(Default)]
pub(super) struct EmptyRanges(OnceLock<Box<Mutex<Ranges>>>);

/// The end of a range, where `None` is above every key.
type High = Option<Vec<u8>>;

/// Ranges that do not touch each other, by their table and their lowest key.
#[derive(Default)]
struct Ranges {
    ranges: BTreeMap<(TableId, Vec<u8>), High>,
    bytes: usize,
}

fn reaches(high: &High, key: &[u8]) -> bool {
    high.as_deref().is_none_or(|high| high >= key)
}

impl EmptyRanges {
    /// Notes that the keys from `low` and below `high` have no rows.
    pub(super) fn add(&self, table: TableId, low: &[u8], high: Option<&[u8]>) {
        let mut ranges = self.0.get_or_init(Box::default).lock();
        let mut low = low.to_vec();
        let mut high = high.map(<[u8]>::to_vec);
        // It takes in the ranges that it touches, from the last to the first.
        while let Some((other_low, other_high)) = ranges.last_up_to(table, high.as_deref())
            && reaches(&other_high, &low)
        {
            ranges.remove(table, &other_low);
            low = low.min(other_low);
            high = high.zip(other_high).map(|(ours, theirs)| ours.max(theirs));
        }
        ranges.insert(table, low, high);
    }

    /// Moves the bound that a scan starts from past the empty range that it lies in, and says
    /// whether any keys are left between the bounds.
    #[inline]
    pub(super) fn skip(
        &self,
        table: TableId,
        low: &mut Vec<u8>,
        high: &mut High,
        reverse: bool,
    ) -> bool {
        self.0.get().is_none_or(|ranges| ranges.lock().skip(table, low, high, reverse))
    }

    /// Takes `key` out of its range, because the transaction is about to write or restore it.
    #[inline]
    pub(super) fn split_at(&mut self, table: TableId, key: &[u8]) {
        if let Some(ranges) = self.0.get_mut() {
            ranges.get_mut().split_at(table, key);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.get().is_none()
    }

    /// Forgets everything, because rows may have appeared anywhere.
    pub(super) fn clear(&mut self) {
        self.0.take();
    }
}

impl Ranges {
    /// The last range of `table` that begins at or before `key`.
    fn last_up_to(&self, table: TableId, key: Option<&[u8]>) -> Option<(Vec<u8>, High)> {
        let last = match key {
            Some(key) => self.ranges.range(..=(table, key.to_vec())).next_back(),
            None => self.ranges.range(..(TableId(table.0 + 1), Vec::new())).next_back(),
        };
        last.filter(|((id, _), _)| *id == table).map(|((_, low), high)| (low.clone(), high.clone()))
    }

    fn skip(&self, table: TableId, low: &mut Vec<u8>, high: &mut High, reverse: bool) -> bool {
        let start = if reverse { high.as_deref() } else { Some(&low[..]) };
        let Some((empty_low, empty_high)) = self.last_up_to(table, start) else { return true };
        match (start, empty_high) {
            (_, None) if !reverse => return false,
            (Some(start), Some(end)) if end[..] < *start => {}
            (None, Some(_)) => {}
            (_, Some(end)) if !reverse => *low = end,
            _ => *high = Some(empty_low),
        }
        high.as_ref().is_none_or(|high| high > low)
    }

    fn split_at(&mut self, table: TableId, key: &[u8]) {
        let above = crate::row::successor(key);
        let Some((low, high)) = self.last_up_to(table, Some(key)) else { return };
        if reaches(&high, &above) {
            self.remove(table, &low);
            self.insert(table, low, Some(key.to_vec()));
            self.insert(table, above, high);
        }
    }

    fn insert(&mut self, table: TableId, low: Vec<u8>, high: High) {
        if high.as_ref().is_some_and(|high| *high <= low) {
            return;
        }
        self.bytes += size_of_range(&low, &high);
        while self.bytes > MAX_BYTES
            && let Some(((_, low), high)) = self.ranges.pop_first()
        {
            self.bytes -= size_of_range(&low, &high);
        }
        self.ranges.insert((table, low), high);
    }

    fn remove(&mut self, table: TableId, low: &[u8]) {
        if let Some(high) = self.ranges.remove(&(table, low.to_vec())) {
            self.bytes -= size_of_range(low, &high);
        }
    }
}

fn size_of_range(low: &[u8], high: &High) -> usize {
    RANGE_OVERHEAD_BYTES + low.len() + high.as_ref().map_or(0, Vec::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: TableId = TableId(1);

    fn bounds(
        ranges: &EmptyRanges,
        low: &str,
        high: Option<&str>,
        reverse: bool,
    ) -> Option<(String, Option<String>)> {
        let mut low = low.as_bytes().to_vec();
        let mut high = high.map(|high| high.as_bytes().to_vec());
        let text = |key| String::from_utf8(key).unwrap();
        ranges.skip(TABLE, &mut low, &mut high, reverse).then(|| (text(low), high.map(text)))
    }

    #[test]
    fn ranges_join_and_a_write_splits_them() {
        let mut ranges = EmptyRanges::default();
        ranges.add(TABLE, b"b", Some(b"d"));
        ranges.add(TABLE, b"f", Some(b"h"));
        ranges.add(TABLE, b"d", Some(b"f"));
        ranges.add(TABLE, b"x", None);
        ranges.add(TableId(2), b"", None);
        assert_eq!(bounds(&ranges, "a", None, false), Some(("a".into(), None)));
        assert_eq!(bounds(&ranges, "c", None, false), Some(("h".into(), None)));
        assert_eq!(bounds(&ranges, "c", Some("g"), false), None);
        assert_eq!(bounds(&ranges, "y", None, false), None);
        assert_eq!(bounds(&ranges, "", None, true), Some(("".into(), Some("x".into()))));
        assert_eq!(bounds(&ranges, "", Some("h"), true), Some(("".into(), Some("b".into()))));
        assert_eq!(bounds(&ranges, "", Some("i"), true), Some(("".into(), Some("i".into()))));

        ranges.split_at(TABLE, b"e");
        assert_eq!(bounds(&ranges, "b", None, false), Some(("e".into(), None)));
        assert_eq!(bounds(&ranges, "", Some("h"), true), Some(("".into(), Some("e\0".into()))));
    }
}
