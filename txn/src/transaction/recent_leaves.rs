//! The leaves of a transaction's last few lookups. A write of one of those rows goes straight to its leaf.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use parking_lot::Mutex;
use yieldstore_index::{KnownLeaf, NodeMark};
use yieldstore_runtime::test_hooks;

use crate::catalog::{TableId, TableRef};

const REMEMBERED: usize = 4;
/// After this many lookups without a write, no more are remembered until the next write. So threads that
/// share a transaction for reading soon stop writing to it.
const PATIENCE: u8 = 16;

#[derive(Default)]
pub(super) struct RecentLeaves {
    lookups_since_write: AtomicU8,
    ring: Mutex<Ring>,
}

#[derive(Default)]
struct Ring {
    lookups: [Option<Lookup>; REMEMBERED],
    newest: usize,
}

#[derive(Clone, Copy)]
struct Lookup {
    table: TableId,
    /// Another key can have the same hash, so the leaf is only likely to be that of a key which has it.
    key_hash: u32,
    leaf: NodeMark,
}

impl RecentLeaves {
    /// Notes that a lookup of `key` has ended in `leaf`.
    #[inline(always)]
    pub(super) fn remember(&self, table: TableRef, key: &[u8], leaf: impl FnOnce() -> NodeMark) {
        let lookups = self.lookups_since_write.load(Relaxed);
        if lookups < PATIENCE {
            self.lookups_since_write.store(lookups + 1, Relaxed);
            let lookup = Lookup { table: table.id(), key_hash: hash(key), leaf: leaf() };
            let ring = &mut *self.ring.lock();
            ring.newest = (ring.newest + 1) % REMEMBERED;
            ring.lookups[ring.newest] = Some(lookup);
        }
    }

    /// The leaf for a write of `key`. It is then forgotten, since the write will outdate its mark.
    #[inline]
    pub(super) fn recall(&mut self, table: TableRef, key: &[u8]) -> Option<KnownLeaf> {
        *self.lookups_since_write.get_mut() = 0;
        let Ring { lookups, newest } = self.ring.get_mut();
        let is_wanted = |it: &mut Lookup| it.table == table.id() && it.key_hash == hash(key);
        let mut newest_first = (0..REMEMBERED).map(|age| (*newest + REMEMBERED - age) % REMEMBERED);
        let lookup = newest_first.find_map(|at| lookups[at].take_if(is_wanted))?;
        Some(KnownLeaf::Likely(lookup.leaf))
    }
}

/// A simulation has keys collide all the time.
#[inline(always)]
fn hash(key: &[u8]) -> u32 {
    let hash = ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(key) as u32;
    hash & test_hooks::scaled(u32::MAX, 1)
}
