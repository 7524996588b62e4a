//! In bad surroundings or under misuse, the engine works or gives a clear error.

#[path = "../common/mod.rs"]
pub mod common;
#[path = "../../examples/without_io_uring/filter.rs"]
mod filter;
#[path = "../support/mod.rs"]
pub mod support;

mod bit_flips;
mod child;
mod descriptors;
mod disk_full;
mod environment;
mod fallback;
mod files;
mod fork;
mod garbage;
mod locking;
mod memory;
mod misuse;
mod shutdown;
mod spans;
