//! Throughput and latency benchmarks for yieldstore, and the harness that its peers run under.
//!
//! # Where things are
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! |---|---|
//! | `data` | The rows, and the checks of what an engine returns |
//! | `measure` | Runs clients for a round, and records rates, latencies and costs |
//! | `controls` | The same requests against the bare disk |
//! | `engine` | The trait that an engine implements, and yieldstore's implementation |
//! | `workloads` | What the clients do to an engine |
//! | [`report`] | Tables, JSON, histogram logs and plots |
//! | `harness` | Keeps loaded databases, opens them and alternates their rounds |
//! | [`args`], [`suite`], `studies`, `trace` | The commands |
//!
//! # Rules
//!
//! - **Same client.** Every engine runs the same client code, behind [`Engine`], and every byte
//!   read is checked.
//! - **No shared transaction.** Each request is a transaction of its own.
//! - **Light harness.** On a path that takes nanoseconds, the harness does not allocate, write a
//!   shared cache line or read the clock for each operation. It samples latency there.
//! - **Count from when it was due.** At a fixed arrival rate, latency includes the time that a
//!   request waited to begin, and a request that was never served still counts.
//! - **Pay for your background work.** A round's costs are counted until the process is idle again,
//!   so one engine's compaction or write-back never falls into another's round.

pub mod args;
mod controls;
mod data;
mod engine;
mod harness;
mod measure;
pub mod report;
pub mod shared_lines;
#[cfg(feature = "ablation")]
pub mod studies;
pub mod suite;
#[cfg(feature = "ablation")]
pub mod trace;
mod workloads;

pub use controls::{BareDisk, Control, Fio};
pub use data::{Dataset, Key, Residence};
pub use engine::{Engine, Settings, Yieldstore};
pub use harness::{
    Adapter, DataFolder, Purpose, Side, Subject, TpccAdapter, TpccSubject, alternate, best_clients,
};
pub use measure::{Client, Counters, Executor, Host, Measurement, Plan, drive, median};
pub use workloads::{Batches, Deletion, Load, Workload};
