//! What a writer can learn of the queues without taking their lock.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::*};

use crossbeam_utils::CachePadded;

use crate::{catalog::TableId, row::WriterId};

const ROW_BUCKETS: usize = 1024;
const WRITER_BUCKETS: usize = 256;
/// Its seeds are fixed, so that a simulated run can be replayed.
static ROW_HASHER: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);

/// Counting filters over the queues. Each can answer yes wrongly, which costs a visit to the lock.
pub(super) struct Hints {
    contests: CachePadded<AtomicU32>,
    has_priority: AtomicBool,
    rows: [AtomicU32; ROW_BUCKETS],
    writers: [AtomicU32; WRITER_BUCKETS],
}

impl Default for Hints {
    fn default() -> Self {
        Self {
            contests: CachePadded::default(),
            has_priority: AtomicBool::new(false),
            rows: [const { AtomicU32::new(0) }; _],
            writers: [const { AtomicU32::new(0) }; _],
        }
    }
}

impl Hints {
    /// Whether any row has a queue, or any transaction has priority.
    #[inline(always)]
    pub(super) fn is_contested(&self) -> bool {
        self.contests.load(Relaxed) != 0
    }

    pub(super) fn has_priority(&self) -> bool {
        self.has_priority.load(Relaxed)
    }

    pub(super) fn has_queue(&self, table: TableId, key: &[u8]) -> bool {
        self.row(table, key).load(Relaxed) != 0
    }

    /// Whether a queue waits for the writer to finish.
    #[inline(always)]
    pub(super) fn is_awaited(&self, writer: WriterId) -> bool {
        self.writer(writer).load(Relaxed) != 0
    }

    pub(super) fn set_priority(&self, exists: bool) {
        if self.has_priority.swap(exists, Relaxed) != exists {
            count(&self.contests, exists);
        }
    }

    pub(super) fn set_queue(&self, table: TableId, key: &[u8], exists: bool) {
        count(self.row(table, key), exists);
        count(&self.contests, exists);
    }

    pub(super) fn set_awaited(&self, writer: WriterId, is_awaited: bool) {
        count(self.writer(writer), is_awaited);
    }

    fn row(&self, table: TableId, key: &[u8]) -> &AtomicU32 {
        &self.rows[ROW_HASHER.hash_one((table, key)) as usize % ROW_BUCKETS]
    }

    #[inline(always)]
    fn writer(&self, writer: WriterId) -> &AtomicU32 {
        &self.writers[usize::from(writer.slot.0) % WRITER_BUCKETS]
    }
}

fn count(counter: &AtomicU32, up: bool) {
    let _ = if up { counter.fetch_add(1, Relaxed) } else { counter.fetch_sub(1, Relaxed) };
}
