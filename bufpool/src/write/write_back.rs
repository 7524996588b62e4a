//! Writes the dirty pages that eviction has chosen, and then evicts them.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*},
    },
    time::Duration,
};

use crossbeam_utils::CachePadded;
use futures_util::future::select;
use parking_lot::Mutex;
use yieldstore_runtime::{Poison, Result, Runtime, Signal, local, test_hooks};

use super::page_writer::{MAX_BATCH_PAGES, PageWriter};
use crate::cache::{Entry, EntryIndex, PageCache};

/// Every batch costs two syncs. So a small one waits this long for more pages, unless somebody needs
/// its frames at once.
const LINGER: Duration = Duration::from_millis(20);
/// Neighbouring workers share a queue, so that its batches still fill quickly.
const WORKERS_PER_QUEUE: usize = 4;
const MAX_TASKS: usize = 16;

/// Queues of dirty victims, each of which several tasks write in batches.
pub(crate) struct WriteBack {
    queues: Box<[CachePadded<Queue>]>,
    batch_pages: usize,
    poison: Arc<Poison>,
    runtime: Runtime,
}

#[derive(Default)]
struct Queue {
    /// It holds one batch at most.
    pages: Mutex<Vec<EntryIndex>>,
    /// Set while the next batch must not linger.
    hurried: AtomicBool,
    changed: Signal,
}

impl WriteBack {
    pub(crate) fn new(near_frames: usize, poison: Arc<Poison>, runtime: Runtime) -> Self {
        let queues = runtime.workers() / test_hooks::scaled(WORKERS_PER_QUEUE, 1);
        let queues = queues.clamp(1, MAX_TASKS / 2);
        Self {
            queues: (0..queues).map(|_| CachePadded::default()).collect(),
            batch_pages: (near_frames / 8 / queues).min(MAX_BATCH_PAGES),
            poison,
            runtime,
        }
    }

    /// How many tasks should [`run`](Self::run). With two or more for a queue, one batch is gathered
    /// while another is on its way.
    pub(crate) fn tasks(&self) -> usize {
        self.runtime.workers().clamp(2, MAX_TASKS)
    }

    /// Queues a dirty page, unless the caller's queue is full or the page is queued or being written.
    pub(crate) fn try_queue(&self, cache: &PageCache, entry: &Entry) -> bool {
        let queue = &self.queues[local::thread_index() % self.queues.len()];
        let mut pages = queue.pages.lock();
        if pages.len() >= self.batch_pages || !entry.state().try_queue() {
            return false;
        }
        pages.push(cache.table().index_of(entry));
        let len = pages.len();
        drop(pages);
        if len == 1 || len == self.batch_pages {
            queue.changed.notify();
        }
        true
    }

    /// Has the next batch of each queue written at once, however small it is.
    pub(crate) fn hurry(&self) {
        for queue in self.queues.iter().filter(|queue| !queue.hurried.swap(true, AcqRel)) {
            queue.changed.notify();
        }
    }

    /// Is task number `task`, until the poison is set.
    pub(crate) async fn run(
        &self,
        cache: &PageCache,
        task: usize,
        mut writer: PageWriter,
    ) -> Result<()> {
        let queue = &self.queues[task % self.queues.len()];
        loop {
            self.poison.until(&queue.changed, || queue.len() > 0).await?;
            let is_due = || queue.len() >= self.batch_pages || queue.hurried.load(Acquire);
            select(pin!(queue.changed.until(is_due)), pin!(self.runtime.sleep(LINGER))).await;
            for index in writer.write(cache, &queue.take_batch()).await? {
                let entry = cache.table().entry(index);
                if cache.needs_eviction(cache.tier_of(entry)) {
                    cache.try_evict(entry);
                }
            }
            // It is the evictor that hands the freed frames to the misses in the queue.
            cache.evictor_calls().call();
        }
    }
}

impl Queue {
    fn len(&self) -> usize {
        self.pages.lock().len()
    }

    fn take_batch(&self) -> Vec<EntryIndex> {
        self.hurried.store(false, Release);
        std::mem::take(&mut self.pages.lock())
    }
}
