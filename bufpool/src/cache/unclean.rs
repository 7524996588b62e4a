//! The count of pages that are dirty or being written, and its limit.

use std::sync::atomic::{AtomicUsize, Ordering::*};

use crossbeam_utils::CachePadded;
use yieldstore_runtime::Signal;

use super::CREATION_RESERVE;

/// An unclean page cannot be evicted. Their number is limited so that reads still find frames when
/// writes are slow or have failed.
pub(crate) struct UncleanPages {
    count: CachePadded<AtomicUsize>,
    /// Writers wait above this count.
    limit: usize,
    /// Above this count, pages are written even though no frame is needed.
    cleaning_threshold: usize,
    batch_written: Signal,
}

impl UncleanPages {
    pub(super) fn new(frames: usize) -> Self {
        let limit = frames - (frames / 8).max(3 * CREATION_RESERVE);
        Self {
            count: CachePadded::default(),
            limit,
            cleaning_threshold: limit - frames / 16,
            batch_written: Signal::default(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count.load(Acquire) == 0
    }

    #[inline]
    pub(crate) fn is_over_limit(&self) -> bool {
        self.count.load(Relaxed) > self.limit
    }

    pub(crate) fn is_near_limit(&self) -> bool {
        self.count.load(Relaxed) > self.cleaning_threshold
    }

    /// Signalled each time a batch of pages has been written and synced.
    pub(crate) fn batch_written(&self) -> &Signal {
        &self.batch_written
    }

    #[inline]
    pub(super) fn add_one(&self) {
        self.count.fetch_add(1, Relaxed);
    }

    pub(super) fn remove_one(&self) {
        self.count.fetch_sub(1, Relaxed);
    }
}
