//! Writes the dirty pages that eviction has chosen, and then evicts them.

use std::{
    collections::VecDeque,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*},
    },
    time::Duration,
};

use futures_util::future::select;
use parking_lot::Mutex;
use yieldstore_runtime::{Poison, Result, Runtime, Signal};

use super::page_writer::{MAX_BATCH_PAGES, PageWriter};
use crate::cache::{Entry, EntryIndex, PageCache};

/// Every batch costs two syncs. So a small one waits this long for more pages, unless somebody needs
/// its frames at once.
const LINGER: Duration = Duration::from_millis(20);

/// A queue of dirty victims, which several tasks write in batches.
pub(crate) struct WriteBack {
    /// It holds one batch at most.
    queue: Mutex<VecDeque<EntryIndex>>,
    batch_pages: usize,
    /// Set while the next batch must not linger.
    hurried: AtomicBool,
    changed: Signal,
    poison: Arc<Poison>,
    runtime: Runtime,
}

impl WriteBack {
    pub(crate) fn new(near_frames: usize, poison: Arc<Poison>, runtime: Runtime) -> Self {
        Self {
            queue: Mutex::default(),
            batch_pages: (near_frames / 8).min(MAX_BATCH_PAGES),
            hurried: AtomicBool::new(false),
            changed: Signal::default(),
            poison,
            runtime,
        }
    }

    /// How many tasks should [`run`](Self::run). With two or more, one batch is gathered while another
    /// is on its way.
    pub(crate) fn tasks(&self) -> usize {
        self.runtime.workers().clamp(2, 16)
    }

    /// Queues a dirty page, unless the queue is full or the page is queued or being written.
    pub(crate) fn try_queue(&self, cache: &PageCache, entry: &Entry) -> bool {
        let mut queue = self.queue.lock();
        if queue.len() >= self.batch_pages || !entry.state().try_queue() {
            return false;
        }
        queue.push_back(cache.table().index_of(entry));
        let len = queue.len();
        drop(queue);
        if len == 1 || len == self.batch_pages {
            self.changed.notify();
        }
        true
    }

    /// Has the next batch written at once, however small it is.
    pub(crate) fn hurry(&self) {
        if !self.hurried.swap(true, AcqRel) {
            self.changed.notify();
        }
    }

    /// Serves the queue until the poison is set.
    pub(crate) async fn run(&self, cache: &PageCache, mut writer: PageWriter) -> Result<()> {
        loop {
            self.poison.until(&self.changed, || self.queued() > 0).await?;
            let is_due = || self.queued() >= self.batch_pages || self.hurried.load(Acquire);
            select(pin!(self.changed.until(is_due)), pin!(self.runtime.sleep(LINGER))).await;
            for index in writer.write(cache, &self.take_batch()).await? {
                let entry = cache.table().entry(index);
                if cache.needs_eviction(cache.tier_of(entry)) {
                    cache.try_evict(entry);
                }
            }
            // It is the evictor that hands the freed frames to the misses in the queue.
            cache.evictor_calls().call();
        }
    }

    fn queued(&self) -> usize {
        self.queue.lock().len()
    }

    fn take_batch(&self) -> Vec<EntryIndex> {
        self.hurried.store(false, Release);
        self.queue.lock().drain(..).collect()
    }
}
