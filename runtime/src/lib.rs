//! Workers, tasks, timers and files for yieldstore. This crate is internal: use `yieldstore`.
//!
//! It is the only code in the engine that touches the operating system, a clock or entropy. Every
//! such call goes through the traits of `backend`, which io_uring, plain threads and a simulator
//! each implement.
//!
//! # Folders
//!
//! Each uses only those above it, and the single files beside them.
//!
//! | Folder | Job |
//! |---|---|
//! | `sync` | Lets tasks wait for a condition, or for the failure that stops all writes. |
//! | `metrics` | Counters and histograms that are sharded by thread. |
//! | `memory` | Aligned buffers, huge-page mappings and NUMA placement. |
//! | `backend` | The traits that a machine implements, and the I/O requests that it serves. |
//! | `os` | The real machine: worker threads, io_uring, and blocking I/O as the fallback and outside Linux. |
//! | `executor` | [`Runtime`], which spawns, joins and cancels tasks on a back end. |
//! | `fs` | A database's locked [`Folder`], its [`File`]s and their [`Label`]s. |
//! | `sim` | The simulated machine, for tests. |
//!
//! # Rules
//!
//! - **Requests own their memory.** A request owns its buffer and its descriptor from submission to
//!   completion, so a dropped future frees nothing that the kernel still uses.
//! - **Requests complete once.** Every request completes exactly once, in full or with an error.
//!   A short read or write is continued here, and callers never see one.
//! - **Wake by doorbell.** Other threads wake a worker through its eventfd. They never own a
//!   glommio waker of ours, since glommio's handling of their drops is racy.
//! - **Panics stay in their task.** A panic becomes its task's error, and the worker runs on.
//! - **Priority without starvation.** Log writes go before reads, and reads before background
//!   writes. Each priority has capacity of its own, so none starves.
//!
//! # Departures
//!
//! glommio's tasks are not `Send` and its file I/O copies. So each executor runs one long-lived
//! task, which runs our `Send` tasks and drives a ring that reads straight into frames. Once the
//! application has started a local task on a worker, that task takes turns with glommio's others.
//! Until then it keeps the thread, and waits in `poll`.

pub mod ablation;
mod backend;
pub mod codec;
mod error;
mod executor;
mod fork;
mod fs;
pub mod local;
mod memory;
mod metrics;
mod os;
#[cfg(feature = "sim")]
pub mod sim;
mod sync;
pub mod test_hooks;

pub use backend::{Access, Destination, Priority, ReadJob, Target};
pub use error::{Error, ErrorKind, Result};
pub use executor::{
    Host, JoinHandle, Runtime, Waited, block_on, block_on_within, wake_to_wait_for,
};
pub use fork::{Process, ProcessBound, Uninherited};
pub use fs::{FORMAT_VERSION, File, Folder, Label, Warning, WarningKind};
#[cfg(target_os = "linux")]
pub use glommio;
pub use memory::{BLOCK_SIZE, Buffer, HUGE_PAGE_SIZE, Mapping, check_node, prefetch};
pub use metrics::{Counters, Latencies, LatencyCounts};
pub use os::{Config, available_cores, default_workers, is_core_allowed, memory_for_cache};
pub use sync::{Poison, Signal};
