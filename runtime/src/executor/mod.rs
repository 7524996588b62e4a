//! Runs tasks on the workers of a back end.

mod block;
mod runtime;
mod shared;
mod task;

pub use block::{Waited, block_on_within};
#[cfg(feature = "sim")]
pub(crate) use runtime::{substitute_start, take_simulated_guests};
pub use runtime::{Host, Runtime};
pub use task::JoinHandle;
