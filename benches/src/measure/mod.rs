//! Runs clients for a round, and records their rate, their latencies and what they cost.

mod costs;
mod counters;
mod driver;
mod executor;
mod measurement;
mod pacer;
mod recorder;

pub(crate) use self::{
    costs::{CostMeter, files_in},
    driver::drive_beside_writes,
    recorder::{Recorder, SampleBuffer},
};
pub use self::{
    counters::Counters,
    driver::{Client, Plan, drive},
    executor::{Executor, Host},
    measurement::{Measurement, median},
};
