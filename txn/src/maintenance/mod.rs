//! Work on a whole table or database, which runs beside the transactions.

mod backup;
mod check;
mod compact;
mod salvage;
mod table_stats;

pub(crate) use backup::backup;
pub(crate) use check::check;
pub(crate) use compact::compact;
pub use salvage::{Salvage, Salvaged};
pub use table_stats::TableStats;
pub(crate) use table_stats::estimate_rows;
