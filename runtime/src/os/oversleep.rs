//! Keeps glommio from sleeping for ever while it has tasks to run.
//!
//! glommio 0.12 sets its preemption timer and then looks for tasks. If the thread loses its core in
//! between, so that the timer has fired before the first task runs, glommio takes that for a lack of work.
//! It then sleeps until some other event comes. Both types here see to it that one does.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Poll, Waker},
    thread::ScopedJoinHandle,
    time::{Duration, Instant},
};

use glommio::{LocalExecutor, timer::Timer};
use parking_lot::{Condvar, Mutex};

use super::system;

const NUDGE_EVERY: Duration = Duration::from_millis(2);
/// A timer that has fired is set again only when its task runs, which is what may fail. So there are
/// several, and the longer ones stand in for the shorter.
const ALARM_MILLIS: [u64; 6] = [1, 16, 256, 4_000, 64_000, 1_000_000];
/// An idle worker does without this many of the shortest.
const BUSY_ALARMS: usize = 2;

/// Wakes an executor from another thread until its first task runs, since no timer can be set before.
#[derive(Default)]
pub(super) struct Nudge {
    waker: Mutex<Option<Waker>>,
    ended: Condvar,
}

impl Nudge {
    /// Calls `run`, and wakes `executor` meanwhile until [`end`](Self::end).
    pub(super) fn during<T>(&self, executor: &LocalExecutor, run: impl FnOnce() -> T) -> T {
        let (sender, receiver) = std::sync::mpsc::channel();
        let mut sender = Some(sender);
        let task = executor.spawn(poll_fn(move |context| match sender.take() {
            Some(sender) => {
                let _ = sender.send(context.waker().clone());
                Poll::Pending
            }
            None => Poll::Ready(()),
        }));
        task.detach();
        *self.waker.lock() = receiver.try_recv().ok();
        std::thread::scope(|scope| {
            // If no thread is to be had, the start is no less safe than glommio makes it.
            let nudging = std::thread::Builder::new().spawn_scoped(scope, || {
                self.repeat();
                rustix::thread::gettid()
            });
            let outcome = run();
            self.end();
            // The scope waits only for the closure, and a closed database must leave no thread behind.
            nudging.into_iter().flat_map(ScopedJoinHandle::join).for_each(system::await_exit);
            outcome
        })
    }

    fn repeat(&self) {
        let mut waker = self.waker.lock();
        while self.ended.wait_while_for(&mut waker, |it| it.is_some(), NUDGE_EVERY).timed_out() {
            waker.iter().for_each(Waker::wake_by_ref);
        }
    }

    /// Call this on the executor's thread.
    pub(super) fn end(&self) {
        let waker = self.waker.lock().take();
        self.ended.notify_one();
        waker.into_iter().for_each(Waker::wake);
    }
}

/// Timers that bound each of glommio's sleeps.
#[derive(Default)]
pub(super) struct Alarms([Option<(Instant, Timer)>; ALARM_MILLIS.len()]);

impl Alarms {
    /// Sets those again that have fired. Call it before each await of the task that owns them.
    pub(super) async fn renew(&mut self, is_busy: bool) {
        poll_fn(|context| {
            let skipped = if is_busy { 0 } else { BUSY_ALARMS };
            let now = Instant::now();
            for (alarm, millis) in self.0.iter_mut().zip(ALARM_MILLIS).skip(skipped) {
                if alarm.as_ref().is_none_or(|(due, _)| *due <= now) {
                    let period = Duration::from_millis(millis);
                    let (_, timer) = alarm.insert((now + period, Timer::new(period)));
                    // The first poll registers it.
                    let _ = Pin::new(timer).poll(context);
                }
            }
            Poll::Ready(())
        })
        .await;
    }
}
