//! The application's tasks that stay on one worker, and may use glommio's sockets and timers.
//!
//! They run in a glommio task queue of their own, beside the queue of the worker's loop. The two have
//! equal shares. Their futures are kept here and not in glommio, which would leak them when it stops.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use futures_util::future::LocalBoxFuture;
use glommio::{Latency, Shares, TaskQueueHandle};
use parking_lot::Mutex;
use slab::Slab;

use crate::{Error, ErrorKind, Result, local};

/// How long the tasks of one queue run at most before glommio looks at its sockets, its timers and
/// the other queues.
pub(super) const PREEMPT_AFTER: Duration = Duration::from_micros(500);
/// The shares of glommio's default queue, in which the worker's loop runs.
const SHARES: usize = 1000;

#[derive(Clone, Copy)]
enum Executor {
    Absent,
    /// No local task has started yet, so the worker's loop has the thread to itself.
    Unused,
    /// This lasts, since the tasks that a local task starts through glommio may outlive it.
    Shared(TaskQueueHandle),
}

thread_local! {
    static EXECUTOR: Cell<Executor> = const { Cell::new(Executor::Absent) };
    static TASKS: RefCell<Slab<Rc<LocalTask>>> = const { RefCell::new(Slab::new()) };
}

struct LocalTask {
    future: RefCell<Option<LocalBoxFuture<'static, ()>>>,
    relay: Arc<Relay>,
}

/// The waker that a local task hands out. glommio's own must not be dropped by another thread
/// (*wake by doorbell*), so it stays in here, and its own thread takes it out.
struct Relay(Mutex<Option<Waker>>);

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.lock().iter().for_each(Waker::wake_by_ref);
    }
}

impl LocalTask {
    fn poll(&self, waker: &Waker) -> Poll<()> {
        local::refill_budget();
        match &mut *self.future.borrow_mut() {
            Some(future) => future.as_mut().poll(&mut Context::from_waker(waker)),
            None => Poll::Ready(()),
        }
    }

    fn end(&self) {
        let future = self.future.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(future)));
        let waker = self.relay.0.lock().take();
        drop(waker);
    }
}

/// Notes that a new executor runs on this thread.
pub(super) fn allow() {
    EXECUTOR.set(Executor::Unused);
}

/// Whether the worker's loop has to share its thread with glommio's other tasks.
pub(super) fn any_started() -> bool {
    matches!(EXECUTOR.get(), Executor::Shared(_))
}

/// Drops the local tasks of this thread, and refuses new ones.
pub(super) fn end_all() {
    EXECUTOR.set(Executor::Absent);
    TASKS.take().drain().for_each(|task| task.end());
}

/// Fails unless this thread can run local tasks.
pub(crate) fn check() -> Result<()> {
    match EXECUTOR.get() {
        Executor::Absent => Err(Error::new(
            ErrorKind::InvalidInput,
            "this worker has no glommio executor, so it cannot run a local task; allow io_uring, \
             and raise the limit on open files (ulimit -n) to 48 for each worker",
        )),
        Executor::Unused | Executor::Shared(_) => Ok(()),
    }
}

/// Starts a task on this thread, for which [`check`] has passed. The future must not panic.
pub(crate) fn start(future: LocalBoxFuture<'static, ()>) {
    let queue = match EXECUTOR.get() {
        Executor::Shared(queue) => queue,
        Executor::Absent | Executor::Unused => {
            // With the executor's short timer, this queue needs no latency of its own.
            let shares = Shares::Static(SHARES);
            glommio::executor().create_task_queue(shares, Latency::NotImportant, "yieldstore-local")
        }
    };
    EXECUTOR.set(Executor::Shared(queue));
    let relay = Arc::new(Relay(Mutex::new(None)));
    let task = Rc::new(LocalTask { future: RefCell::new(Some(future)), relay });
    let key = TASKS.with_borrow_mut(|tasks| tasks.insert(task.clone()));
    let run = async move {
        let own_waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        *task.relay.0.lock() = Some(own_waker);
        let waker = Waker::from(task.relay.clone());
        poll_fn(|_| task.poll(&waker)).await;
        task.end();
        TASKS.with_borrow_mut(|tasks| tasks.try_remove(key));
    };
    glommio::spawn_local_into(run, queue).map(glommio::Task::detach).expect("the queue exists");
}
