//! The queues by which tasks, requests and timers reach the workers.

use std::{
    cell::{Cell, RefCell},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*, fence},
    },
    task::Waker,
    time::{Duration, Instant},
};

use async_task::Runnable;
use crossbeam_deque::{Injector, Steal, Worker};
use crossbeam_utils::CachePadded;
use futures_util::future::BoxFuture;

use super::{blocking::BlockingIo, files::OsFileSystem, mailbox::Mailbox, supervisor::Supervisor};
use crate::{
    backend::{Backend, FileSystem, Placement, Request},
    local,
};

/// The part of a worker that only its own thread touches.
struct WorkerState {
    scheduler: *const Scheduler,
    index: usize,
    queue: Worker<Runnable>,
    /// A task that yielded while the queue was empty. It is kept where no other worker can steal
    /// it, since moving the only task would gain nothing and cost it its warm caches.
    yielded: Cell<Option<Runnable>>,
    /// Set while the worker's loop is parked in glommio, and local tasks may run on this thread.
    main_task: Cell<Option<Waker>>,
}

impl WorkerState {
    /// Makes the loop look at what its own thread has just posted, without a system call.
    fn wake_main_task(&self) {
        self.main_task.take().into_iter().for_each(Waker::wake);
    }
}

thread_local! {
    static WORKER: RefCell<Option<WorkerState>> = const { RefCell::new(None) };
}

/// The real back end: a work-stealing scheduler over the workers' mailboxes.
pub(super) struct Scheduler {
    mailboxes: Box<[CachePadded<Mailbox>]>,
    blocking_io: BlockingIo,
    supervisor: Supervisor,
    /// Whether any worker has had to do without io_uring.
    fell_back: AtomicBool,
    /// The tasks that were woken from outside the workers.
    injector: Injector<Runnable>,
    stopping: AtomicBool,
    started: Instant,
}

impl Scheduler {
    pub(super) fn new(mailboxes: Vec<Mailbox>, supervisor: Supervisor) -> Self {
        Self {
            blocking_io: BlockingIo::new(mailboxes.len()),
            mailboxes: mailboxes.into_iter().map(CachePadded::new).collect(),
            supervisor,
            fell_back: AtomicBool::new(!cfg!(linux)),
            injector: Injector::new(),
            stopping: AtomicBool::new(false),
            started: Instant::now(),
        }
    }

    pub(super) fn mailbox(&self, index: usize) -> &Mailbox {
        &self.mailboxes[index]
    }

    pub(super) fn blocking_io(&self) -> &BlockingIo {
        &self.blocking_io
    }

    pub(super) fn supervisor(&self) -> &Supervisor {
        &self.supervisor
    }

    /// Notes that a worker does without io_uring, and says whether it is the first.
    pub(super) fn note_fallback(&self) -> bool {
        !self.fell_back.swap(true, Relaxed)
    }

    /// Makes the calling thread worker `index`.
    pub(super) fn become_worker(&self, index: usize, queue: Worker<Runnable>) {
        local::set_thread_index(index);
        local::seed(self.entropy());
        let (yielded, main_task) = (Cell::new(None), Cell::new(None));
        WORKER.set(Some(WorkerState { scheduler: self, index, queue, yielded, main_task }));
    }

    /// Says how the calling worker's loop is woken from its own thread.
    #[cfg(linux)]
    pub(super) fn set_main_task(&self, waker: Option<Waker>) {
        self.with_worker(|worker| worker.map(|worker| worker.main_task.set(waker)));
    }

    /// Makes worker `index` look into its mailbox. Says whether the caller is that worker.
    fn alert(&self, index: usize) -> bool {
        let is_own = self.with_worker(|worker| {
            worker.filter(|it| it.index == index).map(WorkerState::wake_main_task).is_some()
        });
        if !is_own {
            self.mailboxes[index].doorbell().ring();
        }
        is_own
    }

    /// Leaves the calling worker's tasks where [`drain`](Self::drain) finds them.
    pub(super) fn retire_worker(&self) {
        self.with_worker(|worker| {
            worker.map(|worker| worker.yielded.take().map(|task| worker.queue.push(task)))
        });
    }

    /// Calls `use_worker` with the calling thread's state, if it is one of this scheduler's
    /// workers.
    fn with_worker<T>(&self, use_worker: impl FnOnce(Option<&WorkerState>) -> T) -> T {
        let mut use_worker = Some(use_worker);
        let mut call =
            |worker: Option<&WorkerState>| use_worker.take().expect("called once")(worker);
        // Thread-local destructors may wake tasks after `WORKER` is gone.
        WORKER
            .try_with(|worker| {
                call(worker.borrow().as_ref().filter(|worker| std::ptr::eq(worker.scheduler, self)))
            })
            .unwrap_or_else(|_| call(None))
    }

    /// Moves tasks that arrived from other threads to the back of the calling worker's queue.
    pub(super) fn accept_arrivals(&self) {
        self.with_worker(|worker| worker.map(|worker| self.injector.steal_batch(&worker.queue)));
    }

