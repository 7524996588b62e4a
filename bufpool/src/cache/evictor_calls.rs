//! How the cache asks for eviction, without knowing who evicts or how.

use std::{
    future::poll_fn,
    sync::atomic::{AtomicBool, Ordering::AcqRel},
    task::Poll,
};

use crossbeam_utils::CachePadded;
use futures_util::task::AtomicWaker;
use yieldstore_runtime::{Signal, local};

/// Wakes the evictor tasks, of which each worker has one, and carries their answer.
pub(crate) struct EvictorCalls {
    calls: Box<[CachePadded<Call>]>,
    frames_freed: Signal,
}

#[derive(Default)]
struct Call {
    is_pending: AtomicBool,
    waker: AtomicWaker,
}

impl EvictorCalls {
    pub(super) fn new(evictors: usize) -> Self {
        let calls = (0..evictors).map(|_| CachePadded::default()).collect();
        Self { calls, frames_freed: Signal::default() }
    }

    /// Wakes the evictor that belongs to the calling thread.
    pub(crate) fn call(&self) {
        self.calls[local::thread_index() % self.calls.len()].wake();
    }

    pub(crate) fn call_all(&self) {
        self.calls.iter().for_each(|call| call.wake());
    }

    /// Waits for a call to `evictor`. One that came while it was busy counts too.
    pub(crate) async fn wait_for_call(&self, evictor: usize) {
        let call = &self.calls[evictor];
        poll_fn(|context| {
            call.waker.register(context.waker());
            if call.is_pending.swap(false, AcqRel) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Signalled by an evictor when frames may have become free.
    pub(crate) fn frames_freed(&self) -> &Signal {
        &self.frames_freed
    }
}

impl Call {
    fn wake(&self) {
        if !self.is_pending.swap(true, AcqRel) {
            self.waker.wake();
        }
    }
}
