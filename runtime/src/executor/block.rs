//! Blocking a thread on a future.

use std::{
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

use super::errand::Errand;
use crate::{local, test_hooks};

/// It does not use `thread::park`, whose token belongs to the executor that the caller may be in.
#[derive(Default)]
struct Alarm {
    woken: Mutex<bool>,
    changed: Condvar,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        *self.woken.lock() = true;
        self.changed.notify_one();
    }
}

/// Blocks the calling thread until `future` completes, and runs its errands meanwhile.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let alarm = Arc::new(Alarm::default());
    let waker = Waker::from(alarm.clone());
    let mut future = pin!(future);
    loop {
        let (poll, errand) =
            Errand::during(&waker, || future.as_mut().poll(&mut Context::from_waker(&waker)));
        if let Poll::Ready(output) = poll {
            return output;
        }
        errand.run(|| *alarm.woken.lock());
        let mut woken = alarm.woken.lock();
        alarm.changed.wait_while(&mut woken, |woken| !*woken);
        *woken = false;
    }
}

/// How [`block_on_within`] ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Waited {
    /// The future completed.
    Done,
    /// The time ran out.
    TimedOut,
    /// The thread runs the engine's own work, and so did not wait at all.
    NotAtAll,
}

/// Blocks the calling thread until `future` completes, for `limit` at most. It is for destructors.
pub fn block_on_within(limit: Duration, future: impl Future<Output = ()>) -> Waited {
    if local::is_engine_thread() || test_hooks::is_simulated() {
        return Waited::NotAtAll;
    }
    let deadline = Instant::now() + limit;
    let alarm = Arc::new(Alarm::default());
    let waker = Waker::from(alarm.clone());
    let mut future = pin!(future);
    while future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        let mut woken = alarm.woken.lock();
        alarm.changed.wait_while_until(&mut woken, |woken| !*woken, deadline);
        if !std::mem::take(&mut *woken) {
            return Waited::TimedOut;
        }
    }
    Waited::Done
}
