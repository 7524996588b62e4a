//! The ranges that a scan accepts.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use yieldstore_txn::{prefix_end, successor};

/// A standard range of keys, or a pair of [`Bound`]s, over anything that is `AsRef<[u8]>`.
pub trait KeyRange: sealed::Bounds {}

pub(crate) mod sealed {
    use std::ops::Bound;

    pub trait Bounds {
        fn bounds(&self) -> [Bound<&[u8]>; 2];
    }
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> KeyRange for $range {}

        impl<K: AsRef<[u8]>> sealed::Bounds for $range {
            fn bounds(&self) -> [Bound<&[u8]>; 2] {
                [self.start_bound(), self.end_bound()].map(|bound| bound.map(K::as_ref))
            }
        }
    )*};
}

key_ranges!(
    Range<K>,
    RangeFrom<K>,
    RangeInclusive<K>,
    RangeTo<K>,
    RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

impl KeyRange for RangeFull {}

impl sealed::Bounds for RangeFull {
    fn bounds(&self) -> [Bound<&[u8]>; 2] {
        [Bound::Unbounded; 2]
    }
}

/// The keys that are at least `low` and less than `high`. Without `high` there is no upper limit.
#[derive(Default)]
pub(crate) struct Interval {
    pub(crate) low: Vec<u8>,
    pub(crate) high: Option<Vec<u8>>,
}

impl Interval {
    pub(crate) fn of_range(range: &impl KeyRange) -> Self {
        let [start, end] = range.bounds();
        let low = match start {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Vec::new(),
        };
        let high = match end {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Self { low, high }
    }

    pub(crate) fn of_prefix(prefix: &[u8]) -> Self {
        Self { low: prefix.to_vec(), high: prefix_end(prefix) }
    }

    pub(crate) fn intersect(&mut self, other: Self) {
        self.low = std::mem::take(&mut self.low).max(other.low);
        self.high = self.high.take().into_iter().chain(other.high).min();
    }
}
