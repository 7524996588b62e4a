//! Writes dirty pages in batches (rules 4 to 6).

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*},
    },
    time::Duration,
};

use futures_util::future::{join_all, select};
use parking_lot::Mutex;
use yieldstore_runtime::test_hooks::{self, Safeguard};
use yieldstore_runtime::{Buffer, File, Priority, Result, Signal, codec, local::Backoff};
use yieldstore_wal::Dependencies;

use crate::{
    Files, Optimistic, PAGE_SIZE, PageId, Pool, Space, doublewrite,
    evict::Tier,
    files::{DOUBLEWRITE, SPACES},
    stats::Count,
    table::{DIRTY, Entry, FRESH, QUEUED, WRITING},
};

pub(crate) const MAX_BATCH_PAGES: usize = 512;
/// Neighbouring pages go out in one write of at most this many.
const MAX_RUN_PAGES: usize = 64;
/// How long a small batch waits for company while nobody waits for it. Each costs two syncs.
const LINGER: Duration = Duration::from_millis(20);

/// The dirty pages that eviction has chosen.
pub(crate) struct WriteQueue {
    entries: Mutex<VecDeque<u32>>,
    batch_pages: usize,
    lanes: usize,
    hurried: AtomicBool,
    changed: Signal,
}

impl WriteQueue {
    pub(crate) fn new(frames: usize, workers: usize) -> Self {
        Self {
            entries: Mutex::default(),
            batch_pages: (frames / 8).min(MAX_BATCH_PAGES),
            lanes: workers.clamp(2, 16),
            hurried: AtomicBool::new(false),
            changed: Signal::default(),
        }
    }

    /// With `needed`, stops small batches from lingering.
    pub(crate) fn hurry(&self, needed: bool) {
        if needed && !self.hurried.swap(true, AcqRel) {
            self.changed.notify();
        }
    }

    fn len(&self) -> usize {
        self.entries.lock().len()
    }

    fn is_due(&self) -> bool {
        self.len() >= self.batch_pages || self.hurried.load(Acquire)
    }

    fn take_batch(&self) -> Vec<u32> {
        self.hurried.store(false, Release);
        let mut entries = self.entries.lock();
        let count = entries.len().min(self.batch_pages);
        entries.drain(..count).collect()
    }
}

/// What one batch at a time needs: a buffer, a region of the double-write file, and descriptors.
pub(crate) struct Lane {
    region: u64,
    buffer: Buffer,
    doublewrite: Arc<File>,
    spaces: [Arc<File>; 2],
}

/// Some pages of a batch's buffer.
struct Pages(Arc<Buffer>, Range<usize>);

impl AsRef<[u8]> for Pages {
    fn as_ref(&self) -> &[u8] {
        &self.0[self.1.start * PAGE_SIZE..self.1.end * PAGE_SIZE]
    }
}

/// The pages that have been copied into a lane's buffer, in buffer order.
#[derive(Default)]
struct Batch {
    ids: Vec<PageId>,
    entries: Vec<u32>,
    /// How many of the leading pages need a copy in the double-write file.
    protected: usize,
    records: Dependencies,
}

impl Lane {
    pub(crate) async fn new(store: &Files, index: usize) -> Result<Self> {
        Ok(Self {
            region: doublewrite::region(index),
            buffer: Buffer::default(),
            doublewrite: store.reopen(DOUBLEWRITE).await?,
            spaces: [store.reopen(SPACES[0]).await?, store.reopen(SPACES[1]).await?],
        })
    }

    /// Writes and syncs those of the entries that are dirty and not being written. Returns them.
    pub(crate) async fn write(&mut self, pool: &Pool, entries: &[u32]) -> Result<Vec<u32>> {
        let batch = self.copy_pages(pool, entries);
        if batch.ids.is_empty() {
            return Ok(Vec::new());
        }
        if let Some(wal) = pool.wal.get()
            && test_hooks::is_on(Safeguard::LogBeforePage)
        {
            wal.make_durable(&batch.records).await?;
        }
        // A page whose change went wrong halfway must not reach the disk.
        pool.poison.check()?;
        let buffer = Arc::new(std::mem::take(&mut self.buffer));
        if batch.protected > 0 {
            let copies = Pages(buffer.clone(), 0..batch.protected);
            self.doublewrite.write_durably(self.region, copies, Priority::Background).await?;
        }
        for space in [Space::Data, Space::Versions] {
            self.write_in_place(pool, space, &batch.ids, &buffer).await?;
        }
        self.buffer = Arc::into_inner(buffer).unwrap_or_default();

        for &index in &batch.entries {
            if pool.table.entry(index).flags.fetch_and(!WRITING, AcqRel) & DIRTY == 0 {
                pool.unclean.fetch_sub(1, Relaxed);
            }
        }
        pool.tally.add(Count::Writes, batch.ids.len());
        pool.room.notify();
        Ok(batch.entries)
    }

