//! What the planner tells the collector, and what the collector reports back.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::*},
    },
    time::Duration,
};

use parking_lot::Mutex;
use yieldstore_runtime::Signal;

use crate::{mvcc::Snapshot, row::Timestamp, undo::UndoRecord};

/// What the collector should do next.
#[derive(Clone, Default)]
pub(super) struct Plan {
    /// It rises whenever there is something new to do.
    pub(super) number: u64,
    /// The lowest watermark of the snapshots that have no archive.
    pub(super) horizon: Timestamp,
    /// The lowest watermark of all snapshots.
    pub(super) lowest_watermark: Timestamp,
    pub(super) archives: Vec<Arc<Archive>>,
    /// When the oldest snapshot was first seen to lag.
    pub(super) lagging_since: Option<Duration>,
    /// The number of tables that have been dropped.
    pub(super) drops: u64,
}

/// An old snapshot that the collector keeps versions for.
pub(super) struct Archive {
    pub(super) snapshot: Snapshot,
    /// The bytes of the keys and versions that have been copied.
    bytes: AtomicU64,
}

impl Archive {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        Self { snapshot, bytes: AtomicU64::new(0) }
    }

    /// False only if the snapshot does not see the version that `record` replaced.
    pub(super) fn may_need(&self, record: &UndoRecord<'_>) -> bool {
        record.stamp >= self.snapshot.watermark
            && record.replaced().is_some_and(|header| header.stamp <= self.snapshot.at)
    }
}

/// Where the latest plan is posted.
#[derive(Default)]
pub(super) struct PlanBoard {
    plan: Mutex<Plan>,
    changed: Signal,
    passes: AtomicU64,
    carried_out: AtomicU64,
    archive_bytes: AtomicU64,
}

impl PlanBoard {
    pub(super) fn latest(&self) -> Plan {
        self.plan.lock().clone()
    }

    pub(super) fn latest_number(&self) -> u64 {
        self.plan.lock().number
    }

    /// Signalled when there is a new plan, or the collector has finished one.
    pub(super) fn changed(&self) -> &Signal {
        &self.changed
    }

    /// Ends a planning pass. The board numbers the plan, and keeps the count of drops.
    pub(super) fn post(&self, new: Plan) {
        let mut plan = self.plan.lock();
        let is_new = new.horizon != plan.horizon
            || new.lowest_watermark != plan.lowest_watermark
            || !new.archives.iter().map(Arc::as_ptr).eq(plan.archives.iter().map(Arc::as_ptr));
        *plan = Plan { number: plan.number + u64::from(is_new), drops: plan.drops, ..new };
        drop(plan);
        if is_new {
            self.changed.notify();
        }
        self.passes.fetch_add(1, Release);
    }

    /// The number of planning passes so far.
    pub(super) fn passes(&self) -> u64 {
        self.passes.load(Acquire)
    }

    pub(super) fn note_drop(&self) {
        let mut plan = self.plan.lock();
        plan.number += 1;
        plan.drops += 1;
        drop(plan);
        self.changed.notify();
    }

    pub(super) fn note_carried_out(&self, plan: &Plan) {
        self.carried_out.store(plan.number, Release);
        self.changed.notify();
    }

    pub(super) fn is_carried_out(&self, number: u64) -> bool {
        self.carried_out.load(Acquire) >= number
    }

    /// The bytes in the archives that have not been freed.
    pub(super) fn archive_bytes(&self) -> u64 {
        self.archive_bytes.load(Relaxed)
    }

    pub(super) fn note_archived(&self, archive: &Archive, bytes: u64) {
        archive.bytes.fetch_add(bytes, Relaxed);
        self.archive_bytes.fetch_add(bytes, Relaxed);
    }

    /// Every archive that is not in `plan` has been freed.
    pub(super) fn note_archives_freed(&self, plan: &Plan) {
        let kept = plan.archives.iter().map(|archive| archive.bytes.load(Relaxed));
        self.archive_bytes.store(kept.sum(), Relaxed);
    }
}
