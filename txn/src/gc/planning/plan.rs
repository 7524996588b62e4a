//! What the planner tells the collector, and what the collector reports back.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::*},
    },
    time::Duration,
};

use parking_lot::Mutex;
use yieldstore_index::Tree;
use yieldstore_runtime::Signal;

use super::OldSnapshots;
use crate::{
    mvcc::{Cutoff, Oracle},
    row::{Header, Timestamp},
};

/// What the collector may do.
#[derive(Default)]
pub(crate) struct Plan {
    pub(crate) cutoff: Cutoff,
    /// A record with a stamp above this was appended after every record that the cutoff passes.
    pub(crate) last_stamp: Timestamp,
    /// The open snapshots that the cutoff passes.
    pub(crate) old: OldSnapshots,
    /// The number of old snapshots that have ended since the open.
    pub(crate) old_ended: u64,
    /// Every writer with a lower stamp has finished.
    pub(crate) watermark: Timestamp,
    /// The lowest watermark of any snapshot.
    pub(crate) lowest_watermark: Timestamp,
    /// The rest is only reported.
    pub(crate) long_writers: usize,
    pub(crate) snapshot_lagging_since: Option<Duration>,
    pub(crate) writer_lagging_since: Option<Duration>,
}

impl Plan {
    /// False only if no old snapshot needs `version`, which the writer with the stamp `replacer`
    /// replaced. `cutoff` is the one that passes that writer.
    pub(crate) fn may_need(
        &self,
        oracle: &Oracle,
        cutoff: &Cutoff,
        version: Header,
        replacer: Timestamp,
    ) -> bool {
        version.stamp != replacer
            && self.old.may_see(version.stamp)
            && self
                .old
                .may_need(oracle.visible_from(version.writer()), cutoff.collection_time(replacer))
    }

    fn allows_more_than(&self, other: &Self) -> bool {
        self.cutoff.horizon() != other.cutoff.horizon()
            || self.old_ended != other.old_ended
            || self.watermark != other.watermark
            || self.lowest_watermark != other.lowest_watermark
    }
}

/// Where the latest plan is posted.
#[derive(Default)]
pub(crate) struct PlanBoard {
    /// The plan, and a number that rises whenever the collector has something new to do.
    plan: Mutex<(u64, Arc<Plan>)>,
    changed: Signal,
    passes: AtomicU64,
    carried_out: AtomicU64,
    /// The dropped trees that the collector has not heard of, each with its fence.
    dropped: Mutex<Vec<(Tree, Timestamp)>>,
    unfreed_trees: AtomicUsize,
    archive_bytes: AtomicI64,
}

impl PlanBoard {
    pub(crate) fn latest(&self) -> (u64, Arc<Plan>) {
        self.plan.lock().clone()
    }

    /// Signalled when there is a new plan, or the collector has finished one.
    pub(crate) fn changed(&self) -> &Signal {
        &self.changed
    }

    /// Ends a planning pass.
    pub(super) fn post(&self, new: Plan) {
        let mut latest = self.plan.lock();
        let is_new = new.allows_more_than(&latest.1);
        *latest = (latest.0 + u64::from(is_new), Arc::new(new));
        drop(latest);
        if is_new {
            self.changed.notify();
        }
        self.passes.fetch_add(1, Release);
    }

    /// The number of planning passes so far.
    pub(crate) fn passes(&self) -> u64 {
        self.passes.load(Acquire)
    }

    /// Makes the collector go through the latest plan again, and returns the number to wait for.
    pub(crate) fn ask_for_round(&self) -> u64 {
        let mut latest = self.plan.lock();
        latest.0 += 1;
        let number = latest.0;
        drop(latest);
        self.changed.notify();
        number
    }

    pub(crate) fn note_carried_out(&self, number: u64) {
        self.carried_out.store(number, Release);
        self.changed.notify();
    }

    pub(crate) fn is_carried_out(&self, number: u64) -> bool {
        self.carried_out.load(Acquire) >= number
    }

    pub(crate) fn add_dropped(&self, tree: Tree, fence: Timestamp) {
        self.unfreed_trees.fetch_add(1, Relaxed);
        self.dropped.lock().push((tree, fence));
        self.ask_for_round();
    }

    pub(crate) fn take_dropped(&self) -> Vec<(Tree, Timestamp)> {
        std::mem::take(&mut self.dropped.lock())
    }

    pub(crate) fn note_dropped_freed(&self) {
        self.unfreed_trees.fetch_sub(1, Relaxed);
    }

    pub(crate) fn has_dropped(&self) -> bool {
        self.unfreed_trees.load(Relaxed) > 0
    }

    /// The bytes of the keys and versions in the archive's trees that have not been freed.
    pub(crate) fn archive_bytes(&self) -> u64 {
        self.archive_bytes.load(Relaxed).max(0) as u64
    }

    pub(crate) fn add_archive_bytes(&self, bytes: i64) {
        self.archive_bytes.fetch_add(bytes, Relaxed);
    }
}
