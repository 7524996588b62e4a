//! Wakes the planner. It sleeps without a timer when only the end of a transaction can give it work,
//! so that an idle database uses no CPU.

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use yieldstore_runtime::{Signal, local};

const WRITERS: u8 = 1;
const READERS: u8 = 2;
/// The planner will soon look by itself, so of the writers that leave it little only one in `LIGHT_WRITERS` rings.
const DOZING: u8 = 4;
const LIGHT_WRITERS: usize = 32;

#[derive(Default)]
pub(super) struct Alarm {
    /// The kinds of transaction whose end rings it. Zero means that it has rung.
    armed_for: AtomicU8,
    rang: Signal,
}

impl Alarm {
    /// The planner calls this before it looks at the transactions. One that ends has released a lock
    /// which the planner takes for that look, so either the planner sees it gone or it sees the
    /// alarm armed.
    pub(super) fn arm(&self) {
        self.armed_for.store(WRITERS | READERS, SeqCst);
    }

    pub(super) fn ignore_readers(&self) {
        self.armed_for.fetch_and(!READERS, SeqCst);
    }

    pub(super) fn doze(&self) {
        let _ = self.armed_for.fetch_update(SeqCst, SeqCst, |it| (it != 0).then_some(it | DOZING));
    }

    /// Waits until the alarm has rung, or `is_over` holds at a ring.
    pub(super) async fn wait(&self, is_over: impl Fn() -> bool) {
        self.rang.until(|| self.armed_for.load(SeqCst) == 0 || is_over()).await;
    }

    #[inline]
    pub(super) fn writer_finished(&self, is_light: bool) {
        let may_wait = is_light && self.armed_for.load(SeqCst) & DOZING != 0;
        if !may_wait || local::random_below(LIGHT_WRITERS) == 0 {
            self.ring_for(WRITERS);
        }
    }

    #[inline]
    pub(super) fn reader_finished(&self) {
        self.ring_for(READERS);
    }

    #[inline]
    fn ring_for(&self, kind: u8) {
        if self.armed_for.load(SeqCst) & kind != 0 {
            self.ring();
        }
    }

    #[cold]
    pub(super) fn ring(&self) {
        self.armed_for.store(0, SeqCst);
        self.rang.notify();
    }
}
