//! The simulated scheduler and clock.

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Waker,
    time::Duration,
};

use async_task::Runnable;
use futures_util::future::BoxFuture;
use rand::RngExt;

use super::{Rng, World, disk::SimFileSystem};
use crate::{
    Error, Signal,
    backend::{Backend, FileSystem, Placement, Request},
    local,
};

/// How far the clock moves for each scheduling step.
const STEP: Duration = Duration::from_micros(2);

/// Something that can happen in one scheduling step.
pub(super) enum Event {
    Poll {
        task: Runnable,
        thread_index: usize,
        process: Arc<Status>,
    },
    Timer(Waker),
    Job(Box<dyn FnOnce() + Send>),
    /// A request takes effect at one moment and completes at the same or a later one.
    Execute(Request),
    Complete(Request, io::Result<usize>),
    Stop(Box<dyn Fn() -> bool + Send>, Arc<Status>),
}

#[derive(Default)]
pub(super) struct Status {
    stopping: AtomicBool,
    stopped: AtomicBool,
    changed: Signal,
}

/// The pending events, of which the seed picks the next.
pub(super) struct Queues {
    pub(super) rng: Rng,
    pub(super) now: Duration,
    pub(super) latency: Duration,
    ready: Vec<Event>,
    /// Keyed by the time and then by the order of arrival.
    later: BTreeMap<(Duration, u64), Event>,
    arrivals: u64,
    steps_to_crash: Option<u64>,
    on_worker: bool,
    /// The most operations that a task runs between yields, in this process.
    budget: u32,
}

impl Queues {
    pub(super) fn new(rng: Rng) -> Self {
        let (now, ready, later) = Default::default();
        Self {
            rng,
            now,
            latency: Duration::from_micros(100),
            ready,
            later,
            arrivals: 0,
            steps_to_crash: None,
            on_worker: false,
            budget: 1,
        }
    }

    /// Prepares for a new process. Returns a seed for its thread, and the time.
    pub(super) fn boot(&mut self) -> (u64, Duration) {
        self.steps_to_crash = None;
        self.budget = 1 << self.rng.random_range(1..8);
        (self.rng.random(), self.now)
    }

    pub(super) fn set_crash_point(&mut self, steps: u64) {
        self.steps_to_crash = Some(steps);
    }

    pub(super) fn has_reached_crash_point(&mut self) -> bool {
        self.steps_to_crash
            .as_mut()
            .is_some_and(|left| std::mem::replace(left, left.saturating_sub(1)) == 0)
    }

    pub(super) fn enter_thread(&mut self, thread_index: usize, on_worker: bool) {
        self.on_worker = on_worker;
        local::set_thread_index(thread_index);
        local::set_budget(self.rng.random_range(1..=self.budget));
    }

    /// One of the events that are due, or `None` for the main future's turn.
    pub(super) fn next_event(&mut self, main_is_ready: bool) -> Option<Event> {
        self.now += STEP;
        if self.ready.is_empty() && !main_is_ready {
            self.now = self.now.max(self.later.keys().next()?.0);
        }
        while let Some(due) = self.later.first_entry().filter(|entry| entry.key().0 <= self.now) {
            self.ready.push(due.remove());
        }
        let choice = self.rng.random_range(..self.ready.len() + usize::from(main_is_ready));
        (choice < self.ready.len()).then(|| self.ready.swap_remove(choice))
    }

    fn at(&mut self, time: Duration, event: Event) {
        self.arrivals += 1;
        self.later.insert((time, self.arrivals), event);
    }

    /// A third of the delays are none, and a few are very long.
    fn after_io_delay(&mut self, event: Event) {
        let factor = match self.rng.random_range(0..100) {
            ..33 => 0.0,
            33..98 => self.rng.random(),
            _ => self.rng.random_range(0.0..50.0),
        };
        self.at(self.now + self.latency.mul_f64(factor), event);
    }
}

