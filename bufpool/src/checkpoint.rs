//! Continuous fuzzy checkpoints.
//!
//! The pages are dealt into slices. For each step of log volume the checkpointer draws a cut and
//! cleans one slice. Once every slice has been cleaned since a cut was drawn, that cut becomes the
//! checkpoint. Writers may run a few steps ahead, and their limit rises with each batch written.

use std::{collections::VecDeque, sync::atomic::Ordering::*};

use yieldstore_runtime::{BLOCK_SIZE, Error, Result, local, test_hooks};
use yieldstore_wal::{Cut, Gsn, Wal};

use crate::{
    EditClass, Files, PageId, Pool, Space,
    control::Checkpoint,
    files::LOG,
    stats::Count,
    table::{DIRTY, WRITING},
    write_back::{Lane, MAX_BATCH_PAGES},
};

const SLICES: u64 = 16;
const STEPS_AHEAD: u64 = 3;
/// The log holds the steps since the checkpoint's cut, the one being cleaned and those ahead.
const STEPS_PER_LOG: u64 = SLICES + 1 + STEPS_AHEAD;
/// This many neighbouring pages fall into the same slice.
const STRIPE_PAGES: u64 = 128;
/// A log write can queue behind a batch and its syncs, so batches stay short until the next step is due.
const CALM_BATCH_PAGES: usize = 128;
const ENTRIES_PER_TURN: usize = 8192;

pub(crate) struct Checkpointer {
    lane: Lane,
    sequence: u64,
    /// The cuts that are not checkpoints yet, oldest first.
    cuts: VecDeque<Cut>,
    next_slice: u64,
    /// The log volume at which the next slice is due.
    due: u64,
}

impl Checkpointer {
    pub(crate) async fn new(store: &Files) -> Result<Self> {
        let (lane, sequence) = (Lane::new(store, 0).await?, store.checkpoint.sequence);
        Ok(Self { lane, sequence, cuts: VecDeque::new(), next_slice: 0, due: 0 })
    }

    async fn step(&mut self, pool: &Pool) -> Result<()> {
        self.cuts.push_back(pool.wal().cut());
        let (step, limit) = (pool.step_volume(), pool.limit_at(self.due));
        let class =
            |done: usize, all: usize| pool.raise_limit(limit + step * done as u64 / all as u64);
        let next_due = self.due + step;
        self.clean(pool, self.next_slice, || pool.wal().volume() >= next_due, class).await?;
        self.next_slice = (self.next_slice + 1) % SLICES;
        if self.cuts.len() as u64 == SLICES {
            let cut = self.cuts.pop_front().expect("not empty");
            self.publish(pool, cut).await?;
        }
        self.due = next_due;
        pool.raise_limit(pool.limit_at(self.due));
        Ok(())
    }

    /// Cleans every slice, which makes the pending cuts needless.
    pub(crate) async fn clean_all(&mut self, pool: &Pool) -> Result<()> {
        for slice in 0..SLICES {
            if pool.unclean.load(Acquire) > 0 {
                self.clean(pool, slice, || true, |_, _| ()).await?;
            }
        }
        self.cuts.clear();
        Ok(())
    }

    /// Returns once every change made to the slice before the call is synced.
    async fn clean(
        &mut self,
        pool: &Pool,
        slice: u64,
        is_urgent: impl Fn() -> bool,
        report: impl Fn(usize, usize),
    ) -> Result<()> {
        let mut pages: Vec<(PageId, u32)> = Vec::new();
        for entries in pool.table.entries().chunks(ENTRIES_PER_TURN) {
            for entry in entries.iter().filter(|entry| entry.has(DIRTY | WRITING)) {
                let id = entry.page().filter(|id| id.number() / STRIPE_PAGES % SLICES == slice);
                pages.extend(id.map(|id| (id, pool.table.index_of(entry))));
            }
            local::yield_now().await;
        }
        pages.sort_unstable();
        let mut rest = &pages[..];
        while !rest.is_empty() {
            let len =
                if is_urgent() { MAX_BATCH_PAGES } else { test_hooks::scaled(CALM_BATCH_PAGES, 8) };
            let batch = rest.split_off(..len.min(rest.len())).expect("that many are left");
            let mut left = batch.to_vec();
            while !left.is_empty() {
                let entries: Vec<u32> = left.iter().map(|&(_, index)| index).collect();
                let mut written = self.lane.write(pool, &entries).await?;
                written.sort_unstable();
                // The rest are clean, or in another lane's write, which may lack their last change.
                left.retain(|&(id, index)| {
                    let entry = pool.table.entry(index);
                    written.binary_search(&index).is_err()
                        && entry.has(DIRTY | WRITING)
                        && entry.page() == Some(id)
                });
                let landed =
                    || left.iter().all(|&(_, index)| !pool.table.entry(index).has(WRITING));
                pool.poison.until(&pool.room, landed).await?;
            }
            report(pages.len() - rest.len(), pages.len());
        }
        Ok(())
    }

