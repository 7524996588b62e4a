//! The logs of a database as a whole, and the tasks that flush them.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Relaxed, SeqCst},
            fence,
        },
    },
    task::Poll,
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_runtime::{
    File, Latencies, LatencyCounts, Poison, Priority, Result, Runtime, Signal, local,
    test_hooks::{self, Safeguard},
};

use super::{frontier::Frontier, log::Log, space::LogSpace, tail::Tail};
use crate::{Cut, Dependencies, Gsn, LogId, MAX_RECORD_LEN, batch::Batch, segments};

/// The logs of one generation.
pub struct Wal {
    logs: Box<[Log]>,
    generation: u64,
    /// Everything up to here belongs to earlier generations.
    base: Gsn,
    frontier: Mutex<Frontier>,
    /// How many batches of each log are synced (*synced batches have witnesses*).
    synced_batches: Box<[AtomicU64]>,
    space: LogSpace,
    volume: CachePadded<AtomicU64>,
    progress: Arc<Signal>,
    /// A flush signals progress only above this volume, so that a lone commit wakes no other worker.
    awaited_volume: AtomicU64,
    write_latencies: Latencies,
    poison: Arc<Poison>,
}

impl Wal {
    /// Prepares a new log file, which already has its label.
    pub async fn format(file: &File) -> Result<()> {
        segments::format(file).await
    }

    /// Starts the generation of `first`, which must be the durable checkpoint by now. `files` are
    /// descriptors of the log file: one for each log, and one more for growing it.
    pub async fn start(
        runtime: &Runtime,
        mut files: Vec<Arc<File>>,
        first: &Cut,
        poison: Arc<Poison>,
    ) -> Result<Arc<Self>> {
        let count = first.first_batches.len();
        let size = first.segment_size as usize;
        let base = first.after;
        assert_eq!(files.len(), count + 1);
        // A read-only open comes with the poison set, and leaves the file as it is.
        let writable = !poison.is_set();
        let progress = Arc::<Signal>::default();
        let space =
            LogSpace::adopt(files.swap_remove(count), count, size, writable, progress.clone())
                .await?;
        let new_log = |index| Log::new(Tail::new(LogId(index as u8), count, base), base);
        let wal = Arc::new(Self {
            logs: (0..count).map(new_log).collect(),
            generation: first.generation,
            base,
            frontier: Mutex::new(Frontier::new(count, base)),
            synced_batches: (0..count).map(|_| AtomicU64::new(0)).collect(),
            space,
            volume: CachePadded::default(),
            progress,
            awaited_volume: AtomicU64::new(u64::MAX),
            write_latencies: Latencies::default(),
            poison,
        });
        for (index, file) in files.into_iter().enumerate() {
            let this = wal.clone();
            let clock = runtime.clone();
            runtime.spawn_vital(index, &wal.poison, async move {
                this.flush_forever(LogId(index as u8), &file, &clock).await
            });
        }
        let this = wal.clone();
        runtime.spawn_vital(
            1,
            &wal.poison,
            async move { this.space.keep_spares(&this.poison).await },
        );
        let this = wal.clone();
        runtime.spawn_on(0, async move { this.fail_waiters().await });
        Ok(wal)
    }

    /// The number of logs.
    pub fn logs(&self) -> usize {
        self.logs.len()
    }

    /// The log that suits the calling thread.
    #[inline]
    pub fn local_log(&self) -> LogId {
        let thread = local::thread_index();
        LogId(if thread < self.logs.len() { thread } else { thread % self.logs.len() } as u8)
    }

