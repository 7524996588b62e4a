//! The thread that makes blocking calls while the workers run, and cleans up when they stop.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*},
        mpsc,
    },
    thread::{self, JoinHandle},
};

use parking_lot::Mutex;

use super::{
    Config,
    doorbell::Doorbell,
    limits::WorkerLease,
    mailbox::Mailbox,
    scheduler::Scheduler,
    system::{self, ThreadId},
    worker,
};
use crate::{Error, Result, Signal, backend::Backend, error, local};

enum Message {
    Run(Box<dyn FnOnce() + Send>),
    Stop(Box<dyn Fn() -> bool + Send>),
}

pub(super) struct Supervisor {
    sender: mpsc::Sender<Message>,
    thread: Mutex<Option<JoinHandle<ThreadId>>>,
    finished: AtomicBool,
    changed: Signal,
}

impl Supervisor {
    pub(super) fn run(&self, job: Box<dyn FnOnce() + Send>) {
        // After a stop the job is dropped, which its caller sees as `Closed`.
        let _ = self.sender.send(Message::Run(job));
    }

    pub(super) fn stop(&self, cancel: Box<dyn Fn() -> bool + Send>) {
        let _ = self.sender.send(Message::Stop(cancel));
    }

    pub(super) async fn stopped(&self) {
        self.changed.until(|| self.finished.load(Acquire)).await;
        // The thread has nothing left to do, so this blocks for microseconds. An executor that
        // polls inside `wake` may be running on that very thread.
        let thread = self.thread.lock().take_if(|it| it.thread().id() != thread::current().id());
        thread.into_iter().for_each(join);
    }
}

/// Starts the workers and their supervisor.
pub(crate) fn start(config: Config) -> Result<Arc<dyn Backend>> {
    let refused = |error: io::Error| {
        let fix = if error::is_out_of_descriptors(&error) {
            error::advice(&error)
        } else {
            "use fewer, or raise the limits on threads (ulimit -u, pids.max) and memory"
        };
        Error::resource("start the workers", fix, error)
    };
    let mut mailboxes = Vec::new();
    let mut private_parts = Vec::new();
    for lease in WorkerLease::for_workers(config.workers.max(1)) {
        let [event, ringing_end] = system::wakeup_pair().map_err(refused)?;
        let doorbell = Doorbell::new(&ringing_end);
        let queue = crossbeam_deque::Worker::new_fifo();
        mailboxes.push(Mailbox::new(doorbell, queue.stealer()));
        private_parts.push((queue, (ringing_end, event), lease));
    }
    let (sender, receiver) = mpsc::channel();
    let supervisor = Supervisor {
        sender,
        thread: Mutex::default(),
        finished: AtomicBool::new(false),
        changed: Signal::default(),
    };
    let scheduler = Arc::new(Scheduler::new(mailboxes, supervisor));

    let workers = private_parts.into_iter().enumerate().map(|(index, (queue, ends, lease))| {
        let scheduler = scheduler.clone();
        let core = config.cores.get(index).copied();
        spawn(format!("yieldstore-{index}"), move || {
            if let Some((core, Err(error))) = core.map(|core| (core, system::pin_thread(core))) {
                tracing::warn!(
                    "a worker runs unpinned, since it cannot be pinned to core {core}: {error}"
                );
            }
            // The ringing end is captured too, and closes with the thread.
            let ends = ends;
            worker::run(&scheduler, index, queue, &ends.1, &lease);
        })
    });
    let started = workers.collect::<io::Result<Vec<_>>>().and_then(|workers| {
        let scheduler = scheduler.clone();
        spawn("yieldstore-fs".into(), move || supervise(&scheduler, receiver, workers))
    });
    let thread = started.inspect_err(|_| scheduler.begin_stop()).map_err(refused)?;
    *scheduler.supervisor().thread.lock() = Some(thread);
    Ok(scheduler)
}

/// Runs blocking jobs until it is told to stop, and then joins every other thread and drops the
/// tasks that are left.
fn supervise(
    scheduler: &Scheduler,
    inbox: mpsc::Receiver<Message>,
    workers: Vec<JoinHandle<ThreadId>>,
) {
    let cancel = inbox.into_iter().find_map(|message| match message {
        Message::Run(job) => {
            job();
            None
        }
        Message::Stop(cancel) => Some(cancel),
    });
    scheduler.begin_stop();
    workers.into_iter().for_each(join);
    scheduler.blocking_io().stop();
    // A task is dropped by waking it and discarding it from the queue. Its destructor may wake
    // others, so this repeats until none is left.
    loop {
        let tasks_remain = cancel.as_ref().is_some_and(|cancel| cancel());
        scheduler.drain();
        if !tasks_remain {
            break;
        }
    }
    scheduler.supervisor().finished.store(true, Release);
    scheduler.supervisor().changed.notify();
}

/// Starts a thread that returns its id, for [`join`].
pub(super) fn spawn(
    name: String,
    run: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<ThreadId>> {
    thread::Builder::new().name(name).spawn(|| {
        local::mark_engine_thread();
        run();
        system::thread_id()
    })
}

/// Joins a thread and waits until the kernel has forgotten it, so that a closed database leaves
/// none behind.
pub(super) fn join(thread: JoinHandle<ThreadId>) {
    thread.join().into_iter().for_each(system::await_exit);
}
