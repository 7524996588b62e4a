//! Filling and trimming the archive, by which garbage collection passes old snapshots.
//!
//! Before a row's undo records go, the versions that old snapshots see are copied to the archive. So
//! they cost one copy of each row that changes, however often it does, and no tombstone stays in the
//! way of other transactions.

mod archiver;
mod pruner;
mod trees;

pub(super) use archiver::Archiver;
pub(super) use pruner::Pruner;
pub(super) use trees::ArchiveWriter;
