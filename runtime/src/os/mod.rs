//! The real machine: io_uring where the kernel allows it, and plain threads where it does not.

mod atomics;
mod blocking;
mod doorbell;
mod files;
mod limits;
pub(crate) mod local_tasks;
mod mailbox;
mod oversleep;
mod ring;
mod scheduler;
mod spinner;
mod supervisor;
mod worker;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

pub(crate) use limits::{FileLease, has_descriptors_for};
pub use limits::{available_cores, default_workers, memory_for_cache};
pub(crate) use supervisor::start;

/// How to start a runtime.
#[derive(Clone, Debug)]
pub struct Config {
    /// The number of worker threads, at least one.
    pub workers: usize,
    /// The core of each worker, or nothing to leave them to the operating system.
    pub cores: Vec<usize>,
}

/// Whether the calling thread may run on `core`.
pub fn is_core_allowed(core: usize) -> bool {
    core < CpuSet::MAX_CPU && sched_getaffinity(None).is_ok_and(|allowed| allowed.is_set(core))
}

fn pin_thread(core: usize) {
    let mut only = CpuSet::new();
    only.set(core);
    if let Err(error) = sched_setaffinity(None, &only) {
        tracing::warn!("a worker runs unpinned, since it cannot be pinned to core {core}: {error}");
    }
}
