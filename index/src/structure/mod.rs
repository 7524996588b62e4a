//! Changes to the shape of a tree. Each is one edit (*structure changes are atomic*).

mod merge;
mod nodes;
mod ordered;
mod shift;
mod split;
mod xmerge;

pub(crate) use merge::is_worth_merging;
pub(crate) use nodes::{copy_of, free, shortest_between};
pub(crate) use ordered::ascending_at;
pub(crate) use split::SplitReason;
