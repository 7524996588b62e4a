//! The keys and ranges that a serializable transaction has read.

use yieldstore_runtime::test_hooks;

use crate::catalog::TableRef;

/// A read set that grows beyond this is made coarser.
const MAX_BYTES: usize = 256 << 10;

/// The keys of a table from `low` and below `high`.
pub(super) struct Interval {
    pub(super) table: TableRef,
    pub(super) low: Vec<u8>,
    pub(super) high: Option<Vec<u8>>,
}

impl Interval {
    fn size(&self) -> usize {
        size_of::<Self>() + self.low.len() + self.high.as_ref().map_or(0, Vec::len)
    }

    fn touches(&self, other: &Self) -> bool {
        let reaches = |high: &Option<Vec<u8>>, low| high.as_ref().is_none_or(|high| high >= low);
        self.table.id() == other.table.id()
            && reaches(&self.high, &other.low)
            && reaches(&other.high, &self.low)
    }

    fn absorb(&mut self, other: &mut Self) {
        self.low = std::mem::take(&mut self.low).min(std::mem::take(&mut other.low));
        self.high = self.high.take().zip(other.high.take()).map(|(a, b)| a.max(b));
    }
}

#[derive(Default)]
pub(super) struct ReadSet {
    intervals: Vec<Interval>,
    bytes: usize,
}

impl ReadSet {
    pub(super) fn into_intervals(self) -> Vec<Interval> {
        self.intervals
    }

    pub(super) fn add(&mut self, mut interval: Interval) {
        if let Some(mut last) = self.intervals.pop_if(|last| last.touches(&interval)) {
            self.bytes -= last.size();
            interval.absorb(&mut last);
        }
        self.bytes += interval.size();
        self.intervals.push(interval);
        if self.bytes > test_hooks::scaled(MAX_BYTES, 4096) {
            self.coarsen();
        }
    }

    /// Joins the intervals that touch and, unless that halves them, every other pair of neighbours.
    /// Covering more can only add conflicts.
    fn coarsen(&mut self) {
        let count = self.intervals.len();
        self.intervals.sort_unstable_by(|a, b| (a.table.id(), &a.low).cmp(&(b.table.id(), &b.low)));
        self.join(Interval::touches);
        if self.intervals.len() > count / 2 {
            let mut turn = false;
            self.join(|kept, next| {
                turn = !turn && kept.table.id() == next.table.id();
                turn
            });
        }
        self.bytes = self.intervals.iter().map(Interval::size).sum();
    }

    fn join(&mut self, mut should: impl FnMut(&Interval, &Interval) -> bool) {
        self.intervals
            .dedup_by(|next, kept| should(kept, next).then(|| kept.absorb(next)).is_some());
    }
}
