//! Counters with one shard for each thread.

use std::{
    cell::Cell,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

/// Threads beyond this many share the last shard.
const OWNED_SHARDS: usize = 128;
const UNCLAIMED: usize = usize::MAX;

/// One bit for each shard that a live thread owns. A thread has the same shard in all counters.
static CLAIMED: Mutex<u128> = Mutex::new(0);

/// Gives a thread's shard back when the thread exits.
struct Claim(usize);

impl Drop for Claim {
    fn drop(&mut self) {
        SHARD.set(OWNED_SHARDS);
        if self.0 < OWNED_SHARDS {
            *CLAIMED.lock() &= !(1 << self.0);
        }
    }
}

thread_local! {
    static SHARD: Cell<usize> = const { Cell::new(UNCLAIMED) };
    static CLAIM: Claim = {
        let mut claimed = CLAIMED.lock();
        let shard = claimed.trailing_ones();
        *claimed |= 1u128.checked_shl(shard).unwrap_or(0);
        Claim(shard as usize)
    };
}

/// `N` counters, sharded by thread.
pub struct Counters<const N: usize>(Box<[CachePadded<[AtomicU64; N]>]>);

impl<const N: usize> Default for Counters<N> {
    fn default() -> Self {
        Self((0..=OWNED_SHARDS).map(|_| CachePadded::new([0; N].map(AtomicU64::new))).collect())
    }
}

impl<const N: usize> Counters<N> {
    /// Adds `amount` to the counter at `index`.
    #[inline]
    pub fn add(&self, index: usize, amount: u64) {
        let shard = SHARD.get();
        if shard < OWNED_SHARDS {
            let counter = &self.0[shard][index];
            // Only this thread writes its shard, so it needs no locked instruction.
            counter.store(counter.load(Relaxed) + amount, Relaxed);
        } else {
            self.add_shared(index, amount);
        }
    }

    /// Counts in the shared shard. A thread's first count also claims a shard for the later ones.
    #[cold]
    fn add_shared(&self, index: usize, amount: u64) {
        if SHARD.get() == UNCLAIMED {
            SHARD.set(CLAIM.try_with(|claim| claim.0).unwrap_or(OWNED_SHARDS));
        }
        self.0[OWNED_SHARDS][index].fetch_add(amount, Relaxed);
    }

    /// The sum over all threads.
    pub fn get(&self, index: usize) -> u64 {
        self.0.iter().map(|shard| shard[index].load(Relaxed)).sum()
    }
}
