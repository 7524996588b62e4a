//! Which pages of the data space a replay of the log might change.
//!
//! Redo would lay an earlier life of such a page over whatever has been written there without the log.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use yieldstore_wal::Gsn;

use crate::page::PageId;

/// It hears of each page that is formatted, and of each that is freed on its own. Those are all the free
/// pages that a record can name, since a run which is freed as one has never changed after its format.
#[derive(Default)]
pub(crate) struct LoggedPages {
    /// For each 64 pages, a bit for those that are named, and the latest record that names any.
    chunks: Mutex<BTreeMap<u64, (u64, Gsn)>>,
}

impl LoggedPages {
    /// Notes that no record after `latest` names the page in its present life.
    pub(super) fn note(&self, id: PageId, latest: Gsn) {
        let mut chunks = self.chunks.lock();
        let (bits, gsn) = chunks.entry(id.number() / 64).or_default();
        *bits |= 1 << (id.number() % 64);
        *gsn = latest.max(*gsn);
    }

    /// Call this once the durable checkpoint is above the records up to `cut`.
    pub(super) fn forget_up_to(&self, cut: Gsn) {
        self.chunks.lock().retain(|_, (_, gsn)| *gsn > cut);
    }

    /// Whether a record above the checkpoint may name any of these free pages.
    pub(super) fn has_any(&self, first: PageId, count: usize) -> bool {
        let chunks = self.chunks.lock();
        (first.number()..first.number() + count as u64).any(|number| {
            chunks.get(&(number / 64)).is_some_and(|(bits, _)| bits >> (number % 64) & 1 == 1)
        })
    }
}
