//! Work that a thread does in a worker's stead when it would otherwise sleep.
//!
//! Waking a worker for a log write, and being woken by it afterwards, takes as long as the write itself.
//! So a thread in [`block_on`](super::block_on) notes an *errand*: the task that it waits for. Once its own
//! future is pending it polls that task, and makes the task's log write as a blocking call. So the task
//! starts only when the poll that has noted it ends, and a future that is ready by then leaves it to a worker.

use std::{cell::Cell, task::Waker};

use async_task::Runnable;

use super::Runtime;
use crate::{Priority, backend::Request};

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Off,
    /// The caller's future is being polled with a waker that has this data, and may note an errand.
    Polling(*const ()),
    /// The next task that is woken stays on this thread.
    CatchingTask,
    /// The next log write does.
    CatchingWrite,
}

thread_local! {
    static STAGE: Cell<Stage> = const { Cell::new(Stage::Off) };
    static ERRAND: Cell<Option<Waker>> = const { Cell::new(None) };
    static TASK: Cell<Option<Runnable>> = const { Cell::new(None) };
    static WRITE: Cell<Option<(Runtime, Request)>> = const { Cell::new(None) };
}

/// Wakes a task of the engine that `waiter` is about to wait for. It must be able to run on any thread.
#[inline]
pub fn wake_to_wait_for(task: &Waker, waiter: &Waker) {
    let noted = || ERRAND.try_with(|errand| errand.replace(Some(task.clone()))).ok();
    // Another waker may be that of an executor within the future, which would never get to the errand.
    match (STAGE.get() == Stage::Polling(waiter.data())).then(noted).flatten() {
        Some(earlier) => earlier.filter(|it| !it.will_wake(task)).into_iter().for_each(Waker::wake),
        None => task.wake_by_ref(),
    }
}

/// Gives the task back unless it is to stay on this thread.
#[inline]
pub(super) fn offer_task(task: Runnable) -> Option<Runnable> {
    if STAGE.get() != Stage::CatchingTask {
        return Some(task);
    }
    STAGE.set(Stage::Off);
    TASK.replace(Some(task))
}

/// The same for a request.
#[inline]
pub(super) fn offer_request(runtime: &Runtime, request: Request) -> Option<Request> {
    if STAGE.get() != Stage::CatchingWrite || request.priority() != Priority::Log {
        return Some(request);
    }
    STAGE.set(Stage::Off);
    WRITE.set(Some((runtime.clone(), request)));
    None
}

fn in_stage<T>(stage: Stage, call: impl FnOnce() -> T) -> T {
    struct Restore(Stage);
    impl Drop for Restore {
        fn drop(&mut self) {
            STAGE.set(self.0);
        }
    }
    let _restore = Restore(STAGE.replace(stage));
    call()
}

/// An errand that has been noted. Dropping it leaves the task to its worker.
pub(super) struct Errand(Option<Waker>);

/// Dropping it leaves any errand that is still noted to its worker.
struct LeaveToWorker;

impl Drop for LeaveToWorker {
    fn drop(&mut self) {
        drop(Errand::take());
    }
}

impl Errand {
    /// Calls `poll`, and returns the errand that it has noted.
    pub(super) fn during<T>(waker: &Waker, poll: impl FnOnce() -> T) -> (T, Self) {
        // A thread that is ending may have lost the places for a task and a write.
        let has_places = TASK.try_with(|_| ()).and(WRITE.try_with(|_| ())).is_ok();
        let _in_case_of_a_panic = LeaveToWorker;
        let output =
            in_stage(if has_places { Stage::Polling(waker.data()) } else { Stage::Off }, poll);
        (output, Self::take())
    }

    fn take() -> Self {
        Self(ERRAND.try_with(Cell::take).ok().flatten())
    }

    /// Runs the task and its writes until `is_woken` says that the caller has its own work again.
    pub(super) fn run(mut self, is_woken: impl Fn() -> bool) {
        let Some(waker) = self.0.take() else { return };
        in_stage(Stage::CatchingTask, || waker.wake());
        while let Some(task) = TASK.take() {
            in_stage(Stage::CatchingWrite, || task.run());
            let Some((runtime, write)) = WRITE.take() else { return };
            if is_woken() {
                return runtime.submit(write);
            }
            in_stage(Stage::CatchingTask, || write.carry_out());
        }
    }
}

impl Drop for Errand {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }
}
