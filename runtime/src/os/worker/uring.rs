//! A worker's life with io_uring and glommio.

use std::{
    cell::RefCell,
    future::poll_fn,
    io,
    os::fd::{AsRawFd, RawFd},
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    task::Poll,
};

use glommio::{
    LocalExecutor, LocalExecutorBuilder, Placement,
    io::{PollState, PollableFd},
};
use rustix::process::{Resource, getrlimit};

use super::{Pause, Worker};
use crate::{
    error,
    os::{
        limits::{MEMLOCK_PER_WORKER, WorkerLease},
        local_tasks,
        oversleep::{Alarms, Nudge},
        ring::Ring,
        system,
    },
};

/// The entries of each of glommio's rings, which serve the sockets of local tasks.
const GLOMMIO_RING_DEPTH: usize = 128;

/// Runs the worker until it stops. It returns `false` at once if there is no io_uring.
pub(super) fn run(worker: &Worker<'_>, lease: &WorkerLease) -> bool {
    match start_io_uring(lease) {
        Ok((None, mut ring)) => worker.run_on_ring(&mut ring),
        Ok((Some(executor), ring)) => worker.run_on_glommio(executor, ring),
        Err(cause) => {
            if worker.scheduler.note_fallback() {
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
            return false;
        }
    }
    true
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
                Ok(helper) => return system::await_exit(helper),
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
                Pause::Park => self.wait_for(Some(ring.borrow().descriptor())),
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
            self.wait_for(Some(ring.descriptor()));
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
}
