//! When writers have to wait, and when they are turned away.

use std::{sync::atomic::Ordering::*, time::Duration};

use yieldstore_runtime::Result;
use yieldstore_wal::{Cut, LogId};

use crate::Pool;

/// What a change is for, which decides what it waits for and how long it is accepted.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum EditClass {
    /// New work, which slows down before the log is full.
    New,
    /// The rest of a short transaction. It slows down a little later than new work, since everybody
    /// who wants its rows would wait with it.
    Continuing,
    /// A commit. Others may be waiting for its rows, so it waits only for memory.
    Commit,
    /// A rollback or other tidying. It waits only for memory, and goes on while the pool closes.
    Maintenance,
}

impl Pool {
    #[inline]
    pub(crate) fn has_room(&self, class: EditClass) -> bool {
        let (volume, limit) = (self.wal().volume(), self.volume_limit.load(Relaxed));
        let has_log = match class {
            EditClass::New => volume <= limit,
            EditClass::Continuing => volume <= limit + self.step_volume(),
            EditClass::Commit | EditClass::Maintenance => true,
        };
        has_log && !self.is_too_dirty() && self.freezes.load(Acquire) == 0
    }

    /// Makes edits up to and including `class` fail as `Closed`. None is logged after this returns.
    pub fn refuse(&self, class: EditClass) -> Cut {
        self.first_accepted.fetch_max(class as u8 + 1, SeqCst);
        self.wal().cut()
    }

    pub(crate) async fn wait_for_room(&self, log: LogId, class: EditClass) -> Result<()> {
        let (began, mut cause) = (self.runtime.now(), "the log");
        self.poison.until(self.wal().progress(), || self.wal().has_room(log)).await?;
        if !self.has_room(class) {
            cause = if self.is_too_dirty() { "write-back" } else { "a checkpoint or a check" };
        }
        self.poison.until(&self.room, || self.has_room(class)).await?;
        self.count_stall(began, cause);
        Ok(())
    }

    /// Counts a writer's wait, which has just ended, and warns of a long one.
    pub fn count_stall(&self, began: Duration, cause: &str) {
        let waited = self.runtime.now() - began;
        if self.tally.stalled(began, waited) {
            let path = self.store.path().display();
            tracing::warn!(%path, ?waited, "writes stalled, waiting for {cause}");
        }
    }
}
