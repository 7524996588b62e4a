//! When pages move between the cache proper and a second tier of memory.
//!
//! Four probabilities steer the moves, as in "Virtual-Memory Assisted Buffer Management In Tiered
//! Memory" (Rayhan and Aref, DaMoN 2026). An access only asks for a move. The evictors make the moves,
//! in batches.

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_runtime::{local, test_hooks};

use super::table::EntryIndex;

/// An evictor is called once this many requests for promotion have gathered. A hot page asks again
/// and again, so it fills a batch by itself and is not left waiting for others.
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

/// Draws the lots for moves between the tiers, and gathers the requests for promotion.
pub(crate) struct TierPolicy {
    /// All zeroes without far memory.
    odds: FarMemory,
    /// For each evictor, the entries whose pages are to come near.
    promotions: Box<[CachePadded<Mutex<Vec<EntryIndex>>>]>,
}

impl TierPolicy {
    pub(super) fn new(far_memory: Option<FarMemory>, evictors: usize) -> Self {
        let promotions = (0..evictors).map(|_| CachePadded::default()).collect();
        Self { odds: far_memory.unwrap_or_default(), promotions }
    }

    /// Whether pages get to the far tier at all.
    pub(super) fn uses_far(&self) -> bool {
        self.odds.load > 0.0 || self.odds.demote > 0.0
    }

    /// Draws whether a page from the disk goes to the far tier.
    pub(super) fn loads_far(&self) -> bool {
        happens(self.odds.load)
    }

    /// Draws whether a victim of the near tier goes to the far one.
    pub(crate) fn demotes(&self) -> bool {
        happens(self.odds.demote)
    }

    pub(super) fn promotes_on_read(&self) -> bool {
        happens(self.odds.promote_on_read)
    }

    pub(super) fn promotes_on_write(&self) -> bool {
        happens(self.odds.promote_on_write)
    }

    /// Leaves a request with the calling thread's evictor, and says whether it has a batch.
    pub(super) fn request_promotion(&self, entry: EntryIndex) -> bool {
        let mut queue = self.promotions[local::thread_index() % self.promotions.len()].lock();
        if queue.len() < MAX_PROMOTIONS {
            queue.push(entry);
        }
        queue.len() >= test_hooks::scaled(PROMOTION_BATCH, 4)
    }

    pub(crate) fn take_promotions(&self, evictor: usize) -> Vec<EntryIndex> {
        std::mem::take(&mut *self.promotions[evictor].lock())
    }
}

fn happens(probability: f64) -> bool {
    const SIDES: usize = 1 << 30;
    probability > 0.0 && (local::random_below(SIDES) as f64) < probability * SIDES as f64
}
