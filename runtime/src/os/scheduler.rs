//! The queues by which tasks, requests and timers reach the workers.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::*, fence},
    },
    task::Waker,
    time::{Duration, Instant},
};

use async_task::Runnable;
use crossbeam_deque::{Injector, Steal, Stealer, Worker};
use crossbeam_queue::SegQueue;
use crossbeam_utils::CachePadded;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{doorbell::Doorbell, files::OsFileSystem, helpers::Helpers, supervisor::Supervisor};
use crate::{
    Error,
    backend::{Backend, FileSystem, Placement},
    local,
    request::Request,
};

const NO_TIMER: u64 = u64::MAX;

/// What a worker thread knows of itself.
struct Seat {
    scheduler: *const Scheduler,
    index: usize,
    queue: Worker<Runnable>,
    /// The worker's only task, between two of its turns. A thief would gain nothing but cold caches.
    lone: Cell<Option<Runnable>>,
}

thread_local! {
    static SEAT: RefCell<Option<Seat>> = const { RefCell::new(None) };
}

/// Everything that other threads hand to one worker.
pub(super) struct Mailbox {
    pub(super) doorbell: Doorbell,
    pub(super) pinned: SegQueue<Runnable>,
    pub(super) requests: SegQueue<Request>,
    stealer: Stealer<Runnable>,
    /// Keyed by the deadline in nanoseconds.
    timers: Mutex<BTreeMap<u64, Vec<Waker>>>,
    next_timer: AtomicU64,
}

impl Mailbox {
    pub(super) fn new(doorbell: Doorbell, stealer: Stealer<Runnable>) -> Self {
        let (pinned, requests) = (SegQueue::new(), SegQueue::new());
        let next_timer = AtomicU64::new(NO_TIMER);
        Self { doorbell, pinned, requests, stealer, timers: Mutex::default(), next_timer }
    }

    pub(super) fn next_timer(&self) -> Option<Duration> {
        Some(self.next_timer.load(Relaxed)).filter(|&at| at != NO_TIMER).map(Duration::from_nanos)
    }

    pub(super) fn fire_timers(&self, now: Duration) {
        while self.next_timer().is_some_and(|deadline| deadline <= now) {
            let mut timers = self.timers.lock();
            let due = timers.pop_first();
            self.next_timer.store(timers.keys().next().copied().unwrap_or(NO_TIMER), Relaxed);
            drop(timers);
            due.into_iter().flat_map(|(_, wakers)| wakers).for_each(Waker::wake);
        }
    }
}

pub(super) struct Scheduler {
    pub(super) mailboxes: Box<[CachePadded<Mailbox>]>,
    pub(super) helpers: Arc<Helpers>,
    pub(super) supervisor: Supervisor,
    pub(super) fell_back: AtomicBool,
    injector: Injector<Runnable>,
    stopping: AtomicBool,
    started: Instant,
}

impl Scheduler {
    pub(super) fn new(mailboxes: Vec<Mailbox>, supervisor: Supervisor) -> Self {
        Self {
            mailboxes: mailboxes.into_iter().map(CachePadded::new).collect(),
            helpers: Arc::default(),
            supervisor,
            fell_back: AtomicBool::new(false),
            injector: Injector::new(),
            stopping: AtomicBool::new(false),
            started: Instant::now(),
        }
    }

    /// Makes the calling thread worker `index`.
    pub(super) fn take_seat(&self, index: usize, queue: Worker<Runnable>) {
        local::set_thread_index(index);
        local::seed(self.entropy());
        SEAT.set(Some(Seat { scheduler: self, index, queue, lone: Cell::new(None) }));
    }

    /// Leaves the calling worker's tasks where [`drain`](Self::drain) finds them.
    pub(super) fn leave_seat(&self) {
        self.with_seat(|seat| seat.map(|seat| seat.lone.take().map(|task| seat.queue.push(task))));
    }

    fn with_seat<T>(&self, use_seat: impl FnOnce(Option<&Seat>) -> T) -> T {
        let mut use_seat = Some(use_seat);
        let mut call = |seat: Option<&Seat>| use_seat.take().expect("called once")(seat);
        // Thread-local destructors may wake tasks after the seat is gone.
        SEAT.try_with(|seat| {
            call(seat.borrow().as_ref().filter(|seat| std::ptr::eq(seat.scheduler, self)))
        })
        .unwrap_or_else(|_| call(None))
    }

