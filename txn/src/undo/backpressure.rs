//! Keeps writers from making garbage faster than the collector can remove it.
//!
//! While the collector is behind, writers have an allowance of undo pages. They start with a fixed
//! number, and earn one more for every three pages that the collector gets through. The garbage
//! therefore shrinks, and yet no writer has to wait until all of it is gone. Versions that an open
//! transaction still needs are not counted, because waiting would not remove them.

use std::sync::atomic::{AtomicBool, Ordering::*};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_bufpool::PAGE_SIZE;
use yieldstore_runtime::{
    Poison, Result, Signal,
    test_hooks::{self, Rare},
};

/// What a new page takes from the allowance, where a page that the collector passes adds 1. Beside
/// an old snapshot the collector passes each page twice, so the price has to be above 2.
const PRICE: i64 = 3;
/// The first allowance is a quarter of the log's size, so that it adds little to a recovery. These
/// are its bounds.
const HEAD_START_BYTES: (u64, u64) = (2 << 20, 32 << 20);

pub(crate) struct Backpressure {
    head_start: i64,
    /// It is `None` while the collector has caught up.
    allowance: Mutex<Option<i64>>,
    is_overdrawn: CachePadded<AtomicBool>,
    eased: Signal,
}

impl Backpressure {
    pub(super) fn new(log_size: u64) -> Self {
        let bytes = (log_size / 4).clamp(HEAD_START_BYTES.0, HEAD_START_BYTES.1);
        Self {
            head_start: PRICE * test_hooks::scaled(bytes as i64 / PAGE_SIZE as i64, 1),
            allowance: Mutex::default(),
            is_overdrawn: CachePadded::default(),
            eased: Signal::default(),
        }
    }

    /// Whether new work should wait.
    #[inline]
    pub(crate) fn is_overdrawn(&self) -> bool {
        self.is_overdrawn.load(Acquire)
    }

    /// Waits until writers may go on. The collector never waits for a transaction, so the caller
    /// may hold rows.
    pub(crate) async fn wait(&self, poison: &Poison) -> Result<()> {
        test_hooks::reached(Rare::WriterWaitedForCollector);
        poison.until(&self.eased, || !self.is_overdrawn()).await
    }

    /// The collector begins a round.
    pub(crate) fn start_counting(&self) {
        self.change(|allowance| allowance.or(Some(self.head_start)));
    }

    /// The collector has nothing left that it may collect, or has ended.
    pub(crate) fn stop_counting(&self) {
        self.change(|_| None);
    }

    pub(super) fn page_filled(&self) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_get_a_head_start_and_then_a_third_of_the_collectors_speed() {
        let backpressure = Backpressure::new(8 << 20);
        let fill = || {
            (0..10_000)
                .take_while(|_| !backpressure.is_overdrawn())
                .inspect(|_| backpressure.page_filled())
                .count()
        };
        assert_eq!(fill(), 10_000);
        backpressure.start_counting();
        assert_eq!(fill(), 513);
        backpressure.start_counting();
        assert_eq!(fill(), 0);
        (0..300).for_each(|_| backpressure.page_passed());
        assert_eq!(fill(), 100);
        backpressure.stop_counting();
        assert_eq!(fill(), 10_000);
    }
}
