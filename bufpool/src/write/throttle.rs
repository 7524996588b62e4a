//! When writers have to wait, and when they are turned away.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::*},
    },
    time::Duration,
};

use yieldstore_runtime::{Error, Poison, Result, Runtime, Signal};
use yieldstore_wal::{Cut, LogId, Wal};

use crate::{attempt::EditClass, cache::PageCache, stats::Count};

/// A shorter wait is ordinary pacing, and gets no warning.
const LONG_STALL: Duration = Duration::from_millis(100);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Holds writers back while the log's memory is full, the checkpoint lags, too many pages are unclean,
/// or a check is running.
pub(crate) struct Throttle {
    /// The log volume up to which new work may go. The checkpointer raises it as it makes progress.
    volume_limit: AtomicU64,
    /// How much further [`EditClass::Continuing`] may go.
    continuing_allowance: u64,
    freezes: AtomicUsize,
    /// The first [`EditClass`] that is still accepted.
    first_accepted: AtomicU8,
    /// Signalled when the limit rises or a freeze ends.
    eased: Signal,
    next_warning_ms: AtomicU64,
    folder: PathBuf,
    poison: Arc<Poison>,
    runtime: Runtime,
}

/// Holds back every edit that has not begun.
pub struct Freeze<'a>(&'a Throttle);

impl Drop for Freeze<'_> {
    fn drop(&mut self) {
        self.0.freezes.fetch_sub(1, Release);
        self.0.eased.notify();
    }
}

impl Throttle {
    pub(crate) fn new(
        continuing_allowance: u64,
        folder: PathBuf,
        poison: Arc<Poison>,
        runtime: Runtime,
    ) -> Self {
        Self {
            volume_limit: AtomicU64::new(0),
            continuing_allowance,
            freezes: AtomicUsize::new(0),
            first_accepted: AtomicU8::new(0),
            eased: Signal::default(),
            next_warning_ms: AtomicU64::new(0),
            folder,
            poison,
            runtime,
        }
    }

    /// Whether an edit may begin now.
    #[inline]
    pub(super) fn admits(
        &self,
        cache: &PageCache,
        wal: &Wal,
        log: LogId,
        class: EditClass,
    ) -> bool {
        wal.has_room(log) && self.is_open_to(wal, class) && !cache.unclean().is_over_limit()
    }

    /// Whether neither the checkpoint nor a freeze holds the class back.
    #[inline]
    fn is_open_to(&self, wal: &Wal, class: EditClass) -> bool {
        let limit = self.volume_limit.load(Relaxed);
        let is_within_limit = match class {
            EditClass::New => wal.volume() <= limit,
            EditClass::Continuing => wal.volume() <= limit + self.continuing_allowance,
            EditClass::Commit | EditClass::Maintenance => true,
        };
        is_within_limit && self.freezes.load(Acquire) == 0
    }

    /// Waits for whatever has held an edit back.
    pub(crate) async fn wait(
        &self,
        cache: &PageCache,
        wal: &Wal,
        log: LogId,
        class: EditClass,
    ) -> Result<()> {
        let began = self.runtime.now();
        let unclean = cache.unclean();
        let mut cause = "the log";
        wal.until_room(log).await?;
        loop {
            if unclean.is_over_limit() {
                cause = "write-back";
                self.poison.until(unclean.batch_written(), || !unclean.is_over_limit()).await?;
            } else if !self.is_open_to(wal, class) {
                cause = "a checkpoint or a check";
                self.poison.until(&self.eased, || self.is_open_to(wal, class)).await?;
            } else {
                self.count_stall(cache, began, cause);
                return Ok(());
            }
        }
    }

    /// Waits for the log file to grow, or for a checkpoint to recycle some of it.
    pub(crate) async fn wait_for_log_space(&self, cache: &PageCache, wal: &Wal) -> Result<()> {
        let began = self.runtime.now();
        wal.wait_for_space().await?;
        self.count_stall(cache, began, "room in the log file");
        Ok(())
    }

    /// Counts a writer's wait, which has just ended, and warns of a long one.
    pub(crate) fn count_stall(&self, cache: &PageCache, began: Duration, cause: &str) {
        cache.tally().add(Count::Stalls, 1);
        let waited = self.runtime.now() - began;
        let next = (began + WARNING_INTERVAL).as_millis() as u64;
        let claim_warning = |due| (due <= began.as_millis() as u64).then_some(next);
        if waited >= LONG_STALL
            && self.next_warning_ms.fetch_update(Relaxed, Relaxed, claim_warning).is_ok()
        {
            let path = self.folder.display();
            tracing::warn!(%path, ?waited, "writes stalled, waiting for {cause}");
        }
    }

    pub(super) fn raise_limit(&self, volume: u64) {
        self.volume_limit.fetch_max(volume, Relaxed);
        self.eased.notify();
    }

    pub(crate) fn freeze(&self) -> Freeze<'_> {
        self.freezes.fetch_add(1, SeqCst);
        Freeze(self)
    }

    /// Turns away the classes up to and including `class`, and returns a cut above all their records.
    pub(crate) fn refuse(&self, wal: &Wal, class: EditClass) -> Cut {
        self.first_accepted.fetch_max(class as u8 + 1, SeqCst);
        // Edits call `ensure_accepted` under their log's lock, and drawing a cut takes each of those
        // locks. So an edit is either below the cut or sees the refusal.
        wal.cut()
    }

    #[inline]
    pub(super) fn ensure_accepted(&self, class: EditClass) -> Result<()> {
        if class as u8 >= self.first_accepted.load(Relaxed) { Ok(()) } else { Err(Error::closed()) }
    }
}
