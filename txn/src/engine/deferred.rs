//! The commits that have returned without waiting for the disk.
//!
//! Every later commit depends on them. So a crash can lose only the end of a client's sequence of
//! commits, and never one in the middle.

use std::sync::{
    OnceLock,
    atomic::{AtomicU64, Ordering::*},
};

use crossbeam_utils::CachePadded;
use yieldstore_wal::{Dependencies, Gsn, Wal};

/// The latest deferred commit in each log. It is allocated at the first, so that a database without
/// any pays nothing.
#[derive(Default)]
pub(crate) struct DeferredCommits(OnceLock<Box<[CachePadded<AtomicU64>]>>);

impl DeferredCommits {
    pub(crate) fn note(&self, commit: Gsn, wal: &Wal) {
        let logs = self.0.get_or_init(|| (0..wal.logs()).map(|_| CachePadded::default()).collect());
        logs[commit.log().index()].fetch_max(commit.0, AcqRel);
    }

    /// Adds those that are not durable yet to `dependencies`.
    pub(crate) fn add_to(&self, dependencies: &mut Dependencies, wal: &Wal) {
        let latest = self.0.get().into_iter().flatten().map(|commit| Gsn(commit.load(Acquire)));
        latest.filter(|&commit| !wal.is_durable(commit)).for_each(|it| dependencies.add(it));
    }

    /// Whether there has been any since the open.
    pub(crate) fn any(&self) -> bool {
        self.0.get().is_some()
    }
}
