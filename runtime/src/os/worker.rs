//! A worker thread's loop.

use std::{
    future::poll_fn,
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    pin::pin,
    task::Poll,
    time::Duration,
};

use async_task::Runnable;
use glommio::{
    LocalExecutor, LocalExecutorBuilder, Placement,
    io::{PollState, PollableFd},
};
use rustix::{
    event::{PollFd, PollFlags, Timespec},
    process::{Resource, getrlimit},
};

use super::{
    limits::{MEMLOCK_PER_WORKER, WorkerLease},
    mailbox::Mailbox,
    ring::Ring,
    scheduler::Scheduler,
    spinner::Spinner,
    supervisor,
};
use crate::{backend::Backend, error, local};

/// How long ordinary tasks run before the ring, the timers and the engine's tasks get a turn.
const TIME_SLICE: Duration = Duration::from_micros(100);
/// How long a worker has to be without work before glommio parks it.
const DEEP_PARK_AFTER: Duration = Duration::from_millis(50);
/// With this many tasks ready, finished reads are completed more slowly than tasks run. Completing
/// a read verifies the page's checksum, and if that happens just before its task runs, the page is
/// still in the CPU's cache.
const LONG_QUEUE: usize = 64;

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
    match start_io_uring(lease) {
        Ok((None, mut ring)) => {
            while worker.serve_ring_until_idle(&mut ring) {
                worker.wait_for(ring.descriptor(), None);
            }
        }
        Ok((Some(executor), ring)) => {
            let helper = executor.run(worker.run_on_ring(ring));
            drop(executor);
            supervisor::await_exit(helper);
        }
        Err(cause) => {
            if scheduler.note_fallback() {
                let fix = if error::is_out_of_descriptors(&cause) {
                    error::advice(&cause)
                } else {
                    "allow the io_uring system calls in the seccomp profile and \
                     kernel.io_uring_disabled, and raise the memlock limit (ulimit -l) to 512 KiB \
                     for each worker of this user's processes"
                };
                tracing::warn!(
                    "io_uring is unavailable ({cause}), so yieldstore uses slower blocking I/O; {fix}"
                );
            }
            worker.run_on_threads();
        }
    }
}

fn start_io_uring(lease: &WorkerLease) -> io::Result<(Option<LocalExecutor>, Ring)> {
    if getrlimit(Resource::Memlock).current.is_some_and(|limit| limit < MEMLOCK_PER_WORKER) {
        return Err(io::Error::other("the memlock limit is under 512 KiB"));
    }
    let ring = Ring::new()?;
    if !lease.has_glommio() {
        return Ok((None, ring));
    }
    let builder = LocalExecutorBuilder::new(Placement::Unbound).io_memory(0).ring_depth(8);
    let executor = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| builder.make()));
    let executor =
        executor.map_err(|_| io::Error::other("glommio does not support this kernel"))?;
    Ok((Some(executor?), ring))
}

impl Worker<'_> {
    /// The worker's life with io_uring. It waits in `poll` during short pauses, and lets glommio
    /// park it during long ones.
    ///
    /// Returns the id of the helper thread that glommio starts and never joins.
    async fn run_on_ring(&self, mut ring: Ring) -> rustix::thread::Pid {
        let helper = glommio::executor().spawn_blocking(rustix::thread::gettid).await;
        let mut sources =
            [ring.descriptor().as_raw_fd(), self.event.as_raw_fd()].map(|descriptor| {
                (PollableFd::new(descriptor).expect("an executor is running"), PollState::new())
            });
        while self.serve_ring_until_idle(&mut ring) {
            // glommio interrupts every thread of the process each time it parks, with a membarrier
            // call. That is too costly for the short waits between completions and between requests.
            if self.wait_for(ring.descriptor(), ring.is_idle().then_some(DEEP_PARK_AFTER)) {
                continue;
            }
            let mut timer = pin!(self.time_to_next_timer().map(glommio::timer::sleep));
            let mut rang = false;
            poll_fn(|context| {
                let [completed, doorbell] = sources
                    .each_mut()
                    .map(|(source, state)| source.poll_readable(context, state).is_ready());
                rang = doorbell;
                let due = timer.as_mut().as_pin_mut().is_some_and(|it| it.poll(context).is_ready());
                if completed || doorbell || due { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
            self.wake_up(rang);
        }
        helper
    }

    /// Does what [`run_until_idle`](Self::run_until_idle) does, with the requests going to `ring`.
    fn serve_ring_until_idle(&self, ring: &mut Ring) -> bool {
        self.run_until_idle(|mailbox, max_reads| {
            for request in mailbox.take_requests() {
                if request.has_descriptor() {
                    ring.push(request);
                } else {
                    self.scheduler.blocking_io().submit(request);
                }
            }
            ring.turn(max_reads)
        })
    }

    /// The worker's life without io_uring: it hands its requests to the blocking threads.
    fn run_on_threads(&self) {
        while self.run_until_idle(|mailbox, _| {
            mailbox
                .take_requests()
                .for_each(|request| self.scheduler.blocking_io().submit(request));
            false
        }) {
            self.wait_for(self.event.as_fd(), None);
        }
    }

    /// Blocks until `source` is readable, the doorbell rings or a timer is due. If `patience` ends
    /// first, it returns `false` with the doorbell still armed.
    fn wait_for(&self, source: BorrowedFd<'_>, patience: Option<Duration>) -> bool {
        let timer = self.time_to_next_timer();
        let limit = timer.into_iter().chain(patience).min();
        let timeout = limit.and_then(|time| Timespec::try_from(time).ok());
        let mut sources =
            [self.event.as_fd(), source].map(|it| PollFd::from_borrowed_fd(it, PollFlags::IN));
        // An interrupted wait only makes the worker look for work early.
        if rustix::event::poll(&mut sources, timeout.as_ref()) == Ok(0) && limit != timer {
            return false;
        }
        self.wake_up(!sources[0].revents().is_empty());
        true
    }

    /// Works until it is time to park, and then returns `true` with the doorbell armed. Returns
    /// `false` when the runtime stops.
    ///
    /// Each round fires the timers, runs ordinary tasks for one time slice with the engine's pinned
    /// tasks before and after, and calls `serve_io` with the most reads that it should complete. That
    /// says whether it had work. The [`Spinner`] decides whether a round without any is repeated.
    fn run_until_idle(&self, mut serve_io: impl FnMut(&Mailbox, usize) -> bool) -> bool {
        let mut idle_since = None;
        while !self.scheduler.is_stopping() {
            let now = self.scheduler.now();
            self.mailbox.fire_timers(now);
            let pinned = self.run_pinned();
            let tasks = self.run_time_slice(now + TIME_SLICE);
            let ran = self.run_pinned() || pinned || tasks > 0;
            let is_behind = self.scheduler.queue_len() >= LONG_QUEUE;
            let max_reads = if is_behind { tasks / 4 + 1 } else { LONG_QUEUE };
            if serve_io(self.mailbox, max_reads) || ran {
                if idle_since.take().is_some() {
                    self.spinner.found_work();
                }
            } else if !self.spinner.goes_on(now - *idle_since.get_or_insert(now)) {
                self.mailbox.doorbell().arm();
                if !self.scheduler.has_work(self.index) {
                    return true;
                }
                self.mailbox.doorbell().disarm();
            }
        }
        self.scheduler.retire_worker();
        false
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
            let _ = rustix::io::read(self.event, &mut [0; 8]);
        }
    }
}

fn poll(task: Runnable) {
    local::refill_budget();
    task.run();
}
