//! Recovery on a volume that has no room for the pages that the log describes.
//!
//! That happens with format version 1, which gave a page its room only when writing it. The log is then
//! the only thing that can make way. So redo stops now and then to make a checkpoint in the middle of
//! the old log, and gives the part before it back to the volume.

use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::{Gsn, Replay};

use crate::{cache::PageCache, files::Files, write::Checkpointer};

/// Redo goes on for this many bytes of log between checkpoints, even with no free space at all.
const MIN_STRETCH: u64 = 16 << 10;

pub(super) struct LogReclaim<'a> {
    cache: &'a PageCache,
    checkpointer: &'a Checkpointer,
    files: &'a Files,
    /// The first record that is missing and that another rests on. No checkpoint may pass it, since the
    /// next recovery would then take it for kept, and replay the records that rest on it.
    first_missing: Option<Gsn>,
    /// The bytes of log that may be replayed before the next checkpoint.
    stretch: u64,
}

impl<'a> LogReclaim<'a> {
    /// Returns `None` if the volume has room for whatever the log may describe.
    pub(super) async fn begin_if_needed(
        cache: &'a PageCache,
        checkpointer: &'a Checkpointer,
        files: &'a Files,
        replay: &mut Replay,
    ) -> Result<Option<Self>> {
        let live = replay.remaining_len();
        if live == 0 || files.log().free_space().await? > 2 * live + (1 << 20) {
            return Ok(None);
        }
        let first_missing = replay.dry_run().await?.first_missing();
        let mut reclaim = Self { cache, checkpointer, files, first_missing, stretch: 0 };
        reclaim.free_dead_log(replay).await?;
        Ok(Some(reclaim))
    }

    pub(super) fn stretch(&self) -> usize {
        self.stretch.try_into().unwrap_or(usize::MAX)
    }

    /// Counts a round of `len` bytes, and says whether a checkpoint is due after it.
    pub(super) fn count_round(&mut self, len: usize) -> bool {
        self.stretch = self.stretch.saturating_sub(len as u64);
        self.stretch == 0
    }

    /// Every record that `replay` has yielded must have been applied.
    pub(super) async fn checkpoint(&mut self, replay: &mut Replay) -> Result<()> {
        if self.first_missing.is_some_and(|missing| missing <= replay.latest()) {
            self.stretch = u64::MAX;
            return Ok(());
        }
        let mut turn = self.checkpointer.take_turn(self.cache).await;
        turn.clean_all().await?;
        turn.publish(&replay.cut_so_far(self.files.checkpoint_at_open().cut())).await?;
        drop(turn);
        test_hooks::reached(Rare::ReplayedLogFreed);
        self.free_dead_log(replay).await
    }

    /// The durable checkpoint must need nothing that `replay` has passed.
    async fn free_dead_log(&mut self, replay: &mut Replay) -> Result<()> {
        let log = self.files.log();
        let len = log.size().await?;
        for range in replay.dead_ranges(len) {
            log.punch_hole(range).await?;
        }
        // Some file systems hand out freed blocks only once their journal has recorded that.
        log.sync().await?;
        // Pages take about as many bytes as the records that fill them, so a quarter is ample.
        self.stretch = (log.free_space().await? / 4).max(MIN_STRETCH);
        Ok(())
    }
}