    /// Moves tasks that arrived from other threads to the back of the calling worker's queue.
    pub(super) fn accept_arrivals(&self) {
        self.with_seat(|seat| seat.map(|seat| self.injector.steal_batch(&seat.queue)));
    }

    /// The calling worker's next task: its own, a new arrival or a stolen one.
    pub(super) fn next_task(&self) -> Option<Runnable> {
        self.with_seat(|seat| {
            let Seat { index, queue, lone, .. } = seat?;
            match lone.take() {
                Some(task) if queue.is_empty() => return Some(task),
                Some(task) => queue.push(task),
                None => {}
            }
            let (before, rest) = self.mailboxes.split_at(*index);
            queue.pop().or_else(|| self.injector.steal_batch_and_pop(queue).success()).or_else(
                || {
                    let mut others = rest[1..].iter().chain(before);
                    others.find_map(|other| other.stealer.steal_batch_and_pop(queue).success())
                },
            )
        })
    }

    /// The number of tasks in the calling worker's queue.
    pub(super) fn backlog(&self) -> usize {
        self.with_seat(|seat| seat.map_or(0, |seat| seat.queue.len()))
    }

    pub(super) fn has_work(&self, index: usize) -> bool {
        let mailbox = &self.mailboxes[index];
        !mailbox.pinned.is_empty()
            || !mailbox.requests.is_empty()
            || !self.injector.is_empty()
            || self.mailboxes.iter().any(|other| !other.stealer.is_empty())
            || self.is_stopping()
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Acquire)
    }

    pub(super) fn begin_stop(&self) {
        self.stopping.store(true, SeqCst);
        for mailbox in &self.mailboxes {
            mailbox.doorbell.ring();
        }
    }

    /// Drops what the stopped workers left in their queues.
    pub(super) fn drain(&self) {
        let drain = |steal: &dyn Fn() -> Steal<Runnable>| while !steal().is_empty() {};
        drain(&|| self.injector.steal());
        for mailbox in &self.mailboxes {
            drain(&|| mailbox.stealer.steal());
            while mailbox.pinned.pop().is_some() {}
            Self::refuse_requests(mailbox);
            mailbox.fire_timers(Duration::MAX);
        }
    }

    fn refuse_requests(mailbox: &Mailbox) {
        while let Some(request) = mailbox.requests.pop() {
            request.finish(Err(Error::closed()));
        }
    }

    /// Wakes one parked worker, preferring the one that serves the calling thread's lane.
    fn wake_one(&self) {
        let (before, rest) = self.mailboxes.split_at(local::thread_index() % self.mailboxes.len());
        rest.iter().chain(before).any(|mailbox| mailbox.doorbell.ring());
    }

    fn own_mailbox(&self) -> &Mailbox {
        &self.mailboxes[local::thread_index() % self.mailboxes.len()]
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
        self.with_seat(|seat| seat.is_some())
    }

    fn schedule(&self, task: Runnable, placement: Placement) {
        if let Placement::Pinned(index) = placement {
            self.mailboxes[index].pinned.push(task);
            self.mailboxes[index].doorbell.ring();
            return;
        }
        let wants_help = self.with_seat(|seat| match seat {
            Some(seat) if matches!(placement, Placement::Again) && seat.queue.is_empty() => {
                seat.lone.replace(Some(task)).into_iter().for_each(|other| seat.queue.push(other));
                false
            }
            Some(seat) => {
                seat.queue.push(task);
                // The worker gets to a lone task sooner than another could wake. A longer queue
                // calls for help each time it doubles.
                let waiting = seat.queue.len();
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
        let is_ahead = request.is_ahead();
        let mailbox =
            &self.mailboxes[(local::thread_index() + usize::from(is_ahead)) % self.mailboxes.len()];
        mailbox.requests.push(request);
        if is_ahead || !self.is_worker_thread() {
            mailbox.doorbell.ring();
            fence(SeqCst);
            if self.is_stopping() {
                Self::refuse_requests(mailbox);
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
        let mailbox = self.own_mailbox();
        let deadline = u64::try_from(deadline.as_nanos()).unwrap_or(NO_TIMER - 1);
        let mut timers = mailbox.timers.lock();
        timers.entry(deadline).or_default().push(waker);
        mailbox.next_timer.fetch_min(deadline, Relaxed);
        drop(timers);
        mailbox.doorbell.ring();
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
