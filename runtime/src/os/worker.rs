//! A worker thread's loop.

use std::{
    cell::RefCell,
    future::poll_fn,
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd},
    panic::{AssertUnwindSafe, catch_unwind},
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
    local_tasks,
    mailbox::Mailbox,
    oversleep::{Alarms, Nudge},
    ring::Ring,
    scheduler::Scheduler,
    spinner::Spinner,
    supervisor,
};
use crate::{backend::Backend, error, local};

/// How long ordinary tasks run before the ring, the timers and the engine's tasks get a turn.
const TIME_SLICE: Duration = Duration::from_micros(100);
/// With this many tasks ready, finished reads are completed more slowly than tasks run. Completing
/// a read verifies the page's checksum, and if that happens just before its task runs, the page is
/// still in the CPU's cache.
const LONG_QUEUE: usize = 64;
/// The entries of each of glommio's rings, which serve the sockets of local tasks.
const GLOMMIO_RING_DEPTH: usize = 128;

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
    match start_io_uring(lease) {
        Ok((None, mut ring)) => worker.run_on_ring(&mut ring),
        Ok((Some(executor), ring)) => worker.run_on_glommio(executor, ring),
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
    Ok((lease.has_glommio().then(make_executor).transpose()?, ring))
}

fn make_executor() -> io::Result<LocalExecutor> {
    let builder = LocalExecutorBuilder::new(Placement::Unbound)
        .io_memory(0)
        .ring_depth(GLOMMIO_RING_DEPTH)
        .preempt_timer(local_tasks::PREEMPT_AFTER);
    let executor = catch_unwind(AssertUnwindSafe(|| builder.make()));
    Ok(executor.map_err(|_| io::Error::other("glommio does not support this kernel"))??)
}

impl Worker<'_> {
    /// The worker's life as a glommio executor.
    ///
    /// A panic in a task that the application has started through glommio itself ends the executor.
    /// Its tasks are lost, but the engine's are not among them, and go on in a new one.
    fn run_on_glommio(&self, executor: LocalExecutor, ring: Ring) {
        let ring = RefCell::new(ring);
        let mut next = Some(executor);
        while let Some(executor) = next.take() {
            let nudge = Nudge::default();
            let run = || executor.run(self.main_task(&ring, &nudge));
            let ended = nudge.during(&executor, || catch_unwind(AssertUnwindSafe(run)));
            self.scheduler.set_main_task(None);
            local_tasks::end_all();
            let _ = catch_unwind(AssertUnwindSafe(|| drop(executor)));
            match ended {
                Ok(helper) => return supervisor::await_exit(helper),
                Err(_) => tracing::error!(
                    "a glommio task panicked, which ended the local tasks of worker {}",
                    self.index
                ),
            }
            self.wake_up(true);
            next = make_executor().ok();
        }
        self.run_on_ring(&mut ring.borrow_mut());
    }

    /// The glommio task that runs the worker's loop. Returns the id of the helper thread that glommio
    /// starts and never joins.
    async fn main_task(&self, ring: &RefCell<Ring>, nudge: &Nudge) -> rustix::thread::Pid {
        let helper = glommio::executor().spawn_blocking(rustix::thread::gettid).await;
        let descriptors = [ring.borrow().descriptor().as_raw_fd(), self.event.as_raw_fd()];
        let mut sources = descriptors.map(|descriptor| {
            (PollableFd::new(descriptor).expect("an executor is running"), PollState::new())
        });
        nudge.end();
        local_tasks::allow();
        let mut alarms = Alarms::default();
        loop {
            let pause = self.serve_ring(&mut ring.borrow_mut());
            match pause {
                Pause::Stop => break,
                Pause::Yield => {
                    alarms.renew(true).await;
                    glommio::executor().yield_task_queue_now().await;
                }
                Pause::Park if local_tasks::any_started() => {
                    alarms.renew(false).await;
                    self.park_in_glommio(&mut sources).await;
                }
                // glommio interrupts every thread of the process each time it parks, with a membarrier
                // call. While it has no other task, a plain wait does as well.
                Pause::Park => self.wait_for(ring.borrow().descriptor()),
            }
        }
        if local_tasks::any_started() {
            local_tasks::end_all();
            alarms.renew(true).await;
            // The tasks that those had started are cancelled now, and are dropped in their next turn.
            glommio::timer::sleep(local_tasks::PREEMPT_AFTER).await;
        }
        helper
    }

    /// Leaves the thread to glommio until the ring, the doorbell, a timer or a local task has work.
    async fn park_in_glommio(&self, sources: &mut [(PollableFd<RawFd>, PollState); 2]) {
        let mut timer = pin!(self.time_to_next_timer().map(glommio::timer::sleep));
        let mut has_waited = false;
        let rang = poll_fn(|context| {
            let [completed, rang] = sources
                .each_mut()
                .map(|(source, state)| source.poll_readable(context, state).is_ready());
            let due = timer.as_mut().as_pin_mut().is_some_and(|it| it.poll(context).is_ready());
            if completed || rang || due || std::mem::replace(&mut has_waited, true) {
                return Poll::Ready(rang);
            }
            self.scheduler.set_main_task(Some(context.waker().clone()));
            Poll::Pending
        })
        .await;
        self.scheduler.set_main_task(None);
        self.wake_up(rang);
    }

    /// The worker's life with a ring, but without glommio.
    fn run_on_ring(&self, ring: &mut Ring) {
        while self.serve_ring(ring) == Pause::Park {
            self.wait_for(ring.descriptor());
        }
    }

    /// Does what [`work`](Self::work) does, with the requests going to `ring`.
    fn serve_ring(&self, ring: &mut Ring) -> Pause {
        self.work(|mailbox, max_reads| {
            for request in mailbox.take_requests() {
                if request.has_descriptor() {
                    ring.push(request);
                } else {
                    self.scheduler.blocking_io().submit(self.index, request);
                }
            }
            ring.turn(max_reads)
        })
    }

    /// The worker's life without io_uring: it hands its requests to the blocking threads.
    fn run_on_threads(&self) {
        while self.work(|mailbox, _| {
            mailbox
                .take_requests()
                .for_each(|request| self.scheduler.blocking_io().submit(self.index, request));
            false
        }) == Pause::Park
        {
            self.wait_for(self.event.as_fd());
        }
    }

    /// Blocks until `source` is readable, the doorbell rings or a timer is due.
    fn wait_for(&self, source: BorrowedFd<'_>) {
        let timeout = self.time_to_next_timer().and_then(|time| Timespec::try_from(time).ok());
        let mut sources =
            [self.event.as_fd(), source].map(|it| PollFd::from_borrowed_fd(it, PollFlags::IN));
        // An interrupted wait only makes the worker look for work early.
        let _ = rustix::event::poll(&mut sources, timeout.as_ref());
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
            let _ = rustix::io::read(self.event, &mut [0; 8]);
        }
    }
}

fn poll(task: Runnable) {
    local::refill_budget();
    task.run();
}
