//! Workers, tasks, timers and files for yieldstore. This crate is internal: use `yieldstore`.
//!
//! It is the only code in the engine that touches the operating system, a clock or entropy. Every
//! such call passes through one seam, behind which stand io_uring, plain threads or a simulator.
//!
//! # Rules
//!
//! 1. A request owns its memory from submission to completion, so a dropped future frees nothing
//!    that the kernel still uses.
//! 2. Every request completes exactly once, in full or with an error. Short transfers continue here.
//! 3. Other threads wake a worker through its doorbell. They never hold a glommio waker.
//! 4. A panic ends at the edge of its task.
//! 5. Log requests go before reads, and reads before background writes. Each class has ring capacity
//!    of its own, so none starves.
//!
//! # Departures
//!
//! glommio's tasks are not `Send` and its file I/O copies. So each executor runs one long-lived
//! task, which runs our `Send` tasks and drives a ring that reads straight into frames. glommio
//! parks the thread and keeps its timer once the worker has had no work for a while.

pub mod ablation;
mod backend;
mod buffer;
pub mod codec;
mod counters;
mod error;
mod file;
mod folder;
mod handle;
mod label;
mod latency;
pub mod local;
mod memory;
mod os;
mod request;
mod signal;
#[cfg(feature = "sim")]
pub mod sim;
mod sync;
mod task;
pub mod test_hooks;

pub use backend::Access;
pub use buffer::{BLOCK_SIZE, Buffer};
pub use counters::Counters;
pub use error::{Error, ErrorKind, Result};
pub use file::File;
pub use folder::Folder;
pub use handle::{Host, Runtime};
pub use label::Label;
pub use latency::{Latencies, LatencyCounts};
pub use memory::{HUGE_PAGE_SIZE, Mapping, prefetch};
pub use os::{Config, available_cores, is_core_allowed, numa::check_node};
pub use request::{Destination, Priority, Target};
pub use signal::{Poison, Signal};
pub use task::JoinHandle;
