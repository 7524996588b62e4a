//! Ways for tasks to wait for each other.

mod poison;
mod signal;

pub use poison::Poison;
pub use signal::Signal;
