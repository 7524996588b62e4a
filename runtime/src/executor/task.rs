//! Spawning and cancelling tasks.

use std::{
    any::Any,
    cell::Cell,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*},
    },
    task::{Context, Poll},
};

use async_task::{ScheduleInfo, WithInfo};
use futures_channel::oneshot;
use futures_util::future::{BoxFuture, LocalBoxFuture};
use parking_lot::Mutex;

use super::{
    Host, JoinHandle, errand,
    registry::{Anchor, Key, Registry},
};
use crate::{
    Error, ErrorKind, Result, Signal,
    backend::{Backend, Placement},
    os::local_tasks,
};

thread_local! {
    /// The address of the [`Tasks`] whose task this thread is polling, and whether that task has
    /// asked to delay their stop.
    static POLLING: Cell<(usize, bool)> = const { Cell::new((0, false)) };
}

/// Every live task, so that a shutdown can drop them all.
pub(super) struct Tasks {
    backend: Arc<dyn Backend>,
    registry: Registry<Self>,
    state: Mutex<State>,
    /// A guest's stop ends its own tasks, and leaves the workers to its host.
    is_guest: bool,
    /// Set when a guest stops. Its tasks then end at their next poll.
    cancelled: AtomicBool,
    emptied: Signal,
}

#[derive(Default)]
struct State {
    /// The number of tasks that a requested stop waits for.
    delaying_stop: usize,
    stop_requested: bool,
    stopped: bool,
    /// A guest holds its host until its last task is gone.
    host: Option<Arc<Host>>,
    /// Set once it has let go of the host: whether nobody else held that, so that its workers stop.
    left_last: Option<bool>,
}

/// A task's entry among the [`Tasks`], which is removed when the task ends or is dropped.
struct Registration {
    tasks: Arc<Anchor<Tasks>>,
    key: Key,
    delays_stop: bool,
}

impl Drop for Registration {
    fn drop(&mut self) {
        if self.delays_stop {
            self.tasks.state.lock().delaying_stop -= 1;
        }
        let is_last = self.tasks.registry.remove(self.key);
        if is_last && self.tasks.is_guest {
            self.tasks.leave_host();
        }
        if self.delays_stop {
            self.tasks.stop_if_due();
        }
    }
}

/// A spawned future whose destructor cannot unwind into the worker (*panics stay in their task*).
struct Contained<F: ?Sized>(Option<Pin<Box<F>>>);

impl<F: ?Sized> Drop for Contained<F> {
    fn drop(&mut self) {
        let _ = catch_unwind(AssertUnwindSafe(|| self.0 = None));
    }
}

impl Tasks {
    pub(super) fn new(backend: Arc<dyn Backend>, host: Option<Arc<Host>>) -> Self {
        let is_guest = host.is_some();
        Self {
            registry: Registry::new(backend.workers()),
            backend,
            state: Mutex::new(State { host, ..State::default() }),
            is_guest,
            cancelled: AtomicBool::new(false),
            emptied: Signal::default(),
        }
    }

    pub(super) fn backend(&self) -> &Arc<dyn Backend> {
        &self.backend
    }

    pub(super) fn is_guest(&self) -> bool {
        self.is_guest
    }

    fn leave_host(&self) {
        let host = self.state.lock().host.take();
        if let Some(host) = host {
            let was_last = Arc::into_inner(host).is_some();
            self.state.lock().left_last = Some(was_last);
        }
        self.emptied.notify();
    }

    /// Waits until a guest has stopped and has no task left, and says whether that stops the host.
    pub(super) async fn left_host(&self) -> bool {
        self.emptied.until(|| self.state.lock().left_last.is_some()).await;
        self.state.lock().left_last == Some(true)
    }

