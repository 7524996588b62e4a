//! Throughput and latency benchmarks for yieldstore, and the harness that its peers run under.
//!
//! # Rules
//!
//! 1. Every engine runs the same client code, behind [`Engine`], and every byte read is checked.
//! 2. A read begins its own transaction.
//! 3. On a path that takes nanoseconds, the harness does not allocate, write a shared cache line or
//!    read the clock for each operation. It samples latency there.
//! 4. At a fixed arrival rate, latency counts from when a request was due, and a request that was
//!    never served still counts.

pub mod args;
mod dataset;
mod distribution;
mod driver;
mod engine;
mod fio;
mod pacer;
mod recorder;
pub mod report;
mod shelf;
#[cfg(feature = "ablation")]
pub mod studies;
mod subject;
pub mod suite;
mod terminals;
#[cfg(feature = "ablation")]
pub mod trace;
mod workload;
mod yieldstore_engine;

pub use dataset::{Dataset, Key, Residence};
pub use driver::{Client, Executor, Host, Plan, drive};
pub use engine::{Counters, Engine, Settings};
pub use fio::Fio;
pub use recorder::{Measurement, median};
pub use shelf::Shelf;
pub use subject::{Product, Subject, TpccProduct, best_clients};
pub use terminals::TpccSubject;
pub use workload::Workload;
pub use yieldstore_engine::Yieldstore;
