//! Keeps frames free by sampling pages and evicting the least valuable of each sample.

use std::{
    future::poll_fn,
    sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::*},
    task::Poll,
    time::Duration,
};

use crossbeam_utils::CachePadded;
use futures_util::task::AtomicWaker;
use smallvec::SmallVec;
use yieldstore_runtime::{
    Result, Signal,
    ablation::{self, Technique},
    local, prefetch,
};

use crate::{
    PageId, Pool,
    frames::{Arena, Frames},
    load::CREATION_RESERVE,
    scan_forecast::Forecast,
    table::{DIRTY, Entry, FAR, FAVOURED, LEASED, LOADING, Lookup, WRITING},
    watt::{self, SAMPLE_LEN, WRITE_WEIGHT},
};

/// A favoured page counts as used this many times as often as it is.
const FAVOUR: f32 = 16.0;
/// How long an evictor that found nothing to do waits for writes to finish or leases to end.
const PAUSE: Duration = Duration::from_micros(500);
/// A dirty victim takes along neighbours from its aligned run of this many pages.
const WRITE_CLUSTER: u64 = 64;
const LEASE_EXPIRY_INTERVAL: Duration = Duration::from_millis(100);

/// The memory that a page lies in.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Tier {
    Near,
    Far,
}

impl Tier {
    pub(crate) fn of(entry: &Entry) -> Self {
        if entry.has(FAR) { Self::Far } else { Self::Near }
    }
}

/// One evictor task for each worker.
pub(crate) struct Evictors {
    calls: Box<[CachePadded<(AtomicBool, AtomicWaker)>]>,
    /// Eviction starts below half this many free near frames, and stops here.
    free_target: usize,
    /// The same for far frames. It leaves room to demote all the near tier's victims at once.
    far_target: usize,
    unclean_limit: usize,
    freed: Signal,
    next_expiry_ms: AtomicU64,
    clock_hand: AtomicUsize,
}

impl Evictors {
    pub(crate) fn new(frames: &Frames, workers: usize) -> Self {
        let (near, all) = (frames.near.len(), frames.len());
        let free_target = (near / 64).clamp(4 * CREATION_RESERVE, 512 * workers).min(near / 4);
        Self {
            calls: (0..workers).map(|_| CachePadded::default()).collect(),
            free_target,
            far_target: (2 * free_target).min(frames.far.len() / 4),
            unclean_limit: all - (all / 8).max(3 * CREATION_RESERVE),
            freed: Signal::default(),
            next_expiry_ms: AtomicU64::new(0),
            clock_hand: AtomicUsize::new(0),
        }
    }

    pub(crate) fn target(&self, tier: Tier) -> usize {
        if tier == Tier::Near { self.free_target } else { self.far_target }
    }

    fn wake(&self, index: usize) {
        let (called, waker) = &*self.calls[index % self.calls.len()];
        if !called.swap(true, AcqRel) {
            waker.wake();
        }
    }

    pub(crate) fn wake_all(&self) {
        (0..self.calls.len()).for_each(|index| self.wake(index));
    }

