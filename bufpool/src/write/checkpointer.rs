//! Continuous fuzzy checkpoints.
//!
//! A *cut* is a line across all logs, and it can be the checkpoint once every change below it is on
//! disk. Writing all dirty pages at once would stall writers, so the work is spread out:
//!
//! 1. The pages are dealt into 16 *slices* by their numbers.
//! 2. Each time the logs have grown by one *step*, the checkpointer draws a cut and cleans one slice.
//! 3. Once every slice has been cleaned since a cut was drawn, that cut becomes the checkpoint, and
//!    the log below it is recycled.
//!
//! Writers may run a few steps ahead. Their limit rises with each batch of pages that is written, so
//! they slow down smoothly when the disk cannot keep up.
//!
//! If the log file has to stay smaller than the steps assume, writers run out of segments first. The
//! checkpointer then cleans all slices at once, which frees the whole log.

use std::{collections::VecDeque, sync::Arc};

use futures_util::lock::{Mutex as AsyncMutex, MutexGuard as AsyncMutexGuard};
use tracing::Instrument;
use yieldstore_runtime::{
    Error, ErrorKind, Poison, Result, local,
    test_hooks::{self, Rare},
};
use yieldstore_wal::{Cut, Wal};

use super::{
    LoggedPages, Throttle,
    page_writer::{MAX_BATCH_PAGES, PageWriter},
};
use crate::{
    attempt::{EditClass, margin_pages},
    cache::{EntryIndex, Flags, PageCache},
    files::Files,
    page::{PAGE_SIZE, PageId, Space},
    stats::Count,
};

const SLICES: u64 = 16;
/// How far writers may run ahead of the step that is due. The last of these steps is kept for
/// [`EditClass::Continuing`].
const STEPS_AHEAD: u64 = 3;
/// The log holds the steps since the checkpoint's cut, the one being cleaned and those ahead.
const STEPS_PER_LOG: u64 = SLICES + 1 + STEPS_AHEAD;
/// This many neighbouring pages fall into the same slice, so that they can go out in one write.
const STRIPE_PAGES: u64 = 128;
/// A commit's log write can queue behind a batch and its syncs. So batches are this short for as long
/// as the checkpointer keeps up.
const SHORT_BATCH_PAGES: usize = 128;
const ENTRIES_PER_YIELD: usize = 8192;

/// The log volume of one step.
pub(crate) fn step_volume(log_size: u64) -> u64 {
    log_size / STEPS_PER_LOG
}

/// Keeps the log that recovery would replay within its size.
pub(crate) struct Checkpointer {
    state: AsyncMutex<State>,
    step_volume: u64,
    logged: Arc<LoggedPages>,
    files: Arc<Files>,
    throttle: Arc<Throttle>,
    poison: Arc<Poison>,
}

struct State {
    writer: PageWriter,
    /// The sequence number and the cut of the latest checkpoint.
    sequence: u64,
    published: Cut,
    /// The cuts that are not checkpoints yet, oldest first.
    cuts: VecDeque<Cut>,
    next_slice: u64,
}

/// The sole right to clean slices and publish checkpoints.
pub(crate) struct CheckpointTurn<'a> {
    checkpointer: &'a Checkpointer,
    cache: &'a PageCache,
    state: AsyncMutexGuard<'a, State>,
}

impl Checkpointer {
    pub(crate) fn new(
        writer: PageWriter,
        log_size: u64,
        logged: Arc<LoggedPages>,
        files: Arc<Files>,
        throttle: Arc<Throttle>,
        poison: Arc<Poison>,
    ) -> Self {
        let sequence = files.checkpoint_at_open().sequence();
        let published = files.checkpoint_at_open().cut().clone();
        let state = AsyncMutex::new(State {
            writer,
            sequence,
            published,
            cuts: VecDeque::new(),
            next_slice: 0,
        });
        let checkpointer =
            Self { state, step_volume: step_volume(log_size), logged, files, throttle, poison };
        checkpointer.throttle.raise_limit(checkpointer.writer_limit(0));
        checkpointer
    }

    pub(crate) async fn take_turn<'a>(&'a self, cache: &'a PageCache) -> CheckpointTurn<'a> {
        CheckpointTurn { checkpointer: self, cache, state: self.state.lock().await }
    }