    /// Adds a record to a log's memory. It never waits, so callers ask [`has_room`](Self::has_room)
    /// before they take latches. If the file has no place for the record, it returns `None`, and the
    /// caller can try again after [`wait_for_space`](Self::wait_for_space).
    ///
    /// `admit` can refuse the record, and runs under the log's lock. So once a caller has made it
    /// refuse, a [`cut`](Self::cut) is sure to cover every record that it let through before.
    #[inline]
    pub fn append(
        &self,
        id: LogId,
        dependencies: &Dependencies,
        payload: &[u8],
        admit: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Gsn>> {
        assert!(payload.len() <= MAX_RECORD_LEN);
        self.poison.check()?;
        let is_durable = |gsn| self.is_durable(gsn);
        self.logs[id.index()].append(
            dependencies,
            payload,
            admit,
            is_durable,
            &self.space,
            &self.volume,
        )
    }

    /// Waits until the file has a free segment.
    pub async fn wait_for_space(&self) -> Result<()> {
        self.space.wait_for_segment(&self.poison).await
    }

    /// Whether writers wait for space that only a checkpoint can provide, since the file cannot grow.
    pub fn is_out_of_space(&self) -> bool {
        self.space.is_exhausted()
    }

    /// The length of the log file.
    pub fn file_len(&self) -> u64 {
        self.space.file_len()
    }

    /// Whether the log file is as short as it ever gets.
    pub fn is_file_minimal(&self) -> bool {
        self.space.is_minimal()
    }

    /// Whether the log's memory is within its bound.
    #[inline]
    pub fn has_room(&self, id: LogId) -> bool {
        self.logs[id.index()].has_room()
    }

    /// The bytes of file space that this generation has used, recycled space included.
    #[inline]
    pub fn volume(&self) -> u64 {
        self.volume.load(Relaxed)
    }

    /// How long each batch took to write and sync.
    pub fn write_latencies(&self) -> LatencyCounts {
        self.write_latencies.counts()
    }

    /// Waits until the volume is above `volume`, or the file is [out of space](Self::is_out_of_space).
    pub async fn until_volume_above(&self, volume: u64) -> Result<()> {
        self.until_progress(volume, || self.volume() > volume || self.is_out_of_space()).await
    }

    /// Waits until the log [has room](Self::has_room).
    pub async fn until_room(&self, id: LogId) -> Result<()> {
        // The volume also grows when a log skips the rest of a segment, which no flush announces.
        self.progress.notify();
        self.until_progress(0, || self.has_room(id)).await
    }

    /// Looks at `is_done` again after each flush above `volume`. The two fences ensure that either it
    /// sees what a flush has changed, or that flush sees it waiting.
    async fn until_progress(&self, volume: u64, is_done: impl Fn() -> bool) -> Result<()> {
        let look = || {
            self.awaited_volume.fetch_min(volume, SeqCst);
            fence(SeqCst);
            is_done()
        };
        self.poison.until(&self.progress, look).await
    }

    fn announce_progress(&self) {
        fence(SeqCst);
        if self.volume() > self.awaited_volume.load(SeqCst) {
            self.awaited_volume.store(u64::MAX, SeqCst);
            self.progress.notify();
        }
    }

    /// Whether recovery is sure to keep the record.
    #[inline]
    pub fn is_durable(&self, gsn: Gsn) -> bool {
        gsn <= self.base || self.logs.get(gsn.log().index()).is_some_and(|log| gsn <= log.durable())
    }

    /// Whether the logs have failed or closed. From then on, [`is_durable`](Self::is_durable) never
    /// changes its answer (*failure is final*).
    #[inline]
    pub fn has_stopped(&self) -> bool {
        // A flush that found no poison may still be publishing its batch, under this lock.
        self.poison.is_set().then(|| drop(self.frontier.lock())).is_some()
    }

    /// Whether the logs have handed out this GSN. A page with a later one holds a change that its
    /// log has lost.
    pub fn has_issued(&self, gsn: Gsn) -> bool {
        gsn <= self.base
            || self.logs.get(gsn.log().index()).is_some_and(|log| gsn <= log.appended())
    }

    /// The last record of every log.
    pub fn latest(&self) -> Dependencies {
        let mut latest = Dependencies::default();
        self.logs.iter().for_each(|log| latest.add(log.appended()));
        latest
    }

    /// The highest GSN of any durable record.
    pub fn latest_durable(&self) -> Gsn {
        self.logs.iter().map(Log::durable).fold(self.base, Gsn::max)
    }

    /// Starts making the record durable.
    pub fn demand(&self, gsn: Gsn) {
        if let Some(log) = self.logs.get(gsn.log().index()) {
            log.demand(gsn);
        }
    }

    /// Makes the records durable.
    pub async fn make_durable(&self, records: &Dependencies) -> Result<()> {
        let pending = || records.iter().filter(|&gsn| !self.is_durable(gsn));
        poll_fn(|context| {
            pending().for_each(|gsn| self.logs[gsn.log().index()].demand_for(gsn, context.waker()));
            Poll::Ready(())
        })
        .await;
        for gsn in pending() {
            self.logs[gsn.log().index()].until_durable(gsn, &self.poison).await?;
        }
        Ok(())
    }

    /// Draws a line that every record appended so far is below, without stopping the writers.
    ///
    /// It makes three passes over the logs:
    ///
    /// 1. Note each log's open batch, where a replay will start.
    /// 2. Find the highest counter, which is the line. Every record in an earlier batch is below it,
    ///    since it was appended before the first pass.
    /// 3. Raise every log to that counter, so that all records from here on are above the line.
    pub fn cut(&self) -> Cut {
        let first_batches = self.logs.iter().map(Log::open_batch).collect();
        let counter = self.logs.iter().map(|log| log.raise_counter(0)).max().unwrap_or(0);
        for log in &self.logs {
            log.raise_counter(counter);
        }
        let after = Gsn::new(counter, LogId(0)).in_any_log();
        Cut {
            generation: self.generation,
            segment_size: self.space.segment_size() as u32,
            after,
            first_batches,
        }
    }

    /// Draws a cut whose [`release`](Self::release) frees every segment that is in use now. The logs
    /// go on in other segments.
    pub async fn cut_at_segments(&self) -> Result<Cut> {
        self.logs.iter().for_each(|log| log.leave_segment(&self.space, &self.volume));
        self.make_durable(&self.latest()).await?;
        Ok(self.cut())
    }

    /// Recycles the space below `cut`, which must be the durable checkpoint.
    pub fn release(&self, cut: &Cut) {
        // A batch below the cut whose records change no page may still be on its way to its segment.
        let synced = self.synced_batches.iter().map(|count| count.load(Relaxed));
        self.space.release(cut.first_batches.iter().zip(synced).map(|(&first, it)| first.min(it)));
    }

    /// Gives the free segments at the end of the file back to the volume.
    pub async fn trim(&self) -> Result<()> {
        self.space.trim().await
    }

    /// Writes one log's batches, one at a time (*only the last batch tears*).
    async fn flush_forever(&self, id: LogId, file: &File, clock: &Runtime) -> Result<()> {
        let log = &self.logs[id.index()];
        let mut written = self.base;
        loop {
            let mut batch = log.next_batch(written, &self.volume, &self.poison).await?;
            self.announce_progress();
            // The batch is not durable before the records that it needs, so their logs flush too.
            batch.edges().iter().for_each(|edge| self.demand(edge.needs));
            let position = batch.position();
            let synced_batches = self.synced_batches.iter().map(|count| count.load(Relaxed));
            let bytes = batch.finish(self.generation, id, synced_batches);
            let began = clock.now();
            let bytes = if test_hooks::is_on(Safeguard::LogSync) {
                file.write_durably(position, bytes, Priority::Log).await?
            } else {
                file.write(position, bytes).await?
            };
            self.write_latencies.record(clock.now() - began);
            log.recycle(bytes);
            written = batch.last();
            // This precedes the commits' return, so every batch that comes after them is a witness.
            self.synced_batches[id.index()].store(batch.number() + 1, Relaxed);
            self.publish(&batch)?;
        }
    }

    /// Counts a batch as written, and wakes the waiters of every log that this makes more durable.
    fn publish(&self, batch: &Batch) -> Result<()> {
        let mut advanced = smallvec::SmallVec::<[LogId; 8]>::new();
        let mut frontier = self.frontier.lock();
        self.poison.check()?;
        let edges =
            if test_hooks::is_on(Safeguard::WaitForOtherLogs) { batch.edges() } else { &[] };
        frontier.advance(batch.last(), edges, |id, durable| {
            self.logs[id.index()].set_durable(durable);
            advanced.push(id);
        });
        drop(frontier);
        advanced.into_iter().for_each(|id| self.logs[id.index()].wake_satisfied());
        Ok(())
    }

    /// Fails every waiter once the poison is set (*failure is final*).
    async fn fail_waiters(&self) {
        self.poison.wait().await;
        self.logs.iter().for_each(Log::wake_all);
    }
}
