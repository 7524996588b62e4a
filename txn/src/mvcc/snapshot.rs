//! Snapshots, and the registry of those that are open.

use std::collections::VecDeque;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::row::Timestamp;

/// A moment to read at. Both fields only ever rise from one snapshot to the next.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Snapshot {
    /// The latest commit that is visible.
    pub(crate) at: Timestamp,
    /// Stamps below this are visible without asking the oracle (*settled below the watermark*).
    pub(crate) watermark: Timestamp,
}

/// The open snapshots in order, with their counts. It is sharded so that a read-only transaction
/// writes no cache line that another core does.
pub(super) struct SnapshotRegistry(Box<[CachePadded<Mutex<Shard>>]>);

type Shard = VecDeque<(Snapshot, usize)>;

impl SnapshotRegistry {
    pub(super) fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| CachePadded::default()).collect())
    }

    /// Takes a snapshot under the shard's lock, so [`list`](Self::list) either includes it or
    /// has passed the shard before it was taken.
    #[inline]
    pub(super) fn open(&self, shard: usize, take: impl FnOnce() -> Snapshot) -> Snapshot {
        let mut shard = self.0[shard].lock();
        let snapshot = take();
        match shard.back_mut() {
            Some((last, count)) if *last == snapshot => *count += 1,
            _ => shard.push_back((snapshot, 1)),
        }
        snapshot
    }

    #[inline]
    pub(super) fn close(&self, shard: usize, snapshot: Snapshot) {
        let mut shard = self.0[shard].lock();
        let index = shard.partition_point(|(other, _)| *other < snapshot);
        shard[index].1 -= 1;
        if shard[index].1 == 0 {
            shard.remove(index);
        }
    }

    /// Every open snapshot, in no order.
    pub(super) fn list(&self) -> Vec<Snapshot> {
        let mut open = Vec::new();
        self.0
            .iter()
            .for_each(|shard| open.extend(shard.lock().iter().map(|(snapshot, _)| *snapshot)));
        open
    }
}
