//! Page misses. The pool owns each read, and all who miss the same page share it.

use std::{
    collections::{HashMap, VecDeque},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::*},
    },
    task::{Context, Poll, Waker},
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_runtime::{Destination, Error, Result, Target, local};

use crate::{
    Exclusive, PageId, Pool, page,
    table::{Entry, LEASE_AGED, LEASED, LOADING},
};

const SHARDS: usize = 64;
const MAX_READ_PAGES: usize = 64;
const MAX_FETCH_PAGES: usize = 256;
const ENTRIES_PER_YIELD: usize = 8192;
/// Reads leave this many frames free, so that a queue of them cannot starve a split.
pub(crate) const CREATION_RESERVE: usize = 16;

type Shard = Mutex<HashMap<PageId, Arc<Mutex<Progress>>, ahash::RandomState>>;

/// Why a page is read.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Purpose {
    /// Its arrival counts as an access.
    Lookup,
    /// The same, but the caller has other work meanwhile.
    Early,
    /// A [`TrackedScan`](crate::TrackedScan) will pass it, and holds the [`Load`] until then.
    Scan,
}

pub(crate) struct Loads {
    unfinished: Box<[CachePadded<Shard>]>,
    /// The misses that found no frame, oldest first. The evictors start them.
    queue: Mutex<VecDeque<PageId>>,
    queued: AtomicUsize,
    leases: CachePadded<AtomicUsize>,
    stopped: AtomicBool,
}

#[derive(Default)]
struct Progress {
    waiters: usize,
    wakers: SmallVec<[Waker; 1]>,
    outcome: Option<Result<()>>,
    /// The entry whose lease the last waiter ends.
    leased: Option<u32>,
}

impl Default for Loads {
    fn default() -> Self {
        let shard =
            |_| Mutex::new(HashMap::with_hasher(ahash::RandomState::with_seeds(1, 2, 3, 4)));
        Self {
            unfinished: (0..SHARDS).map(shard).map(CachePadded::new).collect(),
            queue: Mutex::default(),
            queued: AtomicUsize::new(0),
            leases: CachePadded::default(),
            stopped: AtomicBool::new(false),
        }
    }
}

impl Loads {
    fn shard(&self, id: PageId) -> &Shard {
        &self.unfinished[id.place_among(SHARDS)]
    }

    pub(crate) fn queued(&self) -> usize {
        self.queued.load(SeqCst)
    }

    pub(crate) fn leases(&self) -> usize {
        self.leases.load(Relaxed)
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped.load(SeqCst)
    }
}

/// A read that has begun. Until this is dropped, or its lease expires, the page stays in the pool.
pub struct Load<'a> {
    pool: &'a Pool,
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
            self.pool.end_lease(self.pool.table.entry(index));
        }
    }
}

/// The frames of neighbouring pages, which one read in flight holds exclusively.
struct LoadingFrames {
    pool: Arc<Pool>,
    entries: SmallVec<[u32; 2]>,
    purpose: Purpose,
}

// SAFETY: The frames lie in the pool, which this keeps alive, and a latched page does not move.
#[allow(unsafe_code)]
unsafe impl Destination for LoadingFrames {
    fn parts(&self) -> usize {
        self.entries.len()
    }

    fn is_ahead(&self) -> bool {
        self.purpose != Purpose::Lookup
    }

    fn target(&mut self, part: usize) -> Target<'_> {
        Target::Words(
            self.pool.frames.page(self.pool.table.entry(self.entries[part]).frame()).words(),
        )
    }
}

