//! Appending to the logs, flushing them, and waiting for durability.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::*},
    },
    task::{Poll, Waker},
};

use crossbeam_utils::CachePadded;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use yieldstore_runtime::test_hooks::{self, Safeguard};
use yieldstore_runtime::{
    File, Latencies, LatencyCounts, Poison, Priority, Result, Runtime, Signal, local,
};

use crate::{
    Dependencies, Gsn, LogId, MAX_LOGS, MAX_RECORD_LEN,
    batch::Batch,
    frontier::Frontier,
    gsn::AtomicGsn,
    segments::{self, Segments},
    tail::Tail,
};

/// Writers wait while this many full batches of their log do.
const MAX_BACKLOG: usize = 2;

/// A line across all logs. Replay from a cut yields the records above it.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Cut {
    /// The random number that marks this run's batches (rule 4).
    pub generation: u64,
    /// The size of this run's segments.
    pub segment_size: u32,
    /// The highest GSN below the line.
    pub after: Gsn,
    /// For each log, the first batch that can hold a record above the line. With no logs there is
    /// nothing to replay.
    pub first_batches: Vec<u64>,
}

impl Cut {
    /// The start of a new generation, whose records all come after `latest`.
    pub fn first(generation: u64, logs: usize, log_size: u64, latest: Gsn) -> Self {
        assert!((1..=MAX_LOGS).contains(&logs));
        let segment_size = segments::segment_size(log_size, logs) as u32;
        Self { generation, segment_size, after: latest.in_any_log(), first_batches: vec![0; logs] }
    }
}

struct Log {
    tail: CachePadded<Mutex<Tail>>,
    appended: AtomicGsn,
    backlog: AtomicUsize,
    durable: CachePadded<AtomicGsn>,
    /// Somebody waits for the records up to this one.
    demanded: AtomicGsn,
    flusher: AtomicWaker,
    waiters: Mutex<Vec<(Gsn, Waker)>>,
}

