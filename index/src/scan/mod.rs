//! Reading a tree leaf by leaf, in either direction, with no latch held in between.
//!
//! Leaves have no sibling pointers. A scan copies one leaf, along with its *fence*: the separator in
//! an ancestor at which the leaf's key range ends. It then descends again to that key.

mod leaf_copy;
mod leaf_groups;
mod leaves;
mod look_ahead;
mod read_ahead;
mod seek;

pub use leaf_copy::LeafCopy;
pub use leaf_groups::LeafGroups;
pub use leaves::Leaves;
pub use read_ahead::ReadAhead;
pub use seek::Seek;