    /// The calling worker's next task: its own, a new arrival or a stolen one.
    pub(super) fn next_task(&self) -> Option<Runnable> {
        self.with_worker(|worker| {
            let WorkerState { index, queue, yielded, .. } = worker?;
            match yielded.take() {
                Some(task) if queue.is_empty() => return Some(task),
                Some(task) => queue.push(task),
                None => {}
            }
            let (before, rest) = self.mailboxes.split_at(*index);
            queue.pop().or_else(|| self.injector.steal_batch_and_pop(queue).success()).or_else(
                || {
                    let mut others = rest[1..].iter().chain(before);
                    others.find_map(|other| other.stealer().steal_batch_and_pop(queue).success())
                },
            )
        })
    }

    /// The number of tasks in the calling worker's queue.
    pub(super) fn queue_len(&self) -> usize {
        self.with_worker(|worker| worker.map_or(0, |worker| worker.queue.len()))
    }

    pub(super) fn has_work(&self, index: usize) -> bool {
        self.mailboxes[index].has_mail()
            || !self.injector.is_empty()
            || self.mailboxes.iter().any(|other| !other.stealer().is_empty())
            || self.is_stopping()
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Acquire)
    }

    pub(super) fn begin_stop(&self) {
        self.stopping.store(true, SeqCst);
        for mailbox in &self.mailboxes {
            mailbox.doorbell().ring();
        }
    }

    /// Drops what the stopped workers left in their queues.
    pub(super) fn drain(&self) {
        let drain = |steal: &dyn Fn() -> Steal<Runnable>| while !steal().is_empty() {};
        drain(&|| self.injector.steal());
        for mailbox in &self.mailboxes {
            drain(&|| mailbox.stealer().steal());
            mailbox.take_pinned().for_each(drop);
            mailbox.refuse_requests();
            mailbox.fire_timers(Duration::MAX);
        }
    }

    /// Wakes one parked worker, starting the search at the one that serves the calling thread.
    fn wake_one(&self) {
        let (before, rest) = self.mailboxes.split_at(local::thread_index() % self.mailboxes.len());
        rest.iter().chain(before).any(|mailbox| mailbox.doorbell().ring());
    }
}

impl Backend for Scheduler {
    fn workers(&self) -> usize {
        self.mailboxes.len()
    }

    fn uses_io_uring(&self) -> bool {
        !self.fell_back.load(Relaxed)
    }

    fn is_worker_thread(&self) -> bool {
        self.with_worker(|worker| worker.is_some())
    }

    fn schedule(&self, task: Runnable, placement: Placement) {
        if let Placement::Pinned(index) = placement {
            self.mailboxes[index].post_pinned(task);
            self.alert(index);
            return;
        }
        let wants_help =
            self.with_worker(|worker| match worker.inspect(|it| it.wake_main_task()) {
                Some(worker)
                    if matches!(placement, Placement::Yielded) && worker.queue.is_empty() =>
                {
                    worker
                        .yielded
                        .replace(Some(task))
                        .into_iter()
                        .for_each(|other| worker.queue.push(other));
                    false
                }
                Some(worker) => {
                    worker.queue.push(task);
                    // This worker reaches a single waiting task sooner than another could wake up. A
                    // longer queue wakes one more worker each time its length doubles.
                    let waiting = worker.queue.len();
                    waiting > 1 && waiting.is_power_of_two()
                }
                None => {
                    self.injector.push(task);
                    true
                }
            });
        if wants_help {
            self.wake_one();
        }
    }

    fn submit(&self, mut request: Request) {
        // A read-ahead goes to the next worker, so that the asking one can go on with its scan.
        let is_ahead = request.is_ahead();
        let index = (local::thread_index() + usize::from(is_ahead)) % self.mailboxes.len();
        let mailbox = &self.mailboxes[index];
        mailbox.post_request(request);
        if !self.alert(index) {
            // If the workers are stopping, nobody may look into the mailbox again. The fence
            // ensures that either the final drain sees this request or this thread sees the stop.
            fence(SeqCst);
            if self.is_stopping() {
                mailbox.refuse_requests();
            }
        }
    }

    fn unblock(&self, job: Box<dyn FnOnce() + Send>) {
        self.supervisor.run(job);
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn wake_at(&self, deadline: Duration, waker: Waker) -> bool {
        let index = local::thread_index() % self.mailboxes.len();
        self.mailboxes[index].post_timer(deadline, waker);
        self.alert(index);
        !self.is_stopping()
    }

    fn entropy(&self) -> u64 {
        use std::hash::BuildHasher;
        std::hash::RandomState::new().hash_one(std::time::SystemTime::now())
    }

    fn file_system(&self) -> Arc<dyn FileSystem> {
        Arc::new(OsFileSystem)
    }

    fn stop(&self, cancel: Box<dyn Fn() -> bool + Send>) {
        self.supervisor.stop(cancel);
    }

    fn stopped(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.supervisor.stopped())
    }
}
