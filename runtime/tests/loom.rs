//! Loom models of the doorbell (the rule *wake by doorbell*).
//!
//! The engine's own source file is compiled here, against an `atomics` module that is built on
//! loom, and it writes to a real eventfd. A missed wake-up leaves the worker parked, which loom
//! reports as a deadlock.

#![cfg(target_os = "linux")]

#[path = "../src/os/doorbell.rs"]
mod doorbell;

mod atomics {
    use std::sync::atomic::Ordering;

    pub(crate) use loom::sync::atomic::fence;

    pub(crate) struct AtomicBool(loom::sync::atomic::AtomicBool);

    impl AtomicBool {
        pub(crate) fn new(value: bool) -> Self {
            Self(value.into())
        }

        pub(crate) fn load(&self, order: Ordering) -> bool {
            self.0.load(order)
        }

        /// Loom leaves a store unordered with a concurrent swap, so a swap that read the value from
        /// before the store can seem to overwrite it. The memory model forbids that, and loom does
        /// too when both are swaps.
        pub(crate) fn store(&self, value: bool, order: Ordering) {
            self.0.swap(value, order);
        }

        pub(crate) fn swap(&self, value: bool, order: Ordering) -> bool {
            self.0.swap(value, order)
        }
    }
}

use std::{
    os::fd::OwnedFd,
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use doorbell::Doorbell;
use loom::{
    sync::{Notify, atomic::AtomicBool},
    thread,
};
use rustix::event::{EventfdFlags, eventfd};

struct Mailbox {
    doorbell: Doorbell,
    event: Arc<OwnedFd>,
    /// Stands for the kernel's wait queue, since loom cannot block on a descriptor.
    written: Notify,
    /// Stands for the queues. It is relaxed, so that the doorbell alone must provide the ordering.
    published: Vec<AtomicBool>,
}

impl Mailbox {
    /// Publishes and then rings, as `Scheduler::schedule` does.
    fn publish(&self, job: usize) {
        self.published[job].store(true, Relaxed);
        if self.doorbell.ring() {
            self.written.notify();
        }
    }

    /// Arms, rechecks and parks, as `Worker::run_until_idle` and `Worker::wake_up` do, until every
    /// job is seen. The first `timeouts` parks end without a ring, as a timer or a completion does.
    fn work(&self, mut timeouts: usize) {
        let mut waiting: Vec<_> = self.published.iter().collect();
        while !waiting.is_empty() {
            self.doorbell.arm();
            let before = waiting.len();
            waiting.retain(|job| !job.load(Relaxed));
            if waiting.len() == before {
                match timeouts.checked_sub(1) {
                    Some(left) => timeouts = left,
                    None => self.park(),
                }
            }
            self.doorbell.disarm();
        }
    }

    fn park(&self) {
        while rustix::io::read(&*self.event, &mut [0; 8]).is_err() {
            self.written.wait();
        }
    }
}

/// Runs one worker against `ringers` threads that publish `jobs_each` jobs.
fn model(ringers: usize, jobs_each: usize, timeouts: usize) {
    let mut builder = loom::model::Builder::new();
    // `LOOM_MAX_PREEMPTIONS` asks for a deeper search.
    builder.preemption_bound.get_or_insert(3);
    builder.check(move || {
        let event = Arc::new(eventfd(0, EventfdFlags::NONBLOCK).unwrap());
        let doorbell = Doorbell::new(&event);
        let published = (0..ringers * jobs_each).map(|_| AtomicBool::new(false)).collect();
        let mailbox = Rc::new(Mailbox { doorbell, event, written: Notify::new(), published });
        for first in (0..ringers).map(|ringer| ringer * jobs_each) {
            let mailbox = mailbox.clone();
            thread::spawn(move || (first..first + jobs_each).for_each(|job| mailbox.publish(job)));
        }
        mailbox.work(timeouts);
    });
}

#[test]
fn work_published_before_a_ring_is_never_missed() {
    model(1, 1, 0);
}

#[test]
fn a_worker_that_parks_again_misses_no_later_work() {
    model(1, 2, 0);
}

#[test]
fn a_worker_woken_by_a_timer_misses_no_work() {
    model(1, 2, 1);
}

#[test]
fn two_ringers_never_cancel_each_other_out() {
    model(2, 1, 0);
}
