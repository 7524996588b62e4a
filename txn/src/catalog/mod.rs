//! The catalog: an ordinary table, at a fixed root, that maps names to the roots of the others.

mod entry;
mod hidden;
mod open_tables;
mod readable;

pub(crate) use entry::{CATALOG, Entry, Role, create, malformed};
pub(crate) use hidden::{
    HIDDEN_MARK, HiddenTable, dictionary_name, dictionary_number, entry_name, full_name_row,
    hidden_header, is_data_row, mark_leak,
};
pub(crate) use open_tables::{Catalog, TableId};
pub use open_tables::{TableRef, TableState};
pub(crate) use readable::{CatalogRow, readable_rows};
