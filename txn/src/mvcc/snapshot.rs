//! Snapshots, and the registry of those that are open.

use std::collections::VecDeque;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::row::Timestamp;

/// A moment to read at. No field ever falls from one snapshot of a thread to its next.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Snapshot {
    /// The commits up to this time are visible.
    pub(crate) at: Timestamp,
    /// Stamps below this are visible without asking the oracle (*settled below the watermark*).
    pub(crate) watermark: Timestamp,
    /// The highest horizon under which the snapshot can do without the archive. It differs from the
    /// watermark only while there is a long writer.
    pub(crate) max_horizon: Timestamp,
}

/// The open snapshots. It is sharded so that a read-only transaction writes no cache line that
/// another core does.
pub(super) struct SnapshotRegistry(Box<[CachePadded<Mutex<Shard>>]>);

#[derive(Default)]
struct Shard {
    /// Snapshots in order, each with the number of transactions that use it.
    entries: VecDeque<(Snapshot, usize)>,
    /// The entries whose count is zero. Taking each out of the middle would move all those after it.
    unused: usize,
}

impl SnapshotRegistry {
    pub(super) fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| CachePadded::default()).collect())
    }

    /// Takes a snapshot under the shard's lock, so [`list`](Self::list) either includes it or has
    /// passed the shard before it was taken.
    #[inline]
    pub(super) fn open(&self, shard: usize, take: impl FnOnce() -> Snapshot) -> Snapshot {
        let entries = &mut self.0[shard].lock().entries;
        let snapshot = take();
        match entries.back_mut() {
            Some((last, count)) if *last == snapshot && *count > 0 => *count += 1,
            _ => entries.push_back((snapshot, 1)),
        }
        snapshot
    }

    #[inline]
    pub(super) fn close(&self, shard: usize, snapshot: Snapshot) {
        self.0[shard].lock().close(snapshot);
    }

    /// Every open snapshot, in order and without repeats.
    pub(super) fn list(&self) -> Vec<Snapshot> {
        let mut open = Vec::new();
        for shard in &self.0 {
            let entries = &shard.lock().entries;
            open.extend(entries.iter().filter(|(_, count)| *count > 0).map(|(it, _)| *it));
        }
        // A stable sort merges the shards' sorted runs in about linear time.
        open.sort();
        open.dedup();
        open
    }
}

impl Shard {
    #[inline]
    fn close(&mut self, snapshot: Snapshot) {
        // The last entry that is not later is the one in use. Most often it is the last of all.
        let index = match self.entries.back() {
            Some((last, _)) if *last == snapshot => self.entries.len() - 1,
            _ => self.entries.partition_point(|(other, _)| *other <= snapshot) - 1,
        };
        self.entries[index].1 -= 1;
        if self.entries[index].1 > 0 {
            return;
        }
        if index + 1 == self.entries.len() {
            self.entries.pop_back();
        } else {
            self.unused += 1;
        }
        if 2 * self.unused > self.entries.len() {
            self.entries.retain(|(_, count)| *count > 0);
            self.unused = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn snapshots_close_in_any_order_and_leave_nothing_behind() {
        let registry = SnapshotRegistry::new(1);
        let at = |time| {
            let time = Timestamp(time);
            Snapshot { at: time, watermark: time, max_horizon: time }
        };
        (0..1000).for_each(|time| _ = registry.open(0, || at(time / 2)));
        for closed in 1..=1000 {
            registry.close(0, at(closed * 7 % 1000 / 2));
            let mut open: Vec<_> = (closed + 1..=1000).map(|it| at(it * 7 % 1000 / 2)).collect();
            open.sort();
            open.dedup();
            assert_eq!(registry.list(), open);
            assert!(registry.0[0].lock().entries.len() <= 2 * open.len());
        }
    }
}
