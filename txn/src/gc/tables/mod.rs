//! Freeing whole tables: dropped ones, the archive's, and the list of retired large values.

mod dropped;
mod live_roots;
mod reclaimer;
mod retired;

pub(super) use dropped::DroppedTrees;
pub(crate) use live_roots::LiveRoots;
pub(super) use reclaimer::Reclaimer;
pub(super) use retired::RetiredValues;
