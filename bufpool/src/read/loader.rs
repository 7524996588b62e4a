//! Page misses.
//!
//! 1. The first task to miss a page registers a read, and all who miss it later join that one.
//! 2. The read takes a free frame. If there is none it queues, and an evictor starts it later.
//! 3. The page gets its table entry, latched exclusively, and the disk fills the frame.
//! 4. A worker verifies the page, releases the latch and wakes the waiters.
//!
//! The loader owns the read, so a waiter may be dropped at any point. From step 3 until its last
//! waiter has come back the page is *leased*, which keeps it from being evicted before it is used.

use std::{
    cell::RefCell,
    collections::{HashMap, VecDeque},
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering::*},
    },
    task::{Context, Poll, Waker},
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;
use yieldstore_runtime::{
    Error, Result, Runtime, local,
    test_hooks::{self, Rare},
};

use super::lanes::{Lanes, Pages};
use crate::{
    cache::{CREATION_RESERVE, EntryIndex, PageCache},
    files::Files,
    page::PageId,
    stats::Count,
};

const SHARDS: usize = 64;
/// Neighbouring pages are read in one request of at most this many.
const MAX_READ_PAGES: usize = 64;
/// The most that a thread keeps in [`SPARE_PROGRESS`].
const MAX_SPARES: usize = 1024;

thread_local! {
    /// What this thread's earlier misses have used, kept so that the next ones allocate nothing.
    static SPARE_PROGRESS: RefCell<Vec<Arc<Mutex<Progress>>>> = const { RefCell::new(Vec::new()) };
}

type Shard = Mutex<HashMap<PageId, Arc<Mutex<Progress>>, ahash::RandomState>>;

/// Why a page is read.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Purpose {
    /// The caller is waiting for it. Its arrival counts as an access.
    Lookup,
    /// The same, but the caller has other work meanwhile.
    Early,
    /// A [`TrackedScan`](crate::TrackedScan) will pass it, and holds the [`Load`] until then.
    Scan,
}

/// Where a miss joins the queue if no frame is free.
#[derive(Clone, Copy)]
pub(super) enum Queueing {
    Front,
    Back,
}

/// The owner of a loader and its cache. A read in flight keeps it alive, and with it the frames that
/// the disk is writing to.
pub(crate) trait LoaderHome: Send + Sync {
    fn loader(&self) -> &Loader;
    fn cache(&self) -> &PageCache;
}

/// Reads pages into the cache.
pub(crate) struct Loader {
    /// The reads that are queued or in flight.
    unfinished: Box<[CachePadded<Shard>]>,
    /// The misses that found no frame, in the order in which they get one.
    queue: Mutex<VecDeque<PageId>>,
    /// The length of `queue`, which can be read without its lock.
    queued: AtomicUsize,
    stopped: AtomicBool,
    files: Arc<Files>,
    runtime: Runtime,
    lanes: Lanes,
}

/// What the waiters for one page share.
#[derive(Default)]
struct Progress {
    waiters: usize,
    wakers: SmallVec<[Waker; 1]>,
    outcome: Option<Result<()>>,
    /// The entry whose lease the last waiter ends.
    leased: Option<EntryIndex>,
}

/// A read that has begun. Until this is dropped, or its lease expires, the page stays in the pool.
pub struct Load<'a> {
    cache: &'a PageCache,
    progress: Arc<Mutex<Progress>>,
}

impl Future for Load<'_> {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        let mut progress = self.progress.lock();
        if let Some(outcome) = &progress.outcome {
            return Poll::Ready(outcome.clone());
        }
        if !progress.wakers.last().is_some_and(|waker| waker.will_wake(context.waker())) {
            progress.wakers.push(context.waker().clone());
        }
        local::refill_budget();
        Poll::Pending
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        let mut progress = self.progress.lock();
        progress.waiters -= 1;
        if progress.waiters == 0
            && let Some(index) = progress.leased.take()
        {
            self.cache.end_lease(self.cache.table().entry(index));
        }
        // Once there is an outcome nobody can join, and the loader has no further use for it.
        if progress.waiters == 0 && progress.outcome.take().is_some() {
            let _ = SPARE_PROGRESS.try_with(|spares| {
                let mut spares = spares.borrow_mut();
                if spares.len() < MAX_SPARES {
                    spares.push(self.progress.clone());
                }
            });
        }
    }
}

impl Loader {
    pub(crate) fn new(files: Arc<Files>, runtime: Runtime, home: Weak<dyn LoaderHome>) -> Self {
        // Fixed seeds keep a simulated run repeatable.
        let shard = |_| HashMap::with_hasher(ahash::RandomState::with_seeds(1, 2, 3, 4));
        Self {
            unfinished: (0..SHARDS).map(shard).map(Mutex::new).map(CachePadded::new).collect(),
            queue: Mutex::default(),
            queued: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
            files,
            lanes: Lanes::new(runtime.workers(), home),
            runtime,
        }
    }

