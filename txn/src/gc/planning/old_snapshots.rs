//! The snapshots that the horizon has passed, and which versions they need.

use crate::{mvcc::Snapshot, row::Timestamp};

/// Each question takes one binary search, however many snapshots there are.
#[derive(Default)]
pub(crate) struct OldSnapshots {
    /// The `at` of each, in order.
    times: Vec<Timestamp>,
    /// For each, the lowest `max_horizon` of it and those after it.
    lowest_max_horizon: Vec<Timestamp>,
    count: usize,
}

impl OldSnapshots {
    /// Those of the sorted `snapshots` that `horizon` passes. It also answers for any other that
    /// is no later than one of them, so that a snapshot which it leaves out sees all that they see.
    pub(super) fn new(snapshots: &[Snapshot], horizon: Timestamp) -> Self {
        let is_old = |snapshot: &Snapshot| snapshot.max_horizon < horizon;
        let listed = &snapshots[..snapshots.iter().rposition(is_old).map_or(0, |last| last + 1)];
        let mut lowest_max_horizon: Vec<_> = listed.iter().map(|it| it.max_horizon).collect();
        for index in (1..listed.len()).rev() {
            lowest_max_horizon[index - 1] =
                lowest_max_horizon[index - 1].min(lowest_max_horizon[index]);
        }
        Self {
            times: listed.iter().map(|snapshot| snapshot.at).collect(),
            lowest_max_horizon,
            count: listed.iter().filter(|it| is_old(it)).count(),
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// False if all were taken before a writer with this stamp had begun. It is a cheap first test.
    pub(crate) fn may_see(&self, stamp: Timestamp) -> bool {
        self.times.last().is_some_and(|&at| stamp <= at)
    }

    /// False only if none needs a version that is visible from the time `from`, and was replaced by
    /// a write with the collection time `replaced`.
    pub(crate) fn may_need(&self, from: Timestamp, replaced: Timestamp) -> bool {
        self.lowest_max_horizon.get(self.first_from(from)).is_some_and(|&it| it <= replaced)
    }

    /// Whether any was taken from the time `from` on, and before `until`.
    pub(crate) fn any_between(&self, from: Timestamp, until: Timestamp) -> bool {
        self.times.get(self.first_from(from)).is_some_and(|&at| at < until)
    }

    fn first_from(&self, time: Timestamp) -> usize {
        self.times.partition_point(|&at| at < time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_needed_only_by_a_snapshot_taken_in_its_lifetime() {
        let snapshots = [(10, 11), (20, 21), (30, 31)].map(|(at, max_horizon)| Snapshot {
            at: Timestamp(at),
            watermark: Timestamp(max_horizon),
            max_horizon: Timestamp(max_horizon),
        });
        let old = OldSnapshots::new(&snapshots, Timestamp(31));
        assert_eq!(old.count(), 2);
        let needs = |from, replaced| old.may_need(Timestamp(from), Timestamp(replaced));
        assert!(needs(5, 11) && needs(12, 25) && needs(20, 21));
        assert!(!needs(5, 9) && !needs(12, 18) && !needs(22, 40));
        assert!(old.any_between(Timestamp(10), Timestamp(11)));
        assert!(!old.any_between(Timestamp(11), Timestamp(20)));
    }
}
