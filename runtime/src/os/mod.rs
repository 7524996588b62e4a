//! The real machine: io_uring where the kernel allows it, and plain threads where it does not.

mod atomics;
mod blocking;
mod doorbell;
mod files;
mod limits;
#[cfg_attr(not(linux), path = "no_local_tasks.rs")]
pub(crate) mod local_tasks;
mod mailbox;
#[cfg(linux)]
mod oversleep;
#[cfg(linux)]
mod ring;
mod scheduler;
mod spinner;
mod supervisor;
mod system;
mod worker;

pub(crate) use limits::{FileLease, has_descriptors_for};
pub use limits::{available_cores, default_workers, memory_for_cache};
pub(crate) use supervisor::start;
pub use system::is_core_allowed;

/// How to start a runtime.
#[derive(Clone, Debug)]
pub struct Config {
    /// The number of worker threads, at least one.
    pub workers: usize,
    /// The core of each worker, or nothing to leave them to the operating system.
    pub cores: Vec<usize>,
}
