//! Which pages stay in memory. docs/caching.md describes the policy.

mod evictor;
pub(crate) mod hot_list;
mod page_runs;
mod scan_forecast;
mod valuation;

pub(crate) use evictor::Evictor;
pub(crate) use scan_forecast::ScanForecast;
pub use scan_forecast::TrackedScan;