    pub(crate) async fn publish(&mut self, pool: &Pool, cut: Cut) -> Result<()> {
        pool.poison.check()?;
        self.sequence += 1;
        let checkpoint = Checkpoint { sequence: self.sequence, cut, lengths: pool.store.lengths() };
        checkpoint.write(&pool.store.control, pool.store.database).await?;
        if let Some(wal) = pool.wal.get() {
            wal.release(&checkpoint.cut);
        }
        pool.tally.add(Count::Checkpoints, 1);
        tracing::debug!(path = %pool.store.path().display(), number = self.sequence, "checkpoint");
        Ok(())
    }
}

impl Pool {
    #[inline]
    pub(crate) fn step_volume(&self) -> u64 {
        self.settings.log_size / STEPS_PER_LOG
    }

    fn limit_at(&self, due: u64) -> u64 {
        // The last step is kept for the transactions that are under way.
        due + (STEPS_AHEAD - 1) * self.step_volume()
    }

    fn raise_limit(&self, limit: u64) {
        self.volume_limit.fetch_max(limit, Relaxed);
        self.room.notify();
    }

    /// Writes what redo has changed and starts empty logs, whose records all come after `latest`.
    pub(crate) async fn begin_generation(&self, latest: Gsn) -> Result<()> {
        let (logs, log_size) = (self.runtime.workers(), self.settings.log_size);
        let cut = Cut::first(self.runtime.entropy(), logs, log_size, latest);
        let mut checkpointer = self.checkpointer.lock().await;
        checkpointer.clean_all(self).await?;
        checkpointer.publish(self, cut.clone()).await?;
        drop(checkpointer);

        self.start_logs(&cut).await?;
        self.raise_limit(self.limit_at(0));
        let pool = self.arc();
        self.runtime.spawn_vital(
            logs - 1,
            &self.poison,
            async move { pool.checkpoint_forever().await },
        );
        Ok(())
    }

    pub(crate) async fn start_logs(&self, first: &Cut) -> Result<()> {
        let mut files = Vec::new();
        for _ in 0..=first.first_batches.len() {
            files.push(self.store.reopen(LOG).await?);
        }
        let wal =
            Wal::start(&self.runtime, files, first, self.settings.log_size, self.poison.clone());
        assert!(self.wal.set(wal.await?).is_ok(), "a pool recovers once");
        Ok(())
    }

    async fn checkpoint_forever(&self) -> Result<()> {
        let mut due = 0;
        loop {
            self.poison.until(self.wal().progress(), || self.wal().volume() > due).await?;
            let mut checkpointer = self.checkpointer.lock().await;
            // The lock stays held until the poison has blown, so no later step builds on a failed one.
            checkpointer.step(self).await.inspect_err(|error| self.poison.set(error.clone()))?;
            due = checkpointer.due;
        }
    }

    /// Writes every dirty page, shrinks the versions space to its first `version_pages`, and gives
    /// back reserved space. Nothing may be changing pages meanwhile.
    ///
    /// With `last`, the checkpoint says that there is no log to replay, and writes are refused.
    pub async fn checkpoint_at_rest(&self, version_pages: u64, last: bool) -> Result<()> {
        let mut checkpointer = self.checkpointer.lock().await;
        let cut = if last {
            Cut { first_batches: Vec::new(), ..self.refuse(EditClass::Maintenance) }
        } else {
            self.wal().cut()
        };
        checkpointer.clean_all(self).await?;
        let versions = self.store.space(Space::Versions);
        versions.written.fetch_min(version_pages * BLOCK_SIZE as u64, AcqRel);
        checkpointer.publish(self, cut).await?;
        if last {
            // No later step may publish a checkpoint that needs the log again.
            self.poison.set(Error::closed());
        }
        versions.trim().await?;
        self.store.space(Space::Data).trim().await?;
        self.store.doublewrite.resize(BLOCK_SIZE as u64).await
    }
}
