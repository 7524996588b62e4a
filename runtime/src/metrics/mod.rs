//! Statistics that a thread can add to without writing a cache line that others share.

mod counters;
mod latency;

pub use counters::Counters;
pub use latency::{Latencies, LatencyCounts};
