//! Finding the leaf of a key.

mod descent;
pub(crate) mod forward;
mod interleave;

pub(crate) use descent::{Descent, Waypoint};
pub use descent::{NodeMark, Tree, Visit};
pub use interleave::{INTERLEAVED, Located};
