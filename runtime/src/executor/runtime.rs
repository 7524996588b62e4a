//! The engine's handle on its workers.

use std::{future::poll_fn, sync::Arc, task::Poll, task::Waker, time::Duration};

use futures_channel::oneshot;

use super::{JoinHandle, task::Tasks};
use crate::{
    Config, Error, ErrorKind, Poison, Result,
    backend::{Backend, FileSystem, Placement, Request},
    os,
};

/// Starts a runtime with the given number of workers.
#[cfg(feature = "sim")]
type Start = Box<dyn Fn(usize) -> Runtime>;

#[cfg(feature = "sim")]
thread_local! {
    static SUBSTITUTE: std::cell::RefCell<Option<Start>> = const { std::cell::RefCell::new(None) };
    static GUESTS: std::cell::RefCell<Vec<Runtime>> = const { std::cell::RefCell::new(Vec::new()) };
}

/// The guests of the simulated process, whose tasks its death has to drop too.
#[cfg(feature = "sim")]
pub(crate) fn take_simulated_guests() -> Vec<Runtime> {
    GUESTS.take()
}

/// Makes [`Runtime::start`] on this thread call `start`, or with `None` start real workers again.
#[cfg(feature = "sim")]
pub(crate) fn substitute_start(start: Option<Start>) {
    SUBSTITUTE.set(start);
}

/// A set of workers. They run until [`stop`](Self::stop).
#[derive(Clone)]
pub struct Runtime(Arc<Tasks>);

/// Workers that several databases share. Each database runs on them as a *guest*: a [`Runtime`]
/// with its own set of tasks. The workers stop when the host and all its guests are gone.
pub struct Host(Runtime);

impl Host {
    /// Starts the workers.
    pub fn start(config: Config) -> Result<Arc<Self>> {
        Runtime::start(config).map(|runtime| Arc::new(Self(runtime)))
    }

    /// The number of workers.
    pub fn workers(&self) -> usize {
        self.0.workers()
    }

    /// A runtime on these workers whose stop ends only its own tasks.
    pub fn guest(self: &Arc<Self>) -> Runtime {
        let guest = Runtime(Arc::new(Tasks::new(self.0.backend().clone(), Some(self.clone()))));
        #[cfg(feature = "sim")]
        if crate::test_hooks::is_simulated() {
            GUESTS.with_borrow_mut(|guests| guests.push(guest.clone()));
        }
        guest
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Runtime {
    /// Starts the workers. Work may be handed to them at once.
    pub fn start(config: Config) -> Result<Self> {
        #[cfg(feature = "sim")]
        if let Some(runtime) = SUBSTITUTE.with_borrow(|start| Some(start.as_ref()?(config.workers)))
        {
            return Ok(runtime);
        }
        os::start(config).map(Self::new)
    }

    pub(crate) fn new(backend: Arc<dyn Backend>) -> Self {
        Self(Arc::new(Tasks::new(backend, None)))
    }

    fn backend(&self) -> &Arc<dyn Backend> {
        self.0.backend()
    }

    /// The number of workers.
    pub fn workers(&self) -> usize {
        self.backend().workers()
    }

    /// Whether every worker that has started drives an io_uring ring.
    pub fn uses_io_uring(&self) -> bool {
        self.backend().uses_io_uring()
    }

    /// Starts a task on any worker.
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        self.0.spawn(Box::pin(future), Placement::Anywhere)
    }

    /// Starts a task on worker `index`, modulo their number. It runs ahead of ordinary tasks.
    pub fn spawn_on<F>(&self, index: usize, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        self.0.spawn(Box::pin(future), Placement::Pinned(index % self.workers()))
    }

    /// Calls `make` on worker `index`, and runs its future there as a glommio task.
    pub fn spawn_local<F>(
        &self,
        index: usize,
        make: impl FnOnce() -> F + Send + 'static,
    ) -> JoinHandle<F::Output>
    where
        F: Future + 'static,
        F::Output: Send + 'static,
    {
        if index >= self.workers() {
            let last = self.workers() - 1;
            let message = format!("there is no worker {index}; give 0 to {last}");
            return JoinHandle::failed(Error::new(ErrorKind::InvalidInput, message));
        }
        self.0.spawn_local(index, Box::new(move || Box::pin(make())))
    }

    /// Runs `future` as a glommio task on the calling thread, which must be one of the workers.
    pub fn spawn_here<F: Future + 'static>(&self, future: F) -> JoinHandle<F::Output> {
        if !self.0.backend().is_worker_thread() {
            let message = "this thread is not one of the database's workers; use spawn_local";
            return JoinHandle::failed(Error::new(ErrorKind::InvalidInput, message));
        }
        self.0.spawn_here(Box::pin(future))
    }

    /// Starts a task that the engine cannot do without on worker `index`. If it fails or panics,
    /// its error is set in `poison`.
    pub fn spawn_vital(
        &self,
        index: usize,
        poison: &Arc<Poison>,
        future: impl Future<Output = Result<()>> + Send + 'static,
    ) -> JoinHandle<()> {
        let task = self.spawn_on(index, future);
        let poison = poison.clone();
        self.spawn_on(index, async move {
            if let Err(error) = task.await.flatten() {
                poison.set(error);
            }
        })
    }

    /// The time since the runtime started.
    pub fn now(&self) -> Duration {
        self.backend().now()
    }

    /// Waits for `duration`, or until the runtime stops.
    pub async fn sleep(&self, duration: Duration) {
        let deadline = self.now() + duration;
        let mut registered: Option<Waker> = None;
        poll_fn(|context| {
            if self.now() >= deadline {
                return Poll::Ready(());
            }
            if !registered.as_ref().is_some_and(|waker| waker.will_wake(context.waker()))
                && !self.backend().wake_at(deadline, context.waker().clone())
            {
                return Poll::Ready(());
            }
            registered = Some(context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// An unpredictable number.
    pub fn entropy(&self) -> u64 {
        self.backend().entropy()
    }

    /// If the caller is a task of this runtime, keeps the workers running until that task ends.
    pub fn outlive_current_task(&self) {
        if self.backend().is_worker_thread() {
            self.0.delay_stop_for_current_task();
        }
    }

    /// Stops the workers and drops the remaining tasks, without waiting for either.
    pub fn stop(&self) {
        self.0.request_stop();
    }

    /// Stops at once, as the death of the process would.
    #[cfg(feature = "sim")]
    pub(crate) fn kill(&self) {
        self.0.stop_now();
    }

    /// Waits until the threads are gone. Returns at once while they are held for a task, which may
    /// be the caller or may be waiting for it.
    pub async fn stopped(&self) {
        if self.backend().is_worker_thread() || self.0.is_stop_delayed() {
            return;
        }
        if !self.0.is_guest() || self.0.left_host().await {
            self.backend().stopped().await;
        }
    }

    pub(crate) fn submit(&self, request: Request) {
        if let Some(request) = super::errand::offer_request(self, request) {
            self.backend().submit(request);
        }
    }

    pub(crate) fn file_system(&self) -> Arc<dyn FileSystem> {
        self.backend().file_system()
    }

    /// Runs a call that may block, away from the workers.
    pub async fn unblock<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        self.backend().unblock(Box::new(move || drop(sender.send(call()))));
        receiver.await.map_err(|_| Error::closed())
    }
}
