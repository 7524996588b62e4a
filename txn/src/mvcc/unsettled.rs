//! The writers of one shard of the oracle that are open, or whose commit is not known to be durable.

use std::collections::{BTreeSet, VecDeque};

use yieldstore_wal::Gsn;

use super::commit_list::Commit;
use crate::row::Timestamp;

#[derive(Default)]
pub(super) struct Unsettled {
    ordinary: BTreeSet<Timestamp>,
    long: BTreeSet<Timestamp>,
    /// The long writers that have settled since the planner last asked, and when they finished.
    finished_long: Vec<(Timestamp, Timestamp)>,
    /// Those that have committed, in the order of their commits.
    committed: VecDeque<Commit>,
}

impl Unsettled {
    pub(super) fn begin(&mut self, stamp: Timestamp) {
        self.ordinary.insert(stamp);
    }

    pub(super) fn commit(&mut self, commit: Commit) {
        self.committed.push_back(commit);
    }

    /// Forgets a writer. `finished` is asked when it gave up its rows, if it was a long one.
    pub(super) fn remove(&mut self, stamp: Timestamp, finished: impl FnOnce() -> Timestamp) {
        if !self.ordinary.remove(&stamp) && self.long.remove(&stamp) {
            self.finished_long.push((stamp, finished()));
        }
    }

    /// Forgets the commits that have become durable. A long writer counts as having finished when it
    /// committed, and not now. So it comes before the next writer of any of its rows.
    pub(super) fn settle(&mut self, is_durable: impl Fn(Gsn) -> bool) {
        while let Some(commit) = self.committed.pop_front_if(|commit| is_durable(commit.record)) {
            self.remove(commit.stamp, || commit.at);
        }
    }

    /// The horizon must wait for an ordinary writer's stamp, and for the time of a long writer's
    /// commit until that is durable.
    pub(super) fn max_horizon(&self) -> Timestamp {
        let first = self.ordinary.first().copied().unwrap_or(Timestamp::MAX);
        self.committed.front().map_or(first, |commit| commit.at.min(first))
    }

    pub(super) fn first_long(&self) -> Timestamp {
        self.long.first().copied().unwrap_or(Timestamp::MAX)
    }

    /// Makes the writers with stamps up to `highest` long ones, and returns those.
    pub(super) fn declare_long(&mut self, highest: Timestamp) -> BTreeSet<Timestamp> {
        let later = self.ordinary.split_off(&Timestamp(highest.0 + 1));
        let long = std::mem::replace(&mut self.ordinary, later);
        self.long.extend(&long);
        long
    }

    pub(super) fn take_finished_long(&mut self) -> Vec<(Timestamp, Timestamp)> {
        std::mem::take(&mut self.finished_long)
    }

    pub(super) fn commit_records(&self) -> impl Iterator<Item = Gsn> {
        self.committed.iter().map(|commit| commit.record)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_writer_is_collected_before_whoever_overwrites_its_rows() {
        let [long, at, next] = [1, 2, 3].map(Timestamp);
        let mut writers = Unsettled::default();
        writers.begin(long);
        writers.declare_long(long);
        writers.commit(Commit { stamp: long, at, record: Gsn(0) });
        writers.begin(next);

        writers.settle(|_| false);
        assert_eq!(writers.max_horizon(), at, "the commit is not durable yet");
        writers.settle(|_| true);
        assert_eq!(writers.take_finished_long(), [(long, at)]);
        assert_eq!(writers.max_horizon(), next);
    }
}
