//! Changing one row.

mod contention;
mod row;

pub use contention::Contention;
pub use row::Row;
