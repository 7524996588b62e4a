//! Keeps writers from outrunning the collector.
//!
//! While it has work, they may fill a fixed number of version pages, and one more for every few that
//! it gets through. So a backlog shrinks, and yet writers never wait for the whole of it. Versions
//! that an open transaction holds back are no work for the collector, and slow nobody.

use std::sync::atomic::{AtomicBool, Ordering::*};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_bufpool::PAGE_SIZE;
use yieldstore_runtime::{
    Result, Signal,
    test_hooks::{self, Rare},
};

use crate::engine::Engine;

/// What a new page takes from the allowance. Passing one gives back 1, and beside an old snapshot
/// the collector passes each twice.
const PRICE: i64 = 3;
/// The head start is a quarter of the log's size, so that it adds little to a recovery, within these.
const HEAD_START_BYTES: (u64, u64) = (2 << 20, 32 << 20);

pub(crate) struct Backlog {
    head_start: i64,
    /// Absent while the collector has caught up.
    allowance: Mutex<Option<i64>>,
    is_overdrawn: CachePadded<AtomicBool>,
    eased: Signal,
}

impl Backlog {
    pub(crate) fn new(log_size: u64) -> Self {
        let bytes = (log_size / 4).clamp(HEAD_START_BYTES.0, HEAD_START_BYTES.1);
        let head_start = PRICE * test_hooks::scaled(bytes as i64 / PAGE_SIZE as i64, 1);
        let (allowance, is_overdrawn, eased) = Default::default();
        Self { head_start, allowance, is_overdrawn, eased }
    }

    /// Whether new work should wait.
    #[inline]
    pub(crate) fn is_overdrawn(&self) -> bool {
        self.is_overdrawn.load(Acquire)
    }

    /// The collector begins a round.
    pub(crate) fn start_counting(&self) {
        self.change(|allowance| allowance.or(Some(self.head_start)));
    }

    /// The collector has nothing left that it may collect, or has ended.
    pub(crate) fn stop_counting(&self) {
        self.change(|_| None);
    }

    pub(crate) fn page_filled(&self) {
        self.change(|allowance| allowance.map(|left| left - PRICE));
    }

    pub(crate) fn page_passed(&self) {
        self.change(|allowance| allowance.map(|left| self.head_start.min(left + 1)));
    }

    fn change(&self, change: impl FnOnce(Option<i64>) -> Option<i64>) {
        let mut allowance = self.allowance.lock();
        *allowance = change(*allowance);
        let is_overdrawn = allowance.is_some_and(|left| left < 0);
        if is_overdrawn != self.is_overdrawn() {
            self.is_overdrawn.store(is_overdrawn, Release);
            drop(allowance);
            self.eased.notify();
        }
    }
}

impl Engine {
    /// The collector waits for no transaction, so the caller may hold rows.
    pub(crate) async fn wait_for_collector(&self) -> Result<()> {
        test_hooks::reached(Rare::WriterWaitedForCollector);
        let (backlog, began) = (&self.streams.backlog, self.runtime.now());
        self.pool.poison().until(&backlog.eased, || !backlog.is_overdrawn()).await?;
        self.pool.count_stall(began, "garbage collection");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_get_a_head_start_and_then_a_third_of_the_collectors_pace() {
        let backlog = Backlog::new(8 << 20);
        let fill = || {
            (0..10_000)
                .take_while(|_| !backlog.is_overdrawn())
                .inspect(|_| backlog.page_filled())
                .count()
        };
        assert_eq!(fill(), 10_000);
        backlog.start_counting();
        assert_eq!(fill(), 513);
        backlog.start_counting();
        assert_eq!(fill(), 0);
        (0..300).for_each(|_| backlog.page_passed());
        assert_eq!(fill(), 100);
        backlog.stop_counting();
        assert_eq!(fill(), 10_000);
    }
}