/// The logs of one generation.
pub struct Wal {
    logs: Box<[Log]>,
    generation: u64,
    /// Everything up to here belongs to earlier generations.
    base: Gsn,
    frontier: Mutex<Frontier>,
    segments: Segments,
    volume: CachePadded<AtomicU64>,
    progress: Signal,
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
        log_size: u64,
        poison: Arc<Poison>,
    ) -> Result<Arc<Self>> {
        let (count, size, base) =
            (first.first_batches.len(), first.segment_size as usize, first.after);
        assert_eq!(files.len(), count + 1);
        // With a blown poison, as in a read-only open, the file is left as it is.
        let keep = (!poison.is_set()).then(|| log_size.saturating_add(log_size / 4));
        let segments = Segments::adopt(files.swap_remove(count), count, size, keep).await?;
        let new_log = |index| Log {
            tail: CachePadded::new(Mutex::new(Tail::new(LogId(index as u8), count, size, base))),
            appended: AtomicGsn::new(base),
            backlog: AtomicUsize::new(0),
            durable: CachePadded::new(AtomicGsn::new(base)),
            demanded: AtomicGsn::new(base),
            flusher: AtomicWaker::new(),
            waiters: Mutex::default(),
        };
        let wal = Arc::new(Self {
            logs: (0..count).map(new_log).collect(),
            generation: first.generation,
            base,
            frontier: Mutex::new(Frontier::new(count, base)),
            segments,
            volume: CachePadded::default(),
            progress: Signal::default(),
            write_latencies: Latencies::default(),
            poison,
        });
        for (index, file) in files.into_iter().enumerate() {
            let (this, id, clock) = (wal.clone(), LogId(index as u8), runtime.clone());
            runtime.spawn_vital(index, &wal.poison, async move {
                this.flush_forever(id, &file, &clock).await
            });
        }
        let this = wal.clone();
        runtime.spawn_vital(1, &wal.poison, async move {
            this.segments.keep_spares(&this.poison).await
        });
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
        let lane = local::thread_index();
        LogId(if lane < self.logs.len() { lane } else { lane % self.logs.len() } as u8)
    }

    /// Adds a record to a log's memory. It never waits, so callers ask [`has_room`](Self::has_room)
    /// before they take latches.
    ///
    /// `admit` runs under the log's lock. Once it refuses, a [`cut`](Self::cut) covers every record
    /// that it let through.
    #[inline]
    pub fn append(
        &self,
        id: LogId,
        dependencies: &Dependencies,
        payload: &[u8],
        admit: impl FnOnce() -> Result<()>,
    ) -> Result<Gsn> {
        assert!(payload.len() <= MAX_RECORD_LEN);
        self.poison.check()?;
        let log = &self.logs[id.index()];
        let mut tail = log.tail.lock();
        admit()?;
        let gsn = tail.append(dependencies, |gsn| self.is_durable(gsn), payload);
        log.appended.set(gsn);
        if tail.new_volume > 0 {
            self.account(log, &mut tail);
            drop(tail);
            log.flusher.wake();
        }
        Ok(gsn)
    }

    fn account(&self, log: &Log, tail: &mut Tail) {
        self.volume.fetch_add(std::mem::take(&mut tail.new_volume), Relaxed);
        log.backlog.store(tail.backlog(), Relaxed);
    }

    /// Whether the log's memory is within its bound.
    #[inline]
    pub fn has_room(&self, id: LogId) -> bool {
        self.logs[id.index()].backlog.load(Relaxed) < MAX_BACKLOG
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

    /// Signalled whenever the volume may have grown or a log may have gained room.
    pub fn progress(&self) -> &Signal {
        &self.progress
    }

    /// Whether recovery is sure to keep the record.
    #[inline]
    pub fn is_durable(&self, gsn: Gsn) -> bool {
        gsn <= self.base
            || self.logs.get(gsn.log().index()).is_some_and(|log| gsn <= log.durable.get())
    }

    /// Whether the poison has blown. From then on, [`is_durable`](Self::is_durable) keeps its answers.
    #[inline]
    pub fn has_stopped(&self) -> bool {
        // A flush that saw the poison intact is still publishing under this lock.
        self.poison.is_set().then(|| drop(self.frontier.lock())).is_some()
    }

    /// Whether the logs have come this far. A page that claims a later GSN has outrun its log.
    pub fn has_issued(&self, gsn: Gsn) -> bool {
        gsn <= self.base
            || self.logs.get(gsn.log().index()).is_some_and(|log| gsn <= log.appended.get())
    }

    /// The last record of every log.
    pub fn latest(&self) -> Dependencies {
        let mut latest = Dependencies::default();
        self.logs.iter().for_each(|log| latest.add(log.appended.get()));
        latest
    }

    /// Starts making the record durable.
    pub fn demand(&self, gsn: Gsn) {
        if let Some(log) = self.logs.get(gsn.log().index())
            && log.demanded.raise(gsn)
        {
            log.flusher.wake();
        }
    }

    /// Makes the records durable.
    pub async fn make_durable(&self, records: &Dependencies) -> Result<()> {
        records.iter().for_each(|gsn| self.demand(gsn));
        for gsn in records.iter() {
            let mut registered: Option<Waker> = None;
            poll_fn(|context| {
                if self.is_durable(gsn) {
                    return Poll::Ready(Ok(()));
                }
                let mut waiters = self.logs[gsn.log().index()].waiters.lock();
                // Read in this order, a blown poison cannot hide a record that became durable first.
                let healthy = self.poison.check();
                if self.is_durable(gsn) {
                    return Poll::Ready(Ok(()));
                }
                healthy?;
                if !registered.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
                    waiters.push((gsn, registered.insert(context.waker().clone()).clone()));
                }
                local::refill_budget();
                Poll::Pending
            })
            .await?;
        }
        Ok(())
    }

    /// Draws a line that every record appended so far is below.
    pub fn cut(&self) -> Cut {
        // A record in an earlier batch is counted by the second pass, and one appended after the
        // third lies above the line.
        let first_batches = self.logs.iter().map(|log| log.tail.lock().open_batch()).collect();
        let counter = self.logs.iter().map(|log| log.tail.lock().counter).max().unwrap_or(0);
        for log in &self.logs {
            let mut tail = log.tail.lock();
            tail.counter = tail.counter.max(counter);
        }
        let after = Gsn::new(counter, LogId(0)).in_any_log();
        Cut {
            generation: self.generation,
            segment_size: self.segments.size as u32,
            after,
            first_batches,
        }
    }

    /// Recycles the space below `cut`, which must be the durable checkpoint.
    pub fn release(&self, cut: &Cut) {
        self.segments.release(&cut.first_batches);
    }

    async fn flush_forever(&self, id: LogId, file: &File, clock: &Runtime) -> Result<()> {
        let log = &self.logs[id.index()];
        let (mut written, mut segment) = (self.base, 0);
        loop {
            let mut batch = self.next_batch(log, written).await?;
            self.progress.notify();
            batch.edges.iter().for_each(|edge| self.demand(edge.needs));
            if batch.offset == 0 {
                segment = self.segments.take(id, batch.number, &self.poison).await?;
            }
            let position = segment + batch.offset as u64;
            let (bytes, began) = (batch.finish(self.generation, id, position), clock.now());
            let bytes = if test_hooks::is_on(Safeguard::LogSync) {
                file.write_durably(position, bytes, Priority::Log).await?
            } else {
                file.write(position, bytes).await?
            };
            self.write_latencies.record(clock.now() - began);
            log.tail.lock().recycle(bytes);
            written = batch.last;
            self.publish(&batch)?;
        }
    }

    async fn next_batch(&self, log: &Log, written: Gsn) -> Result<Batch> {
        poll_fn(|context| {
            log.flusher.register(context.waker());
            self.poison.check()?;
            let mut tail = log.tail.lock();
            let batch = tail.take(log.demanded.get() > written);
            self.account(log, &mut tail);
            batch.map_or(Poll::Pending, |batch| Poll::Ready(Ok(batch)))
        })
        .await
    }

    fn publish(&self, batch: &Batch) -> Result<()> {
        let mut advanced = smallvec::SmallVec::<[LogId; 8]>::new();
        let mut frontier = self.frontier.lock();
        self.poison.check()?;
        let edges =
            if test_hooks::is_on(Safeguard::WaitForOtherLogs) { &batch.edges[..] } else { &[] };
        frontier.advance(batch.last, edges, |id, durable| {
            self.logs[id.index()].durable.set(durable);
            advanced.push(id);
        });
        drop(frontier);
        for id in advanced {
            let log = &self.logs[id.index()];
            let durable = log.durable.get();
            let ready: Vec<_> =
                log.waiters.lock().extract_if(.., |(gsn, _)| *gsn <= durable).collect();
            ready.into_iter().for_each(|(_, waker)| waker.wake());
        }
        Ok(())
    }

    /// Fails every waiter once the poison is set (rule 5).
    async fn fail_waiters(&self) {
        self.poison.wait().await;
        for log in &self.logs {
            let waiters = std::mem::take(&mut *log.waiters.lock());
            waiters.into_iter().for_each(|(_, waker)| waker.wake());
            log.flusher.wake();
        }
    }
}
