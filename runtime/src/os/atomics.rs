//! The primitives under the doorbell. The models in `tests/loom.rs` compile that file against their
//! own version of this module, so a primitive taken from elsewhere goes unchecked.

pub(super) use std::sync::atomic::{AtomicBool, fence};
