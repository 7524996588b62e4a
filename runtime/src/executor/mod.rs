//! Runs tasks on the workers of a back end.

mod block;
mod errand;
mod join;
mod registry;
mod runtime;
mod shared;
mod task;

pub use block::{Waited, block_on, block_on_within};
pub use errand::wake_to_wait_for;
pub use join::JoinHandle;
pub use runtime::{Host, Runtime};
#[cfg(feature = "sim")]
pub(crate) use runtime::{substitute_start, take_simulated_guests};
