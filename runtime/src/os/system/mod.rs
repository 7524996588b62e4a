//! The calls that differ between Linux and the other Unix systems. Both files have the same items.

#[cfg_attr(linux, path = "linux.rs")]
#[cfg_attr(not(linux), path = "portable.rs")]
mod calls;

pub use calls::is_core_allowed;
pub(super) use calls::*;