impl Event {
    pub(super) fn happen(self, world: &World) {
        match self {
            Self::Poll { process, .. } if process.stopping.load(Relaxed) => {}
            Self::Poll { task, thread_index, .. } => {
                world.queues.lock().enter_thread(thread_index, true);
                task.run();
            }
            Self::Timer(waker) => waker.wake(),
            Self::Job(job) => job(),
            Self::Execute(mut request) => {
                let outcome = request.call();
                world.queues.lock().after_io_delay(Self::Complete(request, outcome));
            }
            Self::Complete(request, outcome) => {
                if let Some(unfinished) = request.advance(outcome) {
                    world.queues.lock().after_io_delay(Self::Execute(unfinished));
                }
            }
            Self::Stop(cancel, status) if cancel() => {
                world.queues.lock().ready.push(Self::Stop(cancel, status))
            }
            Self::Stop(_, status) => {
                status.stopped.store(true, Relaxed);
                status.changed.notify();
            }
        }
    }
}

/// Ends every runtime. Each write in flight lands or not, and nothing else reaches the disk.
pub(super) fn kill_all<M>(world: &World, main: M) {
    world.disk.lock().dying = true;
    let mut runtimes = std::mem::take(&mut *world.runtimes.lock());
    runtimes.extend(crate::executor::take_simulated_guests());
    runtimes.iter().for_each(crate::Runtime::kill);
    drop(main);
    loop {
        let mut queues = world.queues.lock();
        let mut events = std::mem::take(&mut queues.ready);
        events.extend(std::mem::take(&mut queues.later).into_values());
        drop(queues);
        if events.is_empty() {
            return;
        }
        for event in events {
            match event {
                Event::Execute(mut request) => {
                    let _ = world.queues.lock().rng.random::<bool>().then(|| request.call());
                    request.finish(Err(Error::closed()));
                }
                Event::Complete(request, _) => request.finish(Err(Error::closed())),
                Event::Stop(..) => event.happen(world),
                Event::Poll { .. } | Event::Timer(_) | Event::Job(_) => {}
            }
        }
    }
}

/// One runtime's view of the machine.
pub(super) struct Process {
    world: Arc<World>,
    workers: usize,
    status: Arc<Status>,
}

impl Process {
    pub(super) fn start(world: Arc<World>, workers: usize) -> Arc<Self> {
        Arc::new(Self { world, workers, status: Arc::default() })
    }
}

impl Backend for Process {
    fn workers(&self) -> usize {
        self.workers
    }

    fn uses_io_uring(&self) -> bool {
        false
    }

    fn is_worker_thread(&self) -> bool {
        self.world.queues.lock().on_worker
    }

    fn schedule(&self, task: Runnable, placement: Placement) {
        let mut queues = self.world.queues.lock();
        let thread_index = match placement {
            Placement::Pinned(index) => index,
            Placement::Anywhere | Placement::Yielded => queues.rng.random_range(..self.workers),
        };
        queues.ready.push(Event::Poll { task, thread_index, process: self.status.clone() });
    }

    fn submit(&self, request: Request) {
        if self.status.stopping.load(Relaxed) {
            return request.finish(Err(Error::closed()));
        }
        self.world.queues.lock().after_io_delay(Event::Execute(request));
    }

    fn unblock(&self, job: Box<dyn FnOnce() + Send>) {
        self.world.queues.lock().after_io_delay(Event::Job(job));
    }

    fn now(&self) -> Duration {
        self.world.queues.lock().now
    }

    fn wake_at(&self, deadline: Duration, waker: Waker) -> bool {
        self.world.queues.lock().at(deadline, Event::Timer(waker));
        !self.status.stopping.load(Relaxed)
    }

    fn entropy(&self) -> u64 {
        self.world.queues.lock().rng.random()
    }

    fn file_system(&self) -> Arc<dyn FileSystem> {
        Arc::new(SimFileSystem(self.world.disk.clone()))
    }

    fn stop(&self, cancel: Box<dyn Fn() -> bool + Send>) {
        self.status.stopping.store(true, Relaxed);
        self.world.queues.lock().ready.push(Event::Stop(cancel, self.status.clone()));
    }

    fn stopped(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.status.changed.until(|| self.status.stopped.load(Relaxed)))
    }
}
