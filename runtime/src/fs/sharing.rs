//! Sharing one descriptor among several writers, without any of them missing an error.
//!
//! The kernel reports a failed write-back once to each descriptor, to whichever sync asks first. So a
//! writer that shares a descriptor could be told that its sync succeeded, because another has taken
//! the error. Here every failure is passed on to each of the sharers, and a success counts only once
//! the syncs that overlapped it have ended.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use crate::{Error, Result, Signal};

/// The syncs of one shared descriptor. A durable write counts as a sync.
#[derive(Default)]
pub(super) struct Syncs {
    state: Mutex<State>,
    ended: Signal,
}

#[derive(Default)]
struct State {
    /// How many syncs have begun, which numbers them.
    begun: u64,
    in_flight: BTreeSet<u64>,
    failures: u64,
    last_failure: Option<Error>,
}

/// One writer's view of those syncs.
pub(super) struct Sharer {
    syncs: Arc<Syncs>,
    /// The number of failures that this writer has heard of.
    heard: AtomicU64,
}

/// A sync that is in flight. Dropping it ends it.
pub(super) struct Ticket {
    syncs: Arc<Syncs>,
    number: u64,
}

impl Sharer {
    pub(super) fn new(syncs: Arc<Syncs>) -> Arc<Self> {
        let heard = AtomicU64::new(syncs.state.lock().failures);
        Arc::new(Self { syncs, heard })
    }

    /// Call it before a sync is submitted.
    pub(super) fn begin(&self) -> Ticket {
        let mut state = self.syncs.state.lock();
        let number = state.begun;
        state.begun += 1;
        state.in_flight.insert(number);
        Ticket { syncs: self.syncs.clone(), number }
    }

    /// Call it after a sync has ended. It waits for those that might have taken this writer's error,
    /// and fails if any sync has failed since the last call.
    pub(super) async fn confirm(&self) -> Result<()> {
        let Syncs { state, ended } = &*self.syncs;
        let begun = state.lock().begun;
        ended.until(|| state.lock().in_flight.first().is_none_or(|&oldest| oldest >= begun)).await;
        let state = state.lock();
        let is_news = self.heard.swap(state.failures, Relaxed) < state.failures;
        state.last_failure.clone().filter(|_| is_news).map_or(Ok(()), Err)
    }
}

impl Ticket {
    pub(super) fn end(self, outcome: &Result<()>) {
        if let Err(error) = outcome {
            let mut state = self.syncs.state.lock();
            state.failures += 1;
            state.last_failure = Some(error.clone());
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.syncs.state.lock().in_flight.remove(&self.number);
        self.syncs.ended.notify();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;
    use crate::ErrorKind;

    #[test]
    fn a_success_waits_for_an_overlapping_sync_and_takes_on_its_failure_once() {
        let syncs = Arc::<Syncs>::default();
        let [lucky, unlucky, idle] = [(); 3].map(|()| Sharer::new(syncs.clone()));
        let (success, failure) = (lucky.begin(), unlucky.begin());
        success.end(&Ok(()));
        let mut confirmed = pin!(lucky.confirm());
        assert!(confirmed.as_mut().now_or_never().is_none());

        let later = unlucky.begin();
        failure.end(&Err(Error::new(ErrorKind::Io, "the disk failed")));
        assert!(confirmed.now_or_never().expect("a later sync holds nothing up").is_err());
        later.end(&Ok(()));
        assert!(idle.confirm().now_or_never().unwrap().is_err());
        assert!(lucky.confirm().now_or_never().unwrap().is_ok());
    }
}