impl Pool {
    /// Starts reading a page, or joins the read that has begun.
    pub fn load(&self, id: PageId) -> Load<'_> {
        self.load_in_turn(id, false)
    }

    /// With `jump_queue`, the read gets the next free frame.
    pub(crate) fn load_in_turn(&self, id: PageId, jump_queue: bool) -> Load<'_> {
        self.watt.prefetch(id);
        let (load, first) = self.join_load(id);
        if first {
            self.begin_load(id, jump_queue);
        }
        load
    }

    /// Starts reading the pages that are absent, with neighbours in one request, and hands each read
    /// to `keep`. It stops where frames run short, and returns how many pages it has dealt with.
    pub fn read_ahead<'a>(
        &'a self,
        ids: impl Iterator<Item = PageId>,
        purpose: Purpose,
        mut keep: impl FnMut(PageId, Load<'a>),
    ) -> usize {
        let (mut prepared, mut dealt_with) = (Vec::new(), 0);
        for id in ids {
            if id.number() > 0 && !self.is_resident(id) {
                let Some(frame) = self.take_frame_for_read(id) else { break };
                let (load, first) = self.join_load(id);
                if first {
                    prepared.extend(self.prepare_read(id, frame, purpose).map(|entry| (id, entry)));
                } else {
                    self.frames.release(frame);
                }
                keep(id, load);
            }
            dealt_with += 1;
        }
        prepared.sort_unstable();
        for run in
            prepared.chunk_by(|a, b| a.0.plus(1) == b.0).flat_map(|run| run.chunks(MAX_READ_PAGES))
        {
            self.submit_read(run[0].0, run.iter().map(|&(_, entry)| entry).collect(), purpose);
        }
        dealt_with
    }

    /// Reads the absent pages side by side, queueing for frames if need be, and waits for them. A
    /// failure is left for whoever needs the page.
    pub async fn fetch(&self, ids: &[PageId]) {
        let mut loads = Vec::new();
        let started =
            self.read_ahead(ids.iter().copied(), Purpose::Lookup, |_, load| loads.push(load));
        let queued = ids[started..].iter().filter(|&&id| !self.is_resident(id));
        loads.extend(queued.map(|&id| self.load(id)));
        for load in loads {
            let _ = load.await;
        }
    }

    /// The most pages that one [`fetch`](Self::fetch) on each worker should ask for.
    pub fn fetch_limit(&self) -> usize {
        (self.frames.near.len() / 16 / self.runtime.workers()).clamp(1, MAX_FETCH_PAGES)
    }

    /// Also says whether the caller is the first, and so has to see the read started.
    fn join_load(&self, id: PageId) -> (Load<'_>, bool) {
        let mut shard = self.loads.shard(id).lock();
        let mut first = false;
        let progress = shard.entry(id).or_insert_with(|| {
            first = true;
            Arc::default()
        });
        progress.lock().waiters += 1;
        (Load { pool: self, progress: progress.clone() }, first)
    }

    /// Nobody overtakes the misses that are waiting for a frame.
    fn take_frame_for_read(&self, id: PageId) -> Option<usize> {
        if self.loads.queued() > 0 {
            return None;
        }
        self.take_far_frame(id).or_else(|| self.take_frame(id, CREATION_RESERVE))
    }

    fn begin_load(&self, id: PageId, jump_queue: bool) {
        if id.number() == 0 {
            return self.finish_load(
                id,
                Err(self.damaged(id, "is the label, yet is pointed to")),
                None,
            );
        }
        if let Some(frame) = self.take_frame_for_read(id) {
            return self.read_into(id, frame);
        }
        test_hooks::reached(Rare::MissWaitedForFrame);
        let mut queue = self.loads.queue.lock();
        if jump_queue {
            queue.push_front(id);
        } else {
            queue.push_back(id);
        }
        self.loads.queued.store(queue.len(), SeqCst);
        drop(queue);
        self.wake_evictor();
        if self.loads.is_stopped() {
            self.stop_loading();
        }
    }

    /// Hands free frames to the misses that have waited longest.
    pub(crate) fn start_queued_loads(&self) {
        while self.loads.queued() > 0 {
            let mut queue = self.loads.queue.lock();
            let Some(&id) = queue.front() else { return };
            let near = || self.frames.near.take(id, CREATION_RESERVE);
            let Some(frame) = self.take_far_frame(id).or_else(near) else { return };
            queue.pop_front();
            self.loads.queued.store(queue.len(), SeqCst);
            drop(queue);
            if self.forget_if_unwanted(id) {
                self.frames.release(frame);
            } else {
                self.read_into(id, frame);
            }
        }
    }

    /// Drops a queued miss whose futures have all been dropped.
    fn forget_if_unwanted(&self, id: PageId) -> bool {
        let mut shard = self.loads.shard(id).lock();
        shard.get(&id).is_some_and(|progress| progress.lock().waiters == 0)
            && shard.remove(&id).is_some()
    }

    pub(crate) fn stop_loading(&self) {
        self.loads.stopped.store(true, SeqCst);
        let queue = std::mem::take(&mut *self.loads.queue.lock());
        queue.into_iter().for_each(|id| self.finish_load(id, Err(Error::closed()), None));
        self.evictors.wake_all();
    }

    fn read_into(&self, id: PageId, frame: usize) {
        if let Some(entry) = self.prepare_read(id, frame, Purpose::Lookup) {
            self.submit_read(id, smallvec::smallvec![entry], Purpose::Lookup);
        }
    }

    /// Returns the entry to read into, unless the page has arrived meanwhile.
    fn prepare_read(&self, id: PageId, frame: usize, purpose: Purpose) -> Option<u32> {
        let Some(entry) = self.install(id, frame, LOADING | LEASED) else {
            self.finish_load(id, Ok(()), None);
            return None;
        };
        if purpose != Purpose::Scan {
            entry.history.record_access(self.watt.now());
        }
        self.loads.leases.fetch_add(1, Relaxed);
        self.tally.read_started();
        Some(self.table.index_of(entry))
    }

    fn submit_read(&self, first: PageId, entries: SmallVec<[u32; 2]>, purpose: Purpose) {
        let (file, began) = (&self.store.space(first.space()).reader, self.runtime.now());
        file.read_then(
            first.file_offset(),
            LoadingFrames { pool: self.arc(), entries, purpose },
            move |frames, result| {
                let latency = frames.pool.runtime.now() - began;
                let is_merged = frames.entries.len() > 1;
                for (at, &entry) in frames.entries.iter().enumerate() {
                    frames.pool.tally.read_finished(latency);
                    frames.pool.read_finished(first.plus(at), entry, result.clone(), is_merged);
                }
            },
        );
    }

    fn read_finished(&self, id: PageId, index: u32, result: Result<()>, is_merged: bool) {
        let entry = self.table.entry(index);
        let mut page = Exclusive::new(entry, self.frames.page(entry.frame()));
        // The fault may lie in a neighbour. Whoever needs this page misses again, and reads it alone.
        let is_excused = is_merged && result.is_err();
        let outcome = result.and_then(|()| self.verify(id, page.bytes()));
        entry.flags.fetch_and(!LOADING, Release);
        if outcome.is_err() {
            self.end_lease(entry);
            page.blank_in = Some(self);
        } else {
            self.classify(&page);
        }
        drop(page);
        let leased = outcome.is_ok().then_some(index);
        self.finish_load(id, if is_excused { Ok(()) } else { outcome }, leased);
    }

    /// Checks an image that was read from the place of page `id`.
    pub(crate) fn verify(&self, id: PageId, image: &[u8]) -> Result<()> {
        match page::identify(image) {
            None => Err(self.damaged(id, "fails its checksum")),
            Some((found, _)) if found != id => Err(self.damaged(id, "holds another page")),
            Some((_, gsn)) if self.wal.get().is_some_and(|wal| !wal.has_issued(gsn)) => {
                Err(self.damaged(id, "is newer than the log"))
            }
            Some(_) => Ok(()),
        }
    }

    fn finish_load(&self, id: PageId, outcome: Result<()>, leased: Option<u32>) {
        let progress = self.loads.shard(id).lock().remove(&id).expect("only this call removes it");
        let mut progress = progress.lock();
        progress.outcome = Some(outcome);
        match leased {
            Some(index) if progress.waiters == 0 => self.end_lease(self.table.entry(index)),
            _ => progress.leased = leased,
        }
        let wakers = std::mem::take(&mut progress.wakers);
        drop(progress);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// After an expiry this may end the lease of a later read into the same entry, which at worst
    /// makes that page be read again.
    fn end_lease(&self, entry: &Entry) {
        if entry.flags.fetch_and(!(LEASED | LEASE_AGED), AcqRel) & LEASED != 0 {
            self.loads.leases.fetch_sub(1, Relaxed);
        }
    }

    /// Ends the leases that the last call saw too, since a live future may never be polled again.
    pub(crate) async fn expire_leases(&self) {
        for (at, entry) in self.table.entries().iter().enumerate() {
            if (at + 1).is_multiple_of(ENTRIES_PER_YIELD) {
                local::yield_now().await;
            }
            let age = |flags| (flags & (LEASED | LOADING) == LEASED).then_some(flags | LEASE_AGED);
            if entry.flags.fetch_update(AcqRel, Acquire, age).is_ok_and(|old| old & LEASE_AGED != 0)
            {
                self.end_lease(entry);
            }
        }
    }
}
