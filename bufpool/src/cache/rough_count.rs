//! A count that many cores change and that only has to be about right.

use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use yieldstore_runtime::local;

/// Each thread gathers its changes, and adds them to the shared total only once they make a batch.
pub(super) struct RoughCount {
    total: CachePadded<AtomicIsize>,
    gathered: Box<[CachePadded<AtomicIsize>]>,
    batch: isize,
}

impl RoughCount {
    /// A count that is off by less than `batch` for each shard.
    pub(super) fn new(shards: usize, batch: usize) -> Self {
        let gathered = (0..shards).map(|_| CachePadded::default()).collect();
        Self { total: CachePadded::default(), gathered, batch: batch as isize }
    }

    #[inline]
    pub(super) fn add(&self, change: isize) {
        let gathered = &self.gathered[local::thread_index() % self.gathered.len()];
        if (gathered.fetch_add(change, Relaxed) + change).abs() >= self.batch {
            self.total.fetch_add(gathered.swap(0, Relaxed), Relaxed);
        }
    }

    pub(super) fn get(&self) -> usize {
        self.total.load(Relaxed).max(0) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_stays_within_its_bound() {
        let count = RoughCount::new(4, 8);
        std::thread::scope(|scope| {
            for change in [1, 1, 1, -1, 1, -1] {
                let count = &count;
                scope.spawn(move || (0..10_003).for_each(|_| count.add(change)));
            }
        });
        assert!(count.get().abs_diff(20_006) < 4 * 8, "{}", count.get());
    }
}