    /// Takes a step each time one is due, until the poison is set.
    pub(crate) async fn run(&self, cache: &PageCache, wal: &Wal) -> Result<()> {
        let mut due = 0;
        loop {
            wal.until_volume_above(due).await?;
            let mut turn = self.take_turn(cache).await;
            let span = || tracing::debug_span!("checkpoint", path = %self.files.path().display());
            let outcome = if wal.is_out_of_space() {
                test_hooks::reached(Rare::LogRanOutOfSpace);
                turn.recycle_log(wal).instrument(span()).await
            } else if wal.volume() > due {
                due += self.step_volume;
                turn.step(wal, due - self.step_volume).instrument(span()).await
            } else {
                Ok(())
            };
            turn.finish(outcome)?;
        }
    }

    /// Frees the whole log, and gives back what the log file and the double-write file can spare. It
    /// must be polled to its end.
    pub(crate) async fn trim_files(&self, cache: &PageCache, wal: &Wal) -> Result<()> {
        let mut turn = self.take_turn(cache).await;
        let trim = async {
            // During the first round, writers may move on to a segment near the end of the file. During
            // the second, the lowest ones are free for them.
            for _ in 0..2 {
                turn.recycle_log(wal).await?;
                wal.trim().await?;
                if wal.is_file_minimal() {
                    break;
                }
            }
            self.files.doublewrite().trim().await
        };
        let outcome = trim.await;
        turn.finish(outcome)
    }

