//! Runs tasks on the workers of a back end.

mod runtime;
mod task;

#[cfg(feature = "sim")]
pub(crate) use runtime::substitute_start;
pub use runtime::{Host, Runtime};
pub use task::JoinHandle;
