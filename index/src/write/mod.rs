//! Changing one row, or several of one leaf.

mod batch;
mod contention;
mod row;

pub use batch::{LeafBatch, Patch, Place};
pub use contention::Contention;
pub use row::{KnownLeaf, Row};