    /// Writes every dirty page, shrinks the versions space to its first `version_pages`, and trims the
    /// files. With `is_last`, the checkpoint says that there is no log to replay.
    pub(crate) async fn checkpoint_at_rest(
        &self,
        cache: &PageCache,
        wal: &Wal,
        version_pages: u64,
        is_last: bool,
    ) -> Result<()> {
        let mut turn = self.take_turn(cache).await;
        if is_last {
            self.throttle.refuse(wal, EditClass::Maintenance);
        }
        let cut = wal.cut_at_segments().await?;
        turn.clean_all().await?;
        self.files.space(Space::Versions).disown_from(version_pages * PAGE_SIZE as u64);
        if is_last {
            turn.publish(&Cut { first_batches: Vec::new(), ..cut.clone() }).await?;
            // No later step may publish a checkpoint that needs the log again.
            self.poison.set(Error::closed());
            wal.release(&cut);
        } else {
            turn.publish(&cut).await?;
        }
        wal.trim().await?;
        self.files.doublewrite().trim().await?;
        let with_margin =
            |space| self.files.space(space).written() + (margin_pages(space) * PAGE_SIZE) as u64;
        for space in Space::ALL {
            self.files.space(space).truncate(with_margin(space)).await?;
        }
        // The margins are secured only now, with what the files have given back.
        for space in Space::ALL {
            match self.files.space(space).grow_to(with_margin(space)).await {
                Err(error) if error.kind() == ErrorKind::DiskFull => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// How far new work may go until the step that is due at the volume `due` begins.
    fn writer_limit(&self, due: u64) -> u64 {
        due + (STEPS_AHEAD - 1) * self.step_volume
    }
}

impl CheckpointTurn<'_> {
    /// Ends the turn. A failure sets the poison first, so that no later checkpoint builds on it.
    pub(crate) fn finish(self, outcome: Result<()>) -> Result<()> {
        outcome.inspect_err(|error| self.checkpointer.poison.set(error.clone()))
    }

    /// Makes a checkpoint above every record that has been appended, and frees all their segments.
    pub(crate) async fn recycle_log(&mut self, wal: &Wal) -> Result<()> {
        let cut = wal.cut_at_segments().await?;
        self.clean_all().await?;
        self.publish(&cut).await
    }

    /// Writes the latest checkpoint again, with the lengths that the spaces have now.
    pub(crate) async fn republish(&mut self) -> Result<()> {
        self.publish(&self.state.published.clone()).await
    }

    /// Takes the step that became due at the log volume `due`.
    async fn step(&mut self, wal: &Wal, due: u64) -> Result<()> {
        let checkpointer = self.checkpointer;
        let next_due = due + checkpointer.step_volume;
        self.state.cuts.push_back(wal.cut());
        let is_late = || wal.volume() >= next_due;
        let let_writers_on = |done: usize, all: usize| {
            let earned = checkpointer.step_volume * done as u64 / all as u64;
            checkpointer.throttle.raise_limit(checkpointer.writer_limit(due) + earned);
        };
        let slice = self.state.next_slice;
        self.clean_slice(slice, is_late, let_writers_on).await?;
        self.state.next_slice = (slice + 1) % SLICES;
        if self.state.cuts.len() as u64 == SLICES {
            let oldest = self.state.cuts.pop_front().expect("not empty");
            self.publish(&oldest).await?;
        }
        checkpointer.throttle.raise_limit(checkpointer.writer_limit(next_due));
        Ok(())
    }

    /// Returns once every change made before the call is synced. The caller goes on to publish a cut
    /// that is later than the pending ones, so those are dropped.
    pub(crate) async fn clean_all(&mut self) -> Result<()> {
        for slice in 0..SLICES {
            if !self.cache.unclean().is_empty() {
                self.clean_slice(slice, || true, |_, _| ()).await?;
            }
        }
        self.state.cuts.clear();
        Ok(())
    }

    /// Makes `cut` the checkpoint, and recycles the log below it. Every change below it must be synced.
    pub(crate) async fn publish(&mut self, cut: &Cut) -> Result<()> {
        let Checkpointer { files, poison, .. } = self.checkpointer;
        poison.check()?;
        self.state.sequence += 1;
        // A failure may have cost one of the two copies, so no later checkpoint may touch the other.
        let written = files.write_checkpoint(self.state.sequence, cut).await;
        written.inspect_err(|error| poison.set(error.clone()))?;
        self.state.published = cut.clone();
        self.checkpointer.logged.forget_up_to(cut.after);
        if let Some(wal) = files.wal() {
            wal.release(cut);
        }
        self.cache.tally().add(Count::Checkpoints, 1);
        tracing::debug!(path = %files.path().display(), number = self.state.sequence, "checkpoint");
        Ok(())
    }

    /// Returns once every change made to the slice before the call is synced. After each batch,
    /// `report` is told how many pages are done and how many there are.
    async fn clean_slice(
        &mut self,
        slice: u64,
        is_urgent: impl Fn() -> bool,
        report: impl Fn(usize, usize),
    ) -> Result<()> {
        let pages = unclean_pages(self.cache, slice).await;
        let mut rest = &pages[..];
        while !rest.is_empty() {
            let len = if is_urgent() {
                MAX_BATCH_PAGES
            } else {
                test_hooks::scaled(SHORT_BATCH_PAGES, 8)
            };
            let batch = rest.split_off(..len.min(rest.len())).expect("that many are left");
            self.clean_batch(batch.to_vec()).await?;
            report(pages.len() - rest.len(), pages.len());
        }
        Ok(())
    }

    async fn clean_batch(&mut self, mut pages: Vec<(PageId, EntryIndex)>) -> Result<()> {
        let table = self.cache.table();
        while !pages.is_empty() {
            let entries: Vec<_> = pages.iter().map(|&(_, index)| index).collect();
            let mut written = self.state.writer.write(self.cache, &entries).await?;
            written.sort_unstable();
            // A page that the writer skipped is clean, evicted, or in a write of write-back. That write
            // may lack the page's last change, so we wait for it to end and then try the page again.
            pages.retain(|&(id, index)| {
                let entry = table.entry(index);
                written.binary_search(&index).is_err()
                    && entry.has(Flags::UNCLEAN)
                    && entry.page() == Some(id)
            });
            let have_landed =
                || pages.iter().all(|&(_, index)| !table.entry(index).has(Flags::WRITING));
            self.checkpointer
                .poison
                .until(self.cache.unclean().batch_written(), have_landed)
                .await?;
        }
        Ok(())
    }
}

/// The unclean pages of a slice, in file order.
async fn unclean_pages(cache: &PageCache, slice: u64) -> Vec<(PageId, EntryIndex)> {
    let mut pages = Vec::new();
    for entries in cache.table().entries().chunks(ENTRIES_PER_YIELD) {
        for entry in entries.iter().filter(|entry| entry.has(Flags::UNCLEAN)) {
            let id = entry.page().filter(|id| id.number() / STRIPE_PAGES % SLICES == slice);
            pages.extend(id.map(|id| (id, cache.table().index_of(entry))));
        }
        local::yield_now().await;
    }
    pages.sort_unstable();
    pages
}