    pub(crate) fn lanes(&self) -> &Lanes {
        &self.lanes
    }

    /// Whether any miss is waiting for a frame.
    pub(crate) fn has_queue(&self) -> bool {
        self.queued.load(SeqCst) > 0
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped.load(SeqCst)
    }

    /// Starts reading a page, or joins the read that has begun.
    pub(crate) fn load<'a>(&self, cache: &'a PageCache, id: PageId) -> Load<'a> {
        self.load_queued(cache, id, Queueing::Back)
    }

    pub(super) fn load_queued<'a>(
        &self,
        cache: &'a PageCache,
        id: PageId,
        queueing: Queueing,
    ) -> Load<'a> {
        cache.watt().prefetch(id);
        let (load, is_first) = self.join(cache, id);
        if !is_first {
            return load;
        }
        if id.number() == 0 {
            let error = cache.damaged(id, "is the label, yet is pointed to");
            self.finish(cache, id, Err(error), None);
        } else if let Some(frame) = self.take_frame(cache, id) {
            self.read_one(cache, id, frame);
        } else {
            self.enqueue(cache, id, queueing);
        }
        load
    }

    /// Starts reading the pages that are absent, with neighbours in one request, and hands each read
    /// to `keep`. It stops where frames run short, and returns how many pages it has dealt with.
    pub(crate) fn read_ahead<'a>(
        &self,
        cache: &'a PageCache,
        ids: &mut dyn Iterator<Item = PageId>,
        purpose: Purpose,
        keep: &mut dyn FnMut(PageId, Load<'a>),
    ) -> usize {
        let mut prepared = Vec::new();
        let mut dealt_with = 0;
        for id in ids {
            if id.number() > 0 && !cache.is_resident(id) {
                let Some(frame) = self.take_frame(cache, id) else { break };
                let (load, is_first) = self.join(cache, id);
                if !is_first {
                    cache.frames().release(frame);
                } else if let Some(entry) = self.prepare(cache, id, frame, purpose) {
                    prepared.push((id, entry));
                }
                keep(id, load);
            }
            dealt_with += 1;
        }
        prepared.sort_unstable();
        let runs = prepared.chunk_by(|(left, _), (right, _)| left.plus(1) == *right);
        for run in runs.flat_map(|run| run.chunks(MAX_READ_PAGES)) {
            self.submit(run[0].0, run.iter().map(|&(_, entry)| entry).collect(), purpose);
        }
        dealt_with
    }

    /// Starts reading all the absent pages, and queues those that get no frame.
    pub(crate) fn load_all<'a>(&self, cache: &'a PageCache, ids: &[PageId]) -> Vec<Load<'a>> {
        let mut loads = Vec::new();
        let mut keep = |_, load| loads.push(load);
        let started = self.read_ahead(cache, &mut ids.iter().copied(), Purpose::Lookup, &mut keep);
        let rest = ids[started..].iter().filter(|&&id| !cache.is_resident(id));
        loads.extend(rest.map(|&id| self.load(cache, id)));
        loads
    }

    /// Hands free frames to the misses at the front of the queue.
    pub(crate) fn start_queued(&self, cache: &PageCache) {
        while self.has_queue() {
            let mut queue = self.queue.lock();
            let Some(&id) = queue.front() else { return };
            let take_near = || cache.frames().near().take(id, CREATION_RESERVE);
            let Some(frame) = cache.take_far_frame(id).or_else(take_near) else { return };
            queue.pop_front();
            self.queued.store(queue.len(), SeqCst);
            drop(queue);
            if self.forget_if_unwanted(id) {
                cache.frames().release(frame);
            } else {
                self.read_one(cache, id, frame);
            }
        }
    }

    /// Fails the queued misses and all that queue later, and wakes the evictors so that they end.
    pub(crate) fn stop(&self, cache: &PageCache) {
        self.stopped.store(true, SeqCst);
        let queue = std::mem::take(&mut *self.queue.lock());
        queue.into_iter().for_each(|id| self.finish(cache, id, Err(Error::closed()), None));
        cache.evictor_calls().call_all();
    }

    fn shard(&self, id: PageId) -> &Shard {
        &self.unfinished[id.place_among(SHARDS)]
    }

    /// Becomes a waiter for the page. It also says whether the caller is the first, who has to see to
    /// it that the read starts or is finished.
    fn join<'a>(&self, cache: &'a PageCache, id: PageId) -> (Load<'a>, bool) {
        let mut shard = self.shard(id).lock();
        let mut is_first = false;
        let progress = shard.entry(id).or_insert_with(|| {
            is_first = true;
            let spare = SPARE_PROGRESS.try_with(|spares| spares.borrow_mut().pop());
            spare.ok().flatten().unwrap_or_default()
        });
        progress.lock().waiters += 1;
        (Load { cache, progress: progress.clone() }, is_first)
    }

    /// Takes a frame for a read, unless earlier misses are waiting for one.
    fn take_frame(&self, cache: &PageCache, id: PageId) -> Option<usize> {
        if self.has_queue() {
            return None;
        }
        cache.take_far_frame(id).or_else(|| cache.take_near_frame(id, CREATION_RESERVE))
    }

    fn enqueue(&self, cache: &PageCache, id: PageId, queueing: Queueing) {
        test_hooks::reached(Rare::MissWaitedForFrame);
        let mut queue = self.queue.lock();
        match queueing {
            Queueing::Front => queue.push_front(id),
            Queueing::Back => queue.push_back(id),
        }
        self.queued.store(queue.len(), SeqCst);
        drop(queue);
        cache.evictor_calls().call();
        // After a stop no evictor is left to serve the queue.
        if self.is_stopped() {
            self.stop(cache);
        }
    }

    /// Drops a queued miss whose waiters have all been dropped.
    fn forget_if_unwanted(&self, id: PageId) -> bool {
        let mut shard = self.shard(id).lock();
        shard.get(&id).is_some_and(|progress| progress.lock().waiters == 0)
            && shard.remove(&id).is_some()
    }

    fn read_one(&self, cache: &PageCache, id: PageId, frame: usize) {
        if let Some(entry) = self.prepare(cache, id, frame, Purpose::Lookup) {
            self.submit(id, smallvec::smallvec![entry], Purpose::Lookup);
        }
    }

    /// Returns the entry to read into, unless the page has arrived meanwhile.
    fn prepare(
        &self,
        cache: &PageCache,
        id: PageId,
        frame: usize,
        purpose: Purpose,
    ) -> Option<EntryIndex> {
        let Some(entry) = cache.begin_read(id, frame) else {
            self.finish(cache, id, Ok(()), None);
            return None;
        };
        if purpose != Purpose::Scan {
            cache.watt().record_access(entry.history());
        }
        cache.tally().add(Count::Reads, 1);
        Some(cache.table().index_of(entry))
    }

    /// Sends one request for the pages from `first` on.
    fn submit(&self, first: PageId, entries: SmallVec<[EntryIndex; 2]>, purpose: Purpose) {
        let read = self.lanes.begin(Pages { first, entries, purpose, began: self.runtime.now() });
        self.files.space(first.space()).file().run_read(first.file_offset(), read);
    }

    /// Deals with a request that has ended with `result`.
    pub(super) fn complete_all(&self, cache: &PageCache, pages: &Pages, result: &Result<()>) {
        let latency = self.runtime.now() - pages.began;
        let is_shared_request = pages.entries.len() > 1;
        for (at, &entry) in pages.entries.iter().enumerate() {
            cache.tally().read_finished(latency);
            self.complete(cache, pages.first.plus(at), entry, result.clone(), is_shared_request);
        }
    }

    /// Deals with one page of a request that has ended with `result`.
    fn complete(
        &self,
        cache: &PageCache,
        id: PageId,
        entry: EntryIndex,
        result: Result<()>,
        is_shared_request: bool,
    ) {
        // When a request for several pages fails, the fault may lie in another of them. So the waiters
        // are told of no error. They miss again, and the page is then read alone.
        let hides_error = is_shared_request && result.is_err();
        let verify = |image: &[u8]| result.and_then(|()| self.files.verify_page(id, image));
        let outcome = cache.end_read(cache.table().entry(entry), verify);
        let leased = outcome.is_ok().then_some(entry);
        self.finish(cache, id, if hides_error { Ok(()) } else { outcome }, leased);
    }

    /// Gives the waiters their outcome, and the lease if there is one.
    fn finish(
        &self,
        cache: &PageCache,
        id: PageId,
        outcome: Result<()>,
        leased: Option<EntryIndex>,
    ) {
        let progress = self.shard(id).lock().remove(&id).expect("a read is finished once");
        let mut progress = progress.lock();
        progress.outcome = Some(outcome);
        match leased {
            Some(index) if progress.waiters == 0 => cache.end_lease(cache.table().entry(index)),
            _ => progress.leased = leased,
        }
        let wakers = std::mem::take(&mut progress.wakers);
        drop(progress);
        wakers.into_iter().for_each(Waker::wake);
    }
}
