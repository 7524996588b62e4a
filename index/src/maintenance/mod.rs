//! Work on a whole tree.

mod clear;
mod cut_out;
mod discover;
mod relocate;
mod verify;

pub use clear::Cleared;
pub use verify::Walk;
