//! The primitives under the latch and the table. The models in `tests/loom` compile those two files
//! against their own version of this module, so a primitive taken from elsewhere goes unchecked.

pub(super) use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, fence};

pub(super) use parking_lot::Mutex;
pub(super) use yieldstore_runtime::local::Backoff;
