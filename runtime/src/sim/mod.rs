//! A simulated machine: one folder on a faulty disk, a clock, and any number of workers on one thread.
//!
//! Every choice comes from the seed, so a run can be replayed exactly. While [`Simulation::run`] drives
//! a thread, a runtime that is started on it is a simulated one.

mod disk;
mod file;
mod process;

use std::{
    cell::RefCell,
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
    Runtime, local,
    test_hooks::{Rare, Safeguard},
};
use disk::Disk;
use process::{Process, Queues};

/// A run that takes longer than this on the simulated clock is taken to hang.
const PATIENCE: Duration = Duration::from_secs(120);

type Rng = Xoshiro256PlusPlus;

thread_local! {
    static CURRENT: RefCell<Option<Arc<World>>> = const { RefCell::new(None) };
}

pub(crate) fn with_current<T>(use_world: impl FnOnce(&Arc<World>) -> T) -> Option<T> {
    CURRENT.try_with(|current| current.borrow().as_ref().map(use_world)).ok().flatten()
}

pub(crate) struct World {
    pub(crate) disabled: Option<Safeguard>,
    disk: Arc<Mutex<Disk>>,
    queues: Mutex<Queues>,
    runtimes: Mutex<Vec<Runtime>>,
    reached: Mutex<BTreeMap<Rare, u64>>,
}

impl World {
    pub(crate) fn reach(&self, path: Rare) {
        *self.reached.lock().entry(path).or_default() += 1;
    }

    pub(crate) fn start_runtime(self: &Arc<Self>, workers: usize) -> Runtime {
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

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// Makes the thread real again, even if a check panics.
struct Driving;

impl Drop for Driving {
    fn drop(&mut self) {
        CURRENT.set(None);
    }
}

impl Simulation {
    /// A machine with an empty disk. With `disabled`, the engine runs without that safeguard.
    pub fn new(seed: u64, disabled: Option<Safeguard>) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let disk = Arc::new(Mutex::new(Disk::new(Rng::from_rng(&mut rng))));
        let (runtimes, reached) = Default::default();
        Self(Arc::new(World {
            disabled,
            disk,
            queues: Mutex::new(Queues::new(rng)),
            runtimes,
            reached,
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
        CURRENT.set(Some(world.clone()));
        let _driving = Driving;
        let (seed, started) = world.queues.lock().boot();
        local::seed(seed);
        let (mut main, woken) = (Box::pin(main), Arc::new(Flag(AtomicBool::new(true))));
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
                    let lane = queues.rng.random_range(..8usize);
                    queues.enter_thread(lane, false);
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

    /// How often each rare path was reached.
    pub fn reached(&self) -> BTreeMap<Rare, u64> {
        self.0.reached.lock().clone()
    }

    /// A number that two runs share only if they made the same choices.
    pub fn fingerprint(&self) -> u64 {
        let mut queues = self.0.queues.lock();
        queues.rng.random::<u64>() ^ queues.now.as_nanos() as u64 ^ self.0.disk.lock().fingerprint()
    }
}