    async fn called(&self, index: usize) {
        let (called, waker) = &*self.calls[index];
        poll_fn(|context| {
            waker.register(context.waker());
            if called.swap(false, AcqRel) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

impl Pool {
    pub(crate) fn start_evictors(&self) {
        for index in 0..self.evictors.calls.len() {
            let pool = self.arc();
            self.runtime.spawn_vital(index, &self.poison, async move {
                while !pool.loads.is_stopped() {
                    pool.evictors.called(index).await;
                    pool.evict_until_content(index).await;
                }
                Ok(())
            });
        }
    }

    pub(crate) fn wake_evictor(&self) {
        self.evictors.wake(local::thread_index());
    }

    pub(crate) fn take_frame(&self, id: PageId, reserve: usize) -> Option<usize> {
        let frame = self.frames.near.take(id, reserve);
        if self.frames.near.free() < self.evictors.free_target / 2 {
            self.wake_evictor();
        }
        frame
    }

    pub(crate) async fn wait_for_frame(&self) -> Result<()> {
        // An attempt that needs two frames gives back the one it got, and the evictor may be
        // waiting for this very thread.
        local::yield_now().await;
        self.poison
            .until(&self.evictors.freed, || {
                self.wake_evictor();
                self.frames.near.free() > 0
            })
            .await
    }

    /// Whether reading more pages would soon evict others.
    pub(crate) fn is_full(&self) -> bool {
        !self.has_spare(Tier::Near) && (!self.has_spare(Tier::Far) || !self.migration.uses_far())
    }

    /// Whether a tier is well clear of having to evict.
    pub(crate) fn has_spare(&self, tier: Tier) -> bool {
        self.arena(tier).free() > 2 * self.evictors.target(tier)
    }

    /// Whether tasks are waiting for frames, or soon will be.
    pub(crate) fn is_starving(&self) -> bool {
        self.frames.near.free() <= CREATION_RESERVE || self.is_too_dirty()
    }

    /// Writers wait above this share of unclean pages, so that reads go on when writes fail.
    #[inline]
    pub(crate) fn is_too_dirty(&self) -> bool {
        self.unclean.load(Relaxed) > self.evictors.unclean_limit
    }

    pub(crate) fn wants_cleaning(&self) -> bool {
        self.unclean.load(Relaxed) > self.evictors.unclean_limit - self.frames.len() / 16
            && !self.poison.is_set()
    }

    /// Reads stop getting frames while leases cover most of the pool, or the pages that their tasks
    /// pass through on the way would have no room.
    pub(crate) fn may_evict(&self, tier: Tier) -> bool {
        let (arena, free) = (self.arena(tier), self.arena(tier).free());
        tier == Tier::Near && free < CREATION_RESERVE
            || free < self.evictors.target(tier) && free + self.loads.leases() < arena.len() / 8 * 5
    }

    /// Nobody waits for a far frame, so the evictor never waits for one either.
    async fn evict_until_content(&self, index: usize) {
        let near = &self.frames.near;
        while !self.loads.is_stopped() {
            self.start_queued_loads();
            self.evictors.freed.notify();
            self.promote_requested(index);
            if [Tier::Far, Tier::Near].map(|tier| self.make_room(tier)).contains(&true) {
                local::yield_now().await;
                continue;
            }
            let short = near.free() < self.evictors.free_target || self.loads.queued() > 0;
            if !short && !self.wants_cleaning() {
                return;
            }
            if self.loads.leases() > near.len() / 8 {
                self.expire_leases_if_due().await;
            }
            self.write_queue.hurry(self.is_starving());
            self.runtime.sleep(PAUSE).await;
        }
    }

    async fn expire_leases_if_due(&self) {
        let now = self.runtime.now();
        let next = (now + LEASE_EXPIRY_INTERVAL).as_millis() as u64;
        let claim = |due| (due <= now.as_millis() as u64).then_some(next);
        if self.evictors.next_expiry_ms.fetch_update(Relaxed, Relaxed, claim).is_ok() {
            self.expire_leases().await;
        }
    }

    /// Scores one draw of a tier's pages if need be, and says whether any has left the tier or been
    /// queued for writing.
    fn make_room(&self, tier: Tier) -> bool {
        let evict = self.may_evict(tier);
        if !(evict || self.wants_cleaning()) || self.arena(tier).len() == 0 {
            return false;
        }
        let mut scored = self.sample(tier);
        let victims =
            if ablation::uses(Technique::Sampling) { watt::victims(&mut scored) } else { &scored };
        victims.iter().filter_map(|(_, entry)| entry.page()).for_each(|id| self.watt.prefetch(id));
        let mut progress = false;
        // A page may have been drawn twice, or by two evictors, and have left the tier already.
        for &(value, victim) in victims.iter().filter(|(_, victim)| Tier::of(victim) == tier) {
            progress |= if evict && tier == Tier::Near && self.try_demote(victim) {
                true
            } else if victim.has(DIRTY | WRITING) {
                self.queue_with_neighbours(victim, value)
            } else {
                evict && self.try_evict(victim)
            };
        }
        progress
    }

    /// A page on its way to disk still takes part. Otherwise, with the cold pages all waiting for
    /// the disk, only the hot ones would be left to choose from.
    fn sample(&self, tier: Tier) -> SmallVec<[(f32, &Entry); SAMPLE_LEN]> {
        let can_demote = tier == Tier::Near && self.frames.far.free() > 0;
        let stuck = if self.poison.is_set() && !can_demote { DIRTY | WRITING } else { 0 };
        let is_candidate = |entry: &&Entry| {
            entry.page().is_some()
                && Tier::of(entry) == tier
                && !entry.has(LOADING | LEASED | stuck)
        };
        if !ablation::uses(Technique::Sampling) {
            return self.turn_clock().filter(is_candidate).map(|entry| (0.0, entry)).collect();
        }
        let (arena, entries, forecast) = (self.arena(tier), self.table.entries(), self.forecast());
        // With one tier any entry will do, which spares the cache miss on the frame's owner.
        let draw = |_| match self.frames.far.len() {
            0 => &entries[local::random_below(entries.len())],
            _ => self
                .table
                .entry(self.frames.owner(arena.frames().start + local::random_below(arena.len()))),
        };
        let count = watt::sample_len(arena.len());
        let drawn: SmallVec<[&Entry; SAMPLE_LEN]> =
            (0..count).map(draw).inspect(|it| prefetch(*it)).collect();
        let candidates = drawn.into_iter().filter(is_candidate);
        candidates.map(|entry| (self.value(entry, &forecast), entry)).collect()
    }

    fn arena(&self, tier: Tier) -> &Arena {
        if tier == Tier::Near { &self.frames.near } else { &self.frames.far }
    }

    /// The uses to expect of a page in an epoch, from its past or from the scans that will reach it.
    pub(crate) fn value(&self, entry: &Entry, forecast: &Forecast) -> f32 {
        let favoured = entry.has(FAVOURED) && ablation::uses(Technique::InnerPriority);
        let value = entry.history.value(self.watt.now(), WRITE_WEIGHT);
        (value * if favoured { FAVOUR } else { 1.0 }).max(self.value_to_scans(entry, forecast))
    }

    /// The baseline of the benchmarks: Clock, with the history as its reference bit.
    fn turn_clock(&self) -> impl Iterator<Item = &Entry> {
        let entries = self.table.entries();
        let hand = self.evictors.clock_hand.fetch_add(SAMPLE_LEN, Relaxed);
        (hand..hand + SAMPLE_LEN).map(|at| &entries[at % entries.len()]).filter(|entry| {
            let unused = entry.history.is_empty();
            entry.history.clear();
            unused
        })
    }

    /// Dirty neighbours that are about as cold would soon follow, and in one write they cost little.
    fn queue_with_neighbours(&self, victim: &Entry, value: f32) -> bool {
        let Some(id) = victim.page().filter(|_| self.queue_for_writing(victim)) else {
            return false;
        };
        let queue = |number: u64| match self.table.find(PageId::new(id.space(), number)) {
            Lookup::Found(entry, _) => {
                entry.history.value(self.watt.now(), WRITE_WEIGHT) <= 2.0 * value
                    && self.queue_for_writing(entry)
            }
            _ => false,
        };
        let first = id.number() / WRITE_CLUSTER * WRITE_CLUSTER;
        (first.max(1)..id.number()).rev().all(queue);
        (id.number() + 1..first + WRITE_CLUSTER).all(queue);
        true
    }

    pub(crate) fn try_evict(&self, entry: &Entry) -> bool {
        if !entry.latch.try_lock() {
            return false;
        }
        // Rule 6.
        let evictable = entry.page().filter(|_| !entry.has(DIRTY | WRITING | LEASED));
        if let Some(id) = evictable {
            self.watt.retire(id, &entry.history);
            self.discard(entry);
        } else {
            entry.latch.unlock();
        }
        evictable.is_some()
    }
}
