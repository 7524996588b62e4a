//! A simulated machine: one folder on a faulty disk, a clock, and any number of workers on one thread.
//!
//! Every choice comes from the seed, so a run can be replayed exactly. While [`Simulation::run`] drives
//! a thread, a runtime that is started on it is a simulated one.

mod disk;
mod file;
mod process;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

pub use disk::{Failure, Faults};

use crate::{
    Runtime, executor, local,
    test_hooks::{self, Hooks, Rare, Safeguard},
};
use disk::Disk;
use process::{Process, Queues};

/// A run that takes longer than this on the simulated clock is taken to hang.
const PATIENCE: Duration = Duration::from_secs(120);

type Rng = Xoshiro256PlusPlus;

/// The simulated machine, which outlives the processes that run on it.
struct World {
    hooks: Arc<Hooks>,
    disk: Arc<Mutex<Disk>>,
    queues: Mutex<Queues>,
    runtimes: Mutex<Vec<Runtime>>,
}

impl World {
    fn start_runtime(self: &Arc<Self>, workers: usize) -> Runtime {
        let runtime = Runtime::new(Process::start(self.clone(), workers));
        self.runtimes.lock().push(runtime.clone());
        runtime
    }
}

/// How a process ends without closing.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Crash {
    /// Its writes stay readable, synced or not.
    Kill,
    /// Any part of what was not synced is lost.
    PowerLoss,
}

/// A simulated machine.
#[derive(Clone)]
pub struct Simulation(Arc<World>);

/// The waker of the main future, which only notes that it was woken.
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// Puts the calling thread under the simulation until it is dropped, even by a panic.
struct Driving;

impl Driving {
    fn new(world: Arc<World>) -> Self {
        test_hooks::install(Some(world.hooks.clone()));
        executor::substitute_start(Some(Box::new(move |workers| world.start_runtime(workers))));
        Self
    }
}

impl Drop for Driving {
    fn drop(&mut self) {
        test_hooks::install(None);
        executor::substitute_start(None);
    }
}

impl Simulation {
    /// A machine with an empty disk. With `disabled`, the engine runs without that safeguard.
    pub fn new(seed: u64, disabled: Option<Safeguard>) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let disk = Arc::new(Mutex::new(Disk::new(Rng::from_rng(&mut rng))));
        Self(Arc::new(World {
            hooks: Arc::new(Hooks::new(disabled)),
            disk,
            queues: Mutex::new(Queues::new(rng)),
            runtimes: Mutex::default(),
        }))
    }

    /// Runs `main` as a process. It returns `None` if the process reaches its crash point first.
    /// Either way, whatever is still running then ends in `crash`.
    ///
    /// # Panics
    ///
    /// If the process hangs.
    pub fn run<T>(&self, crash: Crash, main: impl Future<Output = T>) -> Option<T> {
        let world = &self.0;
        let _driving = Driving::new(world.clone());
        let (seed, started) = world.queues.lock().boot();
        local::seed(seed);
        let mut main = Box::pin(main);
        let woken = Arc::new(Flag(AtomicBool::new(true)));
        let waker = Waker::from(woken.clone());
        let output = loop {
            let mut queues = world.queues.lock();
            if queues.has_reached_crash_point() {
                break None;
            }
            assert!(queues.now < started + PATIENCE, "the simulated process makes no progress");
            let main_is_ready = woken.0.load(Relaxed);
            match queues.next_event(main_is_ready) {
                Some(event) => {
                    drop(queues);
                    event.happen(world);
                }
                None => {
                    assert!(main_is_ready, "the simulated process waits for nothing");
                    let thread_index = queues.rng.random_range(..8usize);
                    queues.enter_thread(thread_index, false);
                    drop(queues);
                    woken.0.store(false, Relaxed);
                    if let Poll::Ready(output) =
                        main.as_mut().poll(&mut Context::from_waker(&waker))
                    {
                        break Some(output);
                    }
                }
            }
        };
        process::kill_all(world, main);
        world.disk.lock().restart(crash);
        output
    }

    /// Makes the running process crash after this many more scheduling steps.
    pub fn crash_after(&self, steps: u64) {
        self.0.queues.lock().set_crash_point(steps);
    }

    /// Sets how the disk behaves from now on, and restarts its count of calls.
    pub fn set_faults(&self, faults: Faults) {
        self.0.queues.lock().latency = faults.latency;
        self.0.disk.lock().set_faults(faults);
    }

    /// Makes `folder` a volume of its own, which holds this many bytes. It may be fewer than its files
    /// take already, as when another program has used up the rest.
    pub fn set_capacity(&self, folder: &str, bytes: u64) {
        self.0.disk.lock().set_capacity(folder, bytes);
    }

    /// The bytes of the volume that the files in `folder` take.
    pub fn space_used(&self, folder: &str) -> u64 {
        self.0.disk.lock().space_used(&format!("{folder}/"))
    }

    /// The bytes that have been read from a file.
    pub fn bytes_read(&self, name: &str) -> u64 {
        self.0.disk.lock().file(name).map_or(0, |file| file.bytes_read)
    }

    /// Makes the allocator's groups 1 MiB each. It must come before any database is created.
    pub fn use_small_groups(&self) {
        self.0.hooks.use_small_groups();
    }

    /// Lets no split collide with another, so that each takes the lowest free page as in format version 1.
    pub fn take_lowest_pages(&self) {
        self.0.hooks.take_lowest_pages();
    }

    /// Whether a call has failed since the faults were set.
    pub fn has_failed_a_call(&self) -> bool {
        self.0.disk.lock().has_failed
    }

    /// The blocks of a file that hold data, except those of each descriptor's last two writes.
    pub fn older_blocks(&self, name: &str) -> Vec<u64> {
        self.0.disk.lock().file(name).map(|file| file.blocks(true)).unwrap_or_default()
    }

    /// The blocks of a file that hold data.
    pub fn blocks(&self, name: &str) -> Vec<u64> {
        self.0.disk.lock().file(name).map(|file| file.blocks(false)).unwrap_or_default()
    }

    /// Reads, and perhaps damages, a stored block behind the engine's back.
    pub fn tamper<T>(&self, name: &str, block: u64, change: impl FnOnce(&mut [u8]) -> T) -> T {
        self.0.disk.lock().file(name).expect("the file exists").tamper(block, change)
    }

    /// Makes every read fail that covers this block of a file.
    pub fn make_unreadable(&self, name: &str, block: u64) {
        self.0.disk.lock().make_unreadable(name, block);
    }

    /// Puts a file of whole blocks on the disk, or with `None` deletes it, behind the engine's back.
    pub fn replace_file(&self, name: &str, contents: Option<&[u8]>) {
        self.0.disk.lock().replace(name, contents);
    }

    /// The path and the contents of every file.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        self.0.disk.lock().contents()
    }

    /// How often each rare path was reached.
    pub fn reached(&self) -> BTreeMap<Rare, u64> {
        self.0.hooks.reached()
    }

    /// A number that two runs share only if they made the same choices.
    pub fn fingerprint(&self) -> u64 {
        let mut queues = self.0.queues.lock();
        queues.rng.random::<u64>() ^ queues.now.as_nanos() as u64 ^ self.0.disk.lock().fingerprint()
    }
}
