//! A second tier of memory, and how pages move between the two (rule 8).
//!
//! Four probabilities steer the moves, as in "Virtual-Memory Assisted Buffer Management In Tiered
//! Memory" (Rayhan and Aref, DaMoN 2026). The evictors make them, in batches.

use std::sync::atomic::Ordering::AcqRel;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_runtime::{
    local, prefetch,
    test_hooks::{self, Rare},
};

use crate::{
    PageId, Pool,
    evict::Tier,
    frames::Arena,
    load::CREATION_RESERVE,
    stats::Count,
    table::{DIRTY, Entry, FAR, WRITING},
};

/// An evictor is called for this many promotions. A hot page asks again and again, so it fills a
/// batch by itself.
const PROMOTION_BATCH: usize = 32;
/// While an evictor is this far behind, further requests are dropped.
const MAX_PROMOTIONS: usize = 8 * PROMOTION_BATCH;

/// Where the far tier is. The public `yieldstore::FarMemory` documents each field.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs)]
pub struct FarMemory {
    pub node: usize,
    pub size: usize,
    pub promote_on_read: f64,
    pub promote_on_write: f64,
    pub load: f64,
    pub demote: f64,
}

pub(crate) struct Migration {
    /// All zeroes without far memory.
    odds: FarMemory,
    /// For each evictor, the entries whose pages are to come near.
    promotions: Box<[CachePadded<Mutex<Vec<u32>>>]>,
}

impl Migration {
    pub(crate) fn new(far_memory: Option<FarMemory>, workers: usize) -> Self {
        let promotions = (0..workers).map(|_| CachePadded::default()).collect();
        Self { odds: far_memory.unwrap_or_default(), promotions }
    }

    /// Whether pages get to the far tier at all.
    pub(crate) fn uses_far(&self) -> bool {
        self.odds.load > 0.0 || self.odds.demote > 0.0
    }
}

fn happens(probability: f64) -> bool {
    const SIDES: usize = 1 << 30;
    probability > 0.0 && (local::random_below(SIDES) as f64) < probability * SIDES as f64
}

impl Pool {
    /// A far frame for a page that is about to be read, if chance wants it there. It evicts nothing
    /// for that while the near tier has room.
    pub(crate) fn take_far_frame(&self, id: PageId) -> Option<usize> {
        if !happens(self.migration.odds.load)
            || !self.has_spare(Tier::Far) && self.has_spare(Tier::Near)
        {
            return None;
        }
        if self.frames.far.free() < self.evictors.target(Tier::Far) / 2 {
            self.wake_evictor();
        }
        self.frames.far.take(id, 0).inspect(|_| test_hooks::reached(Rare::PageLoadedFar))
    }

    pub(crate) fn note_far_read(&self, entry: &Entry) {
        self.tally.add(Count::FarHits, 1);
        self.request_promotion(entry, self.migration.odds.promote_on_read);
    }

    pub(crate) fn note_far_write(&self, entry: &Entry) {
        self.request_promotion(entry, self.migration.odds.promote_on_write);
    }

    /// The caller goes on with the page where it is.
    #[inline(never)]
    fn request_promotion(&self, entry: &Entry, probability: f64) {
        if !happens(probability) {
            return;
        }
        let queues = &self.migration.promotions;
        let mut queue = queues[local::thread_index() % queues.len()].lock();
        if queue.len() < MAX_PROMOTIONS {
            queue.push(self.table.index_of(entry));
        }
        let is_due = queue.len() >= test_hooks::scaled(PROMOTION_BATCH, 4);
        drop(queue);
        if is_due {
            self.wake_evictor();
        }
    }

    /// Grants one evictor's requests, with the frames that no miss is waiting for. An entry that has
    /// gone to another far page meanwhile brings that one near, which does no harm.
    pub(crate) fn promote_requested(&self, evictor: usize) {
        let requests = std::mem::take(&mut *self.migration.promotions[evictor].lock());
        let entries = requests.iter().map(|&index| self.table.entry(index));
        entries.clone().for_each(prefetch);
        for entry in entries.take_while(|_| self.loads.queued() == 0) {
            if entry.has(FAR) && self.migrate(entry, &self.frames.near, CREATION_RESERVE) {
                // Otherwise time would stand still while all the data is in memory.
                self.watt.count_arrival();
                self.tally.add(Count::Promotions, 1);
                test_hooks::reached(Rare::PagePromoted);
            }
        }
    }

    /// Moves a victim of the near tier to the far one, if chance wants it there and there is room. It
    /// need not be clean. Once writes have failed, this is the only way out for a dirty page.
    pub(crate) fn try_demote(&self, entry: &Entry) -> bool {
        let demoted = (happens(self.migration.odds.demote)
            || self.poison.is_set() && entry.has(DIRTY | WRITING))
            && self.frames.far.free() > 0
            && self.migrate(entry, &self.frames.far, 0);
        if demoted {
            self.tally.add(Count::Demotions, 1);
            if entry.has(DIRTY) {
                test_hooks::reached(Rare::DirtyPageDemoted);
            }
        }
        demoted
    }

    fn migrate(&self, entry: &Entry, to: &Arena, reserve: usize) -> bool {
        if !entry.latch.try_lock() {
            return false;
        }
        let elsewhere = entry.page().filter(|_| !to.frames().contains(&entry.frame()));
        let frame = elsewhere.and_then(|id| to.take(id, reserve));
        if let Some(frame) = frame {
            self.move_page(entry, frame);
            entry.flags.fetch_xor(FAR, AcqRel);
        }
        entry.latch.unlock();
        frame.is_some()
    }
}
