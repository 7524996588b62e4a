//! What other threads hand to one worker: pinned tasks, I/O requests and timers.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::Waker,
    time::Duration,
};

use async_task::Runnable;
use crossbeam_deque::Stealer;
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;

use super::doorbell::Doorbell;
use crate::{Error, backend::Request};

const NO_TIMER: u64 = u64::MAX;

/// The part of a worker that other threads can reach. Whoever posts to it from another thread rings
/// the doorbell afterwards.
pub(super) struct Mailbox {
    doorbell: Doorbell,
    pinned: SegQueue<Runnable>,
    requests: Mutex<VecDeque<Request>>,
    stealer: Stealer<Runnable>,
    /// Keyed by the deadline in nanoseconds.
    timers: Mutex<BTreeMap<u64, Vec<Waker>>>,
    /// The first key of `timers`, which the worker can read without the lock.
    next_timer: AtomicU64,
}

impl Mailbox {
    pub(super) fn new(doorbell: Doorbell, stealer: Stealer<Runnable>) -> Self {
        Self {
            doorbell,
            pinned: SegQueue::new(),
            requests: Mutex::default(),
            stealer,
            timers: Mutex::default(),
            next_timer: AtomicU64::new(NO_TIMER),
        }
    }

    pub(super) fn doorbell(&self) -> &Doorbell {
        &self.doorbell
    }

    /// The end of the worker's own queue from which idle workers take tasks.
    pub(super) fn stealer(&self) -> &Stealer<Runnable> {
        &self.stealer
    }

    /// Whether a pinned task or a request is waiting.
    pub(super) fn has_mail(&self) -> bool {
        !self.pinned.is_empty() || !self.requests.lock().is_empty()
    }

    pub(super) fn post_pinned(&self, task: Runnable) {
        self.pinned.push(task);
    }

    /// The pinned tasks that are ready now. One that yields meanwhile waits for the next call.
    pub(super) fn take_pinned(&self) -> impl Iterator<Item = Runnable> {
        std::iter::from_fn(|| self.pinned.pop()).take(self.pinned.len())
    }

    pub(super) fn post_request(&self, request: Request) {
        self.requests.lock().push_back(request);
    }

    pub(super) fn take_requests(&self) -> impl Iterator<Item = Request> {
        std::iter::from_fn(|| self.requests.lock().pop_front())
    }

    /// Fails the requests that a stopped worker will never serve.
    pub(super) fn refuse_requests(&self) {
        self.take_requests().for_each(|request| request.finish(Err(Error::closed())));
    }

    pub(super) fn post_timer(&self, deadline: Duration, waker: Waker) {
        let deadline = u64::try_from(deadline.as_nanos()).unwrap_or(NO_TIMER - 1);
        let mut timers = self.timers.lock();
        timers.entry(deadline).or_default().push(waker);
        self.next_timer.fetch_min(deadline, Relaxed);
    }

    pub(super) fn next_timer(&self) -> Option<Duration> {
        Some(self.next_timer.load(Relaxed)).filter(|&at| at != NO_TIMER).map(Duration::from_nanos)
    }

    pub(super) fn fire_timers(&self, now: Duration) {
        while self.next_timer().is_some_and(|deadline| deadline <= now) {
            let mut timers = self.timers.lock();
            let due = timers.pop_first();
            self.next_timer.store(timers.keys().next().copied().unwrap_or(NO_TIMER), Relaxed);
            drop(timers);
            due.into_iter().flat_map(|(_, wakers)| wakers).for_each(Waker::wake);
        }
    }
}