    fn copy_pages(&mut self, pool: &Pool, entries: &[u32]) -> Batch {
        assert!(entries.len() <= MAX_BATCH_PAGES);
        let order = |&index: &u32| {
            (pool.table.entry(index).has(FRESH), pool.table.entry(index).page(), index)
        };
        let mut sorted: Vec<_> = entries.iter().map(order).collect();
        sorted.sort_unstable();
        self.buffer.set_len(entries.len().next_power_of_two() * PAGE_SIZE);
        let mut batch = Batch::default();
        for (.., index) in sorted {
            let entry = pool.table.entry(index);
            entry.flags.fetch_and(!QUEUED, AcqRel);
            let Some(page) = share_if_dirty(pool, entry) else { continue };
            let claim = |flags| {
                (flags & (DIRTY | WRITING) == DIRTY).then_some(flags & !(DIRTY | FRESH) | WRITING)
            };
            let Ok(flags) = entry.flags.fetch_update(AcqRel, Acquire, claim) else { continue };
            let copy = &mut self.buffer[batch.ids.len() * PAGE_SIZE..][..PAGE_SIZE];
            copy.copy_from_slice(page.bytes());
            batch.records.add(page.gsn());
            batch.ids.extend(entry.page());
            drop(page);
            codec::seal(copy);
            batch.entries.push(index);
            if flags & FRESH == 0 {
                batch.protected = batch.ids.len();
            }
        }
        batch
    }

    async fn write_in_place(
        &self,
        pool: &Pool,
        space: Space,
        ids: &[PageId],
        buffer: &Arc<Buffer>,
    ) -> Result<()> {
        let Some(last) = ids.iter().filter(|id| id.space() == space).max() else { return Ok(()) };
        let (file, end) = (&self.spaces[space as usize], last.plus(1).file_offset());
        pool.store.space(space).reserve(end).await?;
        let (mut writes, mut at) = (Vec::new(), 0);
        for run in ids.chunk_by(|a, b| a.plus(1) == *b).flat_map(|run| run.chunks(MAX_RUN_PAGES)) {
            if run[0].space() == space {
                writes.push(
                    file.write(run[0].file_offset(), Pages(buffer.clone(), at..at + run.len())),
                );
            }
            at += run.len();
        }
        for write in writes {
            write.await?;
        }
        file.sync().await?;
        pool.store.space(space).written.fetch_max(end, AcqRel);
        Ok(())
    }
}

/// A dirty page is never being read, so whoever has it latched lets go within microseconds.
fn share_if_dirty<'a>(pool: &'a Pool, entry: &'a Entry) -> Option<crate::Shared<'a>> {
    let mut backoff = Backoff::default();
    while entry.has(DIRTY) {
        if let Some(version) = entry.latch.version()
            && let Ok(page) =
                Optimistic::new(entry, pool.frames.page(entry.frame()), version).share()
        {
            return Some(page);
        }
        backoff.pause();
    }
    None
}

impl Pool {
    /// Starts the tasks that serve eviction. Lane 0 is the checkpoint's.
    pub(crate) async fn start_writers(&self) -> Result<()> {
        let lanes = (1..=self.write_queue.lanes).map(|index| Lane::new(&self.store, index));
        for (index, lane) in join_all(lanes).await.into_iter().enumerate() {
            let (pool, lane) = (self.arc(), lane?);
            self.runtime.spawn_vital(
                index,
                &self.poison,
                async move { pool.write_forever(lane).await },
            );
        }
        Ok(())
    }

    async fn write_forever(&self, mut lane: Lane) -> Result<()> {
        let queue = &self.write_queue;
        loop {
            self.poison.until(&queue.changed, || queue.len() > 0).await?;
            let due = std::pin::pin!(queue.changed.until(|| queue.is_due()));
            select(due, std::pin::pin!(self.runtime.sleep(LINGER))).await;
            for index in lane.write(self, &queue.take_batch()).await? {
                let entry = self.table.entry(index);
                if self.may_evict(Tier::of(entry)) {
                    self.try_evict(entry);
                }
            }
            self.wake_evictor();
        }
    }

    /// Says whether the page joined the queue.
    pub(crate) fn queue_for_writing(&self, entry: &Entry) -> bool {
        let queue = &self.write_queue;
        let mut entries = queue.entries.lock();
        let claim = |flags| (flags & (DIRTY | WRITING | QUEUED) == DIRTY).then_some(flags | QUEUED);
        if entries.len() >= queue.batch_pages
            || entry.flags.fetch_update(AcqRel, Acquire, claim).is_err()
        {
            return false;
        }
        entries.push_back(self.table.index_of(entry));
        let len = entries.len();
        drop(entries);
        if len == 1 || len == queue.batch_pages {
            queue.changed.notify();
        }
        true
    }
}
