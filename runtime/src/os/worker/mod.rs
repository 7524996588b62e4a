//! A worker thread's loop.

#[cfg(linux)]
mod uring;

use std::{
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    time::Duration,
};

use async_task::Runnable;
use rustix::event::{PollFd, PollFlags, Timespec};

use super::{
    limits::WorkerLease, local_tasks, mailbox::Mailbox, scheduler::Scheduler, spinner::Spinner,
};
use crate::{backend::Backend, local};

/// How long ordinary tasks run before the ring, the timers and the engine's tasks get a turn.
const TIME_SLICE: Duration = Duration::from_micros(100);
/// With this many tasks ready, finished reads are completed more slowly than tasks run. Completing
/// a read verifies the page's checksum, and if that happens just before its task runs, the page is
/// still in the CPU's cache.
const LONG_QUEUE: usize = 64;

/// Why the worker's loop has paused.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Pause {
    /// It has no work, and has armed the doorbell.
    Park,
    /// It may have more work, but it is the turn of glommio's other tasks.
    Yield,
    Stop,
}

struct Worker<'a> {
    scheduler: &'a Scheduler,
    mailbox: &'a Mailbox,
    index: usize,
    event: &'a OwnedFd,
    spinner: Spinner,
}

pub(super) fn run(
    scheduler: &Scheduler,
    index: usize,
    queue: crossbeam_deque::Worker<Runnable>,
    event: &OwnedFd,
    lease: &WorkerLease,
) {
    scheduler.become_worker(index, queue);
    let mailbox = scheduler.mailbox(index);
    let worker = Worker { scheduler, mailbox, index, event, spinner: Spinner::default() };
    #[cfg(linux)]
    if uring::run(&worker, lease) {
        return;
    }
    let _ = lease;
    scheduler.note_fallback();
    worker.run_on_threads();
}

impl Worker<'_> {
    /// The worker's life without io_uring: it hands its requests to the blocking threads.
    fn run_on_threads(&self) {
        while self.work(|mailbox, _| {
            mailbox
                .take_requests()
                .for_each(|request| self.scheduler.blocking_io().submit(self.index, request));
            false
        }) == Pause::Park
        {
            self.wait_for(None);
        }
    }

    /// Blocks until the ring has a completion, the doorbell rings or a timer is due.
    fn wait_for(&self, ring: Option<BorrowedFd<'_>>) {
        let timeout = self.time_to_next_timer().and_then(|time| Timespec::try_from(time).ok());
        let event = self.event.as_fd();
        let mut sources =
            [event, ring.unwrap_or(event)].map(|it| PollFd::from_borrowed_fd(it, PollFlags::IN));
        // macOS answers for only one of two entries that have the same descriptor.
        let sources = &mut sources[..1 + usize::from(ring.is_some())];
        // An interrupted wait only makes the worker look for work early.
        let _ = rustix::event::poll(sources, timeout.as_ref());
        self.wake_up(!sources[0].revents().is_empty());
    }

    /// Works until there is a reason to pause.
    ///
    /// Each round fires the timers, runs ordinary tasks for one time slice with the engine's pinned
    /// tasks before and after, and calls `serve_io` with the most reads that it should complete. That
    /// says whether it had work. The [`Spinner`] decides whether a round without any is repeated.
    fn work(&self, mut serve_io: impl FnMut(&Mailbox, usize) -> bool) -> Pause {
        let mut idle_since = None;
        while !self.scheduler.is_stopping() {
            let now = self.scheduler.now();
            self.mailbox.fire_timers(now);
            let pinned = self.run_pinned();
            let tasks = self.run_time_slice(now + TIME_SLICE);
            let ran = self.run_pinned() || pinned || tasks > 0;
            let is_behind = self.scheduler.queue_len() >= LONG_QUEUE;
            let max_reads = if is_behind { tasks / 4 + 1 } else { LONG_QUEUE };
            let has_worked = serve_io(self.mailbox, max_reads) || ran;
            let shares_thread = local_tasks::any_started();
            if has_worked && shares_thread {
                return Pause::Yield;
            } else if has_worked {
                if idle_since.take().is_some() {
                    self.spinner.found_work();
                }
            } else if shares_thread || !self.spinner.goes_on(now - *idle_since.get_or_insert(now)) {
                self.mailbox.doorbell().arm();
                if !self.scheduler.has_work(self.index) {
                    return Pause::Park;
                }
                self.mailbox.doorbell().disarm();
            }
        }
        self.scheduler.retire_worker();
        Pause::Stop
    }

    /// Runs each pinned task that is ready once, so that one which yields cannot starve the rest.
    fn run_pinned(&self) -> bool {
        self.mailbox.take_pinned().map(poll).count() > 0
    }

    /// Runs ordinary tasks until none is ready or `deadline` has passed, and returns their number.
    fn run_time_slice(&self, deadline: Duration) -> usize {
        self.scheduler.accept_arrivals();
        let mut ran = 0;
        while let Some(task) = self.scheduler.next_task() {
            poll(task);
            ran += 1;
            if self.scheduler.now() >= deadline {
                break;
            }
        }
        ran
    }

    fn time_to_next_timer(&self) -> Option<Duration> {
        self.mailbox.next_timer().map(|deadline| deadline.saturating_sub(self.scheduler.now()))
    }

    fn wake_up(&self, rang: bool) {
        self.mailbox.doorbell().disarm();
        if rang {
            let _ = rustix::io::read(self.event, &mut [0; 64]);
        }
    }
}

fn poll(task: Runnable) {
    local::refill_budget();
    task.run();
}