    /// The future's type is erased, so that the machinery of a task is compiled once for each type of
    /// output and not once for each future.
    pub(super) fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        future: BoxFuture<'static, T>,
        placement: Placement,
    ) -> JoinHandle<T> {
        let mut future = Contained(Some(future));
        let spawned = self.registry.add(self, |tasks, key| {
            let mut registration = Registration { tasks: tasks.clone(), key, delays_stop: false };
            let guarded = poll_fn(move |context| registration.poll(&mut future, context));
            let schedule = WithInfo(move |runnable, info: ScheduleInfo| {
                let Some(runnable) = errand::offer_task(runnable) else { return };
                let yielded = info.woken_while_running && matches!(placement, Placement::Anywhere);
                let placement = if yielded { Placement::Yielded } else { placement };
                tasks.backend.schedule(runnable, placement);
            });
            let (runnable, task) = async_task::spawn(guarded, schedule);
            (runnable.waker(), (runnable, task))
        });
        JoinHandle::of_task(spawned.map(|(runnable, task)| {
            runnable.schedule();
            task.fallible()
        }))
    }

    /// Calls `make` on worker `index`, and runs its future there as a glommio task.
    pub(super) fn spawn_local<T: Send + 'static>(
        self: &Arc<Self>,
        index: usize,
        make: Box<dyn FnOnce() -> LocalBoxFuture<'static, T> + Send>,
    ) -> JoinHandle<T> {
        let (sender, result) = oneshot::channel();
        let tasks = self.clone();
        let start = async move { tasks.start_local(Box::pin(async move { make().await }), sender) };
        drop(self.spawn(Box::pin(start), Placement::Pinned(index)));
        JoinHandle::of_local_task(result)
    }

    /// Runs `future` as a glommio task on the calling thread, which is one of the workers.
    pub(super) fn spawn_here<T: 'static>(
        self: &Arc<Self>,
        future: LocalBoxFuture<'static, T>,
    ) -> JoinHandle<T> {
        let (sender, result) = oneshot::channel();
        self.clone().start_local(future, sender);
        JoinHandle::of_local_task(result)
    }

    fn start_local<T: 'static>(
        self: Arc<Self>,
        future: LocalBoxFuture<'static, T>,
        sender: oneshot::Sender<Result<T>>,
    ) {
        match local_tasks::check() {
            Ok(()) => local_tasks::start(Box::pin(async move {
                drop(sender.send(self.run_local(future).await));
            })),
            Err(error) => drop(sender.send(Err(error))),
        }
    }

    async fn run_local<T>(self: &Arc<Self>, future: LocalBoxFuture<'static, T>) -> Result<T> {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        let register = |tasks, key| (waker, Registration { tasks, key, delays_stop: false });
        let mut registration = self.registry.add(self, register).ok_or_else(Error::closed)?;
        let mut future = Contained(Some(future));
        poll_fn(|context| registration.poll(&mut future, context)).await
    }

    /// Keeps the workers running until the task that is being polled ends.
    pub(super) fn delay_stop_for_current_task(&self) {
        let (owner, delays_stop) = POLLING.get();
        POLLING.set((owner, delays_stop || owner == std::ptr::from_ref(self).addr()));
    }

    pub(super) fn request_stop(self: &Arc<Self>) {
        self.state.lock().stop_requested = true;
        self.stop_if_due();
    }

    pub(super) fn is_stop_delayed(&self) -> bool {
        self.state.lock().delaying_stop > 0
    }

    fn stop_if_due(self: &Arc<Self>) {
        self.stop_if(|state| state.stop_requested && state.delaying_stop == 0);
    }

    #[cfg(feature = "sim")]
    pub(super) fn stop_now(self: &Arc<Self>) {
        self.stop_if(|_| true);
    }

    fn stop_if(self: &Arc<Self>, due: impl FnOnce(&State) -> bool) {
        let mut state = self.state.lock();
        if state.stopped || !due(&state) {
            return;
        }
        state.stopped = true;
        drop(state);
        self.registry.close();
        if self.is_guest {
            self.cancelled.store(true, Release);
            if !self.registry.wake_all() {
                self.leave_host();
            }
        } else {
            let tasks = self.clone();
            self.backend.stop(Box::new(move || tasks.registry.wake_all()));
        }
    }
}

impl Registration {
    fn poll<F: Future + ?Sized>(
        &mut self,
        contained: &mut Contained<F>,
        context: &mut Context<'_>,
    ) -> Poll<Result<F::Output>> {
        let poll = self.poll_catching(contained, context);
        // A stop waits for the registration, so the future and all it holds are dropped first.
        if poll.is_ready() {
            drop(Contained(contained.0.take()));
        }
        poll
    }

    fn poll_catching<F: Future + ?Sized>(
        &mut self,
        contained: &mut Contained<F>,
        context: &mut Context<'_>,
    ) -> Poll<Result<F::Output>> {
        let Some(future) = contained.0.as_mut().filter(|_| !self.tasks.cancelled.load(Acquire))
        else {
            return Poll::Ready(Err(Error::closed()));
        };
        POLLING.set((Arc::<Tasks>::as_ptr(&self.tasks).addr(), false));
        let outcome = catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(context)));
        if POLLING.take().1 && !std::mem::replace(&mut self.delays_stop, true) {
            self.tasks.state.lock().delaying_stop += 1;
        }
        match outcome {
            Ok(poll) => poll.map(Ok),
            Err(payload) => Poll::Ready(Err(panicked(&*payload))),
        }
    }
}

fn panicked(payload: &(dyn Any + Send)) -> Error {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
    Error::new(ErrorKind::Panicked, format!("the task panicked: {text}"))
}
